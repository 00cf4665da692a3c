"""From a fit to its replicates: which data sets, on which rule, and from which starts."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes, counts_units, in_intervals, replaced
from jaxhaz.data.units import require_counts, tidied
from jaxhaz.errors import JaxhazError, ModelError, warn
from jaxhaz.estimation.clusters import pieces_of
from jaxhaz.estimation.record import Record
from jaxhaz.optimize.objective import Objective
from jaxhaz.regression.design import Design
from jaxhaz.simulation.censoring import study_of
from jaxhaz.simulation.frailties import Shared
from jaxhaz.simulation.histories import Histories
from jaxhaz.simulation.labels import Labelled
from jaxhaz.simulation.parametric import Parametric
from jaxhaz.simulation.refitting import Refitter
from jaxhaz.simulation.samplers import Cases, Sampler

# A rival maximum this far below the best hardly ever overtakes it in a replicate.
_IN_CONTENTION = 6.0
# An interval's end is open if it lies this many times past every other time, and so few units would outlive it.
_FAR_END, _OUTLIVING = 2.0, 1e-2


def cases_of(record: Record, seed: int) -> tuple[Cases, str]:
    """The sampler of the fit's own rows, and what it resamples."""
    pieces = pieces_of(record, record.cluster)
    if np.any(pieces.counts % 1):
        require_counts(record.data, "Resampling counted units")
    return Cases(pieces, seed), f"resampling {pieces.name}"


def _with_open_ends(record: Record) -> Lifetimes:
    """The data, with suspensions for the intervals whose end was typed as a huge number."""
    data = record.data
    between = in_intervals(data) & (data.weights() > 0)
    others = max(data.lower.max(), data.upper[between].min(initial=np.inf))
    ends = np.unique(data.upper[between & (data.upper > others)])
    jumps = ends > _FAR_END * np.append(others, ends[:-1])
    if not jumps.any():
        return data
    end = ends[np.argmax(ends / np.append(others, ends[:-1]))]
    far = between & (data.upper >= end)
    life = record.distribution(record.theta, record.design.x[np.argmax(far)] if record.design else None)
    try:
        at_start, at_end = life.survival([np.median(np.unique(data.lower[far])), end])
    except ModelError:  # The formula does not reach that far.
        at_start, at_end = 1.0, 0.0
    if at_end <= _OUTLIVING * at_start:
        return replaced(data, upper=np.where(far, np.inf, data.upper))
    if end > 50 * others:
        warn(
            f"Some intervals end at {end:g}, far past every other time, and are taken to mean that those units failed "
            "by then. If it stands for an open end, the fit and its replicates are off: write infinity instead."
        )
    return data


def parametric_of(
    record: Record, seed: int, censoring: str = "auto", also: Design | None = None
) -> tuple[Sampler, str]:
    """The sampler that reruns the fit's study under the fitted model, and a description of that study.

    Units that differ in the covariates of `also` are kept apart too.
    """
    if record.setup.background:
        raise JaxhazError(
            'The background hazard is known only at each exit, so new lives cannot be simulated. Use kind="cases".'
        )
    if record.family.repair and censoring != "auto":
        raise JaxhazError("`censoring` is not supported for recurrent data, in which each system keeps its own end.")
    if record.family.repair:
        sampler: Sampler = Histories(record, seed)
        words = f"new histories under {record.family.repair} repair, each system to its own end"
    else:
        sampler, words = _lives_of(record, seed, censoring, also)
    words += ", new frailties" * bool(record.family.frailty) + ", new causes" * bool(record.family.causes)
    return Labelled(record, sampler, seed) if record.family.causes else sampler, words


def _lives_of(record: Record, seed: int, censoring: str, also: Design | None) -> tuple[Sampler, str]:
    keys = np.column_stack([np.empty((len(record.data), 0)), *(design.x for design in (record.design, also) if design)])
    data, source = tidied(_with_open_ends(record), keys)
    study, words, rows = study_of(replaced(data, plan=record.data.plan), keys[source], record.has_covariates, censoring)
    source = source[rows]
    design = record.design and record.design.take(source)
    family = record.objective.family if record.rule_points else record.family
    if not family.frailty:
        return Parametric(
            family, record.theta, study, seed, design, source, keys[source], counted=counts_units(data)
        ), words
    if study.rank is not None:
        raise JaxhazError('A frailty cannot be simulated for units whose covariates change. Use kind="cases".')
    return Shared(record, family, record.theta, study, seed, design, source, keys[source]), words


def refitter_of(record: Record, sampler: Sampler, **options: Any) -> Refitter:
    """A refitter whose quadrature rule holds for the parameters that replicates are likely to have."""
    around, objective = record.theta[None], record.objective
    if not objective.family.closed:
        slopes = objective.spans(record.theta)
        with np.errstate(all="ignore"):
            linked = np.nan_to_num(record.covariance / np.outer(slopes, slopes), posinf=0, neginf=0)
        sizes, directions = np.linalg.eigh(linked)
        steps = (directions * np.minimum(3 * np.sqrt(np.abs(sizes)), 1.5)).T[-6:] * objective.free
        around = np.concatenate([around, objective.moved(record.theta, np.concatenate([steps, -steps]))])
    return Refitter(objective, sampler, around, record.design and record.design.take(sampler.source), **options)


def inside(objective: Objective, starts: np.ndarray) -> np.ndarray:
    """The points moved off any edge, from which Newton's method could not start."""
    if objective.constrained:
        starts = objective.solve(starts, path=[0.5]).theta
    return np.where(objective.free & (objective.slopes(starts) == 0), 0.1 * objective.centre, starts)


def starts_of(record: Record, refitter: Refitter, extra: int = 0) -> np.ndarray:
    """The estimate, its close rivals and `extra` fresh points. On an edge or a plateau, the estimate alone would trap every replicate."""
    objective, best = record.objective, record.optima[0][1]
    starts = inside(objective, np.array([theta for theta, value in record.optima[:4] if value > best - _IN_CONTENTION]))
    extra += 2 * bool(np.isnan(record.covariance).any() and not objective.constrained)
    return np.concatenate([starts, refitter.fresh_starts(extra)]) if extra else starts


def require_maximum(record: Record, purpose: str) -> None:
    """Refuse inference from a fit that has no maximum to start from."""
    if not record.usable:
        raise JaxhazError(f"{purpose} needs a fit with a maximum, and this one is {record.status}. {record.message}")


def shortfall(status: np.ndarray, ok: np.ndarray) -> str:
    """In words, the replicates that have no estimate; empty if all have one."""
    counts = Counter(status[~ok])
    reasons = ", ".join(f"{count} {verdict}" for verdict, count in counts.items())
    return (
        reasons
        and f"{counts.total()} of {len(ok)} replicates have no estimate ({reasons}). They are NaN in `params` and False in `ok`, and summaries use the rest."
    )
