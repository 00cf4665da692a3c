"""Value, gradient and Hessian of a sum of terms by autodiff, and their finite-difference check."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz.numerics.graphs import simplified
from jaxhaz.numerics.kernels import Array, Scalar

# Unrolling traces p(p + 1)/2 passes over the graph. Past this many operations in all, it is no faster to run and
# much slower to compile.
_UNROLL_BUDGET = 330
# Up to this many parameters, forward mode is as cheap as reverse.
_FORWARD_LIMIT = 6


class Jet(NamedTuple):
    """A value with its gradient (p,) and Hessian (p, p)."""

    value: Scalar
    gradient: Array
    hessian: Array


def add(first: Jet, second: Jet) -> Jet:
    """The jet of a sum."""
    return jax.tree.map(jnp.add, first, second)


def summed_jet(terms: Callable[[Sequence[Scalar]], Array], point: Array) -> Jet:
    """The jet of sum(terms(point)).

    Unrolled, each derivative is its own forward pass and all are summed in one fused loop with no intermediate
    arrays. Forward mode also keeps a NaN in the unused branch of a `where` out of the result.
    """
    size = len(point)
    terms, operations = simplified(terms, list(point))
    if operations * size * (size + 1) / 2 <= _UNROLL_BUDGET:
        return _unrolled_jet(terms, list(point))

    def total(at: Array) -> tuple[Scalar, Scalar]:
        value = jnp.sum(terms(list(at)))
        return value, value

    def gradient(at: Array) -> tuple[Array, tuple[Scalar, Array]]:
        slope, value = (jax.jacfwd if size <= _FORWARD_LIMIT else jax.grad)(total, has_aux=True)(at)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(point)
    return Jet(value, slope, hessian)


def _unrolled_jet(terms: Callable[[Sequence[Scalar]], Array], point: list[Scalar]) -> Jet:
    def along(function: Callable, i: int) -> Callable:
        return lambda at: jax.jvp(lambda x: function([*at[:i], x, *at[i + 1 :]]), (at[i],), (jnp.ones_like(at[i]),))

    size = len(point)
    pairs = [(j, i) for i in range(size) for j in range(i + 1)]

    def passes(at: list[Scalar]) -> list[Array]:
        results = {(j, i): along(along(terms, i), j)(at) for j, i in pairs}
        first = [results[i, i][0][1] for i in range(size)]
        return [
            jnp.ravel(part) for part in (results[0, 0][0][0], *first, *(result[1][1] for result in results.values()))
        ]

    parts = simplified(passes, point)[0](point)  # Each pass repeats the value and a slope of the others.
    sums = lax.reduce(
        parts,
        [jnp.zeros((), parts[0].dtype)] * len(parts),
        lambda a, b: [x + y for x, y in zip(a, b, strict=True)],
        (0,),
    )
    entry = dict(zip(pairs, sums[1 + size :], strict=True))
    hessian = jnp.stack([entry[min(i, j), max(i, j)] for i in range(size) for j in range(size)])
    return Jet(sums[0], jnp.stack(sums[1 : 1 + size]), hessian.reshape(size, size))


def richardson_jet(values: Callable[[np.ndarray], np.ndarray], steps: np.ndarray) -> Jet:
    """Derivatives at 0 from function values alone.

    `values` maps offsets (m, p) to values (m,). Central differences at steps that halve are extrapolated twice, and
    each entry takes the step at which successive extrapolations agree best.
    """
    size, levels = len(steps), 9
    pairs = [(i, j) for i in range(size) for j in range(i)]
    axes = np.eye(size)
    directions = np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)]).reshape(-1, size)
    lengths = 0.5 ** np.arange(levels)[:, None]
    offsets = (lengths[:, :, None] * directions * steps).reshape(-1, size)
    results = values(np.concatenate([np.zeros((1, size)), offsets, -offsets]))
    centre, (ahead, behind) = results[0], results[1:].reshape(2, levels, -1)
    with np.errstate(invalid="ignore"):
        slope = ((ahead - behind) / (2 * lengths))[:, :size] / steps
        bend = (ahead - 2 * centre + behind) / lengths**2
        hessian = np.zeros((levels, size, size))
        hessian[:, range(size), range(size)] = bend[:, :size]
        for k, (i, j) in enumerate(pairs):
            hessian[:, i, j] = hessian[:, j, i] = (bend[:, size + k] - bend[:, i] - bend[:, j]) / 2
        return Jet(centre, _extrapolate(slope), _extrapolate(hessian / np.outer(steps, steps)))


def _extrapolate(estimates: np.ndarray) -> np.ndarray:
    for factor in (4, 16):  # The error of a central difference is a series in step^2.
        estimates = (factor * estimates[1:] - estimates[:-1]) / (factor - 1)
    change = np.nan_to_num(np.abs(np.diff(estimates, axis=0)), nan=np.inf, posinf=np.inf)
    error = np.maximum(change[1:], change[:-1])
    best = np.argmin(error, axis=0)[None]
    return np.take_along_axis(estimates[1:-1], best, 0)[0]
