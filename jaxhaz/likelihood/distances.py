"""Distances between F and the plotting positions."""

from __future__ import annotations

import numpy as np

from jaxhaz.core.curves import TIME, Curves
from jaxhaz.graphs import ops
from jaxhaz.graphs.nodes import leaf
from jaxhaz.likelihood.lifetimes import spent_by
from jaxhaz.likelihood.ranking import ranking
from jaxhaz.likelihood.rows import Rows
from jaxhaz.likelihood.spec import WEIGHT, Part, Spec

TARGET = leaf("target")
# Under the null, the sum of squared differences between F and the plotting positions has mean 1/6. This puts it on
# the scale of a log-likelihood, for which the solver's tolerances are set.
_SQUARES_WEIGHT = 6.0


def plotting_positions(failed: np.ndarray) -> np.ndarray:
    """Herd and Johnson's estimate of F at each of the sorted units; i / (n + 1) when all have failed."""
    left = np.arange(failed.shape[-1], 0, -1)
    return 1 - np.cumprod(np.where(failed, left / (left + 1), 1.0), axis=-1)


def _rows(time: np.ndarray, failed: np.ndarray) -> Rows:
    return Rows(time, failed * 1.0, np.zeros(time.shape), target=plotting_positions(failed))


def _squares(spec: Spec, curves: Curves) -> list[Part]:
    return [Part(WEIGHT, -_SQUARES_WEIGHT * (ops.expm1(-spent_by(curves, TIME, spec.zero_times)) + TARGET) ** 2)]


LEAST_SQUARES = ranking("least_squares", "least squares", _rows, _squares)
