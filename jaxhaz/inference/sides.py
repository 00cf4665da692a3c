"""One-sided bounds from any source of uncertainty. The other limit is then the edge of the range."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from jaxhaz.choices import SIDES
from jaxhaz.core.local_quadratics import shifted
from jaxhaz.errors import JaxhazError, require_choice, require_level
from jaxhaz.estimation.record import Record
from jaxhaz.inference.delta_method import SCALES
from jaxhaz.inference.derived import Derived, in_shape
from jaxhaz.inference.quantities import Quantity
from jaxhaz.inference.uncertainty import CurveLimits, ParameterLimits, Uncertainty

_Result = TypeVar("_Result", bound=Derived, covariant=True)
_Found = TypeVar("_Found", bound=Derived)

# A quantity's range is sought at these distances from the estimate, along each parameter's link; or along the last so many.
_PROBES, _MOST_PROBED = np.array([0.5, 1.5, 4.0, 10.0, 25.0]), 100
# A quantity that comes this near to 1, and never passes it, is a probability.
_NEARLY_ONE = 0.99


def far_values(quantity: Quantity) -> np.ndarray:
    """A quantity's values (points, entries) at the estimate, and near and far from it in each parameter; some may be NaN."""
    record = quantity.record
    free = [name not in record.fixed for name in record.names]
    steps = np.multiply.outer(np.append(-_PROBES, _PROBES), np.eye(len(free))[free][-_MOST_PROBED:]).reshape(
        -1, len(free)
    )
    surface: Any = record.problem if record.data.events else _Links(record)
    return np.vstack([quantity.centre, quantity.tried(shifted(surface, record.theta, steps))])


def edges_of(least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """The edges (2, entries), among 0, 1 and the infinities, of a range that is seen to reach from `least` to `most`."""
    is_chance = (least >= 0) & (most > _NEARLY_ONE) & (most <= 1)
    upper = np.where(is_chance, 1.0, np.where((most <= 0) & (least < 0), 0.0, np.inf))
    return np.array([np.where(least >= 0, 0.0, -np.inf), upper])


def range_of(quantity: Quantity, scale: str) -> np.ndarray:
    """The edges (2, entries) of a quantity's range, within what its `scale` says of that."""
    values = far_values(quantity)
    return np.clip(edges_of(np.fmin.reduce(values), np.fmax.reduce(values)), SCALES[scale].low, SCALES[scale].high)


class _Links:
    """What `shifted` needs of a fit that has no failure, and so no problem to maximise."""

    def __init__(self, record: Record) -> None:
        self.domains, self.scale = tuple(record.domains.values()), np.maximum(np.abs(record.theta), 1.0)


@dataclass(frozen=True)
class Bound:
    """A limit on one `side` that holds with the whole of a `level`. It is an end of the interval with twice its tail, unless
    the limits from which it is taken `are_bounds` already.
    """

    side: str
    level: float
    are_bounds: bool = False

    def __post_init__(self) -> None:
        require_level(self.level)
        require_choice("side", self.side, SIDES)

    @property
    def central(self) -> float:
        """The level of the interval that has the bound as one end."""
        return self.level if self.are_bounds or self.side == "both" else max(abs(2 * self.level - 1), 1e-9)

    @property
    def end(self) -> int:
        """Which end that is. Below a level of a half, a lower bound is an upper end."""
        return int((self.side == "upper") == (self.level >= 0.5 or self.are_bounds))

    def with_edge(self, limits: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """The bound and the other side's edge, from the `central` limits (2, ...) and the edges of their range."""
        return np.array([limits[self.end], edges[1]] if self.side == "lower" else [edges[0], limits[self.end]])

    def of(self, found: _Found, quantity: Quantity, scale: str) -> _Found:
        """A quantity's result on this side, from its `central` one."""
        if self.side == "both":
            return found
        limits = self.with_edge(np.reshape([found.lower, found.upper], (2, -1)), range_of(quantity, scale))
        lower, upper = (in_shape(each, np.shape(found.estimate)) for each in limits)
        return dataclasses.replace(found, lower=lower, upper=upper, level=self.level, side=self.side)


@dataclass(frozen=True)
class OneSided(Generic[_Result]):
    """The `Uncertainty` whose limits are a `source`'s `Bound`s."""

    source: Uncertainty[_Result]
    side: str
    are_bounds: bool = False

    @property
    def record(self) -> Record:
        return self.source.record

    def parameter_limits(self, level: float) -> ParameterLimits:
        bound, domains = Bound(self.side, level, self.are_bounds), self.record.domains
        found = self.source.parameter_limits(bound.central)
        pairs, methods = dict(found.pairs), dict(found.methods)
        for name in found.named:
            edges = np.array([domains[name].low, domains[name].high])
            pairs[name] = tuple(bound.with_edge(np.array(pairs[name]), edges).tolist())
            methods[name] = (methods[name][bound.end],) * 2
        return found._replace(pairs=pairs, methods=methods)

    def quantity_interval(self, quantity: Quantity, level: float, scale: str) -> _Result:
        bound = Bound(self.side, level, self.are_bounds)
        return bound.of(self.source.quantity_interval(quantity, bound.central, scale), quantity, scale)

    def curve_limits(
        self, curves: Sequence[Quantity], t: np.ndarray, level: float, simultaneous: bool
    ) -> list[CurveLimits]:
        if simultaneous and not self.are_bounds:
            raise JaxhazError("A simultaneous band has two sides. Leave out `side`, or `simultaneous`.")
        bound, edges, bands = Bound(self.side, level, self.are_bounds), np.outer([0.0, np.inf], np.ones(len(t))), []
        for each in self.source.curve_limits(curves, t, bound.central, simultaneous):
            lower, upper = bound.with_edge(np.array([each.lower, each.upper]), edges)
            bands.append(each._replace(lower=lower, upper=upper))
        return bands

    def mirrored(self) -> OneSided[_Result]:
        """The source of the other side's bound, for a curve that falls as the one which is asked for rises."""
        return dataclasses.replace(self, side="lower" if self.side == "upper" else "upper")


def on_side(source: Uncertainty[_Result], side: str, are_bounds: bool = False) -> Uncertainty[_Result]:
    """A source whose limits are on "both" sides, or only the "lower" or the "upper"."""
    require_choice("side", side, SIDES)
    return source if side == "both" else OneSided(source, side, are_bounds)
