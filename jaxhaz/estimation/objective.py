"""The log-likelihood as a free-standing function, for use with other optimisers and samplers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz.core.curves import Curves
from jaxhaz.core.evaluation import Evaluator, apply
from jaxhaz.core.model import Model, all_values
from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.estimation.likelihood import Spec, row_term
from jaxhaz.estimation.problem import NEAR_ZERO
from jaxhaz.estimation.rows import Rows, padded, rows_of
from jaxhaz.numerics.batching import bucket
from jaxhaz.numerics.kernels import Scalar, is_traced


@functools.lru_cache(maxsize=256)
def _operation(spec: Spec) -> Callable[[Evaluator, Rows], Scalar]:
    def total(source: Evaluator, rows: Rows) -> Scalar:
        times = jnp.concatenate([t for t in (rows.time, rows.entry, rows.upper, rows.limit) if t is not None])
        top = jnp.max(jnp.where(times < jnp.inf, times, 0.0))
        life = source.over(jnp.where((times > 0) & (times < jnp.inf), times, top))
        value = jnp.sum(jax.vmap(lambda row: row_term(spec, Curves(*life[:4]), row, top, NEAR_ZERO))(rows))
        margins = list(spec.model.valid(source.params)) if spec.model.valid else []
        margins += [source.params[name] - domain.low for name, domain in spec.model.domains.items()]
        margins += [domain.high - source.params[name] for name, domain in spec.model.domains.items()]
        if spec.model.signed:
            margins.append(jnp.min(jax.vmap(life.hazard)(top * jnp.arange(1, 1025) / 1024)))
        possible = (jnp.min(jnp.stack(margins)) >= 0) & ~jnp.isnan(value)
        return jnp.where(possible, jnp.where(life.last < top, jnp.nan, value), -jnp.inf)

    return total


def log_likelihood(model: Model, data: Lifetimes) -> Callable[[Mapping[str, Scalar]], Scalar]:
    """params -> log-likelihood, with quadrature that adapts to the parameters at every call."""
    rows = rows_of(data)
    zero = rows.time == 0
    operation = _operation(Spec(model, (), bool(zero.any()), bool(rows.failed[zero].any())))
    rows = padded(rows, bucket(len(rows.time)))

    def loglik(params: Mapping[str, Scalar]) -> Scalar:
        given = all_values(model, params)
        if is_traced(given):
            return apply(model, given, operation, rows)
        return np.float64(apply(model, {name: float(value) for name, value in given.items()}, operation, rows))

    return loglik
