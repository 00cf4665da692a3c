"""Finding the support of a cdf that is printed without one: the stretch of time over which it runs from 0 to 1.

An end is a parameter, a constant, or a time at which some part of the formula is 0 or 1. Each such candidate is a graph
in the parameters, and is tried at many values of them.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.derivatives import slope
from jaxhaz._compiler.kinks import solutions
from jaxhaz._compiler.monomials import Bounds
from jaxhaz._compiler.nodes import Node, along, at, constant, in_order
from jaxhaz._compiler.programs import program, random_rounding
from jaxhaz.distributions.curves import TIME

# A formula may miss 0 or 1 by this much, as it does if its constants were rounded to seven digits.
SLACK = 1e-6
# The parameter values that are tried. So many are near 1, and the rest range over five orders of magnitude.
_SAMPLES, _ORDINARY = 48, 12
# An end must be seen at this many of them, since a coincidence might explain one or two.
_SEEN = 3
# At ordinary parameters a cdf is this near its limit at an end, even where it goes as a root of a rounding error.
_NEAR = 1e-3
_TIMES = np.exp(np.linspace(-30, 30, 121))
# The relative distances past an end at which a formula is looked at, and those that stand for the end itself.
_PAST, _AT = np.array([1e-6, 1e-3, 0.05, 0.3, 0.7]), np.array([0.0, -1e-15])
# The multiples of an end at which a formula that settles is seen to.
_FAR = np.exp([5.0, 10.0, 20.0, 40.0, 80.0, 160.0])
# A crossing is sought on this many times within this range of log t, then twice more between two of them.
_GRID, _REACH = 256, 64.0


class Support(NamedTuple):
    """The two ends, as graphs in the parameters. `is_bounded` says that the upper one is finite for all of them."""

    low: Node
    high: Node
    is_bounded: bool


def _parameter_values(name: str, bounds: Bounds) -> np.ndarray:
    """A column of values inside the bounds, the same for the same name."""
    rng, (low, high) = np.random.default_rng(zlib.crc32(name.encode())), bounds
    sizes = np.exp(rng.uniform(-1, 1, (_SAMPLES, 1)) * np.where(np.arange(_SAMPLES)[:, None] < _ORDINARY, 0.5, 6.0))
    if math.isfinite(high - low):
        return low + (high - low) * sizes / (1 + sizes)
    if math.isfinite(low) or math.isfinite(high):
        return low + sizes if math.isfinite(low) else high - sizes
    return sizes * rng.choice([-1.0, 1.0], sizes.shape)


def _first_crossing(gap: Node) -> Node:
    """The first time at which a graph in `TIME` is positive, or NaN.

    Newton's last steps make it exact, and give it its first two derivatives in the parameters.
    """
    shares = along(np.arange(1, _GRID + 1) / _GRID, max(len(node.shape) for node in in_order([gap])) + 1)
    before, width = constant(-_REACH), 2 * _REACH
    for _ in range(3):
        x, width = before + width * shares, width / _GRID
        before = -ops.peak(ops.where(at(gap, TIME, ops.exp(x)) > 0, -x, -math.inf), len(shares.shape)) - width
    t, step = ops.exp(before), gap / slope(gap, TIME)
    for _ in range(3):
        t = t - at(step, TIME, t)
    return t


class _Finder:
    """Looks for the ends of one cdf, whose parameters have the given bounds."""

    def __init__(self, cdf: Node, bounds: Mapping[str, Bounds]) -> None:
        self.cdf, self.inputs = cdf, {name: _parameter_values(name, bounds[name]) for name in cdf.leaves - TIME.leaves}
        self.parts = [node for node in in_order([cdf]) if not (node.wide or node.is_test or node.op == "call")]

    def values(self, node: Node, t: np.ndarray = _TIMES[:1]) -> np.ndarray:
        """A graph's values at each sample of the parameters and each time, shape (samples, times)."""
        return np.asarray(program(node)({**self.inputs, TIME.detail: t}, np)[0]) + np.zeros((_SAMPLES, t.shape[-1]))

    def starts_late(self) -> bool:
        """Whether the cdf fails to rise from 0 at time 0. This and `ends_early` spare most formulas any search."""
        first = np.abs(self.values(self.cdf, np.array([1e-200, _TIMES[0]]))[:_ORDINARY])
        return not np.all(np.fmin.reduce(first, axis=1) < _NEAR)

    def ends_early(self) -> bool:
        """Whether the cdf passes 1, turns back or has no value. A NaN long after it has reached 1 is an overflow."""
        values = self.values(self.cdf, _TIMES)
        ordinary = values[:_ORDINARY]
        is_lost = np.isnan(ordinary[:, -1]) & (np.sum(np.abs(1 - ordinary) < SLACK**2, axis=1) < 3)
        return bool(np.any(values > 1 + SLACK) or np.any(np.diff(ordinary) < -SLACK) or is_lost.any())

    def _named_times(self) -> Iterator[Node]:
        """The times that the formula spells out: its parameters and constants, and where a line in t is 0 or 1."""
        yield constant(1.0)
        for node in self.parts:
            if node.number:
                yield from (constant(abs(node.number) ** power) for power in (1, -1))
            elif TIME.detail not in node.leaves:
                yield from [node] * (node.op == "leaf")
            elif node.op in ("add", "sub", "mul", "div") and TIME.detail not in slope(node, TIME).leaves:
                yield from (time for level in (0.0, 1.0) for time in solutions(node, constant(level), TIME.detail))

    def _solved_times(self) -> Iterator[Node]:
        """The times at which any part is 0 or 1, or an angle is a simple one, where time enters it by one path."""
        for node in (node for node in self.parts if TIME.detail in node.leaves):
            equations = [(node, 0.0), (node, 1.0)]
            if node.op in ("sin", "cos", "tan"):
                equations += [(node.args[0], math.pi * turn) for turn in (0.25, 0.5, 1.0)]
            yield from (time for part, level in equations for time in solutions(part, constant(level), TIME.detail))

    def _crossing_times(self) -> Iterator[Node]:
        """The times at which any part passes through 0 or 1, or the cdf turns back, if it does at all ordinary parameters."""
        moving = [node for node in self.parts if TIME.detail in node.leaves and node.args]
        for gap in (*(node - level for node in moving for level in (0.0, 1.0)), slope(self.cdf, TIME)):
            values = self.values(gap, _TIMES)[:_ORDINARY]
            if np.all((values > SLACK).any(axis=1) & (values < -SLACK).any(axis=1)):
                yield _first_crossing(gap if values[0, np.argmax(np.abs(values[0]) > 0)] < 0 else -gap)

    def _is_end(self, time: Node, level: float, after: Node, is_named: bool) -> bool:
        """Whether the cdf reaches the level there, and at once stops being a cdf: before it for 0, and past it for 1.

        `is_named` says that the time is one of the `_named_times`.
        """
        t, outwards = self.values(time), 1.0 if level else -1.0
        usable = (t > 0) & (t < np.inf)
        if usable.sum() < _SEEN:
            return False
        times = t * np.concatenate([1 + outwards * _AT, 1 + outwards * _PAST, [2.0**-outwards]])
        gaps = np.abs(self.values(self.cdf, times) - level)
        with random_rounding(np.random.default_rng(0)):
            shaken = np.abs(self.values(self.cdf, times) - level)
        miss, past, inside = np.fmin.reduce(gaps[:, : len(_AT)], axis=1), gaps[:, len(_AT) : -1], gaps[:, -1]
        # A formula that has merely lost its digits breaks down too, but differently each time that it is rounded.
        is_real = np.isclose(gaps, shaken, _NEAR, SLACK, equal_nan=True)[:, len(_AT) :].all(axis=1)
        breaks = is_real & (np.isnan(past[:, 0]) | (past > _NEAR).any(axis=1))
        seen = (usable & (t > self.values(after)))[:, 0] & (miss < SLACK) & breaks & ~(inside < _NEAR)
        if seen.sum() < _SEEN or (usable[:, 0] & (miss > _NEAR))[:_ORDINARY].any():
            return False
        # One that crosses the level and then settles has lost a constant, as 1.25 (1 - exp(-t)) has, or left its domain.
        settles = np.any(np.abs(np.diff(self.values(self.cdf, t * _FAR**outwards)))[seen] < SLACK)
        return is_named or not (settles and self._tidied(time).leaves)

    def end(self, level: float, after: Node) -> Node | None:
        """The first time past `after` that `_is_end`, if there is one."""
        for times in (self._named_times, self._solved_times, self._crossing_times):
            if ends := [t for t in dict.fromkeys(times()) if self._is_end(t, level, after, times == self._named_times)]:
                return self._tidied(min(ends, key=lambda time: np.nanmedian(np.abs(self.values(time)))))
        return None

    def _tidied(self, time: Node) -> Node:
        """A time's graph as a constant, if it has one value at all the trial parameters, and else unchanged."""
        values = self.values(time)[:_ORDINARY]
        if not time.leaves or not np.ptp(values) < SLACK * values.min():
            return time
        short = float(f"{np.median(values):.10g}")
        return constant(short if abs(short / np.median(values) - 1) < 1e-12 else np.median(values))


def found_support(cdf: Node, bounds: Mapping[str, Bounds]) -> Support | None:
    """The support of a cdf in `TIME`, or None if it holds at all times, or if no ends would make a cdf of it."""
    if any(node.op == "call" and node.detail[0].sizes for node in in_order([cdf])):  # A network, say.
        return None
    with np.errstate(all="ignore"):
        finder, zero = _Finder(cdf, bounds), constant(0.0)
        low = finder.end(0.0, zero) if finder.starts_late() else None
        high = finder.end(1.0, zero if low is None else low) if finder.ends_early() else None
        if low is None and high is None:
            return None
        low, high = zero if low is None else low, constant(math.inf) if high is None else high
        is_later = bool(np.all(finder.values(low) >= 0))
        is_bounded = bool(np.all(((ends := finder.values(high)) > 0) & (ends < np.inf)))
    # For some parameters an end may be no time at all, as the generalized Pareto's is for a positive shape.
    low = low if is_later else ops.where(low > 0, low, 0.0)
    high = high if is_bounded or high.sign else ops.where(high > 0, high, math.inf)
    return Support(low, high, is_bounded and is_later)
