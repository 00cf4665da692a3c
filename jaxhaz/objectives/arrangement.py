"""Which rows of a data set depend on one another."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxhaz._numerics.batching import bucket
from jaxhaz.data.lifetimes import Lifetimes, replaced
from jaxhaz.data.units import ranks
from jaxhaz.distributions.family import Family
from jaxhaz.objectives.observed import arranged
from jaxhaz.objectives.rows import SMALL
from jaxhaz.objectives.spec import links_rows
from jaxhaz.regression.design import Design

# Sorting more rows than this costs as much as fitting them, and is done only if they are mostly ties.
_MOST_SORTED = 2**14


def carried_depth(family: Family, rank: np.ndarray | None, design: Design | None) -> int | None:
    """`Spec.depth` for rows with these ranks: None unless the family links them, or some unit's pace of ageing changes."""
    if rank is None or not (links_rows(family) or (design is not None and design.changes_within(rank, "aft"))):
        return None
    return int(rank.max() - 1).bit_length()


def links(family: Family, rank: np.ndarray | None, design: Design | None) -> dict[str, Any]:
    """The fields of a `Spec` that say how rows with these ranks depend on one another."""
    groups = bucket(int(np.count_nonzero(rank == 0))) if family.frailty and rank is not None else 0
    return {"depth": carried_depth(family, rank, design), "groups": groups}


def in_plain_form(family: Family, data: Lifetimes, design: Design | None) -> tuple[Lifetimes, Design | None]:
    """The rows that an objective sums over, with an `id` only if they depend on one another."""
    some = data.lower[:: max(len(data) // SMALL, 1)]
    sort = len(data) <= _MOST_SORTED or 2 * len(np.unique(some)) < len(some)
    if not (sort or family.causes or family.frailty) and data.id is None and (data.weight is None or data.weight.all()):
        return replaced(data, covariates={}), design
    data, index = arranged(family, data, design, sort=sort)
    design = design and design.take(index)
    # Unless something is carried, a unit's rows add up as those of separate units would.
    apart = data.id is not None and carried_depth(family, ranks(data), design) is None
    return replaced(data, id=None) if apart else data, design
