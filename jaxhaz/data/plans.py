"""The rule by which a life test was censored, where its data alone cannot show that."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxhaz.data import columns
from jaxhaz.errors import DataError, JaxhazError, briefly, require_between, require_choice, require_count


class Plan(NamedTuple):
    """The test ends at `time` or at failure number `count`, `whichever` is "first" or "last".

    `removals` holds the survivors withdrawn at each failure up to that count, or is empty. None is withdrawn after
    `adapt_time`, until the end. With a `group_size`, those numbers are of groups, each of which ends at its first failure.
    A sequence of "upper" or "lower" `records` has none of that.
    """

    time: float | None
    count: int | None  # type: ignore[assignment]
    whichever: str = "first"
    removals: tuple[int, ...] = ()
    adapt_time: float | None = None
    group_size: int = 1
    records: str = ""

    @property
    def keywords(self) -> dict[str, Any]:
        """The keywords that make `jh.simulate` censor by this plan. Those at their defaults are left out."""
        given: dict[str, Any] = {
            "censor_time": self.time,
            "censor_count": self.count,
            "removals": self.removals,
            "adapt_time": self.adapt_time,
        }
        given |= {
            "whichever": self.whichever == "last" and "last",
            "group_size": self.group_size > 1 and self.group_size,
            "records": self.records,
        }
        return {name: value for name, value in given.items() if value}

    def describe(self) -> str:
        """The plan as a phrase for a message, such as "censoring at the time 100"."""
        if self.records:
            return f"a sequence of {self.records} records"
        ends = [f"the time {self.time:.6g}"] if self.time is not None else []
        ends += [f"failure number {self.count}"] * (self.count is not None)
        rule = " or ".join(ends) + f", whichever comes {self.whichever}" * (len(ends) > 1)
        words = [
            f"progressive censoring, ending at {rule}" if any(self.removals[:-1]) else f"censoring at {rule}"
        ] * bool(ends)
        words += [f"with no withdrawal after {self.adapt_time:.6g} until then"] if self.adapt_time else []
        return (
            ", ".join([f"first failures in groups of {self.group_size}"] * (self.group_size > 1) + words)
            or "no censoring"
        )


def whole_numbers(name: str, values: Any) -> np.ndarray:
    """A column of counts."""
    counts = columns.numeric(name, values)
    if (bad := ~((counts >= 0) & (counts < np.inf) & (counts == np.round(counts)))).any():
        raise DataError(f"`{name}` is {counts[bad][0]:g}, which is not a number of units.", int(np.argmax(bad)))
    return counts.astype(int)


def plan_of(
    units: float,
    censor_time: Any = None,
    censor_count: Any = None,
    whichever: str = "first",
    removals: Any = None,
    adapt_time: Any = None,
    group_size: Any = 1,
    records: str | None = None,
) -> Plan:
    """The plan of a test of so many units, or groups, checked."""
    time, count, group_size = censor_time, censor_count, require_count("group_size", group_size)
    if records is not None:
        require_choice("kind of `records`", records, ("upper", "lower"))
        if group_size > 1 or any(each is not None for each in (time, count, removals, adapt_time)):
            raise JaxhazError("A sequence of `records` ends at its n-th record, so it takes no other censoring.")
    if adapt_time is not None:
        require_between("adapt_time", adapt_time, np.inf)
        if removals is None:
            raise JaxhazError("`adapt_time` is when the planned `removals` stop, so it needs those.")
    require_choice("value of `whichever`", whichever, ("first", "last"))
    if time is not None and not 0 < time < np.inf:
        raise JaxhazError(f"`censor_time` must be positive and finite, not {briefly(time)}.")
    if count is not None and (count := require_count("censor_count", count)) > units:
        raise JaxhazError(f"`censor_count` must be at most n, which is {units:g}, not {count}.")
    removed = () if removals is None else tuple(whole_numbers("removals", removals).tolist())
    if removals is not None:
        if len(removed) + sum(removed) != units or count not in (None, len(removed)):
            raise JaxhazError(
                f"`removals` has an entry for each failure, so it plans {len(removed)} failures and {sum(removed)} "
                f"withdrawals, but there are {units:g} {'groups' if group_size > 1 else 'units'}"
                + f" and `censor_count` is {count}" * (count is not None)
                + "."
            )
        count = len(removed)
    if whichever == "last" and None in (time, count):
        raise JaxhazError('whichever="last" needs both a `censor_time` and a `censor_count` or `removals`.')
    return Plan(
        None if time is None else float(time),
        count,
        whichever,
        removed,
        adapt_time and float(adapt_time),
        group_size,
        records or "",
    )


def progressive_rows(
    plan: Plan, failures: np.ndarray, removed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The time, event and count of a progressive test's rows: each failure, and then the units that left with it."""
    withdrawn = removed * (failures <= (plan.adapt_time or np.inf))
    withdrawn[-1] += (removed - withdrawn).sum()  # Those that fell due after `adapt_time` waited for the last failure.
    suspended = (withdrawn + 1) * plan.group_size - 1
    count = np.column_stack([np.ones(len(failures)), suspended]).ravel()
    return np.repeat(failures, 2), np.tile([1, 0], len(failures)), count


