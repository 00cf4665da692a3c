"""Model matrices. What a formula learns from the fitted rows is kept, and new rows go through the very same steps."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz.data.columns import text_of
from jaxhaz.errors import DataError, JaxhazError, ModelError, unknown
from jaxhaz.regression import categories
from jaxhaz.regression.categories import Coding
from jaxhaz.regression.factors import Factor, Step
from jaxhaz.regression.formula_functions import ARITHMETIC, CONTRASTS, OPERATORS, basis, from_formulaic
from jaxhaz.regression.formula_parser import Term, terms_of

# Each factor of a block of columns, and whether its first column is left to the terms before.
_Block: TypeAlias = tuple[tuple[Factor, bool], ...]
_MOST_COLUMNS = 2000
# A transform learns from at most about this many units.
_MOST_UNITS = 2_000_000
_COMPARISONS = ("Eq", "NotEq", "Lt", "LtE", "Gt", "GtE")
_KEEPS_WHOLE = (
    "Add",
    "Sub",
    "Mult",
    "FloorDiv",
    "Mod",
    "Pow",
    "USub",
    "UAdd",
    "abs",
    "np.abs",
    "np.square",
    "np.minimum",
    "np.maximum",
    "np.power",
    "np.where",
)


class _Labels(NamedTuple):
    """A value that is to be coded as categories."""

    values: np.ndarray
    declared: Sequence[Any] | None = None
    contrast: Any = None
    all_declared: bool = False


class _Columns(NamedTuple):
    """A factor's columns, with the suffixes of their names."""

    suffixes: list[str]
    values: np.ndarray
    coded: bool = False


def _blocks(terms: Sequence[Term], spanning: set[Factor]) -> list[tuple[Term, _Block]]:
    """Code each term so that it adds only what earlier ones do not span, as patsy does.

    A term with categories is a sum of pieces, one for each subset of them, each set against a reference. Those not met
    before are kept, and a pair that differ by one category merge into a piece that tells all its levels apart.
    """

    def merged(pieces: list[_Block]) -> list[_Block]:
        kept: list[_Block] = []
        for piece in sorted(pieces, key=len):
            pairs = [(other, part) for other in kept for part in piece if part[1] and set(other) == set(piece) - {part}]
            if pairs:
                other, (factor, _) = pairs[0]
                whole = tuple((each, reduced and each != factor) for each, reduced in piece)
                kept = merged([*(each for each in kept if each is not other), whole])
            else:
                kept.append(piece)
        return kept

    met: set[frozenset] = {frozenset()}
    blocks = []
    for term in terms:
        choices = [[((f, True),), ()] if f in spanning else [((f, False),)] for f in term if f.number is None]
        pieces = [tuple(itertools.chain(*choice)) for choice in itertools.product(*choices)]
        blocks += [(term, block) for block in merged([piece for piece in pieces if frozenset(piece) not in met])]
        met.update(map(frozenset, pieces))
    return blocks


def _arithmetic(name: str, args: list[Any]) -> np.ndarray:
    """Apply a formula's operator or function to columns. Text can only be compared with text, or chosen by `np.where`."""
    function = OPERATORS[name] if name in OPERATORS else ARITHMETIC[name][0]
    arrays = [np.asarray(arg, object) if isinstance(arg, str) else np.asarray(arg) for arg in args]
    texts = [array.dtype == object for array in arrays]
    if any(texts):
        if not (all(texts[1:]) and not texts[0] if name == "np.where" else all(texts) and name in _COMPARISONS):
            raise TypeError("text can only be compared with text")
        return np.asarray(function(*arrays))
    # Whole numbers are computed as floats, which do not wrap around, and stay whole only for the names of levels.
    result = np.asarray(function(*(array.astype(float) for array in arrays)))
    whole = name in _KEEPS_WHOLE and all(array.dtype.kind in "bi" for array in arrays[name == "np.where" :])
    return result.astype(np.int64) if whole and np.all((np.abs(result) < 2**53) & (result % 1 == 0)) else result


def joined_label(values: Sequence[Any]) -> str:
    """One label for some columns' values. Among several, one that holds a comma is quoted, so that no two labels coincide."""
    texts = list(map(text_of, values))
    return ", ".join(repr(text) if ", " in text and len(texts) > 1 else text for text in texts)


def _counts(weight: np.ndarray) -> np.ndarray:
    """How often each row is repeated when a transform learns."""
    return np.ceil(weight * min(1.0, _MOST_UNITS / weight.sum())).astype(int)


