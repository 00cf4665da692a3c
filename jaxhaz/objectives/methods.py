"""The criteria that `method=` can name."""

from __future__ import annotations

from jaxhaz.objectives.distances import ANDERSON_DARLING, CRAMER_VON_MISES, LEAST_SQUARES, WEIGHTED_LEAST_SQUARES
from jaxhaz.objectives.events import LIKELIHOOD
from jaxhaz.objectives.spacings import SPACING

METHODS = {
    criterion.name: criterion
    for criterion in (LIKELIHOOD, LEAST_SQUARES, SPACING, WEIGHTED_LEAST_SQUARES, CRAMER_VON_MISES, ANDERSON_DARLING)
}
