"""The exceptions and warnings that jaxhaz raises."""

from __future__ import annotations

import difflib
import math
import numbers
import os
import warnings
from collections.abc import Iterable
from typing import Any

# This many replicates, or this many random draws, take some gigabytes.
MOST_REPLICATES, MOST_DRAWS = 10**8, 10**9


class JaxhazError(ValueError):
    """Bad data, a bad model or a bad argument. The message says which, and where."""


class DataError(JaxhazError):
    """The data cannot be used as given.

    Attributes
    ----------
    row : int or None
        The first offending row, counted from 0.
    problem : str
        The message without its place, for callers that know the row by another name.
    """

    def __init__(self, problem: str, row: int | None = None) -> None:
        super().__init__(problem if row is None else f"In row {row} (counting from 0), {problem}")
        self.problem = problem
        self.row = row


class ModelError(JaxhazError):
    """The model, or a parameter value given for it, cannot be used."""


class SimulationError(ModelError):
    """New data cannot be simulated under a fit. The message gives the cause, and the caller knows what to advise."""


class JaxhazWarning(UserWarning):
    """A result was returned, but it needs reading with care."""


_WRAPPERS = ("contextlib", "functools", "numpy._core._ufunc_config")


def warn(message: str) -> None:
    """Issue a `JaxhazWarning` that points at the first caller outside the package."""
    import inspect

    package, level, frame = os.path.dirname(__file__) + os.sep, 1, inspect.currentframe()
    # A decorator of NumPy's or of contextlib's may stand between two of the package's frames.
    while frame is not None and (
        frame.f_code.co_filename.startswith(package) or frame.f_globals.get("__name__") in _WRAPPERS
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxhazWarning, stacklevel=level)


def joined(words: list[str]) -> str:
    """Join words for a sentence: a, b and c."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def listing(names: Iterable[str]) -> str:
    """Join names for a sentence: `a`, `b` and `c`."""
    return joined([f"`{name}`" for name in names])


def briefly(value: object) -> str:
    """A wrong argument, for a message: the start of its repr, or its type if that is a table or a summary."""
    text = repr(value)
    return f"a {type(value).__name__}" if "\n" in text else text[:60]


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """The sentence for a name that is not among the known ones, with the nearest match."""
    known, name = list(known), name if isinstance(name, str | numbers.Real) else briefly(name)
    nearest = difflib.get_close_matches(str(name), known, n=1)
    hint = f" Did you mean `{nearest[0]}`?" if nearest else ""
    return f"Unknown {kind} `{name}`.{hint} Choose from: {', '.join(known) or 'none'}."


def require_choice(kind: str, name: object, known: Iterable[str]) -> None:
    """Refuse an option that is not one of the known ones."""
    known = list(known)
    if getattr(name, "ndim", 0) or name not in known:
        raise JaxhazError(unknown(kind, name, known))


def require_count(name: str, value: object, least: int = 1, most: float = math.inf) -> int:
    """Return a whole-number argument as an int, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0 or value < least:
        raise JaxhazError(f"`{name}` must be a whole number of at least {least}, not {briefly(value)}.")
    if value > most:  # type: ignore[operator]
        raise JaxhazError(f"`{name}` is {value!r}, and the limit is {most:,}: more would not fit in memory.")
    return int(float(value)) if isinstance(value, float) else int(value)  # type: ignore[call-overload]


def require_replicates(name: str, value: object, least: int = 1) -> int:
    """Return a number of data sets to refit, or of the units in one, as an int. It may be at most `MOST_REPLICATES`."""
    return require_count(name, value, least, MOST_REPLICATES)


def require_between(name: str, value: Any, top: float, example: str = "") -> None:
    """Refuse anything but one number in (0, top)."""
    try:
        inside = bool(0 < value < top)
    except (TypeError, ValueError):
        inside = False
    if not inside:
        raise JaxhazError(f"`{name}` must be a number between 0 and {top:g}{example}, not {briefly(value)}.")


def require_level(level: float) -> None:
    """Refuse a confidence level outside (0, 1)."""
    require_between("level", level, 1, ", as in level=0.95")


def require_numbers(subject: str, values: Any) -> Any:
    """Return an argument as an array of floats, or refuse it."""
    import numpy as np

    try:
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise JaxhazError(
            f"{subject[0].upper()}{subject[1:]} must be a number or an array of numbers, not {briefly(values)}."
        ) from None


def require_name(keyword: str, value: object, what: str = "the name of a column of the data") -> None:
    """Refuse a keyword's value that is given, and is not text."""
    if value is not None and not isinstance(value, str):
        raise JaxhazError(f"`{keyword}` is {what}, not {type(value).__name__} {briefly(value)}.")
