"""Forward derivatives of a function of a distribution at one point, without compiling the distribution.

JAX differentiates the function step by step. For a closed family's curves and quantiles, NumPy reads the graph's derivatives.
"""

from __future__ import annotations

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.derivatives import slope
from jaxhaz._compiler.nodes import Node
from jaxhaz._compiler.programs import program
from jaxhaz._numerics.arrays import Array, is_traced
from jaxhaz._numerics.contexts import set_within
from jaxhaz.distributions import evaluation
from jaxhaz.distributions.curves import TIME
from jaxhaz.distributions.evaluation import Params, apply
from jaxhaz.distributions.family import SHARE, Family, key_of, parameter

_Operation = Callable[..., Array]
_OPERATIONS = (evaluation.hazard_at, evaluation.cumulative_at, evaluation.density_at, evaluation.quantile_at)
# It cannot be an argument: it passes through the user's function that is being differentiated.
_rule: contextvars.ContextVar[Callable[..., Array] | None] = contextvars.ContextVar("rule", default=None)


@functools.lru_cache(maxsize=64)
def _slopes(family: Family, operation: _Operation) -> list[Node]:
    """In the operation's argument, and then in each parameter."""
    leaves, curves = [parameter(*each) for each in family.domains.items()], family.curves
    if operation is not evaluation.quantile_at:
        curve = {evaluation.hazard_at: curves.hazard, evaluation.cumulative_at: curves.cumulative}.get(operation)
        return [slope(ops.exp(family.log_density) if curve is None else curve, each) for each in (TIME, *leaves)]
    if family.quantile is not None:
        return [slope(family.quantile, each) for each in (SHARE, *leaves)]
    gap = curves.log_cumulative - ops.log(-ops.log1p(-SHARE))
    return [-slope(gap, each) / slope(gap, TIME) for each in (SHARE, *leaves)]


def _on_host(
    family: Family, operation: _Operation, rest: tuple, params: Params, x: Array, moves: Sequence[Array]
) -> tuple[Array, Array] | None:
    """The value and its tangent, unless some argument is at an end of its range, where the curves take limits."""
    value, x, is_quantile = (
        apply(family, params, operation, x, *rest),
        np.asarray(x),
        operation is evaluation.quantile_at,
    )
    inputs = {key_of(name): np.float64(each) for name, each in params.items()}
    inputs |= {SHARE.detail: x, TIME.detail: value if is_quantile else x}
    with np.errstate(all="ignore"):
        slopes = program(*_slopes(family, operation))(inputs, np)
        tangent = sum(
            np.where(move == 0, 0.0, each * move) for each, move in zip(slopes, map(np.asarray, moves), strict=True)
        )
    inside = (x > 0) & (x < (1 if is_quantile else np.inf)) & (value > 0) & (value < np.inf) & np.isfinite(tangent)
    if is_quantile and family.quantile is None:  # Where H jumps or ends, the quantile is no root.
        spent = apply(family, params, evaluation.cumulative_at, value, np.inf)
        inside &= np.isclose(-np.expm1(-spent), x, rtol=1e-9, atol=0)
    at_rest = (
        (value == 0) & family.birth.all_alive(x) & (np.asarray(moves[0]) == 0) & (operation is evaluation.cumulative_at)
    )
    return (value, np.where(at_rest, 0.0, tangent)) if np.all(inside | at_rest) else None


def _differentiable(family: Family, params: Params, operation: _Operation, x: Array, *rest: Any) -> Array:
    """The result of an operation, with a JVP rule that runs in NumPy where it can, and otherwise leaves the derivative to JAX."""

    def plain(params: Params, x: Array) -> Array:
        return apply(family, params, operation, x, *rest)

    def tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        moves = [tangents[1], *(tangents[0][name] for name in family.domains)]
        found = (
            None if is_traced(primals, tangents) else _on_host(family, operation, rest, primals[0], primals[1], moves)
        )
        return found or jax.jvp(plain, primals, tangents)

    function = jax.custom_jvp(plain)
    function.defjvp(tangent)
    return function(dict(params), x)


def _same_shape(family: Family, params: Params, operation: _Operation, x: Array, *rest: Any) -> Array:
    return x + sum(params.values())


def uncompiled(family: Family, params: Params, operation: _Operation, args: tuple) -> Array | None:
    """The result of an operation, if NumPy can differentiate it and `tangents_of` is running."""
    rule, whole = _rule.get(), family.closed and not family.is_large and len(params) == len(family.domains)
    return rule(family, params, operation, *args) if rule and whole and operation in _OPERATIONS else None


def tangents_of(function: Callable[[Any], Array], point: Any, directions: Sequence[Any]) -> np.ndarray:
    """The derivatives (entries, directions) of a function with a flat result. It raises JAX's error if it cannot be traced."""
    # Step by step, `.item()` would give a number and silently drop its tangent. In an abstract trace it is refused.
    with set_within(_rule, _same_shape):
        size = jax.eval_shape(function, point).size
    with set_within(_rule, _differentiable):
        return np.reshape([jax.jvp(function, (point,), (each,))[1] for each in directions], (-1, size)).T
