"""The records of a `jh.likelihood` and of a multi-state model, and `record_of`, which chooses a fit's kind of record."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.distributions.family import Family
from jaxhaz.distributions.state_lives import Lanes
from jaxhaz.estimation.graph_record import GraphRecord
from jaxhaz.estimation.lifetime_record import LifetimeRecord
from jaxhaz.estimation.populations import CovariateMix, members
from jaxhaz.estimation.tables_of_rows import design_on
from jaxhaz.models.model import Model
from jaxhaz.models.own_likelihood import Likelihood, RowFamily
from jaxhaz.processes.state_space import StateSpace
from jaxhaz.regression.design import Design


class RowRecord(GraphRecord):
    """The fit of a `jh.likelihood`. It has no distribution, and its design holds the columns that the function reads."""

    @property
    def given_model(self) -> Likelihood:
        model = super().given_model
        assert isinstance(model, Likelihood)
        return model

    @property
    def simulates(self) -> bool:
        return self.given_model.simulate is not None

    def design_for(self, data: Lifetimes, other: Design | None) -> Design:
        return design_on(self.family, data.covariates)


class StateRecord(LifetimeRecord):
    """The fit of a multi-state model, whose distributions each need a differential equation to be solved."""

    @property
    def simulates(self) -> bool:
        return False

    @property
    def space(self) -> StateSpace:
        assert self.family.ending.space is not None
        return self.family.ending.space

    @property
    def has_plain_curves(self) -> bool:
        return False

    @property
    def can_trace_subjects(self) -> bool:
        """States are solved for all the points at once on the host, in less time than compiling that would take."""
        return False

    def subjects(self, thetas: np.ndarray, x: Any = None) -> Iterator[Any]:
        """The `subject` at each point. They share one solution, which costs far more than building them does."""
        if self.needs_population or isinstance(x, CovariateMix) or len(thetas) < 2:
            return super().subjects(thetas, x)
        rows = np.tile(self.mix_at(None).x[0] if x is None else x, (len(thetas), 1))
        lanes = Lanes(members(self.population(thetas, rows, marginal=False)))
        return (self.subject(theta, x)._sharing(lanes, i) for i, theta in enumerate(thetas))


def record_of(model: Model, family: Family, *fields: Any, **named: Any) -> GraphRecord:
    """The record of the kind that suits a family. The arguments are the fields of `GraphRecord`."""
    kind = RowRecord if isinstance(family, RowFamily) else StateRecord if family.ending.space else LifetimeRecord
    return kind(model, family, *fields, **named)
