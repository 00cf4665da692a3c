"""The limits of r* for a batch of studies. Their walks share their Newton runs, and each has a score sample of its own."""

from __future__ import annotations

import jax
import numpy as np

from jaxhaz._numerics.arrays import to_numpy
from jaxhaz.core.local_quadratics import Function, Pursuits
from jaxhaz.core.modified_limits import modified_limits
from jaxhaz.core.problem import Surface
from jaxhaz.core.rstar import ScoreSample
from jaxhaz.core.runs import NewtonResult
from jaxhaz.errors import JaxhazError
from jaxhaz.inference.score_samples import data_sets_for, terms_of_data_sets
from jaxhaz.objectives.rows import Rows, failures_of
from jaxhaz.optimize.by_row import row_terms
from jaxhaz.simulation.graph_refits import GraphRefitter
from jaxhaz.studies.data_sources import DataSource, RowSource

# So many studies are walked together. Each holds some hundreds of data sets.
_AT_ONCE = 128


def _sample(
    source: DataSource | RowSource, refitter: GraphRefitter, own: Rows, theta: np.ndarray, seed: int
) -> ScoreSample:
    """One study's sample: its design rerun at its estimate, or its `own` rows if those are enough or that cannot be done."""
    problem, free = refitter.problem, refitter.problem.free
    if count := data_sets_for(failures_of(own).sum(), free.sum(), own.time.shape[1]):
        try:
            sampler = source.at(theta, seed).sampler
            edges = GraphRefitter(problem, sampler, theta[None], count=0).edges
            rows = to_numpy(sampler.draw(np.arange(count)))
        except JaxhazError:  # The estimate is too far out to be simulated.
            pass
        else:
            terms = terms_of_data_sets(problem, rows, None, np.union1d(edges, refitter.edges))
            if (sample := ScoreSample(problem, free, theta, terms)).is_usable:
                return sample
    by_row, counts = row_terms(problem, own, None, refitter.edges), own.weight[0]

    def of_units(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        each = by_row(theta)[:, 0, counts > 0] / counts[counts > 0]
        return each[0], each[1:].T

    return ScoreSample(problem, free, theta, of_units, counts[counts > 0])


def rstar_limits(
    source: DataSource | RowSource,
    refitter: GraphRefitter,
    rows: Rows,
    surface: Surface,
    fits: NewtonResult,
    numbers: np.ndarray,
    function: Function,
    cut: float,
) -> np.ndarray:
    """The limits (2, studies, entries) of a function, or NaN where r* has no meaning.

    Each of the `fits` is a regular maximum of one lane of the `rows` and of the `surface`, and is the study of that number.
    """
    entries, parts = function(fits.theta[:1]).shape[1], []
    for first in range(0, len(numbers), _AT_ONCE):
        some, samples = np.arange(first, min(first + _AT_ONCE, len(numbers))), []
        for i in some:
            seed = int(np.random.SeedSequence([source.seed, numbers[i]]).generate_state(1)[0])
            own = jax.tree.map(lambda column, i=i: column[i : i + 1], rows)
            samples.append(_sample(source, refitter, own, fits.theta[i], seed))
        side, fit, entry = np.indices((2, len(some), entries)).reshape(3, -1)
        lanes, cuts = Pursuits(fit, entry, 2 * side - 1), np.full(len(fit), cut)
        ends = modified_limits(
            surface.of_lanes(some), fits.lane(some), refitter.problem.free, function, lanes, cuts, samples
        )
        parts.append(ends.limit.reshape(2, len(some), entries))
    return np.concatenate(parts, axis=1)
