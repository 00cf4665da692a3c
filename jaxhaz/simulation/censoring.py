"""The design of a study, read from its data: how units were censored and inspected."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz._numerics.arrays import Array, Namespace, places_in, taken
from jaxhaz._numerics.batching import bucket, pad
from jaxhaz._numerics.kernels import kernel
from jaxhaz.data.lifetimes import Lifetimes, counts_units, in_intervals, is_exact, replaced
from jaxhaz.data.plans import Plan, removals_shown
from jaxhaz.data.units import last_rows, previous_ends, ranks, require_counts
from jaxhaz.errors import DataError, require_choice, warn
from jaxhaz.objectives.rows import Rows
from jaxhaz.simulation.covariate_paths import GOLDEN, continued

CENSORING = ("auto", "time", "count", "random", "progressive")
# The last few to fail have hardly anyone left to follow, whatever the design.
_FEW_STRANDED = 0.1


class Study(NamedTuple):
    """How units are observed. Arrays are by row unless said otherwise; parts that do not apply are None."""

    weight: Any
    horizon: Any  # Where a unit that would be watched for ever, and never fails, is suspended.
    entry: Any = None
    limit: Any = None
    stop: Any = None  # When observation ends; NaN where that is drawn.
    # Follow-up times to draw from, their distribution function, and how far up it each unit's draw starts.
    follow_up: Any = None
    reached: Any = None
    floor: Any = None
    guide: Any = None  # For equal cells of that function's range: the one step in each, and the times either side.
    count: Any = None  # Observation ends at this failure,
    not_before: Any = None  # or at this time if that is later.
    removals: Any = None  # (steps, 2): the number of a failure, and how many survivors are withdrawn at it.
    # Inspections shared by all units, and whether a failure before each is known only to lie in its interval.
    schedule: Any = None
    coarse: Any = None
    # Or each unit's own: one at `anchor`, and others every `period`, which is 0 if it is watched continuously.
    anchor: Any = None
    period: Any = None
    # Where units have several rows: `rank` and `since` as in `Rows`, and the unit's first entry.
    rank: Any = None
    since: Any = None
    began: Any = None
    adapt_time: Any = None  # No survivor is withdrawn after this.
    members: Any = None  # 0, 1, ... for each unit in a group of consecutive rows, which ends at its first failure.
    # 1 if the rows are a sequence of such records.
    upper_records: Any = None
    lower_records: Any = None

    @property
    def has_records(self) -> bool:
        return self.upper_records is not None or self.lower_records is not None

    @property
    def is_joint(self) -> bool:
        """Whether what is seen of a unit depends on the lives of certain others, so that each needs a row."""
        return self.removals is not None or self.members is not None or self.has_records

    @property
    def by_row(self) -> dict[str, np.ndarray]:
        """The arrays that say how each row is observed."""
        names = ("entry", "limit", "stop", "floor", "anchor", "period", "rank", "since", "began")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def start(self) -> Any:
        """The age from which follow-up is counted."""
        return next((age for age in (self.began, self.entry) if age is not None), 0.0)

    def take(self, rows: np.ndarray, weight: np.ndarray) -> Study:
        return self._replace(weight=weight, **{name: column[rows] for name, column in self.by_row.items()})


def _follow_up(duration: np.ndarray, failed: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Kaplan–Meier estimate of the censoring distribution. A failure tied with a suspension comes first."""
    times, index = np.unique(duration, return_inverse=True)
    stopped = np.bincount(index, weight * ~failed)
    later = np.cumsum(np.bincount(index, weight)[::-1])[::-1] - np.bincount(index, weight * failed)
    at = stopped > 0
    return np.append(times[at], np.inf), np.append(
        1 - np.cumprod(1 - stopped[at] / np.maximum(later[at], stopped[at])), 1.0
    )


def with_follow_up(study: Study, times: np.ndarray, reached: np.ndarray) -> Study:
    """The study with observation ending after a time drawn from a step distribution."""
    size = bucket(len(times), steps=1, least=128)
    return study._replace(
        follow_up=pad(times, size), reached=pad(reached, size), guide=_guide(times, reached, 8 * size)
    )


def with_plan(study: Study, plan: Plan) -> Study:
    """The study censored by a plan."""
    steps = [(number, count) for number, count in enumerate(plan.removals[:-1], 1) if count]
    study = study._replace(count=plan.count, removals=np.array(steps) if steps else None, adapt_time=plan.adapt_time)
    study = study._replace(members=np.arange(plan.group_size)) if plan.group_size > 1 else study
    if plan.records:
        return study._replace(entry=None, limit=None, **{f"{plan.records}_records": 1.0})
    if plan.time is None:
        return study
    if plan.whichever == "last":
        return study._replace(not_before=plan.time, horizon=max(study.horizon, plan.time))
    return study._replace(stop=np.full(len(study.weight), plan.time), horizon=plan.time)