class FormulaValues:
    """Computes the factors of a formula from the data columns that are its `variables`."""

    def __init__(self, formula: str, columns: Mapping[str, np.ndarray], declared: Mapping[str, tuple]) -> None:
        self.formula, self._terms = formula, terms_of(formula)
        self._factors = list(dict.fromkeys(factor for term in self._terms for factor in term if factor.number is None))
        self.variables = list(dict.fromkeys(name for factor in self._factors for name in factor.variables))
        given = self._given(columns)
        self._texts = {name for name, values in given.items() if values.dtype == object}
        self._declared = {name: declared[name] for name in given if name in declared}
        self._states: dict[Step, dict[str, Any]] = {}

    def _given(self, columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        for name in self.variables:
            if name not in columns:
                raise DataError(unknown("covariate", name, columns))
        return {name: categories.typed(name, np.asarray(columns[name])) for name in self.variables}

    def _value(self, step: Step, given: Mapping[str, np.ndarray], counts: np.ndarray | None) -> Any:
        """Run a step. It learns if it is given the `counts`."""
        if step.kind == "constant":
            return step.name
        if step.kind == "column":
            values = given[step.name]
            if step.name in self._texts or step.name in self._declared:
                return _Labels(values, self._declared.get(step.name))
            if values.dtype == object:
                raise DataError(f"covariate `{step.name}` is the text {values[0]!r}, but it was fitted as a number.", 0)
            return values
        first, *rest = [self._value(arg, given, counts) for arg in step.args] or [None]
        options = {name: self._setting(value, given) for name, value in step.options}
        if step.kind == "contrast":
            return from_formulaic(CONTRASTS[step.name])(*(self._setting(arg, given) for arg in step.args), **options)
        if step.kind == "categories" and step.name == "strata" and rest:
            columns = (_categories(each).values.tolist() for each in (first, *rest))
            return _Labels(np.array([joined_label(row) for row in zip(*columns, strict=True)], object))
        if step.kind == "categories":
            return _categories(first, *rest, **options)
        args = [arg.values if isinstance(arg, _Labels) else arg for arg in (first, *rest)]
        if any(isinstance(arg, dict) for arg in args):
            raise TypeError("a spline or a polynomial is several columns, so it must be a term of its own")
        if step.kind == "arithmetic":
            return _arithmetic(step.name, args)
        x, settings = np.asarray(args[0], float), [self._setting(arg, given) for arg in step.args[1:]]
        if not np.isfinite(x).all():
            raise DataError(
                f"the argument of `{step.name}` is {x[~np.isfinite(x)][0]}.", int(np.argmin(np.isfinite(x)))
            )
        if counts is not None:
            basis(
                step.name,
                np.sort(np.repeat(x, counts)),
                settings,
                options,
                self._states.setdefault(step, {}),
                learn=True,
            )
        return basis(step.name, x, settings, options, self._states[step])

    def _setting(self, step: Step, given: Mapping[str, np.ndarray]) -> Any:
        value = self._value(step, given, None)
        return value.item() if isinstance(value, np.ndarray) else value

    def labels(self, columns: Mapping[str, np.ndarray], weight: np.ndarray | None = None) -> list[np.ndarray]:
        """Each factor's values as they are, with no coding of categories. Given the rows' weights, its transforms learn."""
        given, counts = self._given(columns), None if weight is None else _counts(weight)
        try:
            return [_categories(self._value(factor.step, given, counts)).values for factor in self._factors]
        except JaxhazError:
            raise
        except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError) as error:
            raise DataError(f"Cannot apply the formula {self.formula!r:.200}: {error}") from None


