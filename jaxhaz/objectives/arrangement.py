"""The order and the form in which an objective takes its rows: causes numbered, and rows that depend on one another together."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxhaz._numerics.batching import bucket
from jaxhaz.data.lifetimes import Lifetimes, replaced
from jaxhaz.data.units import ranks, tidied
from jaxhaz.distributions.family import Family
from jaxhaz.objectives.rows import SMALL
from jaxhaz.objectives.spec import Term
from jaxhaz.regression.design import Design

# Sorting more rows than this costs as much as fitting them, and is done only if they are mostly ties.
_MOST_SORTED = 2**14


def coded(family: Family, data: Lifetimes) -> Lifetimes:
    """The data with each label replaced by the number of its cause."""
    return family.ending.numbered(data, family.name)


def by_group(groups: np.ndarray) -> np.ndarray:
    """The order that brings each group's rows (rows, levels) together, and otherwise keeps theirs."""
    return np.lexsort([np.zeros(len(groups)), *groups.T[::-1]])


def arranged(
    family: Family, data: Lifetimes, design: Design | None, keys: np.ndarray | None = None, sort: bool = True
) -> tuple[Lifetimes, np.ndarray]:
    """The data as `tidied` gives them, with causes numbered and groups together, and a source row for each."""
    keys = keys if keys is not None or design is None else design.x
    data, index = tidied(coded(family, data), keys, sort)
    if design is None or not design.levels:
        return data, index
    order = by_group(design.groups[index])
    return data.take(order), index[order]


def links(term: Term, rank: np.ndarray | None, design: Design | None) -> dict[str, Any]:
    """The fields of a `Spec` that say how arranged rows with these ranks depend on one another."""
    depth = int(rank.max() - 1).bit_length() if rank is not None and term.has_memory else None
    groups = design.groups.T if design and term.intensity.all_latents else ()
    return {"depth": depth, "groups": tuple(bucket(1 + int(np.count_nonzero(np.diff(each)))) for each in groups)}


def cluster_numbers(data: Lifetimes, design: Design | None) -> np.ndarray:
    """For each arranged row, the number of the independent cluster that it lies in: its widest group, or else its unit."""
    if design is not None and design.levels:
        return np.cumsum(np.append(False, np.diff(design.groups[:, 0]) != 0))
    return np.cumsum(ranks(data) == 0) - 1


def in_plain_form(
    family: Family, term: Term, data: Lifetimes, design: Design | None
) -> tuple[Lifetimes, Design | None]:
    """The rows that an objective sums over, with an `id` only if the intensity has a memory."""
    some = data.lower[:: max(len(data) // SMALL, 1)]
    sort = len(data) <= _MOST_SORTED or 2 * len(np.unique(some)) < len(some)
    linked = data.id is not None or (design is not None and design.levels)
    if not (sort or linked) and (data.weight is None or data.weight.all()):
        return replaced(coded(family, data), covariates={}), design
    if data._states and not term.has_memory:  # Equal rows of different units can then be counted together.
        data = replaced(coded(family, data), id=None)
    data, index = arranged(family, data, design, sort=sort)
    return data if term.has_memory else replaced(data, id=None), design and design.take(index)
