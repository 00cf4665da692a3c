"""Model matrices from formulas, by formulaic, with missing values and unknown names reported."""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhaz.errors import DataError, ModelError, unknown

# formulaic evaluates each term as Python. A formula may come from a saved file, so terms are limited to these calls.
_CALLS = frozenset("C I Q bs cr cs cc poly center scale standardize log log2 log10 exp exp2 exp10 abs".split())  # noqa: SIM905
_METHODS = {
    "np": frozenset("log log2 log10 log1p exp expm1 sqrt abs sin cos tanh minimum maximum where power square".split()),  # noqa: SIM905
    "contr": frozenset("treatment sum helmert diff poly SAS".split()),  # noqa: SIM905
}
_CALLS |= {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_SYNTAX = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword)


def _columns_in(node: ast.AST, formula: str) -> list[str]:
    """The columns that a term names, refusing any syntax but arithmetic and the known functions."""
    match node:
        case ast.Name(id=name):
            return [name]
        case ast.Call(ast.Name(id="Q"), [ast.Constant(value=str() as name)], []):
            return [name]
        case ast.Attribute(ast.Name(id=owner), attribute) if attribute in _METHODS.get(owner, ()):
            return []
        case ast.Call(function, arguments, keywords) if (
            isinstance(function, ast.Attribute) or getattr(function, "id", "") in _CALLS
        ):
            children: list[ast.AST] = [
                *arguments,
                *keywords,
                *([function] if isinstance(function, ast.Attribute) else []),
            ]
        case ast.operator() | ast.unaryop() | ast.cmpop() | ast.expr_context():
            return []
        case _ if isinstance(node, _SYNTAX):
            children = list(ast.iter_child_nodes(node))
        case _:
            raise ModelError(
                f"`{ast.unparse(node)}` is not allowed in the formula {formula!r}. Terms may use arithmetic and "
                f"{', '.join(sorted(_CALLS))}; compute anything else as a column first."
            )
    return [
        name
        for child in children
        for name in _columns_in(child, formula)
        if name not in ("Sum", "Helmert", "Diff", "Poly")
    ]


def variables(formula: str) -> list[str]:
    """The columns that a formula uses."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    names: list[str] = []
    try:
        parsed: Any = Formula(formula)
        if hasattr(parsed, "lhs") or "|" in re.sub("`[^`]*`", "", formula):
            raise ModelError(f'Give only the covariates, as in "age + C(group)", not {formula!r}.')
        for factor in (factor for term in parsed for factor in term.factors):
            if factor.eval_method.value == "lookup":
                names.append(factor.expr)
            elif factor.eval_method.value == "python":
                source = re.sub("`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", factor.expr)
                names += _columns_in(ast.parse(source, mode="eval"), formula)
    except (FormulaicError, SyntaxError) as error:
        raise ModelError(f"Cannot read the formula {formula!r}: {str(error).splitlines()[0]}") from None
    return list(dict.fromkeys(names))


def _frame(formula: str, columns: Mapping[str, np.ndarray], levels: Mapping[str, tuple]) -> Any:
    import pandas as pd

    used = {}
    for name in variables(formula):
        if name not in columns:
            raise DataError(unknown("covariate", name, columns))
        series = pd.Series(columns[name]).infer_objects()
        if series.isna().any():
            count = int(series.isna().sum())
            problem = f"covariate `{name}` is missing ({count} missing in all). Fill them in or remove those rows."
            raise DataError(problem, int(np.argmax(series.isna())))
        if series.dtype.kind == "m":
            series = series / pd.Timedelta(days=1)
        elif series.dtype.kind == "M":
            raise DataError(f"Covariate `{name}` holds dates. Subtract a reference date to make it a number.")
        elif name in levels:
            present = set(series.unique())
            series = pd.Series(pd.Categorical(series, [level for level in levels[name] if level in present]))
        elif series.dtype.kind not in "biuf":
            series = series.astype(str).astype(object)
            numbers = pd.to_numeric(series.str.replace(",", ""), errors="coerce")
            if numbers.nunique() > 10 and numbers.notna().mean() > 0.5 and f"C({name}" not in formula.replace("`", ""):
                row = int(np.argmax(pd.to_numeric(series, errors="coerce").isna()))
                problem = f"covariate `{name}` is the text {series[row]!r} among numbers. Correct it, or write C({name}) for categories."
                raise DataError(problem, row)
        used[name] = series.astype(float) if series.dtype.kind == "b" else series
    if not used:
        raise ModelError(f"The formula {formula!r} names no covariate.")
    return pd.DataFrame(used)


def model_matrix(
    formula: str, columns: Mapping[str, np.ndarray], levels: Mapping[str, tuple], encoding: Any = None
) -> tuple[np.ndarray, list[str], np.ndarray, Any]:
    """The matrix without its intercept, its column names, which columns code categories alone, and the encoding.

    Given the `encoding` of an earlier call, new rows are coded the same way.
    """
    import formulaic
    from formulaic.errors import DataMismatchWarning, FormulaicError

    frame = _frame(formula, columns, levels if encoding is None else {})
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            # The model's own parameters are the intercept, so categories are always coded against a reference.
            matrix = formulaic.model_matrix(encoding or f"({formula}) + 1", frame, context={}, na_action="ignore")
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        reason = str(error).split(" They are being")[0]
        raise DataError(f"Cannot apply the formula {formula!r}: {reason}") from None
    spec = matrix.model_spec
    kinds = {factor: state[0].value for factor, state in spec.encoder_state.items()}
    coded = {
        name: all(kinds.get(f.expr) == "categorical" for f in row.term.factors)
        for row in spec.structure
        for name in row.columns
    }
    names = [name for name in matrix.columns if name != "Intercept"]
    values = matrix[names].to_numpy(float)
    if not names:
        raise DataError(f"The formula {formula!r} gives no column: its covariate has the same value in every row.")
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise DataError(f"the term `{names[column]}` is {values[row, column]}.", int(row))
    return values, names, np.array([coded[name] for name in names]), spec
