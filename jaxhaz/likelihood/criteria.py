"""The criteria that `method=` can name."""

from __future__ import annotations

from jaxhaz.likelihood.distances import ANDERSON_DARLING, CRAMER_VON_MISES, LEAST_SQUARES, WEIGHTED_LEAST_SQUARES
from jaxhaz.likelihood.lifetimes import LIKELIHOOD
from jaxhaz.likelihood.spacings import SPACING

METHODS = {
    criterion.name: criterion
    for criterion in (LIKELIHOOD, LEAST_SQUARES, SPACING, WEIGHTED_LEAST_SQUARES, CRAMER_VON_MISES, ANDERSON_DARLING)
}