def in_whole_periods(study: Study) -> Study:
    """The study with every unit inspected at each whole time."""
    return study._replace(anchor=np.ones(len(study.weight)), period=np.ones(len(study.weight)))


def record_levels(study: Study, levels: Array, xp: Namespace) -> Array:
    """From independent unit exponentials, the H of each record. -log S, or for lower ones -log F, is a Poisson process."""
    total = xp.cumsum(xp.where(study.weight > 0, levels, 0.0), axis=-1)
    return total if study.lower_records is None else -xp.log1p(-xp.exp(-total))


def _progressive_plan(data: Lifetimes, asked: bool) -> Plan | None:
    """The plan of data whose suspensions all fall on failures. Unless it is `asked` for, rounding must not explain that."""
    if asked:
        require_counts(data, 'censoring="progressive"')
    else:
        distinct = len(np.unique(data.lower[data.event])) == data.events
        if not (distinct and counts_units(data) and len(np.unique(data.lower[~data.event])) > 1):
            return None
    plain = data.entry is None and is_exact(data)
    removals = removals_shown(data.lower, data.event, data.weights()) if plain else None
    if removals is None and asked:
        raise DataError('censoring="progressive" needs exact times from age 0, and every suspension at a failure.')
    return None if removals is None else Plan(None, len(removals), removals=tuple(removals.tolist()))


def _guide(times: np.ndarray, reached: np.ndarray, cells: int) -> np.ndarray | None:
    """A table that spares each draw a binary search, unless two steps share a cell."""
    cells = 2 ** (cells - 1).bit_length()
    index = np.minimum(np.searchsorted(reached, np.arange(cells + 1) / cells), len(times) - 1)
    return np.stack([reached[index[:-1]], times[index[:-1]], times[index[1:]]]) if np.diff(index).max() <= 1 else None


def _followed(study: Study, u: Array, xp: Namespace) -> Array:
    """The follow-up times at which their distribution function passes u."""
    if study.guide is None:
        return study.follow_up[places_in(study.reached, u, xp)]
    cell = xp.minimum((u * study.guide.shape[1]).astype(np.int32), study.guide.shape[1] - 1)
    step, early, late = (taken(row, cell, xp) for row in study.guide)
    return xp.where(u > step, late, early)


def _inspections(data: Lifetimes) -> dict[str, np.ndarray]:
    """The fields of a `Study` that say when units were inspected: one schedule if all the intervals fit it, and else a period for each unit."""
    lower, upper, failed = data.lower, data.upper, data.event
    between, exact = in_intervals(data), lower[upper == lower]
    edges = np.unique(np.concatenate([[0.0], lower[between], upper[between], lower[~failed] if not len(exact) else []]))
    cells = np.searchsorted(edges, upper[between])
    coarse = np.isin(np.arange(len(edges) + 1), cells) if len(exact) else np.arange(len(edges) + 1) < len(edges)
    if np.all(edges[cells - 1] == lower[between]) and not np.any(
        coarse[np.searchsorted(edges, exact)] & ~np.isin(exact, edges)
    ):
        size = bucket(len(coarse), steps=1, least=32)
        return {"schedule": pad(np.append(edges, np.inf), size), "coarse": pad(coarse, size)}
    anchor, period = np.where(failed, upper, lower), np.where(failed, upper - lower, 0.0)
    if not len(exact) and not lower[between].any():  # Current status: each unit was looked at once.
        return {"anchor": anchor, "period": anchor, "stop": anchor}
    # A suspended unit's inspections were not recorded, so it borrows the spacing of one that failed.
    reached, turns = np.cumsum(data.weights()[failed]), np.arange(np.count_nonzero(~failed)) * GOLDEN % 1
    period[~failed] = period[failed][np.searchsorted(reached, turns * reached[-1], side="right")]
    return {"anchor": anchor, "period": period}


