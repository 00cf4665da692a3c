"""The three ways in which a definition is computed: in NumPy's floats, in mpmath's digits, and under JAX.

A definition takes one as `xp`. Its times are flat arrays, and each parameter is a number or has a value for each time.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._interpreter.digits import Digits
from jaxhaz._interpreter.floats import Floats
from jaxhaz._interpreter.jaxprs import Formula
from jaxhaz._interpreter.reader import read

_T = TypeVar("_T")
Params = Mapping[str, Any]
Curve = Callable[[Params, Any], Any]
# Central differences of the fourth order, at this step in log t, are good to about 1e-11.
_STEP = 2.0**-13
_STENCIL = np.array([-2, -1, 1, 2]), np.array([1, -8, 8, -1]) / 12
# What is left of a formula's limit by the rounding of its constants.
_ROUNDED = 1e-15


def _stacked(entries: Sequence[np.ndarray]) -> np.ndarray:
    points = max(map(len, entries))
    return np.stack([entry if len(entry) == points else entry.repeat(points) for entry in entries])


class Arithmetic:
    """Computes a definition in floats, and records each choice that rests on a value.

    With `replayed`, results are computed from those choices alone, so that `TracedArithmetic` can repeat them.
    """

    # The most panels that the integrals of one call may take, and a time that stands for 0 in a limit.
    panels, instant = 2**16, 1e-300
    # Whether an integral has met a pole, which more digits would not resolve.
    met_pole = False

    def __init__(self, numbers: Floats | None = None, replayed: bool = False) -> None:
        self.numbers, self.replayed, self.choices = numbers or Floats(), replayed, list[Any]()
        self.exp, self.expm1, self.log, self.log1p, self.divide, self.minimum, self.maximum, self.subtract = (
            self.numbers.operations[name] for name in ("exp", "expm1", "log", "log1p", "div", "min", "max", "sub")
        )
        self.array, self.rounded = self.numbers.exact, self.numbers.rounded
        self.join, self.cumsum = np.concatenate, np.cumsum

    def choose(self, choice: Callable[[], _T]) -> _T:
        """Compute and record something that depends on values but has no derivative, such as a mask or a rule's nodes."""
        before = len(self.choices)
        self.choices[before:] = [result := choice()]
        return result

    def sums(self, values: Any, owners: np.ndarray, count: int) -> Any:
        """For each of `count` owners, the sum of its values."""
        result = self.array(np.zeros(count))
        np.add.at(result, owners, values)
        return result

    def hints(self, function: Callable[[Params, Any], Sequence[Any]], params: Params) -> list[Any]:
        """Values that only guide the work, from a function of the parameters and of an array namespace."""
        return [self.array(each) for each in function({k: self.rounded(v) for k, v in params.items()}, np)]

    def run(self, formula: Formula, *args: Any) -> list[Any]:
        """A formula's results at each point."""
        if formula.stale:
            self.numbers.unsure = True
            return [self.array([np.nan]) for _ in formula.traced.out_avals]
        arrays = formula.grouped([np.atleast_1d(arg) for arg in args], _stacked)
        return read(formula.traced, arrays, self.numbers, formula.consts)

    def slope(self, formula: Formula, t: Any, *args: Any) -> Any:
        """The derivative in t of a formula's first result. Differences need no further trace."""
        return self._differenced(formula, t, args, _STEP)

    def _differenced(self, formula: Formula, t: Any, args: Sequence[Any], step: Any) -> Any:
        times = (self.exp(self.array(_STENCIL[0][:, None]) * step) * t).ravel()
        values = self.run(formula, times, *(np.tile(arg, 4) if np.size(arg) > 1 else arg for arg in args))[0]
        return self.divide(_STENCIL[1] @ np.broadcast_to(values, times.shape).reshape(4, -1), step * t)

    def shortfall(self, formula: Formula, end: int, limit: float, *args: Any) -> Any:
        """By how much the rounding of its constants keeps a formula from its limit at 0 (`end` -1) or infinity (1)."""
        return 0.0


