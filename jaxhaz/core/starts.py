"""Starting points for a model that nobody gave any for, in whatever unit of time."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from jaxhaz.distributions.time_units import TypicalOfColumns
from jaxhaz.optimize.objective import Objective

# Powers of time tried for each parameter of a model whose units could not be worked out.
_GUESSED_POWERS = np.array([0, 0, 0, 1, 1, -1, -1, -2, -3, -0.5])
# Widths of the cloud on the link scale. The widest reaches a Weibull shape of 100 once in twelve draws.
_WIDTHS = np.array([0.3, 0.6, 0.6, 1.0, 1.9])


class _Chances(NamedTuple):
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
def _chances(count: int, size: int, batch: int) -> _Chances:
    rng, shape = np.random.default_rng(batch), (count, size)
    cube = np.clip(_evenly_spread(count, size, batch * 4099), 1e-3, 1 - 1e-3)
    # Mostly each parameter takes its own time, so that the parts of a mixture land on different stretches.
    together = rng.random((count, 1)) < 0.3
    place, kind = (np.where(together, each[:, :1], each) for each in rng.random((2, *shape)))
    return _Chances(
        np.log(cube / (1 - cube)) * rng.choice(_WIDTHS, shape),
        place,
        kind < 0.7,
        rng.random(shape) < 0.4,
        rng.choice(_GUESSED_POWERS, shape) * (rng.random((count, 1)) < 0.8),
        rng.random(shape) < 0.7,
    )


def _among_columns(typical: TypicalOfColumns, links: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each parameter as a pure number, or as a location, a spread, a rate or a slope of some columns. The first point is 0."""
    one, other = rng.integers(len(typical.sizes), size=(2, *links.shape))
    one = np.where(rng.random((len(links), 1)) < 0.5, one[:, :1], one)
    size, spread, value = (
        typical.sizes[one],
        typical.spreads[one],
        typical.values[one, rng.integers(33, size=links.shape)],
    )
    slope = links / 3 / typical.sizes[other]
    reals = [links, links / 10, 0 * links, value, value, slope, slope * spread, np.sign(links) * np.log(size)]
    shifts = links / 2 + np.log([1 + 0 * size, 1 + 0 * size, spread, spread, size, 1 / size, 1 / spread, spread**2])
    kinds = rng.integers(len(reals), size=links.shape)
    found = np.choose(kinds, reals), links, np.choose(kinds, shifts)
    points = [
        domain.unlink(found[0 if domain.is_real else 1 if domain.is_bounded else 2][:, i] * (np.arange(len(links)) > 0))
        for i, domain in enumerate(typical.family.domains.values())
    ]
    return np.stack(points, axis=1)


def cloud(objective: Objective, count: int, batch: int = 0) -> np.ndarray:
    """`count` wide, repeatable points whose magnitudes come from the data's own times. Each `batch` gives others."""
    typical, chances = objective.typical, _chances(count, objective.own, batch)
    if isinstance(typical, TypicalOfColumns):
        return typical.started(_among_columns(typical, chances.links, np.random.default_rng(batch)))
    ages, others = (times[(chances.place * len(times)).astype(int)] for times in (typical.ages, typical.others))
    log_time = np.where(chances.among_failures, ages, others)
    with np.errstate(all="ignore"):
        if typical.units.exact:
            # A steep component fits only if its scale is right among the data.
            links = np.where((typical.units.constant == 1) & chances.steep, chances.links / 20, chances.links)
            return objective.completed(typical.started(typical.place(links, log_time)))
        thetas, shifts = typical.place(chances.links, 0.0), chances.powers * log_time
        for i, domain in enumerate(objective.family.domains.values()):
            if domain.is_real:
                thetas[:, i] = np.where(
                    chances.scaling[:, i], thetas[:, i] * np.exp(shifts[:, i]), thetas[:, i] + shifts[:, i]
                )
            elif not domain.is_bounded:
                thetas[:, i] = domain.shift(thetas[:, i], shifts[:, i])
        return objective.completed(typical.started(thetas))


def best_of(objective: Objective, points: np.ndarray) -> np.ndarray:
    """The points in order of their value on the objective's sample, best first."""
    values = objective.sample.like(objective).values(points)[0]
    return points[np.argsort(-np.where(np.isfinite(values), values, -np.inf))]
