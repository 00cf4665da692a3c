"""Columns of a data set as numbers or as labels, and the coding of labels as columns of a model matrix."""

from __future__ import annotations

import datetime
import decimal
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz.data.columns import missing, plain
from jaxhaz.errors import DataError
from jaxhaz.regression.formula_functions import from_formulaic

_INTERVAL = re.compile(r"([(\[])([^,]+), ([^,]+)([)\]])")
# Each level is a parameter, and a Newton step costs the cube of their number.
_MOST_LEVELS = 2000


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | decimal.Decimal)


def _key(value: Any) -> Any:
    """What a label is known by. Anything but a number goes by its text, which is also how it is saved."""
    value = plain(value)
    return value if isinstance(value, int | float) else float(value) if _is_number(value) else str(value)


def typed(name: str, values: np.ndarray) -> np.ndarray:
    """A column as int64, float64, or an object array of texts."""
    if values.ndim != 1:
        raise DataError(f"Covariate `{name}` must be one column, but it has shape {values.shape}.")
    if (blank := missing(values)).any():
        problem = f'covariate `{name}` is missing ({blank.sum()} missing in all). Fill them in, or drop those rows with missing="drop" (--missing drop).'
        raise DataError(problem, int(np.argmax(blank)))
    if values.dtype == object:
        items = [plain(value) for value in values]
        if all(isinstance(value, datetime.timedelta) for value in items):
            return np.array([value / datetime.timedelta(days=1) for value in items])
        if all(map(_is_number, items)):
            whole = all(type(value) is int and abs(value) < 2**63 for value in items)
            return np.array(items, np.int64 if whole else float)
        dated = all(isinstance(value, datetime.datetime) for value in items)
        values = values.astype("M8[s]") if dated and items else values
    if values.dtype.kind == "M":
        raise DataError(f"Covariate `{name}` holds dates. Subtract a reference date to make it a number.")
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    if values.dtype.kind in "biuf":
        return values.astype(np.int64 if values.dtype.kind in "iu" and values.max(initial=0) < 2**63 else float)
    return np.array([str(value) for value in values.tolist()], object)


def refuse_text_among_numbers(name: str, texts: np.ndarray) -> None:
    """Refuse a column of many numbers that a stray text would turn into as many categories."""

    def is_numeral(text: str) -> bool:
        return re.fullmatch(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", text) is not None

    numerals = {text for text in set(texts) if is_numeral(text.replace(",", ""))}
    if len(numerals) > 10 and np.mean([text in numerals for text in texts]) > 0.5:
        row = int(np.argmin([is_numeral(text) for text in texts]))
        raise DataError(
            f"covariate `{name}` is the text {texts[row]!r} among numbers. Correct it, or write C({name}) for categories.",
            row,
        )


def _holds(level: Any, value: Any) -> bool:
    """Whether a value that is written otherwise is that level: as its text, its number, or a number in its interval."""
    try:
        if isinstance(level, str) and not isinstance(value, str) and (ends := _INTERVAL.fullmatch(level)):
            low, high = float(ends[2]), float(ends[3])
            return low < value < high or (value, ends[1]) == (low, "[") or (value, ends[4]) == (high, "]")
        return str(level) == str(value) or (
            isinstance(level, str) != isinstance(value, str) and float(level) == float(value)
        )
    except ValueError:
        return False


def places(label: str, values: np.ndarray, levels: Sequence[Any]) -> np.ndarray:
    """The number of each value's level."""
    distinct, inverse = np.unique(values, return_inverse=True)
    known, found = {level: i for i, level in enumerate(levels)}, []
    for k, value in enumerate(map(_key, distinct)):
        place = (
            known[value]
            if value in known
            else next((i for i, level in enumerate(levels) if _holds(level, value)), None)
        )
        if place is None:
            problem = f"`{label}` is {value!r}, which is not among its levels: {', '.join(map(str, levels)):.300}."
            raise DataError(problem, int(np.argmax(inverse == k)))
        found.append(place)
    return np.array(found, int)[inverse]


def levels_of(
    label: str, values: np.ndarray, declared: Sequence[Any] | None, all_declared: bool = False
) -> tuple[Any, ...]:
    """The levels in order: as declared, else sorted. One that no row has is left out, unless `all_declared`."""
    levels = tuple(map(_key, np.unique(values) if declared is None else declared))
    if len(levels) > _MOST_LEVELS and (declared is None or all_declared):
        raise DataError(f"`{label}` has {len(levels)} levels, and the limit is {_MOST_LEVELS}.")
    return (
        levels
        if declared is None or all_declared
        else tuple(levels[i] for i in np.unique(places(label, values, levels)))
    )


@dataclass(frozen=True)
class Coding:
    """The rows that stand for each level, when all are told apart and when they are set against the intercept."""

    levels: tuple[Any, ...]
    contrast: Any = None

    def table(self, reduced: bool) -> tuple[list[str], np.ndarray]:
        """The suffix of each column's name, and the matrix (levels, columns)."""
        if self.contrast is None:
            return [f"[{'T.' * reduced}{level}]" for level in self.levels[reduced:]], np.eye(len(self.levels))[
                :, reduced:
            ]
        contrast = (
            from_formulaic("contrasts.CustomContrasts")(self.contrast)
            if isinstance(self.contrast, list)
            else self.contrast
        )
        frame = contrast.get_coding_matrix(list(self.levels), reduced_rank=reduced)
        pattern = contrast.get_factor_format(self.levels, reduced_rank=reduced)
        return [pattern.format(name="", field=field) for field in frame.columns], frame.to_numpy(float)
