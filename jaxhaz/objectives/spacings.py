"""The product of the gaps in F between successive failures."""

from __future__ import annotations

import numpy as np
from jax import lax

from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz.distributions.curves import Curves
from jaxhaz.objectives.events import log_chances
from jaxhaz.objectives.ranking import ranking
from jaxhaz.objectives.rows import Rows
from jaxhaz.objectives.spec import WEIGHT, Part, Spec


def _rows(time: Array, failed: Array, at_risk: Array, xp: Namespace) -> Rows:
    # Each failure stands for the gap back to the last earlier one, so tied failures share a gap rather than getting
    # one of length 0. Failures at 0 share the first gap. One more row holds the gap after the last failure.
    none, running_max = xp.zeros((*time.shape[:-1], 1)), np.maximum.accumulate if xp is np else lax.cummax
    latest = running_max(xp.where(failed, time, 0.0), axis=time.ndim - 1)
    earlier = xp.concatenate([none, latest[..., :-1]], axis=-1)
    previous = running_max(xp.where(earlier < time, earlier, 0.0), axis=time.ndim - 1)
    first = xp.min(xp.where(failed & (time > 0), time, np.inf), axis=-1, keepdims=True)
    lower = xp.concatenate([xp.where(failed, previous, time), latest[..., -1:]], axis=-1)
    upper = xp.concatenate([xp.where(failed, xp.maximum(time, first), np.inf), none + np.inf], axis=-1)
    return Rows(lower, xp.concatenate([none + (at_risk > 0), none + 1], axis=-1), xp.zeros(lower.shape), upper=upper)


def _parts(spec: Spec, curves: Curves) -> list[Part]:
    spec.family.birth.require_no_mass(
        spec.family.name, 'and spacings are for continuous distributions. Use method="mle".'
    )
    return [Part(WEIGHT, log_chances(spec, curves))]


SPACING = ranking("spacing", "maximum product of spacings", _rows, _parts)
