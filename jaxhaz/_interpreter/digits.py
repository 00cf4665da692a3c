"""JAX's entrywise primitives in mpmath, with as many digits as are asked for."""

from __future__ import annotations

import functools
import itertools
import math
import operator
import random
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxhaz._interpreter.floats import EXACT, FLOATS, SPECIAL_FUNCTIONS, Floats

# The exponential of anything larger has an exponent that is itself too long to work with.
_HUGE = 1e100
# Some of mpmath's functions would spell out a number of more bits than this. Floats do as well there.
_MOST_BITS = 2**24
# With larger shapes, mpmath's series for an incomplete gamma or beta function take seconds.
_LARGEST_SHAPE = 1e4
_MOST_KEPT = 512
# The last bits that are made noise. With fewer, a ratio of two noises would often be the same at two precisions.
_NOISE = 24
_ROUNDING = 2.0**-51
_contexts = threading.local()


def _context(digits: int) -> Any:
    """This thread's mpmath context of so many digits. Threads cannot share one, since functions change its precision."""
    import mpmath

    known = vars(_contexts)
    if str(digits) not in known:
        known[str(digits)] = mpmath.MPContext()
        known[str(digits)].dps = digits
    return known[str(digits)]


@functools.lru_cache(maxsize=16)
def _known_constants(mp: Any) -> tuple[list[Any], np.ndarray]:
    """The constants that a formula may hold a multiple of, such as pi and e: in mpmath, and as floats."""
    some = [+mp.pi, mp.pi**2, mp.sqrt(2), mp.sqrt(3), mp.sqrt(mp.pi), mp.sqrt(2 * mp.pi), +mp.e, mp.e - 1, 1 - 1 / mp.e]
    some += [mp.log(2), mp.log(10)]
    numbers = [mp.one, *some, *(1 / each for each in some)]
    return numbers, np.array([float(each) for each in numbers])


@functools.lru_cache(maxsize=1024)
def _meant(mp: Any, value: float) -> Any:
    """A short decimal, or a simple multiple of pi, e or the like, if the float is one to within its rounding.

    1 - sin(pi / 2 * G) falls as (1 - G)^2 only if that is pi itself.
    """
    if not math.isfinite(value) or float(f"{value:.10g}") == value:
        return mp.mpf(repr(value))
    numbers, floats = _known_constants(mp)
    with np.errstate(all="ignore"):
        above = value / floats[:, None] * np.arange(1, 25)
        whole = (np.abs(above - np.rint(above)) <= _ROUNDING * np.abs(above)) & (np.abs(above) < 100) & (above != 0)
    if not whole.any():
        return mp.mpf(value)
    i, j = np.argwhere(whole)[0].tolist()
    return numbers[i] * round(above[i, j]) / (j + 1)


