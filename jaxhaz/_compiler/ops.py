"""A namespace like `numpy` whose functions build nodes. Given no node they are JAX's, so formulas can share helpers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import lax

from jaxhaz._compiler.nodes import Node, apply

# A node, a JAX value or a number. What comes out is of the kind that went in, which annotations cannot say.
Value: TypeAlias = Any


def _either(op: str, theirs: Callable[..., Value]) -> Callable[..., Value]:
    def call(*args: Value) -> Value:
        return theirs(*args) if any(isinstance(arg, jnp.ndarray) for arg in args) else apply(op, *args)

    return call


exp, expm1, log, log1p, sqrt, abs, sin, cos, floor, where = (
    _either(name, getattr(jnp, name))
    for name in ("exp", "expm1", "log", "log1p", "sqrt", "abs", "sin", "cos", "floor", "where")
)
maximum, minimum = _either("max", jnp.maximum), _either("min", jnp.minimum)
isfinite = _either("is_finite", jnp.isfinite)
erf, erfc, lgamma, stop_gradient = (
    _either(name, getattr(lax, name)) for name in ("erf", "erfc", "lgamma", "stop_gradient")
)


def isnan(x: Value) -> Value:
    return x != x


def total(x: Value, axis: int = 1) -> Value:
    """The sum along one of a node's own axes."""
    if not isinstance(x, Node):
        return jnp.sum(x)
    return apply("total", x, detail=(axis, x.shape[-axis] if len(x.shape) >= axis else 0))


def peak(x: Node, axis: int) -> Node:
    """The greatest entry along one of a node's own axes. It has no derivative."""
    return stop_gradient(apply("peak", x, detail=(axis, 0)))


def least(values: Iterable[Value]) -> Value:
    return functools.reduce(minimum, values)


def greatest(values: Iterable[Value]) -> Value:
    return functools.reduce(maximum, values)
