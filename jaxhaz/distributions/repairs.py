"""The mean number of failures of a system that is repaired after each."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhaz.distributions.baselines import FamilyBaselines
from jaxhaz.distributions.family import Family
from jaxhaz.processes.event_loop import Paths, compensators, even_draws, follow
from jaxhaz.processes.intensity import Baseline, Row
from jaxhaz.processes.virtual_age import RESTORED, VirtualAge

_PATHS = 2**13


def mean_failures(family: Family, params: Mapping[str, Any], repair: str, q: float, t: np.ndarray) -> np.ndarray:
    """By the times t, over quasi-random histories. Failures at once are left out."""
    values = {name: float(value) for name, value in params.items()} | {RESTORED: q}
    whole, first, zero = (
        Row(np, values, {}, {}, np.zeros(1), t.max(None)[None]),
        np.zeros(_PATHS, int),
        np.zeros(_PATHS),
    )
    paths, baselines = Paths(first, first, zero + np.inf, zero, zero, zero), FamilyBaselines(family, continuous=True)
    steps = follow(VirtualAge(Baseline(), repair), baselines, whole, paths, even_draws(_PATHS), t.max())
    return compensators(steps, t.reshape(-1, 1) + zero).mean(axis=1).reshape(t.shape)[()]
