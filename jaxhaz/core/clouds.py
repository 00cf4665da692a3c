"""Clouds of starting points: the part that is drawn once for all data, and its scaling to the columns of a table."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxhaz._numerics.weighted import quantiles
from jaxhaz.core.problem import Problem
from jaxhaz.domains import Domain
from jaxhaz.parameter_trees import initial_values

# A location is drawn from so many quantiles of a column.
_QUANTILES = 33
# Powers of its unit that are tried for a parameter whose own could not be worked out.
_GUESSED_POWERS = np.array([0, 0, 0, 1, 1, -1, -1, -2, -3, -0.5])
# Widths of the cloud on the link scale. The widest reaches a Weibull shape of 100 once in twelve draws.
_WIDTHS = np.array([0.3, 0.6, 0.6, 1.0, 1.9])


class Chances(NamedTuple):
    """The part of a cloud that does not depend on the data; each array is (points, parameters)."""

    links: np.ndarray
    place: np.ndarray  # Uniform: which of the data's times is the unit.
    among_failures: np.ndarray
    steep: np.ndarray
    powers: np.ndarray
    scaling: np.ndarray


def _evenly_spread(count: int, size: int, skip: int) -> np.ndarray:
    """Points in the unit cube by the generalised golden ratio. SciPy's sequences take longer to import than a fit."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return (0.5 + np.arange(skip + 1, skip + count + 1)[:, None] / ratio ** np.arange(1, size + 1)) % 1


@functools.lru_cache(maxsize=32)
def chances(count: int, size: int, batch: int) -> Chances:
    """The draws for `count` points in `size` parameters. Each `batch` gives others."""
    rng, shape = np.random.default_rng(batch), (count, size)
    cube = np.clip(_evenly_spread(count, size, batch * 4099), 1e-3, 1 - 1e-3)
    # Mostly each parameter takes its own time, so that the parts of a mixture land on different stretches.
    together = rng.random((count, 1)) < 0.3
    place, kind = (np.where(together, each[:, :1], each) for each in rng.random((2, *shape)))
    return Chances(
        np.log(cube / (1 - cube)) * rng.choice(_WIDTHS, shape),
        place,
        kind < 0.7,
        rng.random(shape) < 0.4,
        rng.choice(_GUESSED_POWERS, shape) * (rng.random((count, 1)) < 0.8),
        rng.random(shape) < 0.7,
    )


class ColumnScales:
    """The sizes that parameters may have on a table's columns (rows, k): those of any column or of a ratio of two, or none.

    Attributes
    ----------
    centre, scale : ndarray
        A typical value of each parameter, and a unit step in each real one.
    log_span : float
        The log of the most extreme of the columns' magnitudes.
    """

    def __init__(
        self, domains: Mapping[str, Domain], x: np.ndarray, weight: np.ndarray, fixed: Mapping[str, float]
    ) -> None:
        shares, seen = (np.arange(_QUANTILES) + 0.5) / _QUANTILES, np.isfinite(x.T) & (weight > 0)
        pairs = zip(x.T, seen, strict=True)
        self._values = np.array(
            [quantiles(c[own], weight[own], shares) if own.any() else 0 * shares for c, own in pairs]
        )
        self._sizes, self._spreads = (
            np.where(each > 0, each, 1.0) for each in (np.abs(self._values).mean(1), self._values.std(1))
        )
        self._domains, self._given = domains, {**initial_values(domains), **fixed}
        self.log_span = max(float(np.abs(np.log([self._sizes, self._spreads])).max()), 1.0)
        self.centre = self._started(np.array([[domain.unlink(0.0) for domain in domains.values()]]))[0]
        self.scale = np.ones(len(domains))

    def _started(self, thetas: np.ndarray) -> np.ndarray:
        """The points with each tree at its initial values, and each fixed parameter at its own."""
        given = [self._given.get(name, np.nan) for name in self._domains]
        return np.where(np.isnan(given), thetas, given)

    def cloud(self, count: int, batch: int) -> np.ndarray:
        """Each parameter as a pure number, or as a location, a spread, a rate or a slope of some columns. The first point is 0."""
        links, rng = chances(count, len(self._domains), batch).links, np.random.default_rng(batch)
        one, other = rng.integers(len(self._sizes), size=(2, *links.shape))
        one = np.where(rng.random((count, 1)) < 0.5, one[:, :1], one)
        size, spread = self._sizes[one], self._spreads[one]
        value, slope = self._values[one, rng.integers(_QUANTILES, size=links.shape)], links / 3 / self._sizes[other]
        reals = [links, links / 10, 0 * links, value, value, slope, slope * spread, np.sign(links) * np.log(size)]
        shifts = links / 2 + np.log([1 + 0 * size, 1 + 0 * size, spread, spread, size, 1 / size, 1 / spread, spread**2])
        kinds = rng.integers(len(reals), size=links.shape)
        reals_drawn, logs_drawn = np.choose(kinds, reals), np.choose(kinds, shifts)
        points = []
        for i, domain in enumerate(self._domains.values()):
            drawn = reals_drawn if domain.is_real else links if domain.is_bounded else logs_drawn
            points.append(domain.unlink(drawn[:, i] * (np.arange(count) > 0)))
        return self._started(np.stack(points, axis=1))


def measurable_steps(problem: Problem, domains: Mapping[str, Domain]) -> np.ndarray:
    """The free real parameters among a problem's own `domains`. A tree's are left out, being taken to be on a scale of 1."""
    initial = initial_values(domains)
    return problem.free & [name in domains and domains[name].is_real and name not in initial for name in problem.names]
