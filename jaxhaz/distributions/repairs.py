"""The mean number of failures of a system that is repaired after each."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhaz.distributions.baselines import FamilyBaselines
from jaxhaz.distributions.family import Family
from jaxhaz.processes.event_loop import mean_counts
from jaxhaz.processes.intensity import Baseline, Row
from jaxhaz.processes.virtual_age import RESTORED, VirtualAge


def mean_failures(family: Family, params: Mapping[str, Any], repair: str, q: float, t: np.ndarray) -> np.ndarray:
    """By the times t, over quasi-random histories. Failures at once are left out."""
    values = {name: float(value) for name, value in params.items()} | {RESTORED: q}
    baselines = FamilyBaselines(family, continuous=True)
    return mean_counts(VirtualAge(Baseline(), repair), baselines, Row(np, values, {}, {}), np.ones(1), t)
