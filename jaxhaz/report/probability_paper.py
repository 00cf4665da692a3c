"""Probability papers: scales for F on which one family is a straight line against log t."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import logit, ndtri

from jaxhaz.distributions.distribution import Distribution
from jaxhaz.errors import ModelError

PAPERS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "weibull": (lambda share: np.log(-np.log1p(-np.asarray(share))), "Weibull"),
    "lognormal": (ndtri, "lognormal"),
    "loglogistic": (logit, "log-logistic"),
}
_SHARES = np.array([0.01, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.99])


def straightest(life: Distribution) -> str:
    """Weibull paper, unless the distribution bends less than a third as much on another."""
    try:
        x = np.log(life.quantile(_SHARES))
    except ModelError:
        return "weibull"
    if not np.isfinite(x).all() or not np.ptp(x):
        return "weibull"
    bends = {
        name: (1 - np.corrcoef(x, scale(_SHARES))[0, 1]) / (9 if name == "weibull" else 1)
        for name, (scale, _) in PAPERS.items()
    }
    return min(bends, key=bends.__getitem__)
