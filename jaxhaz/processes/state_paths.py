"""Simulated histories of units that move between states."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxhaz.processes.event_loop import Paths, follow
from jaxhaz.processes.exposure import Baselines
from jaxhaz.processes.intensity import Intensity, Row
from jaxhaz.processes.state_space import AtRisk, StateSpace


class Stays(NamedTuple):
    """For each stay: its unit, how many of that unit's come before it, its times, and its code."""

    unit: np.ndarray
    rank: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    code: np.ndarray


def simulated_stays(
    space: StateSpace,
    intensity: Intensity,
    baselines: Baselines,
    units: Row,
    latents: Mapping[str, np.ndarray],
    uniforms: Callable[[], np.ndarray],
) -> Stays:
    """Each unit is followed from its `state` at its `entry` until its `exit`. uniforms() gives two for each."""
    each, state, u = np.arange(len(units.entry)), np.array(units.state), np.empty((2, len(units.entry)))
    paths = Paths(each, each, np.full(len(each), np.inf), units.entry, units.entry, units.entry, latents, (), state)
    targets, found = np.array([target for _, target in space.moves]), []

    def draw(_: int) -> np.ndarray:
        u[:] = uniforms()
        return -np.log1p(-u[0])

    with np.errstate(all="ignore"):
        steps = follow(
            AtRisk(intensity, space.origins), baselines, units, paths, draw, float(np.max(units.exit - units.entry))
        )
        for rank, step in enumerate(steps):
            now, move = (
                state[step.going],
                step.exposure.causes(np.where(step.failed, step.end, np.inf), u[1, step.going]),
            )
            stay = (
                step.going,
                0 * step.going + rank,
                step.exposure.start,
                step.end,
                np.where(step.failed, move, -2 - now),
            )
            found.append([column[~space.absorbing[now]] for column in stay])
            state[step.going] = np.where(step.failed, targets[move], now)
            if space.absorbing[state[step.going[step.failed]]].all():
                break
    return Stays(*map(np.concatenate, zip(*found, strict=True)))
