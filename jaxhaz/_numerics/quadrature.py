"""Gauss–Legendre panels in log time, on edges that are already chosen.

A rule is its edges x_0 < ... < x_K in x = log t; spare edges repeat the last. The integrand in x is g = t f(t), which
turns a power of t into an exponential. Within a panel g is replaced by the polynomial through its nodes, so the
integral up to any t costs no further evaluation of f. Below x_0, f is continued as a power of t.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from jaxhaz._numerics.arrays import Array, Function, Namespace, fresh, frozen, segment_sums

ORDER = 16
NODES, WEIGHTS = legendre.leggauss(ORDER)
# From values at the nodes to Legendre coefficients, and to those of the antiderivative that is 0 at -1.
TO_SERIES = (np.arange(ORDER) + 0.5)[:, None] * legendre.legvander(NODES, ORDER - 1).T * WEIGHTS
TO_ANTIDERIVATIVE = legendre.legint(TO_SERIES, lbnd=-1)


def _legendre_powers() -> np.ndarray:
    rows = np.eye(ORDER + 1)
    for n in range(1, ORDER):  # Bonnet's recurrence.
        rows[n + 1] = ((2 * n + 1) * np.roll(rows[n], 1) - n * rows[n - 1]) / (n + 1)
    return rows


# From Legendre coefficients to those of powers. Its entries are large, so it is applied as a step of its own: then
# they meet only the high coefficients, which are tiny on a resolved panel.
_TO_POWERS = _legendre_powers()


def powers(x: Array, xp: Namespace, highest: int = ORDER) -> Array:
    """x^0 to x^highest along a new last axis."""
    if xp is np:
        return np.vander(x.ravel(), highest + 1, increasing=True).reshape(*x.shape, highest + 1)
    square = x[..., None]
    result: Any = 1.0 if highest else xp.ones_like(square)
    for bit in range(highest.bit_length()):  # Repeated squaring makes a far smaller graph than a recurrence.
        result, square = result * xp.where(np.arange(highest + 1) >> bit & 1 == 1, square, 1.0), square * square
    return result


def nodes(edges: Array, xp: Namespace = np) -> tuple[Array, Array]:
    """The nodes in t, shape (..., K, ORDER), and the half widths in x, shape (..., K, 1)."""
    half = (edges[..., 1:, None] - edges[..., :-1, None]) / 2
    return xp.exp(edges[..., :-1, None] + half * (NODES + 1)), half


def _in_own_batch(array: Array, index: Array, trailing: int = 0) -> Array:
    """array[..., index], where the leading axes of the array broadcast against the index."""
    *batch, size = array.shape[: array.ndim - trailing]
    offsets = np.arange(math.prod(batch)).reshape(batch) * size
    return array.reshape(-1, *array.shape[array.ndim - trailing :])[index + offsets if math.prod(batch) > 1 else index]


def _locate(edges: Array, x: Array, xp: Namespace) -> tuple[Array, Array]:
    """The panel of each x within the rule, and its place there from -1 to 1."""
    x = xp.minimum(xp.maximum(x, edges[..., 0]), edges[..., -1])
    if edges.size == edges.shape[-1] and (xp is np or edges.size > 65):
        panel = xp.minimum(xp.searchsorted(edges.ravel(), x), edges.size - 1)
    else:
        panel = (edges < x[..., None]).sum(-1)
    panel = xp.maximum(panel - 1, 0)
    left, right = _in_own_batch(edges, panel), _in_own_batch(edges, panel + 1)
    return panel, (2 * x - left - right) / xp.where(right > left, right - left, 1.0)


class IntegralTable:
    """Integrals from the first of some edges (..., K + 1), whose leading axes broadcast against the times asked for.

    Past the last edge an integrand is continued as 1/t, which is how the hazard of a power tail ends.
    """

    def __init__(self, edges: Array, xp: Namespace) -> None:
        self.edges, self.xp = edges, xp
        self.nodes, self.half = nodes(edges, xp)

    def place(self, t: Array) -> tuple[Array, Array, Array]:
        """Where the times lie in the rule, for any number of `integrals`."""
        xp, x, end = self.xp, self.xp.log(t), self.edges[..., -1]
        panel, position = _locate(self.edges, x, xp)
        return panel, powers(xp.asarray(position), xp), xp.where(x > end, x - end, 0.0)

    def integrals(self, f: Array) -> Callable[[tuple[Array, Array, Array]], Array]:
        """From an integrand's values at the nodes, the function from a `place` to the integral up to it."""
        if self.xp is np:
            return self._on_host(self.nodes * f)
        xp, values = self.xp, self.nodes * f
        pieces = self.half * values
        areas = pieces @ fresh(WEIGHTS)
        # XLA flushes numbers under 1e-308 to 0, which would cost a tiny panel its higher coefficients.
        size = xp.abs(frozen(pieces, xp)) @ fresh(WEIGHTS)
        size = xp.where((size > 0) & (size < 1), size, 1.0)
        series = ((pieces / size[..., None]) @ TO_ANTIDERIVATIVE.T) @ fresh(_TO_POWERS)
        before = xp.cumsum(xp.concatenate([xp.zeros_like(areas[..., :1]), areas[..., :-1]], axis=-1), axis=-1)

        def up_to(place: tuple[Array, Array, Array]) -> Array:
            panel, basis, beyond = place
            inside = (_in_own_batch(series, panel, 1) * basis).sum(-1)
            past = beyond * xp.where(beyond > 0, _in_own_batch(values[..., -1], panel), 0.0)
            return _in_own_batch(before, panel) + _in_own_batch(size, panel) * inside + past

        return up_to

    def _on_host(self, values: Any) -> Callable[[tuple[Array, Array, Array]], Array]:
        """The NumPy form of `integrals`, from the values (..., K, ORDER) of t f(t) at the nodes.

        Where there are fewer times than panels, only the panels that hold a time get polynomials.
        """
        *batch, count, _ = values.shape
        flat, offsets = values.reshape(-1, ORDER), np.arange(0, values.size // ORDER, count).reshape(batch)
        before = np.zeros((offsets.size, count))
        half = (self.half[..., 0] + before.reshape(*batch, count)).ravel()
        np.cumsum((flat @ WEIGHTS * half).reshape(before.shape)[:, :-1], axis=1, out=before[:, 1:])

        def series(panels: Any) -> np.ndarray:
            return flat[panels] @ TO_ANTIDERIVATIVE.T @ _TO_POWERS

        def up_to(place: tuple[Array, Array, Array]) -> Array:
            panel, basis, beyond = place
            own = panel + offsets if offsets.size > 1 else panel
            terms = (
                series(own.ravel()).reshape(*own.shape, ORDER + 1) if own.size < len(flat) else series(...).take(own, 0)
            )
            total = before.take(own) + half.take(own) * np.vecdot(terms, basis)
            return total + beyond * np.where(beyond > 0, flat[own, -1], 0.0) if beyond.any() else total

        return up_to


def head(f: Callable[[Any], Any], first: Any, second: Any, xp: Namespace) -> tuple[Any, Any]:
    """The integral from 0 to the first edge, exact for a power of t, and that power's exponent in g."""
    span, *times = head_times(first, second, xp)
    near, far = (t * f(t) for t in times)
    alive = (near != 0) & (far != 0)
    size = frozen(xp.where(alive, near, 1.0), xp)  # The second derivative of 1 / near would overflow.
    slope = xp.log(xp.where(alive, far / size, 2.0) / xp.where(alive, near / size, 1.0)) / span
    area = xp.where(alive, near, 0.0) * power_area(xp.where(slope > 0, slope, 1.0), span, xp)
    return xp.where(slope <= 0, math.inf, area), slope


def head_times(first: Any, second: Any, xp: Namespace) -> tuple[Any, Any, Any]:
    """The span of log time over which `head` measures its power, and the times at its two ends.

    `first` and `second` are a rule's first two edges, and the span starts just past the first.
    """
    span = 0.999 * xp.minimum(xp.maximum(second - first, 1e-8), 0.5)
    return span, xp.exp(first + 1e-3 * span), xp.exp(first + 1.001 * span)


def power_area(slope: Any, span: Any, xp: Namespace) -> Any:
    """The `head` of a power that is 1 at the first of the `head_times`."""
    return xp.exp(-1e-3 * span * slope) / slope


def with_head(inside: Any, t: Any, first: Any, area: Any, slope: Any, xp: Namespace) -> Any:
    """The integral from 0 to t, given that from the first edge and the `head`."""
    depth = xp.log(t) - first
    return xp.where(depth < 0, area * xp.exp(slope * xp.where(depth < 0, depth, 0.0)), area + inside)


def antiderivative(f: Function, edges: Array, xp: Namespace) -> Function:
    """The function t -> integral of f from 0 to t."""
    table = IntegralTable(edges, xp)
    up_to, start = table.integrals(f(table.nodes)), head(f, edges[0], edges[1], xp)
    return lambda t: with_head(up_to(table.place(t)), t, edges[0], *start, xp)


def shared_weights(edges: Array, t: Array, weight: Array, xp: Namespace, wanted: bool = True) -> tuple[Any, Array]:
    """Weights W (lanes, K, ORDER) with sum_i weight_i * integral(first edge to t_i) = sum W * g(nodes) * half width.

    Also the total weight (lanes, K) that reaches each panel. Both add over blocks of rows (lanes, n). W is 0
    unless it is `wanted`.
    """
    panel, position = _locate(edges, xp.log(t), xp)
    each = weight[..., None] * powers(position, xp, ORDER * wanted)
    moments = segment_sums(each, xp.broadcast_to(panel, each.shape[:-1]), len(edges) - 1, xp)
    # As a product with a triangle of ones, XLA has one operation to compile where a running sum has several.
    reaching = moments[..., 0] @ np.tri(len(edges) - 1)
    if not wanted:
        return 0.0, reaching
    partial = (moments @ _TO_POWERS.T) @ fresh(TO_ANTIDERIVATIVE)
    return partial + (reaching - moments[..., 0])[..., None] * fresh(WEIGHTS), reaching


def panel_errors(values: Array) -> Array:
    """How far each panel's polynomial may be from the function, judged by its last two coefficients."""
    if isinstance(values, np.ndarray):
        return abs(values @ TO_SERIES[-1]) + abs(values @ TO_SERIES[-2])
    return abs((values * TO_SERIES[-1]).sum(axis=-1)) + abs((values * TO_SERIES[-2]).sum(axis=-1))  # These fuse.


def halved(edges: np.ndarray) -> np.ndarray:
    """The finer rule with every panel cut in two."""
    return np.interp(np.arange(2 * len(edges) - 1) / 2, np.arange(len(edges)), edges)
