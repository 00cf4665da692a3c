"""The independent pieces of a data set (units, or clusters of them), and the sandwich errors that rest on them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes, in_unit_order, kind_of_weights, replaced
from jaxhaz.data.units import group_codes, ranks
from jaxhaz.domains import magnitudes
from jaxhaz.errors import DataError
from jaxhaz.estimation.record import Record
from jaxhaz.objectives.arrangement import arranged, by_group, cluster_numbers, coded
from jaxhaz.objectives.rows import Rows, rows_of
from jaxhaz.optimize.by_row import scores
from jaxhaz.regression.design import Design


class Pieces(NamedTuple):
    """Rows with the data row that each comes from and the piece that it is in. `counts` says how many alike each piece stands for."""

    rows: Rows
    source: np.ndarray
    piece: np.ndarray
    counts: np.ndarray
    name: str


def pieces_of(record: Record, cluster: str | None) -> Pieces:
    """The fit's rows, in a form that does not depend on how they were written down."""
    codes = None if cluster is None else group_codes(record.data, cluster, "cluster")
    keys = [column for column in (record.design.x if record.design else None, codes) if column is not None]
    data, source = arranged(record.family, record.data, record.design, np.column_stack(keys) if keys else None)
    design, first = record.design and record.design.take(source), ranks(data) == 0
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
    if kind_of_weights(record.data) == "count":
        return Pieces(rows_of(data), source, np.cumsum(first) - 1, data.weights()[first], "units")
    name = "rows with their weights" if record.data.id is None else "units with their weights"
    return Pieces(rows_of(data), source, np.cumsum(first) - 1, np.ones(first.sum()), name)


def with_sandwich(record: Record, cluster: str | None) -> Record:
    """The record with Huber and White's errors, which hold if the model is wrong or rows of a cluster are dependent."""
    pieces, silent = pieces_of(record, cluster), np.isnan(np.diagonal(record.covariance))
    each = scores(record.objective, pieces.rows, record.design and record.design.take(pieces.source), record.theta)
    each = np.where(record.objective.free & ~silent, each * magnitudes(record.theta), 0.0)
    # A piece that stands for w units is w independent terms.
    each = np.stack([np.bincount(pieces.piece, column) for column in each.T], axis=1) / np.sqrt(pieces.counts)[:, None]
    with np.errstate(all="ignore"):
        pulls = each @ np.nan_to_num(record.covariance)
        covariance = np.where(np.isnan(record.covariance), np.nan, pulls.T @ pulls)
    errors = "sandwich" + (f" by {cluster}" if cluster else "")
    return record.changed(covariance=covariance, errors=errors, cluster=cluster)


def model_covariance(record: Record) -> np.ndarray:
    """The inverse of the observed information, even if the fit's own covariance is a sandwich."""
    if not record.has_sandwich:
        return record.covariance
    objective = record.objective
    known, spans = objective.free & ~np.isnan(np.diagonal(record.covariance)), objective.spans(record.theta)
    inverse = objective.solve(record.theta[None], known, iterations=0, path=[0.0]).covariance[0]
    return np.where(np.outer(known, known), inverse * np.outer(spans, spans), 0 * record.covariance)


def in_order_of_rows(record: Record) -> tuple[Lifetimes, Design | None, np.ndarray]:
    """All the rows as they were given, arranged by group and by unit; their design; and their order."""
    order, codes = in_unit_order(record.data)
    data = replaced(coded(record.family, record.data).take(order), id=None if record.data.id is None else codes)
    if record.design is not None and record.design.levels:
        grouped = by_group(record.design.groups[order])
        data, order = data.take(grouped), order[grouped]
    return data, record.design and record.design.take(order), order
