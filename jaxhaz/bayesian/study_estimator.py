"""`bayes`: a Bayes estimator for simulation studies, whose posteriors are integrated all at once."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz.bayesian.density import Chart
from jaxhaz.bayesian.estimates import Estimand, Loss, loss_of
from jaxhaz.bayesian.expectations import Measure
from jaxhaz.bayesian.finding import MOST_INTEGRATED, posterior_of, require_proper, starts_for
from jaxhaz.bayesian.lattices import Effort, Lattice, integrated
from jaxhaz.bayesian.modes import LogDensity, Modes, modes_from
from jaxhaz.bayesian.priors import Prior, prior_of
from jaxhaz.core.batch_verdicts import CONVERGED, FAILED
from jaxhaz.core.runs import UNRESOLVED
from jaxhaz.errors import JaxhazError, require_name
from jaxhaz.models.model import Model
from jaxhaz.optimize import solver
from jaxhaz.simulation.batches import by_lane
from jaxhaz.studies.estimators import Batch, Estimates, Estimator, joined

# The tolerance is on a rule twice as coarse. Estimates are then good to about 1e-4 of the posterior's deviation.
_EFFORT = Effort(step=0.7, depth=13.0, tolerance=0.04, nodes=2**15)
# So many studies are searched for other modes, and all are if any of those has one.
_PROBED = 8
# The posteriors that are held at once, by dimension.
_AT_ONCE = (1024, 1024, 128, 16)


@dataclass(frozen=True, eq=False)
class Bayes(Estimator):
    """An entry of `methods`. Make one with `jh.bayes`."""

    prior: Any
    loss: Loss
    name: str

    intervals = ("credible", "hpd")

    def check(self, model: Model, fixed: Mapping[str, float]) -> None:
        prior_of(self.prior, model.domains, fixed)

    def __call__(self, batch: Batch) -> Estimates:
        prior = prior_of(self.prior, batch.model.domains, batch.trials.fixed)
        size = _AT_ONCE[len(prior.marginals) - 1] if len(prior.marginals) <= MOST_INTEGRATED else 1
        parts = []
        for first in range(0, len(batch.numbers), size):
            some = dataclasses.replace(batch, numbers=batch.numbers[first : first + size])
            parts.append(self._together(some, prior) if size > 1 else self._alone(some, prior))
        return joined(parts)

    def _summarised(self, batch: Batch, chart: Chart, measure: Measure, status: np.ndarray) -> Estimates:
        """A batch's estimates, standard deviations and intervals, from a measure with a posterior for each study.

        Its columns are the parameters and then the targets. A study whose `status` is a failure gets NaN.
        """
        notes, values, names = list[str](), chart.values(measure.points.z), chart.record.names
        own = {
            i: Estimand(f"`{names[i]}`", measure, chart.parameter(i), values[:, i], chart.ends(names[i]), notes.append)
            for i in chart.places
        }
        for i, (name, quantity) in enumerate(zip(batch.targets, batch.quantities, strict=True), len(names)):
            quantity.expected = 10**5
            found = chart.quantity_at(quantity, measure.points)[:, 0]
            own[i] = Estimand(f"`{name}`", measure, chart.entry(quantity, 0), found, None, notes.append)
        result = blank(batch)
        result.value[:, : len(names)], result.se[:] = chart.record.theta, 0.0
        for i, each in own.items():
            result.value[:, i], result.se[:, i] = each.estimate(self.loss), each.spread()
            for k, interval in enumerate(batch.intervals):
                result.limits[k, :, :, i] = each.interval(batch.level, "hpd" if interval == "hpd" else "equal")
        lost = status >= FAILED
        result.value[lost], result.se[lost], result.limits[:, :, lost] = np.nan, np.nan, np.nan
        return result._replace(status=status, notes=tuple(notes))

    def _alone(self, batch: Batch, prior: Prior) -> Estimates:
        """The estimates for a batch of one study, whose posterior has too many parameters to integrate and is sampled."""
        try:
            found = posterior_of(batch.record, prior, "auto", 2, 1000, int(batch.numbers[0]))
        except JaxhazError as error:
            return blank(batch)._replace(notes=(str(error),))
        return self._summarised(batch, found.chart, found.measure, np.array([CONVERGED]))

    def _together(self, batch: Batch, prior: Prior) -> Estimates:
        """The estimates for a batch whose posteriors are integrated at once, each study being one owner of the lattice.

        A study fails if its posterior is improper or is not integrated to the tolerance.
        """
        count, record = len(batch.numbers), batch.record
        chart = Chart(record, prior, record.problem.scale)
        f = chart.density(_loglik(batch, None))
        modes = _modes(chart, f, count)
        if len(modes.z) and not record.family.closed:
            reach = np.vstack(
                [modes.z + side * 3 * modes.factor[..., k] for side in (-1, 1) for k in range(len(chart.places))]
            )
            f = chart.density(_loglik(batch, chart.thetas(reach[np.union1d(reach.argmin(0), reach.argmax(0))])))
        if (
            len(modes.z)
            and prior.joint
            and (walled := chart.within_walls(chart.density(lambda _, owner: 0.0 * owner), modes)) is not chart
        ):
            return self._together(batch, walled.prior)
        if not len(modes.z):
            return blank(batch)._replace(notes=("No value that the prior allows gives these studies a likelihood.",))
        try:
            require_proper(chart, f, modes)
        except JaxhazError as error:
            return blank(batch)._replace(notes=(str(error),)) if count == 1 else self._halves(batch, prior)
        lattice: Lattice = integrated(f, modes, count, chart.limits, _EFFORT)
        sound = (
            np.isfinite(lattice.log_integral)
            & ~lattice.escapes.any(1)
            & (lattice.error(lattice.weight) < 2 * _EFFORT.tolerance)
        )
        found = self._summarised(
            batch, chart, Measure(f, modes, lattice, chart.is_real), np.where(sound, CONVERGED, FAILED)
        )
        return found._replace(
            notes=found.notes + ("Some posteriors are improper, or too thin to integrate.",) * (not sound.all())
        )

    def _halves(self, batch: Batch, prior: Prior) -> Estimates:
        """The estimates from each half of a batch, to isolate an improper posterior, as of a study with no failure."""
        return joined(
            [
                self._together(dataclasses.replace(batch, numbers=each), prior)
                for each in np.array_split(batch.numbers, 2)
            ]
        )


def blank(batch: Batch) -> Estimates:
    """Estimates for a batch in which every study has failed, with NaN for all the numbers."""
    shape = (len(batch.numbers), len(batch.model.domains) + len(batch.targets))
    value, se, *limits = np.full((2 + 2 * len(batch.intervals), *shape), np.nan)
    return Estimates(value, se, np.reshape(limits, (-1, 2, *shape)), np.full(shape[0], FAILED))


def _loglik(batch: Batch, around: np.ndarray | None) -> LogDensity:
    """The log-likelihood of each study in a batch, with the study's number in the batch as the owner.

    `around` holds parameters (points, p) at which any quadrature must be accurate too.
    """
    refitter, rows = batch.trials.together(batch.drawn, around)
    spec, inputs = by_lane(refitter.solver.spec, refitter.solver.common, rows, np)
    values = solver.own_values(spec, inputs, len(batch.numbers) * 20.0 ** refitter.problem.free.sum())

    def loglik(thetas: np.ndarray, owner: np.ndarray) -> np.ndarray:
        value, error = values(thetas, owner)
        return np.where(error > UNRESOLVED, -np.inf, value)

    return loglik


def _modes(chart: Chart, f: LogDensity, count: int) -> Modes:
    """The modes of `count` studies' posteriors. Each starts from the truth.

    The first `_PROBED` also start from other points, and all do unless that leaves every study with exactly one mode.
    """
    starts = starts_for(chart, f, chart.record.problem, 4 * len(chart.places), [chart.record.theta])

    def from_rivals(probed: int) -> Modes:
        owner = np.append(np.arange(count), np.arange(probed).repeat(len(starts) - 1))
        return modes_from(f, np.vstack([starts[:1].repeat(count, 0), np.tile(starts[1:], (probed, 1))]), owner)

    modes = from_rivals(min(count, _PROBED))
    return modes if count <= _PROBED or np.array_equal(modes.owner, np.arange(count)) else from_rivals(count)


def bayes(prior: Any, loss: Any = "squared", *, name: str = "bayes") -> Bayes:
    """A Bayes estimator, for the `methods` of `simulation_study`.

    Parameters
    ----------
    prior : as in `posterior`
    loss : "squared", "absolute", "linex(c)" or "entropy(q)"
        A pair such as ("linex", 0.5) serves too.
    name : str
        Its label in the table, which two in one study need.
    """
    require_name("name", name, "a label")
    return Bayes(prior, loss_of(loss), name)
