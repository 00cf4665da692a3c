"""A formula's model matrix where some of its columns are tracers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxhaz._numerics.arrays import Array
from jaxhaz.data.coded import Coded, is_known
from jaxhaz.distributions.acceleration import arrhenius
from jaxhaz.errors import DataError
from jaxhaz.regression.factors import Factor, Step
from jaxhaz.regression.formula_functions import ARITHMETIC, OPERATORS
from jaxhaz.regression.formula_parser import terms_of
from jaxhaz.regression.matrices import Encoding

_NOT_NUMPYS = {"arrhenius": arrhenius, "exp10": lambda x: 10.0**x}


def numbers_in(name: str, column: Any) -> Array:
    """A covariate that is used as a number."""
    if not isinstance(column, Coded):
        return jnp.asarray(column, float)
    if column.labels.kind.kind not in "biu":
        raise DataError(f"covariate `{name}` is text, where a number is needed. Code it as one.")
    return column.lookup(column.labels.values.astype(float)[:, None])[:, 0]


def _is_lookup(factor: Factor, columns: Mapping[str, Any]) -> bool:
    """Whether it is a function of one column of labels, and learns nothing from how often each occurs."""
    names = set(factor.variables)
    return (
        len(names) == 1
        and isinstance(columns[names.pop()], Coded)
        and all(s.kind != "basis" for s in factor.step.walk())
    )


def require_traceable(formula: str, columns: Mapping[str, Any]) -> None:
    """Refuse a factor that would have to look at a tracer's values."""
    for factor in (factor for term in terms_of(formula) for factor in term):
        traced = [name for name in factor.variables if name in columns and not is_known(columns[name])]
        plain = all(s.kind in ("column", "arithmetic") or isinstance(s.name, int | float) for s in factor.step.walk())
        if traced and not (plain or _is_lookup(factor, columns)):
            raise DataError(
                f"`{factor.label}` has to see the values of `{traced[0]}`, which are being traced. Compute its columns "
                "before the transformation, or trace only the times and weights."
            )


def _value(step: Step, columns: Mapping[str, Any]) -> Any:
    if step.kind != "arithmetic":
        return numbers_in(step.name, columns[step.name]) if step.kind == "column" else float(step.name)
    function = _NOT_NUMPYS.get(step.name) or getattr(
        jnp, (OPERATORS.get(step.name) or ARITHMETIC[step.name][0]).__name__
    )
    return jnp.asarray(function(*(_value(arg, columns) for arg in step.args)), float)


def traced_matrix(encoding: Encoding, columns: Mapping[str, Any]) -> Array:
    """What calling the encoding would give."""
    if all(is_known(columns[name]) for name in encoding.variables):
        return encoding({name: np.asarray(columns[name]) for name in encoding.variables})

    def values(factor: Factor) -> list[Any]:
        if all(is_known(columns[name]) for name in factor.variables):
            return encoding.columns_of(factor, {name: np.asarray(columns[name]) for name in factor.variables})
        if not _is_lookup(factor, columns):
            return [_value(factor.step, columns)[:, None]]
        column = columns[name := factor.variables[0]]
        return [
            column.lookup(table.astype(float)) for table in encoding.columns_of(factor, {name: column.labels.values})
        ]

    return encoding.products(values, jnp)
