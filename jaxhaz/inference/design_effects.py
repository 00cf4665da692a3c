"""Likelihood ratios under a sandwich. They are too large by the ratio of its variance to the model's, and are divided by that."""

from __future__ import annotations

import numpy as np

from jaxhaz.domains import magnitudes
from jaxhaz.errors import JaxhazError
from jaxhaz.estimation.clusters import model_covariance
from jaxhaz.estimation.graph_record import GraphRecord
from jaxhaz.estimation.record import Record
from jaxhaz.optimize.by_row import scores


def _covariances(record: Record) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parameters that have errors, and their covariance by the model and by the sandwich, in their links."""
    objective = record.problem
    known = objective.free & ~np.isnan(np.diagonal(record.covariance))
    if not known.any():
        raise JaxhazError(f"No parameter has a sandwich error, by which to adjust a likelihood ratio. {record.message}")
    block, spans = np.ix_(known, known), np.outer(*[objective.spans(record.theta)[known]] * 2)
    return known, model_covariance(record)[block] / spans, record.covariance[block] / spans


def _effects(own: np.ndarray, sandwich: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    return np.linalg.eigvals(np.linalg.solve(contrasts @ own @ contrasts.T, contrasts @ sandwich @ contrasts.T)).real


def design_effects(record: Record, names: list[str]) -> np.ndarray:
    """For a test of some reported parameters: the weights of the chi-squares whose sum the statistic is.

    A parameter on an edge has no variance to compare, and takes the mean effect of those that have.
    """
    if not record.has_sandwich:
        return np.ones(len(names))
    known, own, sandwich = _covariances(record)
    tested = np.array([record.names.index(name) for name in names if np.isfinite(record.se[name])], int)
    contrasts = (record.jacobian * record.problem.slopes(record.theta))[np.ix_(tested, known)]
    effects = _effects(own, sandwich, contrasts / np.abs(contrasts).max(axis=1, keepdims=True))
    return np.append(effects, np.full(len(names) - len(tested), _effects(own, sandwich, np.eye(len(own))).mean()))


def nested_effects(full: GraphRecord, null: GraphRecord, df: int) -> np.ndarray:
    """The weights of the `df` chi-squares whose sum is the likelihood-ratio statistic of a full model against a nested one.

    They are the design effects of the directions in which the full model leaves the null. Without a sandwich all are 1.
    """
    free, kept = ([name for name in each.names if name not in each.fixed] for each in (full, null))
    if not full.has_sandwich:
        return np.ones(df)
    if full.given_model == null.given_model and set(kept) < set(free):
        return design_effects(full, [name for name in free if name not in kept])
    # Another model's directions are found in this one's by regressing its scores on these.
    (known, own, sandwich), pieces = _covariances(full), full.pieces(None)
    design = full.design and full.design.take(pieces.source)
    ours = scores(full.problem, pieces.rows, design, full.theta) * full.problem.slopes(full.theta)
    theirs = scores(null.problem, pieces.rows, null.design_for(full.data.take(pieces.source), design), null.theta)
    theirs = (theirs * magnitudes(null.theta))[:, null.problem.free & ~np.isnan(np.diagonal(null.covariance))]
    root = np.sqrt(pieces.rows.weight)[:, None]
    directions = np.linalg.lstsq(ours[:, known] / root, theirs / root)[0]
    effects = _effects(own, sandwich, np.linalg.svd(directions)[0][:, directions.shape[1] :].T)[:df]
    return np.append(effects, np.full(df - len(effects), _effects(own, sandwich, np.eye(len(own))).mean()))