class Precise(Arithmetic):
    """Computes a definition in mpmath with so many digits. Where a formula is 0 / 0 in a parameter, its limit is taken."""

    panels = 256
    numbers: Digits

    def __init__(self, digits: int) -> None:
        super().__init__(Digits(digits))
        mp = self.numbers.mp
        self.instant, self._nudge = mp.ldexp(1, -(10**6)), mp.ldexp(1, -mp.prec // 4)

    def run(self, formula: Formula, *args: Any) -> list[Any]:
        results = super().run(formula, *args)
        finite = self.numbers.operations["is_finite"]
        if finite(results[-1]).all():
            return results
        nudged = [arg + (i + 1) * self._nudge * np.where(arg == 0, 1, arg) if i else arg for i, arg in enumerate(args)]
        pairs = zip(results, super().run(formula, *nudged), strict=True)
        return [np.where(finite(own), own, near) for own, near in pairs]

    def slope(self, formula: Formula, t: Any, *args: Any) -> Any:
        """The derivative in t of a formula's first result: JAX's where it has one, since that is defined at a kink too."""
        if formula.stale or formula.with_slope is None:
            return self._differenced(formula, t, args, self._nudge)
        return self.run(formula.with_slope, t, *args)[1]

    def shortfall(self, formula: Formula, end: int, limit: float, *args: Any) -> Any:
        unsure = self.numbers.unsure
        gap = self.run(formula, self.array([self.instant**-end]), *args)[0] - limit
        self.numbers.unsure = unsure
        size = np.abs(self.rounded(gap))
        return np.where((size < _ROUNDED) & (size > _ROUNDED**2), gap, 0)


class TracedArithmetic(Arithmetic):
    """Computes a definition under a JAX transformation, with the choices that were made in floats at the same point."""

    def __init__(self, choices: Sequence[Any]) -> None:
        self._choices, self.replayed = iter(choices), True
        for name in ("exp", "expm1", "log", "log1p", "divide", "minimum", "maximum", "subtract", "cumsum"):
            setattr(self, name, getattr(jnp, name))
        vars(self).update(array=lambda x: jnp.asarray(x, float), join=jnp.concatenate)

    def choose(self, choice: Callable[[], _T]) -> _T:
        return next(self._choices)

    def sums(self, values: Any, owners: np.ndarray, count: int) -> Any:
        return jax.ops.segment_sum(values, owners, count)

    def hints(self, function: Callable[[Params, Any], Sequence[Any]], params: Params) -> list[Any]:
        return list(function(params, jnp))

    def _mapped(self, function: Callable[..., Any], args: Sequence[Any]) -> Any:
        axes = [0 if jnp.ndim(arg) else None for arg in args]
        return jax.vmap(function, axes)(*args) if 0 in axes else function(*args)

    def run(self, formula: Formula, *args: Any) -> list[Any]:
        return self._mapped(formula, args)

    def slope(self, formula: Formula, t: Any, *args: Any) -> Any:
        if formula.with_slope is None:
            raise NotImplementedError("the formula has no derivative in t")
        return self.run(formula.with_slope, t, *args)[1]


def take(params: Params, rows: np.ndarray) -> Params:
    """The parameters of some of the times."""
    return {name: value[rows] if np.ndim(value) else value for name, value in params.items()}


def spread(xp: Arithmetic, value: Any, count: int) -> Any:
    """A number, or an array of one, as an array of `count`."""
    return value if np.shape(value) == (count,) else value + xp.array(np.zeros(count))


def cases(
    xp: Arithmetic, test: Callable[[], Any], when: Curve | float, otherwise: Curve | float, params: Params, t: Any
) -> Any:
    """One curve or number where a test holds, and another elsewhere. Neither is computed at the other's times."""
    mask, parts = xp.choose(lambda: np.asarray(test(), bool)), []
    if mask.all() or not mask.any():
        curve = when if mask.any() else otherwise
        return spread(xp, curve(params, t) if callable(curve) and len(t) else curve if len(t) else t, len(t))
    picks = np.flatnonzero(mask), np.flatnonzero(~mask)
    for curve, rows in zip((when, otherwise), picks, strict=True):
        parts.append(spread(xp, curve(take(params, rows), t[rows]) if callable(curve) else curve, len(rows)))
    return xp.join(parts)[np.argsort(np.concatenate(picks))]
