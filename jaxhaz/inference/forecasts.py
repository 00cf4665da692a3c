"""How many of the units that are still running will fail."""

from __future__ import annotations

import bisect
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxhaz._numerics.seeds import Seed, checked_seed
from jaxhaz.core.batch_verdicts import EMPTY
from jaxhaz.data import columns
from jaxhaz.data.units import require_counts
from jaxhaz.display.axes import FIT, finish, one, text
from jaxhaz.display.tables import Table, Tabular, limit_headings
from jaxhaz.errors import JaxhazError, briefly, require_level, require_replicates, warn
from jaxhaz.estimation.lifetime_record import LifetimeRecord
from jaxhaz.estimation.traits import require_provided
from jaxhaz.estimation.weibayes import solved
from jaxhaz.inference.bootstrap import bootstrap
from jaxhaz.inference.fleets import Fleet
from jaxhaz.simulation.replicating import require_known_rates, shortfall

# With no failure, the total H so far is taken at this many even quantiles of its confidence distribution.
_BOUNDS = 100


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Tabular):
    """The failures to come among the units still running, if none is replaced. Repairable systems go on after each.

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


def _quantile(mean: np.ndarray, square: np.ndarray, most: float, chance: float) -> int:
    """The quantile at `chance` of an equal mixture of counts of failures. It is at most `most`.

    Each count is taken as the binomial whose units' risks add up to its `mean`, and whose squared risks add up to its
    `square`.
    """
    from scipy.special import betainc

    risk = np.clip(square / np.maximum(mean, 1e-300), 1e-300, 1.0)
    units = mean / risk

    def at_most(k: int) -> float:
        return np.where(k >= units - 1e-9, 1.0, 1 - betainc(k + 1, np.maximum(units - k, 1e-300), risk)).mean()

    return bisect.bisect_left(range(int(most)), chance, key=at_most)


def _plausible(record: LifetimeRecord, n: int, seed: Seed, executor: Any) -> tuple[np.ndarray, int, str]:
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


def forecast(record: LifetimeRecord, horizon: Any, level: float, n: int, seed: Seed, executor: Any) -> Forecast:
    """The interval is from the distribution of the count, averaged over a bootstrap's refits."""
    require_level(level)
    require_provided(record, "forecast")
    require_counts(record.data, "A forecast")
    require_known_rates(record, "a forecast")
    horizons = columns.numeric("horizon", np.atleast_1d(horizon))
    if not len(horizons) or not np.all((horizons >= 0) & (horizons < np.inf)):
        raise JaxhazError(f"`horizon` must be one or more finite times of at least 0, not {briefly(horizon)}.")
    fleet = Fleet(record, horizons)
    seed = None if seed is None else checked_seed(seed)
    thetas, empty, source = _plausible(record, require_replicates("replicates", n), seed, executor)
    rng, chances = np.random.default_rng(seed), [(1 + side * level) / 2 for side in (-1, 1)]
    risks, by_row = fleet.risks_at(record.theta), np.zeros((len(horizons), len(record.data)))
    if record.family.repair:
        counts = np.pad(fleet.counts(thetas, rng), ((0, 0), (0, empty), (0, 0))).reshape(len(horizons), -1)
        means, limits = (
            fleet.mean_counts(record.theta),
            np.quantile(counts, chances, axis=1, method="inverted_cdf").astype(int),
        )
    else:
        sums = np.pad(fleet.sums_of_risks(thetas, rng), ((0, 0), (0, 0), (0, empty)))
        means, most = risks @ fleet.count, fleet.count.sum()
        limits = np.array([[_quantile(mean, square, most, p) for mean, square in sums] for p in chances])
    by_row[:, fleet.rows] = risks[:, fleet.kind]
    oldest, seen = fleet.now.max() + horizons.max(), record.data.lower.max()
    notes = (
        f"The interval allows for chance and for the uncertainty of the fit, by {source}. "
        + ("Each system is repaired as before." if record.family.repair else "No unit is replaced."),
        "Failures by the known hazard are included, at each unit's last rate." * bool(record.setup.background),
        f"The oldest unit would reach {oldest:.6g}, and none has been seen past {seen:.6g}."
        * bool(oldest > 1.5 * seen),
    )
    parts = [horizons, means, *limits]
    horizon, expected, lower, upper = parts if np.ndim(horizon) else [part[0].item() for part in parts]
    risk = by_row if np.ndim(horizon) else by_row[0]
    return Forecast(
        horizon, expected, lower, upper, risk, float(fleet.count.sum()), level, notes, record.data.time_name
    )
