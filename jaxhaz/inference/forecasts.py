"""How many of the units that are still running will fail."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxhaz.data import columns
from jaxhaz.data.lifetimes import in_unit_order, is_right_truncated, replaced
from jaxhaz.data.units import last_rows, previous_ends, ranks, require_counts
from jaxhaz.display.axes import FIT, finish, one, text
from jaxhaz.display.tables import Table, Tabular, limit_headings
from jaxhaz.errors import JaxhazError, require_level, require_replicates, warn
from jaxhaz.estimation.record import Record
from jaxhaz.estimation.weibayes import solved
from jaxhaz.inference.bootstrap import bootstrap
from jaxhaz.simulation.refitting import EMPTY
from jaxhaz.simulation.replicating import shortfall

# With no failure, the total H so far is taken at this many even quantiles of its confidence distribution.
_BOUNDS = 100


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Tabular):
    """The failures to come among the units still running, if none is replaced.

    Attributes
    ----------
    horizon, expected, lower, upper : float or ndarray
        For each horizon: the mean number of failures, and the whole numbers that end its prediction interval.
    risk : ndarray
        For each row of the data, the chance that one of its units fails: 0 if it is not running. With several horizons,
        an axis for them comes first.
    running : float
        The number of units still running.
    """

    horizon: Any
    expected: Any
    lower: Any
    upper: Any
    risk: np.ndarray
    running: float
    level: float
    _notes: tuple[str, ...] = field(default=())
    _time_name: str = "time"

    def _table(self) -> Table:
        rows = list(
            zip(
                *(np.atleast_1d(each).tolist() for each in (self.horizon, self.expected, self.lower, self.upper)),
                strict=True,
            )
        )
        title = f"Failures to come among the {self.running:g} units still running"
        return Table(title, ("horizon", "expected", *limit_headings(self.level)), rows, self._notes)

    def plot(self, ax: Any = None) -> Any:
        """The expected number against the horizon, with its prediction interval."""
        ax, (horizon, expected, lower, upper) = one(ax), np.transpose(sorted(map(tuple, self._table().rows)))
        ax.vlines(horizon, lower, upper, color=FIT, alpha=0.3, lw=7, label=f"{100 * self.level:g}% prediction interval")
        ax.plot([0, *horizon], [0, *expected], "o-", color=FIT, ms=4, markevery=slice(1, None), label="expected")
        ax.yaxis.get_major_locator().set_params(integer=True)
        ax.legend(frameon=False, fontsize="small", loc="upper left")
        return finish(ax, f"further {text(self._time_name)}", "failures among the units still running", legend=False)


class _Fleet:
    """The distinct kinds of unit that are still running."""

    def __init__(self, record: Record) -> None:
        order, codes = in_unit_order(record.data)
        data = replaced(record.data.take(order), id=codes)
        self.record, self.data, self.rank = record, data, ranks(data)
        self.design = record.design and record.design.take(order)
        self.running = np.flatnonzero(last_rows(self.rank) & ~data.event & (data.weights() > 0))
        if not len(self.running):
            raise JaxhazError(
                "Every unit has failed, so there is none to forecast for. For new units use `distribution.cdf`."
            )
        x = self.design.x if self.design else np.empty((len(data), 0))
        self.carried = bool(self.design and self.design.changes_within(self.rank, "aft"))
        keys = np.column_stack([data.lower, codes * self.carried, x])[self.running]
        _, first, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.first, self.kind, self.rows = self.running[first], kind.ravel(), order[self.running]
        self.x, self.count = x[self.first], np.bincount(self.kind, data.weights()[self.running])

    def risks(self, theta: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        """Shape (kinds, horizons)."""
        age = self.data.lower[self.first]
        if self.carried and self.design:  # The age at which a unit that always had its present pace would be as worn.
            stretch = np.exp(self.design.effects(self.record.family, theta, self.design.x)[2])
            lived = (self.data.lower - previous_ends(self.data.lower, self.rank)) / stretch
            unit = np.asarray(self.data.id)
            age = np.bincount(unit, lived)[unit[self.first]] * stretch[self.first]
        spent = self.record.population(theta, self.x).spent(age[:, None] + np.append(0.0, horizons))
        with np.errstate(invalid="ignore"):
            return np.where(spent[:, 1:] == np.inf, 1.0, -np.expm1(np.minimum(spent[:, :1] - spent[:, 1:], 0.0)))


def _quantile(mean: np.ndarray, square: np.ndarray, most: float, chance: float) -> int:
    """Of a mixture of counts. Each is taken as the binomial that has its sum of risks and of squared risks."""
    from scipy.special import betainc

    risk = np.clip(square / np.maximum(mean, 1e-300), 1e-300, 1.0)
    units, low, high = mean / risk, -1, int(most)
    while high - low > 1:
        k = (low + high) // 2
        below = np.where(k >= units - 1e-9, 1.0, 1 - betainc(k + 1, np.maximum(units - k, 1e-300), risk))
        low, high = (low, k) if below.mean() >= chance else (k, high)
    return high


def _plausible(record: Record, n: int, seed: int | None, executor: Any) -> tuple[np.ndarray, int, str]:
    """Parameters that the data leave open, how many more have no hazard at all, and where they come from."""
    if not record.data.events:
        levels = -np.log1p(-(np.arange(_BOUNDS) + 0.5) / _BOUNDS)
        thetas = [solved(record.model, record.family, record.data, record.fixed, level) for level in levels]
        return np.array(thetas), 0, "the bounds that no failure gives"
    replicates = bootstrap(record, n, seed, None, executor=executor)
    empty = replicates._refits.status == EMPTY
    if not (replicates.ok | empty).all():
        warn(shortfall(replicates.status, replicates.ok | empty))
    return replicates._refits.theta[replicates.ok], int(empty.sum()), f"{n} bootstrap refits, seed {replicates.seed}"


def forecast(record: Record, horizon: Any, level: float, n: int, seed: int | None, executor: Any) -> Forecast:
    """The interval is from the distribution of the count, averaged over a bootstrap's refits."""
    require_level(level)
    require_counts(record.data, "A forecast")
    if unsupported := [name for name in record.setup.extras() if name != "varying"]:
        raise JaxhazError(
            f"A forecast is not supported with `{unsupported[0]}`."
            + " Use `expected_failures`." * ("repair" in unsupported)
        )
    if is_right_truncated(record.data):
        raise JaxhazError(
            "A forecast is not supported with right truncation, under which the survivors are not in the data."
        )
    horizons = columns.numeric("horizon", np.atleast_1d(horizon))
    if not len(horizons) or not np.all((horizons >= 0) & (horizons < np.inf)):
        raise JaxhazError(f"`horizon` must be one or more finite times of at least 0, not {horizon!r}.")
    fleet = _Fleet(record)
    thetas, empty, source = _plausible(record, require_replicates("replicates", n), seed, executor)
    sums = np.zeros((len(horizons), 2, len(thetas) + empty))
    for i, theta in enumerate(thetas):
        risks = fleet.risks(theta, horizons)
        sums[:, :, i] = np.transpose([fleet.count @ risks, fleet.count @ risks**2])
    limits = [[_quantile(*pair, fleet.count.sum(), (1 + side * level) / 2) for pair in sums] for side in (-1, 1)]  # type: ignore[call-arg]
    risks, by_row = fleet.risks(record.theta, horizons), np.zeros((len(horizons), len(record.data)))
    by_row[:, fleet.rows] = risks[fleet.kind].T
    oldest, seen = fleet.data.lower[fleet.running].max() + horizons.max(), record.data.lower.max()
    notes = (
        f"The interval allows for chance and for the uncertainty of the fit, by {source}. No unit is replaced.",
        f"The oldest unit would reach {oldest:.6g}, and none has been seen past {seen:.6g}."
        * bool(oldest > 1.5 * seen),
    )
    parts = [horizons, fleet.count @ risks, *np.array(limits)]
    horizon, expected, lower, upper = parts if np.ndim(horizon) else [part[0].item() for part in parts]
    risk = by_row if np.ndim(horizon) else by_row[0]
    return Forecast(
        horizon, expected, lower, upper, risk, float(fleet.count.sum()), level, notes, record.data.time_name
    )
