"""Roots and minima of scalar functions, differentiable in whatever the function closes over."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax

from jaxhaz.numerics.kernels import Array, Function, Scalar

# Enough halvings to take the whole float64 range in log t down to rounding.
_HALVINGS = 64


def bisect(is_past: Function, low: Scalar, high: Scalar) -> Scalar:
    """The first point between low and high at which `is_past` holds. Carries no derivative."""

    def halve(_: int, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (bracket[0] + bracket[1]) / 2
        past = is_past(middle)
        return jnp.where(past, bracket[0], middle), jnp.where(past, middle, bracket[1])

    return lax.fori_loop(0, _HALVINGS, halve, lax.stop_gradient((jnp.asarray(low, float), jnp.asarray(high, float))))[1]


def implicit(residual: Function, root: Scalar) -> Scalar:
    """A root found by other means, given the derivatives that the implicit function theorem implies."""
    return lax.custom_root(
        residual, lax.stop_gradient(root), lambda _, x: x, lambda slope, y: y / slope(jnp.ones_like(y))
    )


def grid_minimum(f: Function, grid: Array) -> tuple[Scalar, Scalar]:
    """The global minimiser of f on an increasing grid, refined between the grid points, and whether it is interior."""
    values = lax.stop_gradient(jax.vmap(f)(grid))
    best = jnp.nanargmin(values)
    interior = (grid[best] > grid[0]) & (grid[best] < grid[-1])
    centre = jnp.clip(best, 1, len(grid) - 2)

    def slope(x: Scalar) -> Scalar:
        return jax.jvp(f, (x,), (jnp.ones_like(x),))[1]

    found = bisect(lambda x: slope(x) >= 0, grid[centre - 1], grid[centre + 1])
    return jnp.where(interior, implicit(slope, found), grid[best]), interior


class Trough:
    """The lowest interior local minimum of a function, as a smooth function of its parameters.

    The place is located once, without derivatives. `depth` then fits a parabola through three points there, whose
    minimum follows the trough as the parameters move and so has the right second derivatives.
    """

    def __init__(self, f: Function, grid: Array) -> None:
        values = lax.stop_gradient(jax.vmap(f)(grid))
        left, middle, right = values[:-2], values[1:-1], values[2:]
        dips = (middle < left) & (middle <= right)
        best = jnp.argmin(jnp.where(dips, _vertex(left, middle, right), jnp.inf))
        self.found = jnp.any(dips)
        low, high = grid[best], grid[best + 2]
        self.step = lax.stop_gradient((high - low) / 64)
        for _ in range(3):
            points = low + (high - low) * jnp.linspace(0, 1, 33)
            best = jnp.clip(jnp.argmin(lax.stop_gradient(jax.vmap(f)(points))), 1, 31)
            low, high = points[best - 1], points[best + 1]
        self.place = lax.stop_gradient((low + high) / 2)

    def depth(self, f: Function) -> Scalar:
        """The value of f at the bottom of the trough."""
        return _vertex(*jax.vmap(f)(self.place + self.step * jnp.array([-1.0, 0.0, 1.0])))


def _vertex(left: Array, middle: Array, right: Array) -> Array:
    bend = left - 2 * middle + right
    convex = bend > 0
    return middle - jnp.where(convex, (right - left) * ((right - left) / (8 * jnp.where(convex, bend, 1.0))), 0.0)