class Encoding(FormulaValues):
    """A formula, with all that it learned from some rows. Calling it codes any rows that way.

    `weight` says how many units each row counts for in a mean or a quantile.

    Attributes
    ----------
    variables : list of str
        The data columns that it reads.
    names : list of str
        The matrix's columns. `coded` says which of them code categories alone, and `offsets` which have a coefficient of 1.
    terms : list of str
        The term of the formula that each column belongs to.
    """

    def __init__(
        self,
        formula: str,
        columns: Mapping[str, np.ndarray],
        declared: Mapping[str, tuple],
        weight: np.ndarray,
    ) -> None:
        """Learn each factor's levels or basis from the fitted rows, and name the columns of the model matrix."""
        super().__init__(formula, columns, declared)
        given, terms = self._given(columns), self._terms
        self._codings: dict[Factor, Coding] = {}
        counts = _counts(weight)
        with np.errstate(all="ignore"):
            found = {factor: self._factor(factor, given, counts) for factor in self._factors}
        self._blocks = _blocks(terms, {factor for factor, codes in found.items() if len(codes) > 1})
        if (
            sum(math.prod(len(found[f][reduced].suffixes) for f, reduced in block) for _, block in self._blocks)
            > _MOST_COLUMNS
        ):
            raise DataError(f"The formula {formula!r} gives more than {_MOST_COLUMNS} columns.")
        self.names, self.terms, self.coded, self.offsets = [], [], [], []
        for term, block in self._blocks:
            offset = len(term) == 1 and term[0].calls("offset")
            if (
                sum(step.kind == "arithmetic" and step.name == "offset" for f in term for step in f.step.walk())
                > offset
            ):
                raise ModelError(
                    f"In the formula {formula!r:.200}, `offset` must be a term of its own, as in offset(2 * x)."
                )
            labels = [
                [factor.label + suffix for suffix in found[factor][reduced].suffixes] for factor, reduced in block
            ]
            names = [":".join(parts[::-1]) for parts in itertools.product(*labels[::-1])]
            self.names += names
            self.terms += [":".join(factor.label for factor in term if factor.number is None)] * len(names)
            self.offsets += [offset] * len(names)
            self.coded += [all(found[factor][0].coded for factor, _ in block)] * len(names)
        if not self.names:
            raise DataError(f"The formula {formula!r} gives no column: its covariate has the same value in every row.")

    def calls(self, name: str) -> bool:
        return any(step.kind == "arithmetic" and step.name == name for f in self._factors for step in f.step.walk())

    def _factor(self, factor: Factor, given: Mapping[str, np.ndarray], counts: np.ndarray | None) -> list[_Columns]:
        """A factor's columns and, if they add up to a constant, those that are left when set against the intercept."""
        rows = len(next(iter(given.values())))
        try:
            value = self._value(factor.step, given, counts)
            if isinstance(value, dict):
                whole = _Columns(
                    [f"[{field}]" for field in value], np.array(list(value.values())).reshape(len(value), rows).T
                )
                spans = factor.step.name == "bs" and 0 in value
                return [whole, *[_Columns(whole.suffixes[1:], whole.values[:, 1:])] * spans]
            if not isinstance(value, _Labels) and np.asarray(value).dtype.kind in "biuf":
                return [_Columns([""], np.broadcast_to(value, rows).astype(float)[:, None])]
            labels = value if isinstance(value, _Labels) else _Labels(value)
            values = np.broadcast_to(labels.values, rows)
            if counts is not None:
                if factor.step.kind == "column" and labels.declared is None:
                    categories.refuse_text_among_numbers(factor.step.name, values)
                levels = categories.levels_of(factor.label, values, labels.declared, labels.all_declared)
                self._codings[factor] = Coding(levels, labels.contrast)
            coding = self._codings[factor]
            places = categories.places(factor.label, values, coding.levels)
            return [_Columns(suffixes, table[places], True) for suffixes, table in map(coding.table, (False, True))]
        except JaxhazError:
            raise
        except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError) as error:
            raise DataError(f"Cannot apply `{factor.label}` in the formula {self.formula!r:.200}: {error}") from None

    def columns_of(self, factor: Factor, columns: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """The values of `_factor` for new rows."""
        with np.errstate(all="ignore"):
            return [
                each.values
                for each in self._factor(factor, {k: categories.typed(k, v) for k, v in columns.items()}, None)
            ]

    def products(self, values: Callable[[Factor], Sequence[Array]], xp: Namespace) -> Any:
        """The matrix, from each factor's columns."""
        found, parts = {factor: values(factor) for factor in self._factors}, []
        for term, block in self._blocks:
            product = xp.full((1, 1), math.prod(float(f.number) for f in term if f.number is not None))
            for factor, reduced in block:
                own = found[factor][reduced]
                product = (own[:, :, None] * product[:, None]).reshape(len(own), own.shape[1] * product.shape[1])
            parts.append(product)
        return xp.concatenate(parts, axis=1)

    def __call__(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        given = self._given(columns)
        with np.errstate(all="ignore"):
            matrix = self.products(lambda factor: [each.values for each in self._factor(factor, given, None)], np)
        if not np.isfinite(matrix).all():
            row, column = np.argwhere(~np.isfinite(matrix))[0]
            raise DataError(f"the term `{self.names[column]}` is {matrix[row, column]}.", int(row))
        return matrix


def _categories(data: Any, contrasts: Any = None, *, levels: Sequence[Any] | None = None) -> _Labels:
    labels = data if isinstance(data, _Labels) else _Labels(np.asarray(data))
    return _Labels(labels.values, labels.declared if levels is None else list(levels), contrasts, levels is not None)
