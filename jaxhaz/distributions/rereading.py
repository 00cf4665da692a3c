"""A distribution computed from the model's own function in mpmath, for when its graph is not confirmed.

The rewriting that makes a graph keep its digits is a list of rules, and some formula will always outrun it. This
route needs no rule. It takes seconds, and serves eager calls only.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import Node, apply, at
from jaxhaz._compiler.special import safe_log
from jaxhaz._interpreter.arithmetic import Precise
from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz.distributions.curves import TIME, Curves
from jaxhaz.distributions.definitions import Definition
from jaxhaz.distributions.family import Family
from jaxhaz.distributions.integrands import from_density, integral_to
from jaxhaz.errors import ModelError

# A value is taken once two of these precisions agree on it. The last two settle a 1 - F down to 1e-450.
_DIGITS = (30, 60, 120, 240, 480, 800)
# In the log of a value: how far two precisions may differ, and the last coefficients of a panel's polynomial.
_SETTLED = 1e-12
# The nodes of a panel on (-1, 1). No more times than there are nodes are read one by one.
_NODES = chebyshev.chebpts2(17)
# The widest panels, in log t. They are halved where the polynomial has not settled.
_WIDEST = 32.0
# A slope is a central difference over this step in log t, which is good to about 1e-7.
_STEP = 1e-4
# A quadrature may go on for many minutes along the ragged edge of what can be read. It is stopped after so many misses.
_MOST_FAILURES = 4000
# The log of a number that is 0 in float64.
_UNDERFLOW = -750.0


class _LogCurve:
    """The log of a definition's "hazard", "cumulative" or "density", as a function that a graph can call.

    It is interpolated in log t, on panels that are laid as they are needed and then kept. Where no precision
    settles it, it is NaN, or for H infinite.
    """

    def __init__(self, definition: Definition, curve: str, params: Mapping[str, Any]) -> None:
        self._definition, self._curve, self._params = definition, curve, params
        self._panels: dict[tuple[float, float], np.ndarray] = {}
        self._failures = 0
        self._too_large = math.inf  # The earliest time at which H was too large to be read.

    def partial(self, args: Sequence[Node], among: Sequence[int] = ()) -> Node:
        """The node of its value at the time `args[0]`, or if `among` names that argument, of its slope."""
        if not among:
            return apply("pick", apply("call", *args, detail=(self, 0)), detail=())
        later, earlier = (self.partial([args[0] * math.exp(step)]) for step in (_STEP, -_STEP))
        return (later - earlier) / (2 * _STEP * args[0])

    def run(self, order: int, args: Sequence[Array], xp: Namespace) -> dict[tuple[int, ...], Array]:
        """The log of the curve at an array of times."""
        times, places = np.unique(args[0], return_inverse=True)
        inside = (times > 0) & (times < math.inf)
        values, panels = np.full(len(times), np.nan), np.floor(np.log(times) / _WIDEST)
        values[times == 0] = self._read(times[times == 0])
        for panel in np.unique(panels[inside]).tolist():
            values[panels == panel] = self._on_panel(times[panels == panel], (panel + 0.5) * _WIDEST, _WIDEST / 2)
        return {(): values[places].reshape(np.shape(args[0]))}

    def _on_panel(self, t: np.ndarray, centre: float, half: float) -> np.ndarray:
        """At times whose logs are within `half` of `centre`."""
        if not len(t) or ((centre, half) not in self._panels and len(t) <= len(_NODES)):
            return self._read(t)
        if (centre, half) not in self._panels:
            self._panels[centre, half] = self._read(np.exp(centre + half * _NODES))
        heights, x = self._panels[centre, half], (np.log(t) - centre) / half
        if np.isfinite(heights).all():
            series = chebyshev.chebfit(_NODES, heights, len(_NODES) - 1)
            if np.abs(series[-2:]).max() < _SETTLED * max(np.abs(heights).min(), 10.0):
                return chebyshev.chebval(x, series)
        elif not np.isfinite(heights).any() and not (heights.min() < 0 < heights.max()):
            return np.full(len(t), heights[0] if (heights == heights[0]).all() else np.nan)
        halves = (self._on_panel(t[(x > 0) == (side > 0)], centre + side * half / 2, half / 2) for side in (-1, 1))
        return np.concatenate(list(halves))

    def _read(self, t: np.ndarray) -> np.ndarray:
        """Each value at the first precision that the next one confirms."""
        values, unsettled = np.where(t < self._too_large, np.nan, math.inf), np.flatnonzero(t < self._too_large)
        for digits in _DIGITS:
            if not len(unsettled):
                return values
            xp, before = Precise(digits), values[unsettled]
            params = {name: xp.array(value)[()] for name, value in self._params.items()}
            with contextlib.suppress(ZeroDivisionError):  # A parameter that has underflowed.
                curve = getattr(self._definition, self._curve)(xp, params, xp.array(t[unsettled]))
                values[unsettled] = xp.rounded(xp.log(curve))
            # Noise that is far too large for a float has the same log, in floats, at every precision.
            allowed = np.where(before < -_UNDERFLOW, _SETTLED * np.maximum(np.abs(before), 1.0), 0.0)
            unsettled = unsettled[~(np.abs(values[unsettled] - before) < allowed)]
        self._failures += len(unsettled)
        if self._failures > _MOST_FAILURES:
            self._failures = 0
            raise ModelError(
                f"The formula loses over {_DIGITS[-2]} digits near t = {t[unsettled].min():.3g}, which is too many for mpmath to "
                "recover. Look in it for a difference of nearly equal numbers, and write that another way."
            )
        # Noise in the last of 800 digits still shows that F is 0 in floats, or that S is.
        last = values[unsettled]
        values[unsettled] = np.where(last < _UNDERFLOW, -math.inf, np.where(last == math.inf, last, np.nan))
        if self._curve == "cumulative":
            values[late := unsettled[last > 0]] = math.inf
            self._too_large = t[late].min(initial=self._too_large)
        return values


def reread(family: Family, params: Mapping[str, Any]) -> Family:
    """The family at those parameters only, with its curves read from its definition."""

    def log_of(curve: str) -> Node:
        return _LogCurve(family.definition, curve, params).partial([TIME])

    log_hazard, (kinks, support) = log_of("hazard"), (family.kinks, family.support)
    if family.closed or family.birth.atom:
        log_cumulative = log_of("cumulative")
        # Inside the support, an infinite log says only that H is too large to be read.
        unread = (log_cumulative == math.inf) & (family.ends[1] > TIME)
        log_hazard = ops.where(unread, math.nan, at(log_hazard, TIME, ops.where(unread, math.inf, TIME)))
        curves = Curves.from_logs(log_hazard, ops.where(unread, math.nan, ops.exp(log_cumulative)), log_cumulative)
        return family.changed(curves=curves, plain=False)
    if family.has_upper_tail:
        curves = from_density(log_of("density"), kinks, support)
    else:
        cumulative = integral_to(ops.exp(log_hazard), kinks, support)
        curves = Curves.from_logs(log_hazard, cumulative, safe_log(cumulative))
    return family.changed(curves=curves.within(support[0], support[1], from_zero=True) if support else curves)