def removals_shown(time: np.ndarray, failed: np.ndarray, weight: np.ndarray) -> np.ndarray | None:
    """The number of units suspended at each failure, or None if some were suspended at another time.

    Where failures tie, the last of them has all the suspensions at that time.
    """
    failures = np.sort(np.repeat(time[failed], weight[failed].astype(int)))
    stopped = ~failed & (weight > 0)
    if not np.isin(time[stopped], failures).all():
        return None
    return np.bincount(np.searchsorted(failures, time[stopped], "right") - 1, weight[stopped], len(failures)).astype(
        int
    )


def require_followed(plan: Plan, time: np.ndarray, failed: np.ndarray, weight: np.ndarray) -> None:
    """Refuse exact, counted data that the plan could not have given."""
    order = np.argsort(time[failed])
    failures, reached = time[failed][order], np.cumsum(weight[failed][order])

    def moment(number: Any) -> np.ndarray:
        return np.append(failures, np.inf)[np.searchsorted(reached, number)]

    ends = [plan.time] * (plan.time is not None) + ([] if plan.count is None else [float(moment(plan.count))])
    end = (min if plan.whichever == "first" else max)((each for each in ends if each is not None), default=np.inf)
    if end == np.inf and ends:
        raise DataError(f"The plan is {plan.describe()}, but the data have only {weight[failed].sum():g} failures.")
    # At each failure the rest of its group leaves, and so do the groups that are withdrawn.
    moments = moment(np.arange(1, reached[-1] + 1 if plan.group_size > 1 and len(reached) else len(plan.removals)))
    planned = np.append(plan.removals[:-1], np.zeros(len(moments)))[: len(moments)] * (
        moments <= (plan.adapt_time or np.inf)
    )
    planned = (planned + 1) * plan.group_size - 1
    early = ~failed & (time < end)
    odd = (weight > 0) & ((time > end) | (early & ~np.isin(time, moments)))
    if odd.any():
        row = int(np.argmax(odd))
        raise DataError(f"a unit leaves at {time[row]:g}, but with {plan.describe()} the test ends at {end:g}.", row)
    for when in np.unique(moments[moments < end]):
        seen, due = weight[early & (time == when)].sum(), np.sum(planned, where=moments == when)
        if seen != due:
            raise DataError(f"At the failure at {when:g}, {seen:g} units were withdrawn, but `removals` plans {due:g}.")


def previous_records(kind: str, time: np.ndarray, single: np.ndarray) -> dict[str, np.ndarray]:
    """The truncation that makes the times a sequence of records, as {"entry": ...} or {"limit": ...}.

    Each record is a life that is known to pass the one before. `single` marks the rows that are one failure each, as
    all must be.
    """
    before = np.append(0.0 if kind == "upper" else np.inf, time[:-1])
    if (odd := ~single | ~(time > before if kind == "upper" else (time < before) & (time > 0))).any():
        raise DataError(
            f"{time[odd][0]:g} is no new {kind} record. Give each once, in the order that they were set.",
            int(np.argmax(odd)),
        )
    return {"entry" if kind == "upper" else "limit": before}
