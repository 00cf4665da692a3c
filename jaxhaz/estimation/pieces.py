"""The independent pieces of a data set (units, or clusters of them)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes, in_unit_order, kind_of_weights, replaced
from jaxhaz.data.units import group_codes, ranks
from jaxhaz.distributions.family import Family
from jaxhaz.errors import DataError
from jaxhaz.objectives.arrangement import arranged, by_group, cluster_numbers, coded
from jaxhaz.objectives.rows import Rows, rows_of
from jaxhaz.regression.design import Design


class Pieces(NamedTuple):
    """Rows with the data row that each comes from and the piece that it is in. `counts` says how many alike each piece stands for."""

    rows: Rows
    source: np.ndarray
    piece: np.ndarray
    counts: np.ndarray
    name: str


def pieces_of(family: Family, given: Lifetimes, whole: Design | None, cluster: str | None) -> Pieces:
    """The rows of some data with their design, in a form that does not depend on how they were written down."""
    codes = None if cluster is None else group_codes(given, cluster, "cluster")
    keys = [column for column in (whole.x if whole else None, codes) if column is not None]
    data, source = arranged(family, given, whole, np.column_stack(keys) if keys else None)
    design, first = whole and whole.take(source), ranks(data) == 0
    if design is not None and design.levels:
        piece, name = cluster_numbers(data, design), f"groups of {':'.join(design.levels[0])}"
        if codes is not None and np.any(np.diff(codes[source])[np.diff(piece) == 0]):
            raise DataError(
                f"`{cluster}` splits the frailty's {name}, whose rows depend on one another. A cluster must hold whole groups."
            )
        data = replaced(data, _copies=np.ones(len(data)))
        if codes is None:
            return Pieces(rows_of(data), source, piece, np.ones(piece.max() + 1), name)
    if codes is not None:
        piece = np.unique(codes[source], return_inverse=True)[1]
        return Pieces(rows_of(data), source, piece, np.ones(piece.max() + 1), f"clusters of {cluster}")
    if kind_of_weights(given) == "count":
        return Pieces(rows_of(data), source, np.cumsum(first) - 1, data.weights()[first], "units")
    name = "rows with their weights" if given.id is None else "units with their weights"
    return Pieces(rows_of(data), source, np.cumsum(first) - 1, np.ones(first.sum()), name)


def in_order_of_rows(
    family: Family, given: Lifetimes, design: Design | None
) -> tuple[Lifetimes, Design | None, np.ndarray]:
    """All the rows as they were given, arranged by group and by unit; their design; and their order."""
    order, codes = in_unit_order(given)
    data = replaced(coded(family, given).take(order), id=None if given.id is None else codes)
    if design is not None and design.levels:
        grouped = by_group(design.groups[order])
        data, order = data.take(grouped), order[grouped]
    return data, design and design.take(order), order
