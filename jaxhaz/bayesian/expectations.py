"""Means, quantiles and shortest intervals of any function under posteriors, from a lattice or from draws.

Results have an entry for each posterior, of which a simulation study has many.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxhaz.bayesian.lattice_quantiles import LatticeMarginal
from jaxhaz.bayesian.lattices import Lattice, integrated
from jaxhaz.bayesian.modes import CrestPaths, LogDensity, Modes, modes_from, tails

# From coordinates (points, d) to values (points,).
Function = Callable[[np.ndarray], np.ndarray]
# A crest is followed by Newton's method on differences, whose cost is the square of the dimension.
MOST_CLIMBED = 12
# The far tails of so many posteriors stand for those of all.
_SCOUTED = 4
# An interval leaves out some probability, of which a share lies below it. These are the logits of the shares to try.
_SPLITS = np.array([-12, -5, -2, -0.7, 0, 0.7, 2, 5, 12])


class Mean(NamedTuple):
    """Expectations, or their logs; their relative errors; and whether one that is finite leaves out a divergent far tail."""

    value: np.ndarray
    error: np.ndarray
    diverges: bool


class Draws(NamedTuple):
    """Points of equal weight from one posterior, which are worth so many independent ones."""

    z: np.ndarray
    effective: float

    @property
    def owner(self) -> np.ndarray:
        return np.zeros(len(self.z), int)

    @property
    def log_weight(self) -> np.ndarray:
        return np.full(len(self.z), -np.log(len(self.z)))

    @property
    def weight(self) -> np.ndarray:
        return np.exp(self.log_weight)

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.array([values.sum()])

    def error(self, terms: np.ndarray) -> np.ndarray:
        return np.array([terms.std() * len(terms) / self.effective**0.5])

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.z[rng.choice(len(self.z), count, replace=count > len(self.z))]


@dataclass(frozen=True, eq=False)
class Measure:
    """Posteriors with log density f. `is_real` says which coordinates are not logs or logits."""

    f: LogDensity
    modes: Modes
    points: Lattice | Draws
    is_real: np.ndarray

    @functools.cached_property
    def far(self) -> CrestPaths:
        return far_tails(self.f, self.modes, self.is_real)

    def _tilted(self, tilt: LogDensity, which: np.ndarray) -> Lattice | None:
        """A lattice of its own for the density times exp(tilt), for the owners that are picked."""
        lattice = self.points
        assert isinstance(lattice, Lattice)

        def f(z: np.ndarray, owner: np.ndarray) -> np.ndarray:
            found = self.f(z, owner)
            if len(possible := np.flatnonzero(found > -np.inf)):
                found[possible] += np.minimum(tilt(z[possible], owner[possible]), 1e300)
            return np.where(np.isfinite(found), found, -np.inf)

        own = self.modes.some(which[self.modes.owner])
        modes = modes_from(f, own.z, own.owner)
        effort = lattice.effort._replace(nodes=min(lattice.effort.nodes, 2**17 + 4 * len(lattice.keys)))
        return integrated(f, modes, lattice.owners, lattice.limits, effort) if len(modes.z) else None

    def _expected(
        self, g: Function, values: np.ndarray, size: Callable[..., np.ndarray], ratio: Callable[..., Any]
    ) -> tuple[Mean, np.ndarray]:
        """E[exp(size) * ratio], where `size` and `ratio` are functions of g's values and their owners.

        `values` are g's at the points, and |ratio| is at most 1. The result is a `Mean` that holds log E[exp(size)],
        and the factor to multiply its exponential by, so neither overflows. Where the lattice does not resolve the
        integrand, one is laid for the density times exp(size). A divergent integral has an infinite log, unless it
        diverges only in a far tail that stands well apart from the bulk.
        """
        points = self.points
        logs = np.where(points.log_weight > -np.inf, points.log_weight + size(values, points.owner), -np.inf)
        top = np.full(len(points.total(logs)), -np.inf)
        np.fmax.at(top, points.owner, logs)
        terms = np.nan_to_num(np.exp(logs - top[points.owner]))
        signed = np.nan_to_num(terms * ratio(values, points.owner))
        whole = points.total(terms)
        log_size, share = top + np.log(whole), points.total(signed) / whole
        error = points.error(signed) / whole + points.total(points.weight * np.isnan(logs))
        share = np.where(
            np.isinf(top), np.sign(points.total(np.where(logs == np.inf, ratio(values, points.owner), 0.0))), share
        )
        far = self.far
        tilts, reached = np.full(far.mass.shape, np.nan), np.isfinite(far.mass)
        if reached.any():
            tilts[reached] = size(g(far.z[reached]), np.broadcast_to(far.owner, reached.shape)[reached])
        rising = far.rising(tilts) & ~far.rising()
        again = (error > points.effort.tolerance * 2) & np.isfinite(top) if isinstance(points, Lattice) else error < 0
        if rising.any():  # Unless the bulk stands well apart from that tail, no finite value means anything.
            endless = again | (isinstance(points, Draws) and error > 10 / points.effective**0.5)
            log_size = np.where(endless, np.inf, log_size)
        elif again.any() and (other := self._tilted(lambda z, owner: size(g(z), owner), again)) is not None:
            signed = np.nan_to_num(other.weight * ratio(g(other.z), other.owner))
            better = again & (other.error(signed) < error) & np.isfinite(other.log_integral)
            log_size = np.where(better, other.log_integral - self.points.log_integral, log_size)  # type: ignore[union-attr]
            share, error = np.where(better, other.total(signed), share), np.where(better, other.error(signed), error)
            log_size = np.where(other.escapes.any(1), np.inf, log_size)
        return Mean(log_size, np.where(np.isinf(log_size), 0.0, error), bool(rising.any())), share

    def log_mean(self, g: Function, values: np.ndarray) -> Mean:
        """log E[exp(g)]. `values` are g's at the points."""
        return self._expected(g, values, lambda y, _: y, lambda y, _: 1.0)[0]

    def mean(self, g: Function, values: np.ndarray, about: np.ndarray | None = None) -> Mean:
        """E[g], or E[(g - about)^2]."""

        def base(y: np.ndarray, owner: np.ndarray) -> np.ndarray:
            return y if about is None else y - about[owner]

        logs, power = np.log(np.abs(base(values, self.points.owner))), 1 if about is None else 2
        weight = self.points.weight * np.isfinite(logs)
        # The size is smooth through 0 on the scale of a typical value.
        typical = self.points.total(weight * np.nan_to_num(logs)) / self.points.total(weight)
        floor = np.nan_to_num(np.exp(typical), nan=1.0)
        found, share = self._expected(
            g,
            values,
            lambda y, owner: power * np.log(np.hypot(base(y, owner), floor[owner])),
            lambda y, owner: np.sin(np.arctan2(base(y, owner), floor[owner])) ** power,
        )
        return found._replace(value=np.exp(found.value) * share)


