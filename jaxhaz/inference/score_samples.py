"""The sample over which a fit's r* takes its covariances: data sets that rerun its design, or else its own pieces."""

from __future__ import annotations

import warnings

import numpy as np

from jaxhaz._numerics.arrays import to_numpy
from jaxhaz.core.problem import Problem
from jaxhaz.core.rstar import ScoreSample, Terms
from jaxhaz.errors import JaxhazError, JaxhazWarning
from jaxhaz.estimation.graph_record import GraphRecord
from jaxhaz.estimation.record import Record
from jaxhaz.objectives.rows import Rows, range_of
from jaxhaz.optimize.by_row import row_terms
from jaxhaz.optimize.graph_problem import GraphProblem
from jaxhaz.regression.design import Design
from jaxhaz.simulation.replicating import scoring_sampler

# In an exponential family any number of data sets gives the exact r*. Elsewhere, so many fix it to a hundredth or two; and
# since their noise falls as the failures grow, fewer serve if they hold the last number of failures between them.
_DATA_SETS, _FOR_EACH_PARAMETER, _SIMULATED_FAILURES = 200, 20, 6000
# With so many independent failures, and so many for each parameter, the observed pieces serve nearly as well as a
# simulation. That is then made only if all its data sets have no more rows than the last number.
_ENOUGH, _ENOUGH_FOR_EACH, _CHEAP = 60, 15, 30_000
# More distinct rows than this are nearly all survivors, whose design hardly ties them together.
_MOST_ROWS = 4000
# A likelihood that integrates over frailties or within intervals costs dozens of times as much for each row. Its observed
# pieces then serve as soon as there are so many for each parameter.
_ENOUGH_IF_COSTLY = 3


def is_ample(events: float, parameters: int) -> bool:
    """Whether so many independent failures are plenty for so many free parameters."""
    return events >= max(_ENOUGH, _ENOUGH_FOR_EACH * parameters)


def data_sets_for(events: float, parameters: int, rows: int) -> int:
    """How many data sets to simulate, given the independent failures, the free parameters and the distinct rows. It may be 0."""
    count = max(int(min(_DATA_SETS, _SIMULATED_FAILURES / events)), _FOR_EACH_PARAMETER * int(parameters))
    is_needed = not is_ample(events, parameters) and rows <= _MOST_ROWS
    return count if is_needed or count * rows <= _CHEAP else 0


def terms_of_data_sets(problem: GraphProblem, rows: Rows, design: Design | None, edges: np.ndarray) -> Terms:
    """The log-likelihood and the score of each data set that is a lane of some rows, as a function of the parameters."""
    by_row = row_terms(problem, rows, design, edges)

    def terms(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        totals = by_row(theta).sum(axis=-1)
        return totals[0], totals[1:].T

    return terms


def _simulated(record: GraphRecord, problem: GraphProblem) -> Terms | None:
    """The terms of data sets that are simulated under the fit, from a fixed seed; or None if its design cannot be
    rerun, or need not be.
    """
    events, size = record.independent_events, problem.free.sum()
    if not (record.simulates and data_sets_for(events, size, int(min(events, len(problem.data))))):
        return None
    if problem.term.is_approximate and events >= _ENOUGH_IF_COSTLY * size:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxhazWarning)  # A rough design is far nearer than no correction.
            sampler = scoring_sampler(record)
            if not (count := data_sets_for(events, size, sampler.size)):
                return None
            rows = to_numpy(sampler.draw(np.arange(count)))
    except JaxhazError:
        return None
    design = record.design and record.design.take(sampler.source, sampler.owner)
    return terms_of_data_sets(problem, rows, design, problem.reaching(record.theta, range_of(rows)[1]).edges)


def score_sample(record: Record, problem: Problem) -> ScoreSample:
    """The fit's sample. `problem` is its own, or that on a finer rule. No order of the rows and no unit changes the sample."""
    if isinstance(record, GraphRecord) and isinstance(problem, GraphProblem):
        terms = _simulated(record, problem)
        if terms is not None and (sample := ScoreSample(problem, problem.free, record.theta, terms)).is_usable:
            return sample
    pieces = record.pieces(None)
    by_row = record.row_terms(problem, pieces)

    def of_pieces(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        totals = np.array([np.bincount(pieces.piece, each) for each in by_row(theta)]) / pieces.counts
        return totals[0], totals[1:].T

    return ScoreSample(problem, problem.free, record.theta, of_pieces, pieces.counts)
