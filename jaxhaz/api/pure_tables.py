"""A `jh.objective` or a Cox model, made ready for `jh.loglik` and `jh.solve`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._numerics.arrays import Array, is_traced
from jaxhaz.api.table_fits import formula_of
from jaxhaz.core.implicit import Maximiser
from jaxhaz.cox.cox_record import CoxRecord, CoxTerms, criterion_of, require_exact_failures
from jaxhaz.data.coded import is_known
from jaxhaz.data.intake import on_host
from jaxhaz.data.lifetimes import Lifetimes, replaced
from jaxhaz.domains import Domain
from jaxhaz.errors import DataError, JaxhazError
from jaxhaz.models.model import Model
from jaxhaz.models.own_objective import Objective
from jaxhaz.whole_table.criteria import Criterion, compiled_criteria
from jaxhaz.whole_table.table_problem import PureTable, TableInputs
from jaxhaz.whole_table.table_record import TableRecord, columns_in


class TableLayout(NamedTuple):
    """The `PureLikelihood` of a criterion of the whole table. traced(in_callers_precision) gives its `Criterion`."""

    traced: Callable[[bool], Criterion]
    in_float64: Criterion
    name: str
    domains: Mapping[str, Domain]
    own: int
    scale: np.ndarray
    held: Mapping[str, Any]
    data: Lifetimes
    groups: tuple[str, ...] = ()
    order: Array | None = None

    def _inputs(self, theta: Array) -> tuple[Criterion, TableInputs]:
        """A caller's float32 trace cannot hold the float64 one."""
        criterion, weight = self.in_float64, np.ones(len(self.data)) if self.data.weight is None else self.data.weight
        if not jax.enable_x64.value and is_traced(theta, weight, criterion.arrays):
            criterion = self.traced(True)
        return criterion, TableInputs(criterion.arrays, weight * 1.0)

    def total(self, theta: Array) -> Array:
        criterion, inputs = self._inputs(theta)
        xp: Any = jnp if is_traced(theta, inputs) else np
        low, high = np.array([(domain.low, domain.high) for domain in self.domains.values()]).T
        value = xp.asarray(compiled_criteria(criterion.code, *inputs, theta[None]))[0]
        return xp.where(xp.any((theta < low) | (theta > high)), -np.inf, value)[()]

    def by_row(self, theta: Array) -> Array:
        raise JaxhazError(
            f"{self.name} is a criterion of the whole table, and not a sum over its rows. Leave out `by_row`."
        )

    def maximiser(self, start: Array, free: np.ndarray, factor: Any) -> Maximiser:
        criterion, inputs = self._inputs(start)
        problem = PureTable(criterion.code, tuple(self.domains.values()), tuple(free.tolist()))
        return Maximiser(problem, start, inputs._replace(weight=inputs.weight * factor))


def _with_known_rows(data: Lifetimes) -> Lifetimes:
    """The data for a Cox model's risk sets. Under weights that are traced, each row is one unit among those that are tied."""
    if not all(map(is_known, (data.lower, data.upper, data.entry, data.limit, *data.covariates.values()))):
        raise DataError("A Cox model sorts its rows first, so of its data only the weights may be traced.")
    if data.weight_kind == "count" and not is_known(data.weight):
        raise DataError(
            'A count is so many tied failures, so a Cox model must see it. Traced weights have weight_kind="sampling", or none.'
        )
    return data if is_known(data.weight) else on_host(replaced(data, weight=None))


def table_layout(model: Model, record: TableRecord | None, data: Lifetimes, options: Mapping[str, Any]) -> TableLayout:
    """The layout of a model under some of `fit`'s keywords, or that of a fit, on data that need not be the fit's."""
    formula = formula_of(model, options)
    if options.get("missing", "error") != "error":
        raise JaxhazError('missing="drop" is for jh.fit. Drop those rows first, or give the fit in place of its model.')
    if isinstance(model, Objective):

        def traced(in_callers_precision: bool) -> Criterion:
            return Criterion(model, columns_in(data), in_callers_precision)

        (criterion := traced(False)).require_sound()
        size = len(model.domains)
        return TableLayout(traced, criterion, model.name, model.domains, size, np.ones(size), {}, data)
    require_exact_failures(known := _with_known_rows(data))
    terms = record.terms.on(known) if isinstance(record, CoxRecord) else CoxTerms.of(known, formula)

    def traced_cox(in_callers_precision: bool) -> Criterion:
        return criterion_of(terms, known, in_callers_precision)

    return TableLayout(traced_cox, traced_cox(False), model.name, terms.domains, 0, terms.scale, terms.held, data)
