"""A jaxhaz distribution dressed as a SciPy one."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.stats import rv_continuous

from jaxhaz.errors import ModelError


def frozen(life: Any) -> Any:
    """A frozen rv_continuous that calls the distribution's own methods."""
    if life.model.atom:
        raise ModelError(f"{life.model.name} has a mass at 0, which a continuous SciPy distribution cannot hold.")

    class Lifetime(rv_continuous):
        _pdf = staticmethod(life.pdf)
        _cdf = staticmethod(life.cdf)
        _sf = staticmethod(life.survival)
        _ppf = staticmethod(life.quantile)
        _munp = staticmethod(life.moment)

        def _argcheck(self) -> bool:
            return True

        def _logsf(self, t: np.ndarray) -> np.ndarray:
            return -life.cumulative_hazard(t)

    low, high = life.quantile([0.0, 1.0])
    return Lifetime(a=low, b=high, name=life.model.name, shapes="")()
