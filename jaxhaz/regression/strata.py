"""`strata()`: each stratum has all the baseline's parameters to itself, as if it were a term on every one of them."""

from __future__ import annotations

from collections.abc import Container, Mapping

from jaxhaz.models.model import Model
from jaxhaz.regression.formula_parser import terms_of

STRATA = "strata("


def without_strata(formula: str) -> tuple[str, str]:
    """A formula's other terms, and its terms that are `strata()` alone. Either may be empty."""
    terms = terms_of(formula)
    strata = [term[0].label for term in terms if len(term) == 1 and term[0].calls("strata")]
    rest = " - ".join([f"({formula})", *strata]) if strata else formula
    return rest * (len(strata) < len(terms)), " + ".join(strata)


def stratified(model: Model, formulas: Mapping[str, str], fixed: Container[str]) -> dict[str, str]:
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
    for name, columns in by_parameter.items():
        before = f"({result[name]}) + " if result.get(name) else ""
        result[name] = f"{before}{STRATA}{', '.join(columns)})"
    return {target: formula for target, formula in result.items() if formula}
