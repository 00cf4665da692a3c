"""The criteria that `method=` can name."""

from __future__ import annotations

from jaxhaz.likelihood.distances import LEAST_SQUARES
from jaxhaz.likelihood.lifetimes import LIKELIHOOD
from jaxhaz.likelihood.spacings import SPACING

METHODS = {criterion.name: criterion for criterion in (LIKELIHOOD, LEAST_SQUARES, SPACING)}
