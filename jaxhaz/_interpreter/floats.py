"""JAX's entrywise primitives in NumPy's float64."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np


def _scipy(name: str) -> Callable[..., np.ndarray]:
    def call(*args: np.ndarray) -> np.ndarray:
        from scipy import special

        return getattr(special, name)(*args)

    return call


def _gamma_slope(a: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The slope of the incomplete gamma function in its shape, from differences of the log of its smaller tail."""
    step, upper = 1e-3 * np.minimum(a, np.sqrt(a)), x > a
    tails = [
        np.where(upper, _scipy("gammaincc")(a + k * step, x), _scipy("gammainc")(a + k * step, x)) for k in range(-2, 3)
    ]
    slope = (8 * np.log(tails[3] / tails[1]) - np.log(tails[4] / tails[0])) / (12 * step)
    return np.where(np.isfinite(slope), np.where(upper, -1, 1) * tails[2] * slope, 0 * tails[2])


# What is exact in any kind of number.
EXACT: dict[str, Callable[..., np.ndarray]] = {
    "copy": lambda x: x,
    "stop_gradient": lambda x: x,
    "neg": np.negative,
    "abs": np.absolute,
    "mul": np.multiply,
    "square": lambda x: x * x,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
}
WHOLE_NUMBERS: dict[str, Callable[..., np.ndarray]] = {
    "div": lambda a, b: (a - np.fmod(a, b)) // b,
    "shift_left": np.left_shift,
    "shift_right_arithmetic": np.right_shift,
}
FLOATS: dict[str, Callable[..., np.ndarray]] = {
    **EXACT,
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "div": np.true_divide,
    "rem": np.fmod,
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, x, high: np.clip(x, low, high),
    "lt": np.less,
    "lt_to": lambda a, b: (a < b) | ((a == a) & (b != b)),
    "le": np.less_equal,
    "le_to": lambda a, b: (a <= b) | (b != b),
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "is_finite": np.isfinite,
    "sign": np.sign,
    "floor": np.floor,
    "ceil": np.ceil,
    "exp": np.exp,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "log": np.log,
    "log2": np.log2,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "rsqrt": lambda x: x**-0.5,
    "cbrt": np.cbrt,
    "logistic": lambda x: np.exp(-np.logaddexp(0.0, -x)),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    "erf": _scipy("erf"),
    "erfc": _scipy("erfc"),
    "erf_inv": _scipy("erfinv"),
    "lgamma": _scipy("gammaln"),
    "digamma": _scipy("psi"),
    "polygamma": lambda order, x: _scipy("polygamma")(order.astype(int), x),
    "zeta": _scipy("zeta"),
    "igamma": _scipy("gammainc"),
    "igammac": _scipy("gammaincc"),
    "igamma_grad_a": _gamma_slope,
    "regularized_incomplete_beta": _scipy("betainc"),
    "bessel_i0e": _scipy("i0e"),
    "bessel_i1e": _scipy("i1e"),
}
# JAX's special functions that are not primitives, under its own names. `Digits` falls back on these where mpmath fails.
SPECIAL_FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "gamma_real": _scipy("gamma"),
    "poch": _scipy("poch"),
    "_ndtr": _scipy("ndtr"),
    "_erfcx": _scipy("erfcx"),
    "_expn": _scipy("expn"),
}

# The functions that can round a value to its limit, as tanh does at 20.
_ROUNDING = "exp expm1 pow sqrt logistic sin cos cosh tanh asin atan erf erfc igamma igammac regularized_incomplete_beta".split()  # noqa: SIM905


class Floats:
    """The numbers that a jaxpr is read in. Every float is a float64, whatever type the function gave it.

    Attributes
    ----------
    operations : dict
        By the name of the primitive.
    functions : dict
        Those of JAX's functions that are computed whole instead of step by step, by name and number of arguments.
    unsure : bool
        Whether a NaN or an infinity so far may be for want of digits or nodes.
    in_loop : bool
        Whether the body of a loop is being read. If JAX must run one of its steps, it is given the whole loop.
    """

    operations = FLOATS
    functions: Mapping[tuple[str, int], Callable[..., np.ndarray]] = {}
    unsure = False
    in_loop = False

    def exact(self, values: Any) -> np.ndarray:
        """The numbers that these floats are."""
        return np.asarray(values, float)

    def meant(self, values: Any) -> np.ndarray:
        """The numbers that these constants of a formula stand for."""
        return np.asarray(values, float)

    def rounded(self, values: Any) -> np.ndarray:
        """The nearest floats."""
        return np.asarray(values, float)


class Jittered(Floats):
    """Floats in which each step that rounds is made a few units too small in its last place.

    Two readings of a formula that has lost its digits may agree, by rounding alike. This one agrees with no other
    unless the digits are there.
    """

    def __init__(self) -> None:
        self._units = itertools.cycle((2, 5, 3, 7, 4, 6, 9))
        self.operations = FLOATS | {name: functools.partial(self._rounding, FLOATS[name]) for name in _ROUNDING}
        self.operations |= {name: functools.partial(self._summed, FLOATS[name]) for name in ("add", "sub")}

    def _rounding(self, function: Callable[..., np.ndarray], *args: np.ndarray) -> np.ndarray:
        return function(*args) * (1 - next(self._units) * 2.0**-53)

    def _summed(self, function: Callable[..., np.ndarray], a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """A sum that is exact stays so, since a formula may compare it with a break."""
        total = function(a, b)
        is_exact = (np.abs(total - a) == np.abs(b)) & (function(total, -b) == a)
        return np.where(is_exact, total, total * (1 - next(self._units) * 2.0**-53))
