"""`strata()`: each stratum has all the baseline's parameters to itself, as if it were a term on every one of them."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes, counts_units
from jaxhaz.errors import DataError
from jaxhaz.models.model import Model
from jaxhaz.regression.formula_parser import terms_of

STRATA = "strata("


def without_strata(formula: str) -> tuple[str, str]:
    """A formula's other terms, and its terms that are `strata()` alone. Either may be empty."""
    terms = terms_of(formula)
    strata = [term[0].label for term in terms if len(term) == 1 and term[0].calls("strata")]
    rest = " - ".join([f"({formula})", *strata]) if strata else formula
    return rest * (len(strata) < len(terms)), " + ".join(strata)


def _refuse_tiny_strata(by_parameter: Mapping[str, Iterable[str]], data: Lifetimes) -> None:
    """Refuse strata that need as many parameters as there are observations, before their matrix is built."""
    used = data.weights() > 0
    observations = data.weights().sum() if counts_units(data) else used.sum()
    for column in {column for columns in by_parameter.values() for column in columns} & set(data.covariates):
        count = len(np.unique(np.asarray(data.covariates[column])[used].astype(str)))
        each = sum(column in columns for columns in by_parameter.values())
        if count * each >= observations and count > 1:
            raise DataError(
                f"`strata({column})` has {count:,} levels with {each} parameter{'s' * (each > 1)} each, and there are only "
                f'{observations:,.0f} observations. Use a coarser column, frailty="{column}", or the model "cox", whose strata have no parameters.'
            )


def stratified(model: Model, formulas: Mapping[str, str], fixed: Container[str], data: Lifetimes) -> dict[str, str]:
    """The formulas, with their strata moved onto each free parameter of the model, or of the cause that they are of."""
    result, by_parameter = dict(formulas), dict[str, dict[str, None]]()
    for target, formula in formulas.items():
        result[target], own_strata = without_strata(formula)
        strata = [factor.label for (factor,) in terms_of(own_strata)] if own_strata else []
        owners = [
            [f"{label}.{name}" for name in (*part.parameters, "ph", "aft")] for label, part in model.parts.items()
        ]
        own = next((names for names in owners if target in names), model.parameters)
        for name in model.parameters:
            if strata and name in own and name not in fixed and name not in model.fixed:
                by_parameter.setdefault(name, {}).update(dict.fromkeys(label[len(STRATA) : -1] for label in strata))
    if by_parameter:
        _refuse_tiny_strata(by_parameter, data)
    for name, columns in by_parameter.items():
        before = f"({result[name]}) + " if result.get(name) else ""
        result[name] = f"{before}{STRATA}{', '.join(columns)})"
    return {target: formula for target, formula in result.items() if formula}
