"""The independent pieces of a data set (units, or clusters of them), and the sandwich errors that rest on them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxhaz.data.lifetimes import kind_of_weights
from jaxhaz.data.units import group_codes, ranks
from jaxhaz.domains import magnitudes
from jaxhaz.estimation.record import Record
from jaxhaz.objectives.observed import arranged
from jaxhaz.objectives.rows import Rows, rows_of
from jaxhaz.optimize.by_row import scores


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
    if codes is not None:
        piece = np.unique(codes[source], return_inverse=True)[1]
        return Pieces(rows_of(data), source, piece, np.ones(piece.max() + 1), f"clusters of {cluster}")
    first = ranks(data) == 0
    if record.family.frailty:
        return Pieces(
            rows_of(data), source, np.cumsum(first) - 1, np.ones(first.sum()), f"groups of {record.setup.frailty}"
        )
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