def far_tails(f: LogDensity, modes: Modes, is_real: np.ndarray) -> CrestPaths:
    """The paths into the far tails of the first few posteriors, from each one's best mode."""
    best = modes.some(np.flatnonzero(np.diff(modes.owner, prepend=-1))[:_SCOUTED])
    return tails(f, best, np.where(is_real, 5.0, 2.0), len(is_real) <= MOST_CLIMBED)


class MarginalPosterior:
    """The posterior distribution of a function's values. On a lattice they are interpolated in a scale with no end."""

    def __init__(self, points: Lattice | Draws, values: np.ndarray) -> None:
        """Take a function's `values` at the points.

        On a lattice, positive values are interpolated in their log, and others in asinh(value / unit), with `unit` ten
        times a typical size.
        """
        self.points, self.values = points, values
        if isinstance(points, Lattice):
            seen = points.weight > 1e-9
            self.is_logged = bool(np.all(~(values[seen] <= 0)))
            logs = np.log(np.abs(values[seen & (values != 0)]))
            self.unit = (
                10 * np.exp(np.median(logs[np.isfinite(logs)][:: len(logs) // 4096 + 1]))
                if np.isfinite(logs).any()
                else 1.0
            )
            self.lines = LatticeMarginal(
                points, np.log(np.maximum(values, 5e-324)) if self.is_logged else np.arcsinh(values / self.unit)
            )

    def _quantile(self, share: Any) -> tuple[np.ndarray, np.ndarray]:
        """Each posterior's quantile on a lattice, and the log density there."""
        y, density = self.lines.quantile(share)
        if self.is_logged:
            return np.exp(y), np.log(density) - y
        return self.unit * np.sinh(np.where(np.abs(y) < 1e-13, 0.0, y)), np.log(density / self.unit / np.cosh(y))

    def quantile(self, share: float) -> np.ndarray:
        if isinstance(self.points, Draws):
            return np.nanquantile(self.values, [share], method="inverted_cdf")
        return self._quantile(share)[0]

    def density(self, count: int = 120) -> tuple[np.ndarray, np.ndarray]:
        """Values that cover the first posterior, and its density there."""
        low, high = (self.quantile(share)[0] for share in (0.001, 0.995))
        if isinstance(self.points, Draws):
            counts, edges = np.histogram(self.values, count // 3, (low, high))
            return (edges[1:] + edges[:-1]) / 2, counts / len(self.values) / np.diff(edges)
        x = np.linspace(low, high, count)
        y, slopes = (np.log(x), x) if self.is_logged else (np.arcsinh(x / self.unit), np.hypot(x, self.unit))
        return x, np.array([self.lines.cdf(np.array([each]))[1][0] for each in y]) / slopes

    def equal_tailed(self, level: float) -> np.ndarray:
        return np.array([self.quantile((1 + side * level) / 2) for side in (-1, 1)])

    def shortest(self, level: float, ends: tuple[float, float] | None = None) -> np.ndarray:
        """The shortest interval (2, posteriors) that holds that probability.

        If the density is highest at one of the `ends` of its support, the interval reaches that end.
        """
        if isinstance(self.points, Draws):
            ordered = np.sort(self.values[~np.isnan(self.values)])
            span = min(int(np.ceil(level * len(ordered))), len(ordered)) - 1
            first = np.argmin(ordered[span:] - ordered[: len(ordered) - span])
            return ordered[[first, first + span], None]

        def limits(split: Any) -> tuple[np.ndarray, np.ndarray]:
            below = (1 - level) / (1 + np.exp(-split))
            (low, at_low), (high, at_high) = self._quantile(below), self._quantile(below + level)
            return np.array([low, high]), at_low - at_high

        found, excess = map(np.array, zip(*map(limits, _SPLITS), strict=True))
        each, best = np.arange(found.shape[-1]), np.argmin(np.nan_to_num(found[:, 1] - found[:, 0], nan=np.inf), axis=0)
        other = np.clip(best + np.where(excess[best, each] < 0, 1, -1), 0, len(_SPLITS) - 1)
        (a, b), (at_a, at_b), result = _SPLITS[[best, other]], excess[[best, other], each], found[best, :, each].T
        bracketed = (at_a * at_b < 0) & np.isfinite(at_a * at_b)
        for _ in range(12 if bracketed.any() else 0):  # The Illinois method, for equal densities at the two limits.
            split = np.where(bracketed & (at_a != at_b), b - at_b * (b - a) / (at_b - at_a), b)
            inner, at = limits(split)
            result = np.where(bracketed, inner, result)
            a, at_a, b, at_b = np.where(at * at_b < 0, b, a), np.where(at * at_b < 0, at_b, at_a / 2), split, at
            if not np.any(bracketed & (np.abs(at) > 1e-5)):
                break
        for side, end in enumerate(ends or ()):
            result[side] = np.where(
                (best == other) & (best == side * (len(_SPLITS) - 1)) & np.isfinite(end), end, result[side]
            )
        return result