def study_of(
    data: Lifetimes, keys: np.ndarray, regression: bool, censoring: str
) -> tuple[Study, str, np.ndarray, np.ndarray]:
    """The design behind tidied data with the covariates `keys`, and its description.

    Then for each of its rows, the data rows with its covariates and of its unit.
    """
    require_choice("censoring", censoring, CENSORING)
    if data.id is None:
        return *_of_units(data, regression, censoring), np.arange(len(data)), np.arange(len(data))
    first, ends = ranks(data) == 0, last_rows(ranks(data))
    unit, began = np.cumsum(first) - 1, np.asarray(data.entry)[first]
    study, words = _of_units(replaced(data.take(ends), entry=began), True, censoring)
    rows, owner, entry, stranded = continued(data, keys)
    if stranded > _FEW_STRANDED:
        warn(
            f"Covariates change during life, and for {stranded:.0%} of the failed units no like unit shows how theirs "
            'would have gone on. They are simulated as staying the same, which can bias the result. For errors, use bootstrap(kind="cases").'
        )
    rank, lent = ranks(replaced(data.take(rows), id=unit[owner])), study.take(unit[rows], data.weights()[owner])
    return (
        study.take(unit[owner], lent.weight)._replace(
            entry=entry,
            began=began[unit[owner]],
            rank=rank,
            since=previous_ends(data.lower[rows], rank),
            stop=np.where(ends[rows], np.inf if lent.stop is None else lent.stop, data.lower[rows]),
            floor=lent.floor,
        ),
        words.replace("the same covariates", "each unit's own history"),
        rows,
        owner,
    )


def _of_units(data: Lifetimes, regression: bool, censoring: str) -> tuple[Study, str]:
    """The study of units that have one row each, and a description of it.

    With censoring="auto", its kind is read from the data.
    """
    failed, weight = data.event, data.weights()
    last = np.where(failed, data.upper, data.lower)
    entry = data.entry if data.entry is not None and data.entry.any() else None
    study = Study(weight, last.max(), entry, data.limit)
    inspected = bool(in_intervals(data).any())
    if inspected:
        study = in_whole_periods(study) if data._in_periods else study._replace(**_inspections(data))
    words = (
        ["whole periods" if data._in_periods else "the same inspections"] * inspected
        + ["the same entry ages"] * (entry is not None)
        + ["the same covariates"] * regression
    )

    plan = data.plan if censoring == "auto" else None
    if plan is None and censoring in ("auto", "progressive"):
        plan = _progressive_plan(data, censoring == "progressive")
    if plan is not None and plan.records and regression:
        raise DataError("Records come from one sequence of like units, so they cannot be simulated with covariates.")
    if plan is not None:
        return with_plan(study, plan), ", ".join([plan.describe(), *words * (not plan.records)])

    together = not failed.all() and last[~failed].min() == last.max()
    if censoring == "auto":
        at_failure = together and not inspected and last[failed].max() == last.max()
        censoring = (
            "none"
            if failed.all() or study.stop is not None
            else "count"
            if at_failure
            else "time"
            if together
            else "random"
        )
    if censoring == "time":
        study = study._replace(stop=np.where(failed, last.max(), last))
        words.insert(
            0,
            f"censoring at the fixed time {last.max():.6g}"
            if together or failed.all()
            else "censoring at each unit's own fixed time",
        )
    elif censoring == "count":
        if inspected:
            raise DataError('censoring="count" needs exact failure times, to know when the last one happened.')
        study = study._replace(count=int(weight[failed].sum() if counts_units(data) else failed.sum()))
        words.insert(0, f"censoring at failure number {study.count}")
    elif censoring == "random":
        duration = last - (0.0 if entry is None else entry)
        times, reached = _follow_up(duration, failed, weight)
        study = with_follow_up(study, times, reached)
        if regression or study.anchor is not None:
            # Censoring may depend on the covariates, so a suspended unit keeps its own time, and a failed one draws
            # from the times after its failure.
            floor = np.append(0.0, reached)[np.searchsorted(times, duration)] * failed
            study = study._replace(stop=np.where(failed, np.nan, last), floor=floor)
        words.insert(0, "censoring drawn from its Kaplan–Meier estimate")
    return study, ", ".join(words) or "no censoring"


def latest_stop(study: Study) -> float:
    """The time past which no unit is ever observed; infinite if there is none."""
    latest = -np.inf if study.stop is None else np.nanmax(np.append(study.stop, -np.inf))
    if study.follow_up is not None:
        longest = study.follow_up[np.searchsorted(study.reached, 1 - 1e-12)]
        return max(latest, longest + np.max(study.start))
    return np.inf if study.stop is None else float(latest)


def _withdrawals(removals: Array, until: Any, life: Array, u: Array) -> Array:
    """When each unit of one run is withdrawn, or infinity. Survivors are picked in the order of their `u`."""
    by_life, by_luck = jnp.argsort(life), jnp.argsort(u)

    def withdraw(gone: jax.Array, step: Array) -> tuple[jax.Array, None]:
        moment = life[by_life[jnp.argmax(jnp.cumsum(gone[by_life] == jnp.inf) == step[0])]]
        surviving = ((gone == jnp.inf) & (life > moment))[by_luck]
        picked = surviving & (jnp.cumsum(surviving) <= step[1]) & (moment <= until)
        return jnp.where(jnp.zeros_like(picked).at[by_luck].set(picked), moment, gone), None

    return lax.scan(withdraw, jnp.full(life.shape, jnp.inf), removals)[0]


