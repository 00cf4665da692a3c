"""The log-likelihood as a free-standing function, for use with other optimisers and samplers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.programs import program
from jaxhaz._numerics.arrays import Scalar, is_traced
from jaxhaz._numerics.batching import bucket
from jaxhaz.data.lifetimes import Lifetimes, replaced
from jaxhaz.distributions.curves import TIME
from jaxhaz.distributions.evaluation import Evaluator, apply
from jaxhaz.distributions.family import key_of
from jaxhaz.errors import ModelError, listing
from jaxhaz.models.model import Model, all_values
from jaxhaz.objectives.arrangement import arranged
from jaxhaz.objectives.composition import composed
from jaxhaz.objectives.rows import Rows, columns_of, padded, rows_of
from jaxhaz.objectives.spec import ORIGIN, TOP, Spec
from jaxhaz.optimize.objective import NEAR_ZERO


@functools.lru_cache(maxsize=48)
def _operation(spec: Spec) -> Callable[[Evaluator, Rows], Scalar]:
    family = spec.family
    parts = spec.term.parts(spec)
    steps = program(sum(ops.where(part.weight != 0, part.weight * part.term, 0.0) for part in parts))

    def total(source: Evaluator, rows: Rows) -> Scalar:
        xp, times = source.xp, source.xp.concatenate(rows.times)
        top = xp.where(times < np.inf, times, 0.0).max()
        resolve, last = source.integrals_over(xp.where((times > 0) & (times < np.inf), times, top))
        inputs = {key_of(name): value for name, value in source.params.items()}
        value = steps({**inputs, **columns_of(rows), TOP.detail: top, ORIGIN.detail: NEAR_ZERO}, xp, resolve)[0].sum()
        margins = list(source.numbers(family.valid))
        for name, domain in family.domains.items():
            margins += [source.params[name] - domain.low, domain.high - source.params[name]]
        if family.signed:
            margins.append(source.function(family.curves.hazard, TIME, resolve)(top * xp.arange(1, 1025) / 1024).min())
        possible = (xp.stack(margins).min() >= 0) & ~xp.isnan(value)
        return xp.where(possible, xp.where(last < top, np.nan, value), -np.inf)

    return total


def log_likelihood(model: Model, data: Lifetimes) -> Callable[[Mapping[str, Scalar]], Scalar]:
    """params -> log-likelihood, with quadrature that adapts to the parameters at every call."""
    if model.covariates:
        raise ModelError(f"jh.loglik takes no covariates, and {model.name} has {listing(model.covariates)}.")
    family = model._now()
    rows = rows_of(arranged(family, replaced(data, id=None), None, sort=False)[0])
    zero = rows.time == 0
    operation = _operation(
        Spec(family, composed(family, data), rows.present, (), bool(zero.any()), bool(rows.failed[zero].any()))
    )
    longer = padded(rows, bucket(len(rows.time)))

    def loglik(params: Mapping[str, Scalar]) -> Scalar:
        given = all_values(model, params)
        if is_traced(given):
            return apply(family, given, operation, longer)
        return np.float64(apply(family, {name: float(value) for name, value in given.items()}, operation, rows))

    return loglik
