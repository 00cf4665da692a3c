"""The product of the gaps in F between successive failures."""

from __future__ import annotations

import numpy as np

from jaxhaz.distributions.curves import Curves
from jaxhaz.errors import ModelError
from jaxhaz.objectives.events import log_chances
from jaxhaz.objectives.ranking import ranking
from jaxhaz.objectives.rows import Rows
from jaxhaz.objectives.spec import WEIGHT, Part, Spec


def _rows(time: np.ndarray, failed: np.ndarray) -> Rows:
    # Each failure stands for the gap back to the last earlier one, so tied failures share a gap rather than getting
    # one of length 0. Failures at 0 share the first gap. One more row holds the gap after the last failure.
    none = np.zeros((*time.shape[:-1], 1))
    latest = np.maximum.accumulate(np.where(failed, time, 0.0), axis=-1)
    earlier = np.concatenate([none, latest[..., :-1]], axis=-1)
    previous = np.maximum.accumulate(np.where(earlier < time, earlier, 0.0), axis=-1)
    first = np.min(np.where(failed & (time > 0), time, np.inf), axis=-1, keepdims=True)
    lower = np.concatenate([np.where(failed, previous, time), latest[..., -1:]], axis=-1)
    upper = np.concatenate([np.where(failed, np.maximum(time, first), np.inf), none + np.inf], axis=-1)
    return Rows(lower, np.ones(lower.shape), np.zeros(lower.shape), upper=upper)


def _parts(spec: Spec, curves: Curves) -> list[Part]:
    if spec.family.atom:
        raise ModelError(
            f'{spec.family.name} has a mass at 0, and spacings are for continuous distributions. Use method="mle".'
        )
    return [Part(WEIGHT, log_chances(spec, curves))]


SPACING = ranking("spacing", "maximum product of spacings", _rows, _parts)