@functools.lru_cache(maxsize=64)
def _gamma_function(mp: Any, bits: int, a: Any) -> Any:
    """Gamma(a), by recurrence from a larger argument. For a small one mpmath first spends seconds on a table."""
    return mp.gamma(a + bits // 2) / mp.fprod(a + k for k in range(bits // 2))


def _log_gamma(mp: Any, x: Any) -> Any:
    """log |Gamma(x)|, which spares mpmath its table wherever it would need one."""
    if mp.isint(x) or not 0 < x < mp.prec // 2:
        return mp.inf if x <= 0 and mp.isint(x) else mp.loggamma(x).real
    with mp.extraprec(mp.prec // 8):  # For what the log loses near x = 1 and x = 2.
        return mp.log(_gamma_function(mp, mp.prec, x))


def _gamma_fraction(mp: Any, a: Any, x: Any) -> Any:
    """x^a exp(-x) over the upper incomplete gamma function, by Legendre's continued fraction and Lentz's method."""
    value = above = x + 1 - a
    below = mp.zero
    for n in itertools.count(1):
        part, whole = n * (a - n), x + 2 * n + 1 - a
        above, below = whole + part / above, 1 / (whole + part * below)
        value *= above * below
        if abs(above * below - 1) < 16 * mp.eps:
            break
    return value


class Digits(Floats):
    """Arrays of mpmath's numbers, which neither overflow nor underflow. A value that is not real is NaN, as in JAX.

    Each step that could round a small part away leaves noise in its last digits instead. So 1 - (1 - x) is never a
    clean 0, and a result that is the same at two precisions has all that it needs.
    """

    def __init__(self, digits: int) -> None:
        """Build the tables of `operations` and `functions`, with so many decimal digits."""
        self.mp = mp = _context(digits)
        self._random = random.Random(digits)
        scalar: dict[str, Callable[..., Any]] = {
            **{name: getattr(mp, name) for name in ("sqrt", "floor", "ceil")},
            "add": self._add,
            "add_any": self._add,
            "sub": lambda a, b: self._add(a, -b),
            "div": self._divide,
            "rem": lambda a, b: mp.sign(a) * mp.fmod(abs(a), abs(b)),
            "pow": self._power,
            "max": lambda a, b: a if a > b or a != a else b,
            "min": lambda a, b: a if a < b or a != a else b,
            "clamp": lambda low, x, high: low if x < low else high if x > high else x,
            "sign": lambda x: mp.mpf(mp.sign(x)),
            "exp2": lambda x: self._power(mp.mpf(2), x),
            "rsqrt": lambda x: self._power(x, mp.mpf(-0.5)),
            "cbrt": lambda x: mp.sign(x) * mp.cbrt(abs(x)),
            "one_minus_square": lambda x: self._add(mp.one, -x * x),
        }
        same = "log log1p asin acos atan atan2 asinh acosh atanh digamma zeta"
        inexact: dict[str, Callable[..., Any]] = {
            **{name: getattr(mp, name) for name in same.split()},
            **{
                name: self._bounded(getattr(mp, name))
                for name in ("exp", "expm1", "sinh", "cosh", "tanh", "erf", "erfc")
            },
            **{name: self._bounded(getattr(mp, name), name) for name in ("sin", "cos", "tan")},
            "log2": lambda x: mp.log(x, 2),
            "logistic": lambda x: 1 / (1 + self._bounded(mp.exp)(-x)),
            "erf_inv": mp.erfinv,
            "lgamma": functools.partial(_log_gamma, mp),
            "polygamma": lambda order, x: mp.polygamma(int(order), x),
            "igamma": functools.partial(self._gamma, False),
            "igammac": functools.partial(self._gamma, True),
            "regularized_incomplete_beta": self._beta,
            "bessel_i0e": lambda x: mp.besseli(0, x) * mp.exp(-abs(x)),
            "bessel_i1e": lambda x: mp.besseli(1, x) * mp.exp(-abs(x)),
        }
        scalar |= {name: functools.partial(self._inexact, name, function) for name, function in inexact.items()}
        self.operations = {
            **EXACT,
            **{name: self._entrywise(name, function) for name, function in scalar.items()},
            **{name: self._test(getattr(operator, name)) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
            "is_finite": lambda x: np.frompyfunc(mp.isfinite, 1, 1)(x).astype(bool),
        }
        # JAX's own steps clamp the argument, and would give gamma(173) for gamma(500).
        whole: dict[tuple[str, int], Callable[..., Any]] = {
            ("gamma_real", 1): self._complete_gamma,
            ("poch", 2): lambda z, m: self._complete_gamma(z + m) / self._complete_gamma(z),
            ("_ndtr", 1): lambda x: self._bounded(mp.erfc)(-x / mp.sqrt(2)) / 2,
            ("_erfcx", 1): self._scaled_erfc,
            ("_expn", 2): self._exponential_integral,
        }
        self.functions = {
            (name, count): self._entrywise(name, functools.partial(self._inexact, name, function))
            for (name, count), function in whole.items()
        }

    def exact(self, values: Any) -> np.ndarray:
        return np.asarray(np.frompyfunc(self.mp.convert, 1, 1)(np.asarray(values, object)), object)

    def meant(self, values: Any) -> np.ndarray:
        return np.asarray(np.frompyfunc(functools.partial(_meant, self.mp), 1, 1)(np.asarray(values, float)), object)

    def _entrywise(self, name: str, function: Callable[..., Any]) -> Callable[..., np.ndarray]:
        """A function of mpmath's numbers as a function of object arrays, with its recent results remembered.

        Where mpmath fails, the float function of that `name` answers, and `unsure` is set. A complex result is NaN.
        """
        mp, in_floats = self.mp, FLOATS.get(name) or SPECIAL_FUNCTIONS[name]

        @functools.lru_cache(_MOST_KEPT)  # A definition runs its formula several times at each point.
        def computed(*args: Any) -> tuple[Any, bool]:
            self.unsure = False
            try:
                value = function(*map(mp.convert, args))
            except (ArithmeticError, ValueError, mp.NoConvergence):
                value = self._noisy(mp.mpf(in_floats(*(np.array([float(each)]) for each in args)).item()), 60)
                self.unsure = True
            return value if isinstance(value, mp.mpf) else mp.nan, self.unsure

        def real(*args: Any) -> Any:
            before, (value, unsure) = self.unsure, computed(*args)
            self.unsure = before or unsure
            return value

        return lambda *args: np.asarray(np.frompyfunc(real, len(args), 1)(*args), object)

    def _test(self, holds: Callable[[Any, Any], bool]) -> Callable[..., np.ndarray]:
        """A comparison of arrays that is made to a float's digits, so that a time of 0.1 is still at a break of 0.1."""

        def short(a: Any, b: Any) -> bool:
            return holds(self.mp.fadd(a, 0, prec=53), self.mp.fadd(b, 0, prec=53))

        return lambda a, b: np.asarray(np.frompyfunc(short, 2, 1)(a, b), bool)

    def _add(self, a: Any, b: Any) -> Any:
        """a + b. It sets `unsure` if one is so much smaller that its digits may be lost, or if only noise is left."""
        mp = self.mp
        if mp.isnormal(a) and mp.isnormal(b) and abs(mp.mag(a) - mp.mag(b)) > mp.prec // 2:
            self.unsure = True
            return self._noisy(a + b)
        if mp.isnormal(total := a + b) and mp.mag(total) < mp.mag(a) - mp.prec + _NOISE + 24:  # Only noise is left.
            self.unsure = True
        return total

    def _inexact(self, name: str, function: Callable[..., Any], *args: Any) -> Any:
        if name not in ("log", "igamma", "igammac") and any(
            self.mp.isnormal(x) and self.mp.mag(x) > _MOST_BITS for x in args
        ):
            raise OverflowError
        return self._noisy(function(*args))

    def _noisy(self, value: Any, bits: int = 0) -> Any:
        """The value with noise in its last digits, or if `bits` is given, in the last 8 of that many bits.

        The noise moves it towards 0, so that a probability stays under 1.
        """
        size = 8 - bits if bits else _NOISE - self.mp.prec
        return value - value * self.mp.ldexp(self._random.uniform(1, 2), size) if self.mp.isnormal(value) else value

    def _divide(self, a: Any, b: Any) -> Any:
        return a / b if b else a * self.mp.inf

    def _bounded(self, function: Callable[[Any], Any], periodic: str = "") -> Callable[[Any], Any]:
        """The function with any argument beyond `_HUGE` taken as infinite, which gives NaN if it is `periodic`."""

        def call(x: Any) -> Any:
            if _HUGE < abs(x) < self.mp.inf:
                self.unsure = True
                return self.mp.nan if periodic else function(x * self.mp.inf)
            return function(x)

        return call

    def _power(self, x: Any, y: Any) -> Any:
        mp = self.mp
        if not y or x == 1:
            return mp.one
        if x < 0 and not mp.isint(y):
            return mp.nan
        if x and mp.isint(y) and abs(y) < 100:
            return x**y
        size = self._noisy(self._bounded(mp.exp)(y * mp.log(abs(x))))
        return -size if x < 0 and not mp.isint(y / 2) else size

    def _complete_gamma(self, x: Any) -> Any:
        size = self._bounded(self.mp.exp)(self.mp.loggamma(x).real if x <= 0 else _log_gamma(self.mp, x))
        return -size if x < 0 and self.mp.floor(x) % 2 else size

    def _scaled_erfc(self, x: Any) -> Any:
        """exp(x^2) erfc(x), which is an upper incomplete gamma function of shape 1/2 at x^2."""
        mp = self.mp
        if mp.prec < x < mp.inf:
            return x / mp.sqrt(mp.pi) / _gamma_fraction(mp, mp.mpf(0.5), x * x)
        return mp.zero if x == mp.inf else self._bounded(mp.exp)(x * x) * self._bounded(mp.erfc)(x)

    def _exponential_integral(self, order: Any, x: Any) -> Any:
        mp = self.mp
        if mp.prec / 4 < x < mp.inf:
            return self._bounded(mp.exp)(-x) / _gamma_fraction(mp, 1 - order, x)
        return mp.expint(order, x)

    def _gamma(self, upper: bool, a: Any, x: Any) -> Any:
        """A regularised incomplete gamma function. mpmath's own can take minutes over an upper tail in 800 digits."""
        mp = self.mp
        if a > _LARGEST_SHAPE:
            raise OverflowError
        if not (a > 0 and 0 < x < _HUGE):
            self.unsure |= _HUGE <= x < mp.inf
            return mp.mpf(upper == (x == 0)) if a > 0 and x >= 0 else mp.nan
        is_far = x > a + mp.prec / 4
        with mp.extraprec(mp.prec // 2):  # For what 1 - P loses where the series gives the larger tail.
            front = mp.exp(a * mp.log(x) - x) / _gamma_function(mp, mp.prec, a)
            tail = front / _gamma_fraction(mp, a, x) if is_far else front / a * mp.hyp1f1(1, a + 1, x)
            return tail if is_far == upper else self._add(mp.one, -tail)

    def _beta(self, a: Any, b: Any, x: Any) -> Any:
        if max(a, b) > _LARGEST_SHAPE:
            if not 0.5 < x < 1 - self.mp.ldexp(1, 64 - self.mp.prec):
                raise OverflowError
            from scipy.special import betaincc

            self.unsure = True  # As a float, x would lose its distance from 1.
            return self._noisy(self.mp.mpf(betaincc(float(b), float(a), float(1 - x))), 60)
        mp = self.mp
        with mp.extraprec(_NOISE):  # The logs may be far larger than their sum.
            whole = mp.exp(_log_gamma(mp, a) + _log_gamma(mp, b) - _log_gamma(mp, a + b))
        return 1 - mp.betainc(b, a, 0, 1 - x) / whole if x > a / (a + b) else mp.betainc(a, b, 0, x) / whole
