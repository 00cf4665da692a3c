"""The result of a simulation study: each cell's estimates, and their summaries."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxhaz.display.tables import Table, Tabular
from jaxhaz.errors import require_choice
from jaxhaz.inference.intervals import wald_limits
from jaxhaz.search.divergence import FAR
from jaxhaz.simulation.monte_carlo import Trials
from jaxhaz.simulation.replicate_verdicts import BOUNDARY, STATUS_NAMES
from jaxhaz.simulation.spot_checks import Audited

MEASURES = ("bias", "rmse", "median_bias", "coverage", "width")
_VERDICTS = tuple(name.replace(" ", "_") for name in STATUS_NAMES)


def _mean(values: np.ndarray) -> tuple[float, float]:
    """With its Monte Carlo error."""
    if len(values) < 2:
        return float(values[0]) if len(values) else np.nan, np.nan
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def _median(values: np.ndarray) -> tuple[float, float]:
    """With its Monte Carlo error, from the order statistics one binomial standard deviation to either side."""
    if not len(values):
        return np.nan, np.nan
    low, middle, high = np.quantile(values, 0.5 + np.array([-0.5, 0, 0.5]) / np.sqrt(len(values)))
    return float(middle), float(high - low) / 2


@dataclass(frozen=True, eq=False)
class Cell:
    """The studies of one truth, censoring, size and method.

    Attributes
    ----------
    truth, censoring, method : str
    n : int
    params, se : dict of ndarray
        Each study's estimates and standard errors; NaN where it has none.
    status : ndarray of str
        Each study's verdict, as `fit.status`, or "no failures".
    used : ndarray of bool
        Which studies have an estimate that is not on its way to infinity.
    """

    truth: str
    censoring: str
    _trials: Trials = field(repr=False)
    _found: Audited = field(repr=False)

    @property
    def n(self) -> int:
        return self._trials.source.units

    @property
    def method(self) -> str:
        return self._trials.method

    @property
    def params(self) -> dict[str, np.ndarray]:
        return dict(zip(self._trials.source.family.parameters, self._found.answers.theta.T, strict=True))

    @property
    def se(self) -> dict[str, np.ndarray]:
        return dict(zip(self._trials.source.family.parameters, self._found.answers.se.T, strict=True))

    @property
    def status(self) -> np.ndarray:
        return STATUS_NAMES[self._found.answers.status]

    @functools.cached_property
    def used(self) -> np.ndarray:
        answers, kept = self._found.answers, ~np.isnan(self._found.answers.theta).any(axis=1)
        for name, true in zip(self._trials.source.family.parameters, self._trials.source.truth, strict=True):
            domain, value = self._trials.source.family.domains[name], self.params[name]
            if not domain.is_bounded and name not in self._trials.fixed:
                regular = np.abs(value[answers.status < BOUNDARY] - true)
                typical = max(abs(true), np.median(regular) if len(regular) else 0.0)
                edge = np.isnan(self.se[name]) & (self._trials.has_errors | (answers.status == BOUNDARY))
                kept &= ~(edge & (np.abs(value - true) > np.exp(FAR / 2) * typical))
        return kept

    def _lines(self, level: float) -> list[dict[str, Any]]:
        shares = np.bincount(self._found.answers.status, minlength=len(_VERDICTS)) / len(self.used)
        counts = {"used": self.used, "searched": self._found.searched, "changed": self._found.changed}
        common = dict(zip(_VERDICTS, shares.tolist(), strict=True)) | {k: int(v.sum()) for k, v in counts.items()}
        lines = []
        for (name, domain), true in zip(
            self._trials.source.family.domains.items(), self._trials.source.truth.tolist(), strict=True
        ):
            if name in self._trials.fixed:
                continue
            miss, line = self.params[name] - true, {"parameter": name, "value": true}
            low, high = wald_limits(domain, self.params[name], self.se[name], level)
            with np.errstate(all="ignore"):
                square, error = np.array(_mean(miss[self.used] ** 2))
                found = (
                    _mean(miss[self.used]),
                    (float(np.sqrt(square)), float(error / (2 * np.sqrt(square)))),
                    _median(miss[~np.isnan(miss)]),
                    _mean(((low <= true) & (true <= high)) * 1.0) if self._trials.has_errors else (np.nan, np.nan),
                    _median(np.minimum(high - low, np.finfo(float).max)[~np.isnan(high - low)]),
                )
            for measure, pair in zip(MEASURES, found, strict=True):
                line[measure], line[f"{measure}_se"] = pair
            lines.append(
                {"truth": self.truth, "censoring": self.censoring, "n": self.n, "method": self.method, **line, **common}
            )
        return lines


@dataclass(frozen=True, eq=False, repr=False)
class SimulationStudy(Tabular):
    """The result of `jh.simulation_study`. It prints its main columns, and `to_frame()` has them all.

    Attributes
    ----------
    cells : tuple
        Each has `truth`, `censoring`, `n` and `method`, and for each study `params`, `se`, `status` and `used`.
    level, seed, search
    """

    cells: tuple[Cell, ...]
    level: float
    seed: int
    search: str
    _cut_short: bool = False

    @functools.cached_property
    def _lines(self) -> list[dict[str, Any]]:
        return [line for cell in self.cells for line in cell._lines(self.level)]

    def _whole(self) -> Table:
        return Table("", list(self._lines[0]), [list(line.values()) for line in self._lines])

    def to_frame(self) -> Any:
        """A row for each truth, censoring, size, method and parameter.

        Each of `bias`, `rmse`, `median_bias`, `coverage` and `width` is followed by its Monte Carlo error, as `bias_se`.
        Then come the share of each verdict, and the numbers of studies `used` for bias and RMSE, `searched` in full, and
        `changed` by that search.
        """
        return self._whole().frame().reset_index()

    def _shortfall(self) -> str:
        lost = [np.count_nonzero(~cell.used) for cell in self.cells]
        worst = self.cells[int(np.argmax(lost))]
        return (
            f"{sum(lost)} of {len(self.cells) * len(worst.used)} fits have no estimate, or one that runs to infinity in a "
            f"limit of the family; the most are {max(lost)}, for n = {worst.n} by {worst.method}. Bias and RMSE rest on "
            "the rest, counted in `used`."
        ) * any(lost)

    def _unchecked(self) -> str:
        return (
            "The full searches reached their limit before the check was done, so a user's verdicts may differ from "
            "some of these. Raise `most_searches` (--most-searches)."
        ) * self._cut_short

    def _table(self) -> Table:
        keys = [key for key in ("truth", "censoring") if len({getattr(cell, key) for cell in self.cells}) > 1]
        shown = [
            *keys,
            "n",
            "method",
            "parameter",
            "bias",
            "bias_se",
            "rmse",
            "rmse_se",
            "coverage",
            "width",
            "converged",
        ]
        first, count = self.cells[0], len(self.cells[0].used)
        title = f"{count} simulated studies for each line, seed {self.seed}"
        title += "".join(f"; {key} {getattr(first, key)}" for key in ("truth", "censoring") if key not in keys)
        searched, changed = np.sum([cell._found[1:] for cell in self.cells], axis=(0, 2))
        notes = [
            f"Coverage and median width are of the large-sample {100 * self.level:g}% Wald interval; a study with none "
            f"is a miss. Coverage and the share converged have Monte Carlo errors of at most {0.5 / count**0.5:.2g}.",
            {
                "checked": f"The full search was run on {searched} fits, the least certain first, and changed {changed}.",
                "full": "Every fit is by the full search.",
                "none": "Every fit started at the truth, which flatters an estimator with several maxima.",
            }[self.search],
            "A method of your own has no large-sample errors, so its coverage and width are NaN."
            * any(not cell._trials.has_errors for cell in self.cells),
            self._unchecked(),
            self._shortfall(),
        ]
        return Table(title, shown, [[line[key] for key in shown] for line in self._lines], notes, ".3g")

    def plot(self, measures: Any = ("bias", "rmse"), axes: Any = None, *, truth: str | None = None) -> Any:
        """Each measure against n, with a column for each parameter and a line for each method. Returns the grid of axes.

        A measure is "bias", "rmse", "median_bias", "coverage" or "width". Bars reach two Monte Carlo errors. Several
        truths and censorings get rows of their own, unless `truth` picks one by its label.
        """
        from jaxhaz.report.replicate_plots import against_size

        measures = [measures] if isinstance(measures, str) else list(measures)
        for measure in measures:
            require_choice("measure", measure, MEASURES)
        if truth is not None:
            require_choice("truth", truth, dict.fromkeys(cell.truth for cell in self.cells))
        return against_size(
            [line for line in self._lines if truth in (None, line["truth"])], measures, self.level, axes
        )
