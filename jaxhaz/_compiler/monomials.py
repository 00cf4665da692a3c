"""A formula as algebra: each value is a `Monomial`, a number times powers of `Atom`s, with bounds on what it can be."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxhaz._compiler.nodes import Node

Bounds: TypeAlias = tuple[float, float]
ANYTHING: Bounds = (-math.inf, math.inf)


class Atom:
    """A factor that is not itself a product. Two are equal if they have the same kind and parts.

    Attributes
    ----------
    kind, parts
        "plain" (node): nothing more is known of it. "exp" (y) and "expm1" (y). "sum" (terms). "log" (x, x - 1 or None).
        "choice" (test, a, b). "whole" (a product that stays together).
        "odd" (x, f(x), f'(0)): a function that is in proportion to x near 0. "tail" (its log, the log of 1 less it, its value or None).
    wild : bool
        It can overflow or underflow at ordinary parameters, so its log is worth more than its value.
    solid : bool
        It keeps one sign and is 0 only in a limit, so its log has derivatives.
    spelled : tuple of Monomial
        Other terms that add up to it, if there are any.
    """

    def __init__(
        self,
        kind: str,
        parts: Iterable[Any],
        bounds: Bounds,
        *,
        wild: bool = False,
        solid: bool = False,
        spelled: Iterable[Monomial] = (),
    ) -> None:
        """An atom whose bounds exclude 0 is always solid. One whose bounds allow both signs never is."""
        self.kind, self.parts, self.bounds, self.wild, self.spelled = kind, tuple(parts), bounds, wild, tuple(spelled)
        self.solid = bounds[0] > 0 or bounds[1] < 0 or (solid and bool(sign_of(bounds)))
        self.leaves: frozenset[str] = frozenset().union(*(part.leaves for part in self.parts if part is not None))
        keys = [part.serial if isinstance(part, Node) else part for part in self.parts]
        self._key = (kind, frozenset(keys) if kind == "sum" else tuple(keys))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Atom) and self._hash == other._hash and self._key == other._key

    @property
    def term(self) -> Monomial:
        return Monomial(1.0, {self: 1})


class Monomial:
    """A coefficient times atoms to their powers. The factors keep the order in which they were met."""

    def __init__(self, coefficient: float, factors: Mapping[Atom, float] | None = None) -> None:
        self.coefficient = coefficient
        self.factors = {atom: power for atom, power in (factors or {}).items() if power and coefficient}
        self.shape = frozenset(self.factors.items())

    def __hash__(self) -> int:
        return hash((self.coefficient, self.shape))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Monomial) and (self.coefficient, self.shape) == (other.coefficient, other.shape)

    def __mul__(self, other: Monomial | float) -> Monomial:
        if not isinstance(other, Monomial):
            return Monomial(self.coefficient * other, self.factors)
        joined = {atom: self.factors.get(atom, 0) + power for atom, power in other.factors.items()}
        return Monomial(self.coefficient * other.coefficient, self.factors | joined)

    def __truediv__(self, other: Monomial) -> Monomial:
        return self * other**-1

    def __pow__(self, power: float) -> Monomial:
        """Unless the power is whole, no factor may be negative."""
        return Monomial(self.coefficient**power, {atom: own * power for atom, own in self.factors.items()})

    def __neg__(self) -> Monomial:
        return self * -1.0

    @functools.cached_property
    def bounds(self) -> Bounds:
        low = high = self.coefficient
        for atom, power in self.factors.items():
            ends = [a * b if a and b else 0.0 for a in (low, high) for b in _raised(atom.bounds, power)]
            low, high = min(ends), max(ends)
        return low, high

    @property
    def sign(self) -> int:
        """1 if it is never negative, -1 if it is never positive, else 0."""
        return sign_of(self.bounds)

    @property
    def wild(self) -> bool:
        return any(atom.wild for atom in self.factors)

    @property
    def solid(self) -> bool:
        return bool(self.coefficient) and all(atom.solid for atom in self.factors)

    @property
    def leaves(self) -> frozenset[str]:
        return frozenset().union(*(atom.leaves for atom in self.factors))

    def only(self, kind: str) -> Atom | None:
        """The atom, if the term is a multiple of a single one of that kind."""
        if len(self.factors) != 1:
            return None
        ((atom, power),) = self.factors.items()
        return atom if atom.kind == kind and power == 1 else None


ZERO, ONE = Monomial(0.0), Monomial(1.0)


def sign_of(bounds: Bounds) -> int:
    return 1 if bounds[0] >= 0 else -1 if bounds[1] <= 0 else 0


def mapped(function: Any, bounds: Bounds) -> Bounds:
    """The bounds of a monotone function's values. One that has rounded to 0 or overflowed still bounds them."""
    with np.errstate(all="ignore"):
        low, high = sorted(function(np.array(bounds)).tolist())
    return ANYTHING if math.isnan(low + 0 * math.atan(high)) else (min(low, 1e300), max(high, -1e300))


def _raised(bounds: Bounds, power: float) -> Bounds:
    """The bounds of x^power, from those of x."""
    if power == 1:
        return bounds
    if sign := sign_of(bounds):
        low, high = mapped(lambda x: np.abs(x) ** power, bounds)
        return (-high, -low) if sign < 0 and power % 2 == 1 else (low, high)
    return (0.0, math.inf) if power % 2 == 0 else ANYTHING


def collected(terms: Iterable[Monomial]) -> list[Monomial]:
    """The terms of a sum, with any inner sums opened and like terms added together."""
    found: dict[frozenset, Monomial] = {}
    for term in terms:
        inner = term.only("sum")
        for each in [part * term.coefficient for part in inner.parts] if inner else [term]:
            known = found.get(each.shape)
            found[each.shape] = (
                each if known is None else Monomial(known.coefficient + each.coefficient, known.factors or each.factors)
            )
    return [term for term in found.values() if term.coefficient]


def agree(terms: Sequence[Monomial]) -> bool:
    """Whether the terms are known to have one sign, so that nothing in their sum can cancel."""
    return len(terms) < 2 or abs(sum(term.sign for term in terms)) == len(terms)


def bounds_of(terms: Iterable[Monomial]) -> Bounds:
    """The bounds of the sum of the terms."""
    lows, highs = zip(*(term.bounds for term in terms), strict=True)
    return sum(lows), sum(highs)


def as_written(terms: list[Monomial]) -> Monomial:
    """The sum of collected terms as one term, with no attempt to improve on it."""
    if len(terms) < 2:
        return terms[0] if terms else ZERO
    sign = sign_of(bounds_of(terms)) or math.copysign(1, terms[0].coefficient)
    terms = [term * sign for term in terms]
    solid = any(term.solid for term in terms) if all(t.sign > 0 for t in terms) else all(t.solid for t in terms)
    return Atom("sum", terms, bounds_of(terms), wild=any(t.wild for t in terms), solid=solid, spelled=terms).term * sign


def exp(y: Monomial) -> Monomial:
    """exp(y). Its coefficient becomes a power, so that exp(-y) and exp(2 y) share their atom."""
    if not y.factors:
        return Monomial(math.exp(y.coefficient))
    unit = Monomial(1.0, y.factors)
    return Monomial(1.0, {Atom("exp", [unit], mapped(np.exp, unit.bounds), wild=True, solid=True): y.coefficient})


def expm1(y: Monomial, whole: Monomial | None = None) -> Monomial:
    """exp(y) - 1, where `whole` is exp(y) as the formula has it."""
    if not y.factors:
        return Monomial(math.expm1(y.coefficient))
    spelled = (whole or exp(y), -ONE)
    return Atom("expm1", [y], mapped(np.expm1, y.bounds), wild=True, solid=y.solid, spelled=spelled).term


def tail(own: Node, other: Node, values: tuple[Node | None, Node | None] = (None, None)) -> Monomial:
    """A probability, given its log and that of its complement, and perhaps the values of both."""
    pair = [
        Atom("tail", parts, (0.0, 1.0), wild=True, solid=True)
        for parts in ((own, other, values[0]), (other, own, values[1]))
    ]
    for atom, partner in (pair, pair[::-1]):
        atom.spelled = (ONE, -partner.term)
    return pair[0].term


def choice(test: Node, first: Monomial, second: Monomial, spelled: Iterable[Monomial] = ()) -> Monomial:
    """`first` where the test holds, and else `second`."""
    bounds = min(first.bounds[0], second.bounds[0]), max(first.bounds[1], second.bounds[1])
    options: dict[str, Any] = {"wild": first.wild or second.wild, "solid": first.solid and second.solid}
    return Atom("choice", (test, first, second), bounds, spelled=spelled, **options).term
