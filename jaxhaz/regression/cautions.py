"""Cautions about covariates that change during a unit's life."""

from __future__ import annotations

from jaxhaz.data.lifetimes import Lifetimes, first_rows, in_unit_order, is_recurrent, replaced
from jaxhaz.data.units import looks_chained, ranks
from jaxhaz.errors import listing, warn
from jaxhaz.regression.design import Design
from jaxhaz.regression.effects import is_spline, kind_of

# Among true late entries, even in whole years, far fewer than this share meet a failure in their own group.
_MOSTLY = 0.6


def caution_on_histories(data: Lifetimes, design: Design | None) -> None:
    """Warn where rows that follow one another may not be read as their author meant."""
    if design is None or data.entry is None:
        return
    targets = [target for target in design.formulas if kind_of(target) != "ph" and not is_spline(target)]
    if data.id is None:
        if targets and looks_chained(data, design.columns_of(*targets)):
            warn(
                "The rows look like pieces of longer lives: most late entries begin where another row is suspended. "
                f"With no `id`, the terms on {listing(targets)} are taken to have had each row's values since age 0. If "
                "they changed during a life, give `id=` (--id), and `aft=` will accumulate each unit's exposure."
            )
        return
    order, codes = in_unit_order(data)
    rank, design = ranks(replaced(data, id=codes)), design.take(order)
    if changing := [target for target in targets if not kind_of(target) and design.changes_within(rank, target)]:
        warn(
            f"The terms on {listing(changing)} change within a unit. Its hazard is taken to switch to that of a unit of "
            "the same age that always had the new values. To accumulate exposure instead, use `aft=`."
        )


def caution_on_transitions(data: Lifetimes, design: Design | None) -> None:
    """Warn where the late entries of a frailty's group look like one unit's moves between states."""
    if design is None or not design.levels or data.entry is None or is_recurrent(data):
        return
    first, group = first_rows(data), design.groups[:, -1]
    late = first[data.entry[first] > 0]
    moved = data.event & (data.lower > data.entry)
    failures = set(zip(group[moved].tolist(), data.lower[moved].tolist(), strict=True))
    following = sum(pair in failures for pair in zip(group[late].tolist(), data.entry[late].tolist(), strict=True))
    if following > _MOSTLY * len(late):
        warn(
            f"{following} of the {len(late)} late entries begin just when another row of their frailty's group fails, as one "
            "unit's moves between states would. They are taken as separate units that were seen only because they lived "
            "to enter, which biases the frailty's variance and the hazards. Use jh.multistate with "
            "jh.Lifetimes.transitions, or recurrent=True if the same kind of failure recurs."
        )
