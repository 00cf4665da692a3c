"""The `Problem` of a model of lifetimes, and the one place that chooses between it and that of a table's rows."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhaz._interpreter.arithmetic import Arithmetic, Params, take
from jaxhaz.data.lifetimes import Lifetimes, typical_times
from jaxhaz.distributions.accuracy import wrong_step
from jaxhaz.distributions.family import Family
from jaxhaz.distributions.time_units import Typical
from jaxhaz.models.own_likelihood import RowFamily
from jaxhaz.objectives.events_definition import PlainRate
from jaxhaz.objectives.spec import Term
from jaxhaz.optimize.confirmation import plain_data
from jaxhaz.optimize.graph_problem import GraphProblem
from jaxhaz.optimize.hazard_diagnosis import HazardDiagnosis
from jaxhaz.optimize.row_problem import RowProblem
from jaxhaz.optimize.time_starts import TimeStarts
from jaxhaz.regression.design import Design


class LifetimeProblem(GraphProblem):
    """A likelihood or another criterion of a hazard, on lifetimes."""

    typical: Typical

    def _typical(self) -> Typical:
        design, sizes = self.design, {latent.variance: latent.typical for latent in self.term.intensity.all_latents}
        sizes |= {name: float(np.abs(design.column(name)).max()) for name in design.inside} if design else {}
        return Typical(self.family, *typical_times(self.data), self.data.weights(), self.fixed, sizes)

    @property
    def waves(self) -> tuple[str, ...]:
        return tuple(name for name in self.family.waves if name not in self.fixed)

    @property
    def starts(self) -> TimeStarts:
        return TimeStarts(self)

    @property
    def diagnosis(self) -> HazardDiagnosis:
        return HazardDiagnosis(self)

    def misreading(self, theta: np.ndarray, rows: np.ndarray) -> tuple[str, str]:
        """Words that name the unit by its last time, and the step of the user's formula that the graph gets wrong at its ages."""
        data, intensity = self.data.take(rows), self.term.intensity
        times = np.stack([data.lower, data.upper, data.lower if data.entry is None else data.entry])
        kind, row = np.nonzero((times > 0) & (times < np.inf))

        def located(xp: Arithmetic, number: int) -> tuple[Params, Any]:
            given = plain_data(xp, self, theta, rows)
            plain = PlainRate(given, values := given.row(), intensity.rates(values)[number])
            return take(plain.params, row), plain.ages(row, times[kind, row])

        steps = [
            wrong_step(self.family.part(rate.cause).definition, functools.partial(located, number=number))
            for number, rate in enumerate(intensity.outline if len(row) else ())
        ]
        step = next((each for each in steps if "the step" in each), "".join(steps[:1]))
        return f"the unit that was last seen at t = {data.lower[-1]:.6g}", f" {step}"


def problem_of(
    family: Family, data: Lifetimes, fixed: Mapping[str, float], design: Design | None = None, term: Term | None = None
) -> GraphProblem:
    """The problem of maximising a term, which by default is the likelihood that the design implies."""
    return (RowProblem if isinstance(family, RowFamily) else LifetimeProblem)(family, data, fixed, design, term)