@kernel()
def _all_withdrawals(removals: Array, until: Any, life: Array, u: Array) -> Array:
    return jax.vmap(_withdrawals, (None, None, 0, 0))(removals, until, life, u)


def _planned_stop(study: Study, life: Array, u: Array, xp: Namespace) -> Array:
    """When the plan takes each unit off test, if it has not failed."""
    if study.members is not None:  # The plan acts on the first row of each group, which stands for it.
        size, rows = len(study.members), np.arange(life.shape[-1])
        leaders = rows // size * size
        first = life[:, xp.minimum(leaders[:, None] + study.members, rows[-1])].min(-1)
        groups = study._replace(weight=study.weight * (rows == leaders), members=None)
        return xp.minimum(first, xp.broadcast_to(_planned_stop(groups, first, u, xp), life.shape)[:, leaders])
    stop: Any = np.inf
    if study.removals is not None:
        life, u = xp.where(study.weight > 0, life, np.inf), xp.where(study.weight > 0, u, np.inf)
        stop = xp.asarray(
            _all_withdrawals(study.removals, np.inf if study.adapt_time is None else study.adapt_time, life, u)
        )
        life = xp.where(stop < np.inf, np.inf, life)
    if study.count is not None:
        last = xp.sort(xp.where(study.weight > 0, life, np.inf), axis=-1)[:, study.count - 1, None]
        earliest = next((each for each in (study.not_before, study.entry) if each is not None), 0.0)
        stop = xp.minimum(stop, xp.maximum(last, earliest))
    return stop


def observe(study: Study, life: Array, u: Array, xp: Namespace) -> Rows:
    """What runs of the study record of the lifetimes `life` (runs, rows). `u` is uniform, for the censoring."""
    entry, weight = 0.0 if study.entry is None else study.entry, study.weight
    stop = np.inf if study.stop is None else study.stop
    if study.follow_up is not None:
        u = u if study.floor is None else study.floor + (1 - study.floor) * u
        drawn = study.start + _followed(study, u, xp)
        drawn = drawn if study.rank is None else xp.maximum(drawn, entry)
        stop = drawn if study.stop is None else xp.where(xp.isnan(study.stop), drawn, study.stop)
    if study.rank is not None:
        # Each row has a life of its own, given that the unit lived to enter it. The first that ends in its row counts.
        ended = (life <= stop) & (life < np.inf)
        before = xp.cumsum(ended, axis=-1) - ended
        alive = before == before[:, xp.arange(len(study.rank)) - study.rank]
        life, weight = xp.where(ended & alive, life, np.inf), weight * alive
    if study.has_records:
        before = xp.where(
            np.arange(life.shape[-1]) > 0, xp.roll(life, 1, -1), 0.0 if study.lower_records is None else np.inf
        )
        return Rows(life, weight, weight * (life > 0), **{"entry" if study.lower_records is None else "limit": before})
    if study.is_joint or study.count is not None:
        stop = xp.minimum(stop, _planned_stop(study._replace(weight=weight), life, u, xp))
    if study.limit is not None:
        stop = xp.where(stop < study.limit, stop, np.inf)
    failed = (life <= stop) & (life < np.inf)
    stop = xp.where(stop < np.inf, stop, xp.maximum(study.horizon, entry))
    rows = Rows(xp.where(failed, life, stop), weight, weight * failed, study.entry, limit=study.limit)
    rows = rows._replace(rank=study.rank, since=study.since)
    if study.schedule is not None:
        cell = xp.maximum(places_in(study.schedule, life, xp), 1)
        lower, upper, coarse = study.schedule[cell - 1], study.schedule[cell], study.coarse[cell]
        # With no continuous watch at all, a unit that outlives the last inspection is suspended there.
        outlived = failed & (upper == np.inf) & xp.all(study.coarse | (study.schedule == np.inf))
        rows, failed = rows._replace(time=xp.where(outlived, lower, rows.time)), failed & ~outlived
    elif study.anchor is not None:
        coarse = study.period > 0
        upper = study.anchor + xp.ceil((life - study.anchor) / xp.where(coarse, study.period, 1.0)) * study.period
        upper = xp.where(upper > 0, upper, study.period)
        lower = upper - study.period
        upper = xp.where(life <= stop, xp.minimum(upper, stop), upper)
    else:
        return rows
    if study.rank is not None:  # A change of covariates is an inspection too.
        upper = xp.where(xp.roll(study.rank, -1) > 0, xp.minimum(upper, stop), upper)
    upper = upper if study.limit is None else xp.minimum(upper, study.limit)
    return rows._replace(
        time=xp.where(failed & coarse, xp.maximum(lower, entry), rows.time),
        failed=weight * (failed & ~coarse),
        upper=xp.where(failed & coarse, upper, np.inf),
    )
