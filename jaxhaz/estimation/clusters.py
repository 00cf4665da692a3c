"""Sandwich errors, which rest on the independent pieces of a data set and not on the model."""

from __future__ import annotations

from typing import TypeVar

import numpy as np

from jaxhaz.domains import magnitudes
from jaxhaz.estimation.record import Record

_Kind = TypeVar("_Kind", bound=Record)


def with_sandwich(record: _Kind, cluster: str | None) -> _Kind:
    """The record with Huber and White's errors, which hold if the model is wrong or rows of a cluster are dependent."""
    pieces, silent = record.pieces(cluster), np.isnan(np.diagonal(record.covariance))
    each = record.row_scores(pieces)
    each = np.where(record.problem.free & ~silent, each * magnitudes(record.theta), 0.0)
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
    objective = record.problem
    known, spans = objective.free & ~np.isnan(np.diagonal(record.covariance)), objective.spans(record.theta)
    inverse = objective.solve(record.theta[None], known, iterations=0, path=[0.0]).covariance[0]
    return np.where(np.outer(known, known), inverse * np.outer(spans, spans), 0 * record.covariance)
