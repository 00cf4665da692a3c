"""Cautions about covariates that change during a unit's life."""

from __future__ import annotations

from jaxhaz.covariates.design import Design
from jaxhaz.covariates.varying import SPLINE
from jaxhaz.data.lifetimes import Lifetimes, in_unit_order, replaced
from jaxhaz.data.units import looks_chained, ranks
from jaxhaz.errors import listing, warn


def caution_on_histories(data: Lifetimes, design: Design | None) -> None:
    """Warn where rows that follow one another may not be read as their author meant."""
    if design is None or data.entry is None:
        return
    targets = [target for target in design.formulas if target.split(".")[-1] != "ph" and not target.startswith(SPLINE)]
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
    if changing := [target for target in targets if target != "aft" and design.changes_within(rank, target)]:
        warn(
            f"The terms on {listing(changing)} change within a unit. Its hazard is taken to switch to that of a unit of "
            "the same age that always had the new values. To accumulate exposure instead, use `aft=`."
        )
