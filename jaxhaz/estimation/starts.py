"""Starting points for a model that nobody gave any for, in whatever unit of time."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jaxhaz.core.model import Model
from jaxhaz.estimation.units import units_of

# Powers of time tried for each parameter of a model whose units could not be worked out.
_GUESSED_POWERS = np.array([0, 0, 0, 1, 1, -1, -1, -2, -3, -0.5])
# Widths of the cloud on the link scale. The widest reaches a Weibull shape of 100 once in twelve draws.
_WIDTHS = np.array([0.3, 0.6, 0.6, 1.0, 1.9])


def _evenly_spread(count: int, size: int, skip: int) -> np.ndarray:
    """Points in the unit cube by the generalised golden ratio. SciPy's sequences take longer to import than a fit."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return (0.5 + np.arange(skip + 1, skip + count + 1)[:, None] / ratio ** np.arange(1, size + 1)) % 1


class Cloud:
    """Draws wide, repeatable sets of parameter values whose magnitudes come from the data's own times.

    Attributes
    ----------
    centre : ndarray
        A typical value of each parameter, against which one is judged to have run away.
    scale : ndarray
        A typical step in each real parameter.
    """

    def __init__(
        self, model: Model, time: np.ndarray, failed: np.ndarray, weight: np.ndarray, fixed: Mapping[str, float]
    ) -> None:
        self.model, self.units = model, units_of(model)
        self.fixed = {model.parameters.index(name): value for name, value in fixed.items() if name in model.domains}
        ages = np.sort(time[failed & (time > 0)])
        mean_life = float(np.sum(weight * time) / np.sum(weight[failed])) or 1.0
        self.ages = np.log(ages if len(ages) else np.array([mean_life]))
        self.others = np.log([mean_life, time.max() or 1.0])
        self.log_time = float(self.ages[len(self.ages) // 2])
        self.scale = np.exp(self.units.power * self.log_time)
        self.centre = self._place(np.zeros((1, len(model.domains))), self.log_time)[0]

    def _place(self, links: np.ndarray, log_time: np.ndarray | float) -> np.ndarray:
        thetas = np.stack([domain.unlink(links[:, i]) for i, domain in enumerate(self.model.domains.values())], axis=1)
        return self.pinned(self.units.convert(self.model, self.pinned(thetas), np.asarray(log_time)))

    def pinned(self, thetas: np.ndarray) -> np.ndarray:
        """The points with the fixed parameters at their values."""
        for i, value in self.fixed.items():
            thetas[:, i] = value
        return thetas

    def draw(self, count: int, batch: int = 0) -> np.ndarray:
        """`count` points; each `batch` gives different ones."""
        size = len(self.model.domains)
        rng = np.random.default_rng(batch)
        cube = np.clip(_evenly_spread(count, size, batch * 4099), 1e-3, 1 - 1e-3)
        links = np.log(cube / (1 - cube)) * rng.choice(_WIDTHS, (count, size))
        # Each parameter takes its own time from the data, so that the parts of a mixture land on different stretches.
        log_time = np.where(
            rng.random((count, size)) < 0.7,
            rng.choice(self.ages, (count, size)),
            rng.choice(self.others, (count, size)),
        )
        log_time = np.where(rng.random((count, 1)) < 0.3, log_time[:, :1], log_time)
        if self.units.exact:
            # A steep component fits only if its scale is right among the data.
            links = np.where((self.units.constant == 1) & (rng.random((count, size)) < 0.4), links / 20, links)
            return self._place(links, log_time)
        thetas = self._place(links, 0.0)
        powers = rng.choice(_GUESSED_POWERS, (count, size)) * (rng.random((count, 1)) < 0.8)
        for i, domain in enumerate(self.model.domains.values()):
            shift = powers[:, i] * log_time[:, i]
            if domain.is_real:
                thetas[:, i] = np.where(rng.random(count) < 0.7, thetas[:, i] * np.exp(shift), thetas[:, i] + shift)
            elif not domain.is_bounded:
                thetas[:, i] = domain.shift(thetas[:, i], shift)
        return self.pinned(thetas)
