"""The log-likelihood as a pure function, for use with other optimisers and samplers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxhaz._numerics.adaptive import TOLERANCES, Resolution
from jaxhaz._numerics.arrays import Array, Namespace, epsilon, frozen, is_traced
from jaxhaz._numerics.kernels import kernel
from jaxhaz.distributions.curves import TIME
from jaxhaz.distributions.integrals import with_heads
from jaxhaz.errors import ModelError
from jaxhaz.objectives.reverse_mode import differentiable
from jaxhaz.objectives.row_graphs import latest_age, row_family
from jaxhaz.objectives.spec import WEIGHT, Inputs, Rule, Spec
from jaxhaz.rules.levels import on_levels
from jaxhaz.rules.traced_rules import is_rough, laid

# The panels of a traced rule, by whether each row has a hazard of its own and whether that is rough; and of an eager rule.
_PANELS, _EAGER_PANELS = {(False, False): 256, (False, True): 1024, (True, False): 96, (True, True): 256}, 8192
# In log-likelihood for each row: the most by which a fixed rule may differ from the next, when traced and when eager.
_TRACED_GAP, _EAGER_GAP = 1e-6, 1e-10


def is_distribution(spec: Spec, theta: Array, inputs: Inputs, xp: Namespace) -> Array:
    """Whether the parameters lie in their domains and are valid, and no hazard is negative up to the last time."""
    function, family = differentiable(spec), spec.family
    theta, inputs = frozen((theta, inputs), xp)
    low, high = np.array([(domain.low, domain.high) for domain in spec.domains]).T
    holds = xp.all((theta >= low) & (theta <= high))
    if family.valid and not spec.varies:
        holds &= xp.all(
            xp.stack([xp.all(each >= 0) for each in function.run(function.program(family.valid), theta, inputs, xp)])
        )
    if not family.signed:
        return holds
    ages = xp.ravel(function.run(function.program([latest_age(spec)]), theta, inputs, xp)[0])
    ages = xp.where(inputs.rows[WEIGHT.detail][0] > 0, ages, ages.min())
    if spec.varies:
        rows = {TIME.detail: xp.outer(np.arange(1, 33) / 32, ages).reshape(1, -1), "x": xp.tile(inputs.rows["x"], 32)}
    else:
        rows = {TIME.detail: ages.max() * np.arange(1, 1025)[None] / 1024}
    hazard = function.program(with_heads([row_family(spec).curves.hazard]))
    return holds & ~xp.any(function.run(hazard, theta, inputs._replace(rows=rows), xp)[0] < 0)


def rules_agree(
    finer: Spec, terms: Array, theta: Array, inputs: Inputs, xp: Namespace, gap: float = _TRACED_GAP
) -> Array:
    """Whether the terms on a fixed rule are borne out by the next."""
    terms, theta, inputs = frozen((terms, theta, inputs), xp)
    apart = xp.abs(terms - differentiable(finer).terms(theta, inputs, xp)).sum()
    return ~(apart > max(gap, 1e3 * epsilon(xp)) * inputs.rows[WEIGHT.detail].sum())


def _terms(levels: Sequence[Spec], theta: Array, inputs: Inputs, resolution: Resolution, gap: float) -> Array:
    """Each row's term on the first level's rule: -inf where the parameters give no distribution, and NaN where the rule does not hold."""
    spec, xp = levels[0], resolution.xp
    resolved: Any = True
    possible: Any = True
    if not spec.family.closed:
        rule = laid(spec, theta, inputs, resolution)
        inputs, resolved, possible = inputs._replace(rule=Rule(rule.edges, {})), rule.resolved, ~rule.overflowed
    terms = differentiable(spec).terms(theta, inputs, xp)
    if len(levels) > 1:
        resolved &= rules_agree(levels[1], terms, theta, inputs, xp, gap)
    possible &= is_distribution(spec, theta, inputs, xp)
    return xp.where(possible & ~xp.isnan(terms), xp.where(resolved, terms, np.nan), -np.inf)


@kernel(0)
def _traced_terms(levels: tuple[Spec, ...], theta: Array, inputs: Inputs) -> Array:
    resolution = Resolution(_PANELS[levels[0].varies, is_rough(levels[0])], TOLERANCES[0], jnp)
    return _terms(levels, theta, inputs, resolution, _TRACED_GAP)


def row_terms(spec: Spec, theta: Array, inputs: Inputs, least_level: int = 0) -> Array:
    """Each row's weighted term, by quadrature that adapts at every call. An eager call goes on until a rule holds."""
    levels = on_levels(spec, least_level)
    if is_traced(theta, inputs):
        return _traced_terms(tuple(levels[:2]), theta, inputs)
    attempts = [(levels[i : i + 2], _EAGER_GAP) for i in range(len(levels) - 2)] + [(levels[-2:], _TRACED_GAP)]
    attempts += [([spec], 0.0)] * (len(levels) > 1 and not spec.term.is_approximate and spec.term.takes_panels)
    with np.errstate(all="ignore"):
        for own, gap in attempts:
            for tolerance in TOLERANCES[: 1 if own[0].family.closed else None]:
                if not np.isnan(terms := _terms(own, theta, inputs, Resolution(_EAGER_PANELS, tolerance), gap)).any():
                    return terms
    raise ModelError(
        f"The likelihood of {spec.family.name} cannot be evaluated there: no quadrature rule resolves it. Check that the "
        "hazard has a finite integral from 0, and give `breaks` or a closed `cumulative_hazard` if it has many jumps or waves."
    )
