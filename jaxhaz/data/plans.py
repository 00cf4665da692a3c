"""The rule by which a life test was censored, where its data alone cannot show that."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxhaz.data import columns
from jaxhaz.errors import DataError, JaxhazError, require_choice, require_count


class Plan(NamedTuple):
    """The test ends at `time` or at failure number `count`, `whichever` is "first" or "last".

    `removals` holds the survivors withdrawn at each failure up to that count, or is empty.
    """

    time: float | None
    count: int | None  # type: ignore[assignment]
    whichever: str = "first"
    removals: tuple[int, ...] = ()

    def describe(self) -> str:
        ends = [f"the time {self.time:.6g}"] if self.time is not None else []
        ends += [f"failure number {self.count}"] * (self.count is not None)
        rule = " or ".join(ends) + f", whichever comes {self.whichever}" * (len(ends) > 1)
        return f"progressive censoring, ending at {rule}" if any(self.removals[:-1]) else f"censoring at {rule}"


def whole_numbers(name: str, values: Any) -> np.ndarray:
    """A column of counts."""
    counts = columns.numeric(name, values)
    if (bad := ~((counts >= 0) & (counts < np.inf) & (counts == np.round(counts)))).any():
        raise DataError(f"`{name}` is {counts[bad][0]:g}, which is not a number of units.", int(np.argmax(bad)))
    return counts.astype(int)


def plan_of(units: float, time: Any, count: Any, whichever: str, removals: Any) -> Plan:
    """The plan of a test of so many units, checked."""
    require_choice("value of `whichever`", whichever, ("first", "last"))
    if time is not None and not 0 < time < np.inf:
        raise JaxhazError(f"`censor_time` must be positive and finite, not {time!r}.")
    if count is not None and (count := require_count("censor_count", count)) > units:
        raise JaxhazError(f"`censor_count` must be at most n, which is {units:g}, not {count}.")
    removed = () if removals is None else tuple(whole_numbers("removals", removals).tolist())
    if removals is not None:
        if len(removed) + sum(removed) != units or count not in (None, len(removed)):
            raise JaxhazError(
                f"`removals` has an entry for each failure, so it plans {len(removed)} failures and {sum(removed)} "
                f"withdrawals, but there are {units:g} units"
                + f" and `censor_count` is {count}" * (count is not None)
                + "."
            )
        count = len(removed)
    if whichever == "last" and None in (time, count):
        raise JaxhazError('whichever="last" needs both a `censor_time` and a `censor_count` or `removals`.')
    return Plan(None if time is None else float(time), count, whichever, removed)


def removals_shown(time: np.ndarray, failed: np.ndarray, weight: np.ndarray) -> np.ndarray | None:
    """The units suspended at each failure, or None if some were suspended at another time. Of ties, the last has them."""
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
    end = (min if plan.whichever == "first" else max)(each for each in ends if each is not None)
    if end == np.inf:
        raise DataError(f"The plan is {plan.describe()}, but the data have only {weight[failed].sum():g} failures.")
    moments = moment(np.arange(1, len(plan.removals)))
    early = ~failed & (time < end)
    odd = (weight > 0) & ((time > end) | (early & ~np.isin(time, moments)))
    if odd.any():
        row = int(np.argmax(odd))
        raise DataError(f"a unit leaves at {time[row]:g}, but with {plan.describe()} the test ends at {end:g}.", row)
    for when in np.unique(moments[moments < end]):
        seen, due = weight[early & (time == when)].sum(), np.sum(plan.removals[:-1], where=moments == when)
        if seen != due:
            raise DataError(f"At the failure at {when:g}, {seen:g} units were withdrawn, but `removals` plans {due}.")
