"""Roots and minima of functions that apply entry by entry, differentiable in whatever the function closes over.

They are here because they must also run under `jit`, where SciPy's cannot. Code that is never traced uses `brentq`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxhaz._numerics.arrays import Array, Function, Namespace, Scalar, epsilon, frozen, repeat, repeat_while

# Enough halvings to take the whole float64 range in log t down to rounding.
_HALVINGS = 64


def bisect(is_past: Function, low: Array, high: Array, xp: Namespace) -> Array:
    """The first point between low and high at which `is_past` holds. Carries no derivative."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        past = is_past(middle)
        return xp.where(past, bracket[0], middle), xp.where(past, middle, bracket[1])

    return repeat(_HALVINGS, halve, frozen((xp.asarray(low, float), xp.asarray(high, float)), xp), xp)[1]


class _RootSearch(NamedTuple):
    """The state of `bracketed_newton`: the point x, its bracket, and the lengths of the last two moves."""

    turn: Any
    x: Any
    low: Any
    high: Any
    last: Any
    earlier: Any
    done: Any


def bracketed_newton(
    probe: Callable[[Array], tuple[Array, Array]], low: Array, high: Array, guess: Scalar, xp: Namespace
) -> Array:
    """The root between low and high, by Newton's method from `guess`, safeguarded by bisection. It has no derivative.

    probe(x) returns whether x is past the root, and Newton's step from x. The step is taken only if it stays in the
    bracket and is under half the one before last, so it cannot creep.
    """
    close = epsilon(xp) ** 0.75  # The next step would be about the square of this.

    def improve(state: _RootSearch) -> _RootSearch:
        turn, x, low, high, last, earlier, done = state
        past, step = frozen(probe(x), xp)
        low, high = xp.where(past, low, x), xp.where(past, x, high)
        size, middle = xp.abs(step), (low + high) / 2
        trusted = (x + step >= low) & (x + step <= high) & (size < earlier / 2)
        narrow = (middle <= low) | (middle >= high) | (high - low < epsilon(xp) / 8)
        moved = xp.where(done, x, xp.where(trusted, x + step, xp.where(narrow, high, middle)))
        return _RootSearch(
            turn + 1, moved, low, high, xp.abs(moved - x), last, done | narrow | (trusted & (size < close))
        )

    def unfinished(state: _RootSearch) -> Any:
        return (state.turn < 3 * _HALVINGS) & ~state.done.all()

    state = frozen(_RootSearch(0, guess + 0 * low, low, high, high - low, high - low, low > high), xp)
    return repeat_while(unfinished, improve, state, xp).x


def implicit(residual: Function, root: Array, xp: Namespace) -> Array:
    """A root found by other means, given the derivatives that the implicit function theorem implies."""
    if xp is np:
        return root
    return lax.custom_root(
        residual, lax.stop_gradient(root), lambda _, x: x, lambda slope, y: y / slope(xp.ones_like(y))
    )


def grid_minimum(f: Function, slope: Function, grid: Array, xp: Namespace) -> tuple[Array, Array]:
    """The global minimiser of f on an increasing grid, refined between the grid points, and whether it is interior.

    `slope` is the derivative of f, or that times any positive function.
    """
    values = frozen(f(grid), xp)
    best = xp.where(xp.isnan(values), np.inf, values).argmin()
    interior = (grid[best] > grid[0]) & (grid[best] < grid[-1])
    centre = xp.clip(best, 1, len(grid) - 2)
    found = bisect(lambda x: slope(x) >= 0, grid[centre - 1], grid[centre + 1], xp)
    return xp.where(interior, implicit(slope, found, xp), grid[best]), interior


def lowest_trough(f: Function, grid: Array, xp: Namespace) -> tuple[Array, Array, Array]:
    """The place of the lowest interior local minimum along the last axis, a step, and whether there is one.

    Each keeps that axis, with length 1, and has no derivative. The `vertex` of f at the place and a step to either
    side follows the trough as parameters move, and so has the right second derivatives.
    """
    values = frozen(f(grid), xp)
    grid = xp.broadcast_to(grid, values.shape)
    left, middle, right = values[..., :-2], values[..., 1:-1], values[..., 2:]
    dips = (middle < left) & (middle <= right)
    best = xp.where(dips, vertex((left, middle, right), xp), np.inf).argmin(-1)[..., None]
    low, high = xp.take_along_axis(grid, best, -1), xp.take_along_axis(grid, best + 2, -1)
    step, width = (high - low) / 64, high - low
    for _ in range(3):
        best = frozen(f(low + width * np.linspace(0, 1, 33)), xp).argmin(-1)[..., None]
        low, width = low + width * (xp.minimum(xp.maximum(best, 1), 31) - 1) / 32, width / 16
    return frozen((low + width / 2, step, xp.any(dips, -1, keepdims=True)), xp)


def vertex(values: Iterable[Any], xp: Namespace) -> Any:
    """The least value of the parabola through three evenly spaced values; the middle one if it has none."""
    left, middle, right = values
    bend = left - 2 * middle + right
    convex = bend > 0
    return middle - xp.where(convex, (right - left) * ((right - left) / (8 * xp.where(convex, bend, 1.0))), 0.0)
