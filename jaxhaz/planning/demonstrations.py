"""Planning a test that demonstrates a reliability."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.display.tables import Table, Tabular
from jaxhaz.distributions.distribution import Distribution
from jaxhaz.errors import JaxhazError, listing, require_between, require_count
from jaxhaz.estimation.estimating import held_values
from jaxhaz.estimation.weibayes import Line
from jaxhaz.models.catalogue import find
from jaxhaz.models.model import Model

# Distances in the free parameter's link, and a multiple of the life that no test could last.
_PAST_THE_EDGE, _ENDLESS = np.append(0.0, np.geomspace(0.01, 60, 24)), 1e12


@dataclass(frozen=True, repr=False)
class Demonstration(Tabular):
    """A test of `units` for `time` each. If at most `failures` fail, it shows `reliability` at `life` with `confidence`."""

    units: int
    time: float
    failures: int
    reliability: float
    life: float
    confidence: float

    def _table(self) -> Table:
        note = (
            f"Test {self.units} units for {self.time:.6g} each. If {f'at most {self.failures}' if self.failures else 'none'} fail, "
            f"that shows a reliability of {self.reliability:g} at {self.life:g}, with {100 * self.confidence:.4g}% confidence."
        )
        return Table("Demonstration test", list(vars(self)), [list(vars(self).values())], [note])


def _least(line: Line, edge: float, side: float, quantity: Callable[[Distribution], Any]) -> float:
    """The least of a quantity over all the values of the free parameter that break the claim.

    Those lie to one `side` of `edge`, in its link. For a scale or a rate the least is at the edge, but a shape that is
    bad at one time can be good at another.
    """
    from scipy.optimize import minimize_scalar

    def at(distance: float) -> float:
        return float(quantity(line.life(edge + side * distance)))

    values = line.along(at, _PAST_THE_EDGE)
    i, least = int(np.nanargmin(np.append(at(0.0), values[1:]))), min(at(0.0), float(np.nanmin(values)))
    if 0 < i < len(values) - 1 and values[i] < min(values[i - 1], values[i + 1]) and np.isfinite(least):
        least = min(least, minimize_scalar(at, bounds=_PAST_THE_EDGE[[i - 1, i + 1]]).fun)
    return least


def demonstration(
    model: Model | str,
    fixed: Mapping[str, float] | None = None,
    *,
    reliability: float,
    life: float,
    confidence: float = 0.95,
    units: int | None = None,
    time: float | None = None,
    failures: int = 0,
) -> Demonstration:
    """The time for which so many `units` must be tested, or the units for a test of that `time`.

    Parameters
    ----------
    model, fixed
        A model with all its parameters but one held, such as a Weibull's shape.
    reliability, life : float
        The share of units that is to be shown to outlast that life.
    failures : int
        How many the test may have and still pass.

    Examples
    --------
    >>> import jaxhaz as jh
    >>> jh.demonstration("weibull", {"shape": 2}, reliability=0.9, life=1000, confidence=0.9, time=1000).units
    22
    """
    from scipy.special import betainc, betaincinv

    model, failures = find(model), require_count("failures", failures, 0)
    held, family = held_values(model, None, fixed), model._now()
    if len(free := [name for name in model.domains if name not in held]) != 1:
        raise JaxhazError(
            f'A demonstration needs all parameters but one fixed, as in {{"shape": 2}}. Free are: {listing(free) or "none"}.'
        )
    if (units is None) == (time is None):
        raise JaxhazError("Give either `units` or `time`, and the other is worked out.")
    for name, value, top in (
        ("reliability", reliability, 1),
        ("confidence", confidence, 1),
        ("life", life, np.inf),
        ("time", life if time is None else time, np.inf),
    ):
        require_between(name, value, top)
    line = Line(model, family, Lifetimes([life], [0]), held)
    edge = line.bound(-np.log(reliability))
    if units is not None:
        units = require_count("units", units, failures + 1)
        share = betaincinv(failures + 1, units - failures, confidence)
        time = -_least(line, *edge, lambda poor: -poor.quantile(share))
    risk = _least(line, *edge, lambda poor: poor.cdf(time or 0.0)) if (time or 0.0) < _ENDLESS * life else 0.0
    if time is None or risk < 1e-15:
        raise JaxhazError(
            "No such test could show that: too few units would fail in it even if the claim were false, for some value of "
            f"`{line.name}`. Test for another time, or fix that parameter and free a scale or a rate."
        )
    if units is None:
        sizes = range(failures + 1, 2**62)
        units = sizes.start + bisect.bisect_left(
            sizes, confidence, key=lambda n: betainc(failures + 1, n - failures, risk)
        )
    return Demonstration(units, time, failures, reliability, life, float(betainc(failures + 1, units - failures, risk)))
