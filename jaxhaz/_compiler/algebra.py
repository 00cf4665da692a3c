"""Sums, logs and powers of terms, each written in the way that keeps its digits.

Values are `Monomial`s, in which products and whole powers cancel by themselves. A sum whose terms may differ in sign
can lose digits, so `Algebra.add` tries identities, such as exp(x) - 1 = expm1(x), until one gives a product or terms of
one sign. The words "wild", "solid" and "spelled" are defined under `Atom`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.cancelling import factored, rewritings
from jaxhaz._compiler.lowering import Lowering
from jaxhaz._compiler.monomials import (
    ONE,
    ZERO,
    Atom,
    Bounds,
    Monomial,
    agree,
    as_written,
    bounds_of,
    choice,
    collected,
    exp,
    expm1,
    mapped,
)
from jaxhaz._compiler.nodes import POSITIVE, Node, constant
from jaxhaz._compiler.powers import power_of


def plain(node: Node, bounds: Bounds | None = None) -> Monomial:
    """A node as an opaque term, of which nothing is known but its bounds. A finite constant becomes a number."""
    if (number := node.number) is not None and math.isfinite(number):
        return Monomial(float(number))
    bounds = bounds or (0.0 if node.sign else -math.inf, math.inf)
    return Atom("plain", [node], bounds, solid=node.sign == POSITIVE).term


def _is_difference_of_probabilities(terms: list[Monomial]) -> bool:
    """Whether a sum is P(b) - P(a), which can also be written in the complements, as Q(a) - Q(b)."""
    atoms = [atom for term in terms for atom in term.factors if atom.spelled and atom.kind not in ("sum", "choice")]
    return len(terms) == len(atoms) == 2 and all(term.only(atom.kind) for term, atom in zip(terms, atoms, strict=True))


class Algebra:
    """Arithmetic on the terms of one family's formulas. `variable` names the leaf that is time.

    `graphs` turns a term back into nodes.
    """

    def __init__(self, variable: str) -> None:
        self.variable, self.graphs = variable, Lowering()
        # For a sum that was rewritten, the terms that it was written as.
        self._written: dict[Monomial, list[Monomial]] = {}
        for name in ("less", "log"):
            setattr(self, name, functools.cache(getattr(self, name)))

    def add(self, parts: Iterable[Monomial]) -> Monomial:
        """The sum of some terms as one term, rewritten where that avoids cancellation.

        If a number plus a term comes out as a product, that product is wrapped in a "whole" atom which remembers the
        sum that it came from.
        """
        terms = collected(parts)
        # In 1 - (1 - u) the inner difference may have been rewritten already, but u is simpler still.
        opened = collected(each for term in terms for each in self._written.get(term, [term]))
        if len(opened) < len(terms):
            return self._sum(opened, last_resorts=True)
        result = self._sum(terms, last_resorts=True)
        if len(result.factors) < 2 or len(terms) != 2 or all(term.factors for term in terms):
            return result
        # A family is built on G and 1 - G. Kept whole, the two can cancel in it however intricate G is.
        sign = result.sign or 1
        product, written = self._joined(result * sign), [term * sign for term in terms]
        bounds = max(product.bounds[0], bounds_of(written)[0]), min(product.bounds[1], bounds_of(written)[1])
        whole = Atom("whole", [product], bounds, wild=product.wild, solid=product.solid, spelled=written).term
        self._written |= {whole: written, -whole: [-term for term in written], product: written}
        return whole * sign

    def _sum(self, terms: list[Monomial], last_resorts: bool) -> Monomial:
        """The sum of collected terms: their common factor times the rewritten sum of the rest.

        `last_resorts` also allows 1 - x to become -expm1(log x) for any wild product x.
        """
        if agree(terms):
            return as_written(terms)
        shared, rest = factored(terms)
        result = self._cancelled(rest, last_resorts)
        if not result.only("sum"):
            self._written.setdefault(result, rest)
            self._written.setdefault(-result, [-term for term in rest])
        return shared * result

    def _cancelled(self, terms: list[Monomial], last_resorts: bool) -> Monomial:
        """The sum of terms that have no common factor, by the first identity that stops them cancelling.

        If none does, the result is the sum as written, or a choice at run time between that and up to two other forms.
        """
        if agree(terms):
            return as_written(terms)
        if (found := self._through_choice(terms, last_resorts)) is not None:
            return found
        if (found := self._without_leading_logs(terms) or self._as_difference_of_powers(terms)) is not None:
            return found
        depends_on_time, alternatives = (
            any(self.variable in term.leaves for term in terms),
            list[tuple[Monomial, list[Monomial]]](),
        )
        for outside, rest in rewritings(terms):
            if agree(rest) or (depends_on_time and not any(self.variable in term.leaves for term in rest)):
                return outside * (self._sum(rest, False) if len(rest) < len(terms) else as_written(rest))
            if (found := self._as_expm1(rest, False) or self._as_log(rest)) is not None:
                return outside * found
            if self._has_cancelled(terms, [outside * term for term in rest]):
                return outside * as_written(rest)
            if not all((outside * term).wild for term in rest):
                continue
            if (_is_difference_of_probabilities(terms) and len(rest) == 2 and len(alternatives) < 2) or (
                not alternatives and not all(term.wild for term in terms)
            ):
                alternatives.append((outside, rest))
        if (found := self._as_log(terms) or self._as_expm1(terms, last_resorts)) is not None:
            return found
        # Each way cancels somewhere. The one with the smallest terms has the smallest error.
        best, least = as_written(terms), self._size(terms) if alternatives else None
        for outside, rest in alternatives:
            size = self._size([outside * term for term in rest])
            best, least = choice(size < least, outside * as_written(rest), best, terms), ops.minimum(size, least)
        return best

    def _size(self, terms: list[Monomial]) -> Node:
        """The sum of the terms' absolute values, to which the rounding error of their sum is proportional."""
        return constant(sum(ops.abs(self.graphs.value(term)) for term in terms))

    def _has_cancelled(self, terms: list[Monomial], others: list[Monomial]) -> bool:
        """Whether `others`, a multiplied-out form of the two `terms`, has lost a term exactly, as (a + b)^2 - a^2 does."""
        squared = any(atom.kind == "sum" and power > 1 for term in terms for atom, power in term.factors.items())
        kept = {term.shape for term in others} & {term.shape for term in terms}
        return squared and len(terms) == 2 and not kept and not any(term.wild for term in terms)

    def _through_choice(self, terms: list[Monomial], last_resorts: bool) -> Monomial | None:
        """A number plus a choice, as a choice between two sums."""
        if len(terms) == 2:
            for number, other in (terms, terms[::-1]):
                if not number.factors and (atom := other.only("choice")) and not atom.spelled:
                    test, *branches = atom.parts
                    first, second = (
                        self._sum(collected([number, b * other.coefficient]), last_resorts) for b in branches
                    )
                    return choice(test, first, second)
        return None

    def _as_expm1(self, terms: list[Monomial], any_product: bool) -> Monomial | None:
        """a - b as b expm1(log(a / b)), if that log is a single product, or with `any_product` if b is a number."""
        if len(terms) != 2 or terms[0].sign * terms[1].sign != -1 or not all(term.solid for term in terms):
            return None
        other, base = sorted(terms, key=lambda term: (not term.factors, not term.wild))
        ratio = -other / base
        if any_product and not base.factors and other.wild:
            return -base * expm1(self._log_by_factors(ratio), ratio)
        simple = all(atom.kind in ("exp", "plain") for atom in ratio.factors)
        if not (simple and ratio.wild and base.factors) or (y := self._log_by_factors(ratio)).only("sum"):
            return None
        # The larger is taken out, where it is known.
        return -other * expm1(-y, ratio**-1) if y.sign > 0 else -base * expm1(y, ratio)

    def _without_leading_logs(self, terms: list[Monomial], depth: int = 2) -> Monomial | None:
        """The sum with log(p + q) written as log p + log(1 + q / p), if log p then cancels and nothing else can.

        So log x - log(1 + x^2) / 2 becomes -log(1 + 1 / x^2) / 2, which keeps its digits as x grows.
        """
        for term in terms if depth else ():
            for atom, power in term.factors.items():
                total = atom.parts[0].only("sum") if atom.kind == "log" and power == 1 else None
                if total is None or atom.parts[0].coefficient != 1 or not agree(total.parts):
                    continue
                for part in (part for part in total.parts if part.factors and part.solid):
                    logs = [self._log_by_factors(part), self.log(as_written([each / part for each in total.parts]))]
                    others = [each for each in terms if each is not term]
                    new = collected([*others, *(term / atom.term * log for log in collected(logs))])
                    if {each.shape for each in others} <= {each.shape for each in new}:
                        continue
                    if found := as_written(new) if agree(new) else self._without_leading_logs(new, depth - 1):
                        return found
        return None

    def _as_difference_of_powers(self, terms: list[Monomial]) -> Monomial | None:
        """a - b as a (1 - b / a), if one is a power of a sum that the other leads, as in sqrt(1 + x^2) - x."""
        if len(terms) != 2 or terms[0].sign * terms[1].sign != -1 or not all(term.solid for term in terms):
            return None
        ratio = -terms[1] / terms[0]
        if not any(atom.kind == "exp" or (atom.kind == "sum" and power % 1) for atom, power in ratio.factors.items()):
            return None
        if (y := self._without_leading_logs(collected(self._logs_of_factors(ratio)))) is None or not y.sign:
            return None
        return -terms[0] * expm1(y) if y.sign < 0 else -terms[1] * expm1(-y)

    def _as_log(self, terms: list[Monomial]) -> Monomial | None:
        """log a - log b as log1p((a - b) / b), if that difference is a single product."""
        logs = [atom for term in terms if (atom := term.only("log"))]
        if not len(terms) == len(logs) == 2 or terms[0].coefficient != -terms[1].coefficient:
            return None
        a, b = (atom.parts[0] for atom in logs)
        if not (any(atom.parts[1] for atom in logs) and b.solid and b.sign > 0):
            return None
        gap = self._sum(collected([a, -b]), False)
        return self._whole_log(a / b, gap / b) * terms[0].coefficient if gap.solid and not gap.only("sum") else None

    def less(self, x: Monomial) -> Monomial | None:
        """x - 1, if algebra gives that with digits which subtracting 1 from the value of x would lose; otherwise None."""
        if x.bounds[0] > 1.5 or x.bounds[1] < 0.5:
            return None
        result = self._sum(collected([*self._written.get(x, [x]), -ONE]), last_resorts=False)
        inner = result.only("sum")
        return None if inner and any(not term.factors for term in inner.parts) else result

    def _log_by_factors(self, x: Monomial) -> Monomial:
        return self.add(self._logs_of_factors(x))

    def _logs_of_factors(self, x: Monomial) -> list[Monomial]:
        """The terms whose sum is log |x|: one for each factor, and one for the coefficient."""
        logs, size = [], abs(x.coefficient)
        for atom, power in x.factors.items():
            if atom.kind == "exp":
                logs.append(atom.parts[0] * power)
            else:
                logs.append(self._whole_log(atom.term * atom.term.sign) * power)
        return [*logs, Monomial(math.log(size))]

    def _whole_log(self, x: Monomial, less: Monomial | None = None) -> Monomial:
        """log x as one atom, without splitting x into its factors.

        `less` is x - 1, if the caller has it. The atom keeps that difference so that it can be computed by log1p near x
        = 1.
        """
        if (atom := x.only("choice")) and not atom.spelled:
            test, first, second = atom.parts
            return choice(test, self.log(first * x.coefficient), self.log(second * x.coefficient))
        if (atom := x.only("whole")) and x.coefficient == 1:
            return self.log(atom.parts[0])
        less = less or self.less(x)
        low, high = mapped(np.log, (max(x.bounds[0], 0.0), max(x.bounds[1], 0.0)))
        if less is None:
            return Atom("log", (x, None), (low, high)).term
        bounds = max(low, 0.0) if less.sign > 0 else low, min(high, 0.0) if less.sign < 0 else high
        return Atom("log", (x, less), bounds, wild=less.wild, solid=less.solid).term

    def log(self, x: Monomial) -> Monomial:
        """log x, as the sum of its factors' logs if x is known to be positive and those logs do not cancel.

        Otherwise the result is the log of x as a whole.
        """
        if not x.factors:
            return plain(ops.log(constant(x.coefficient)))
        if not (x.solid and x.sign > 0):
            return self._whole_log(x)
        # The logs of a ratio's parts cancel where it is near 1.
        several = len(x.factors) > 1 or x.coefficient not in (1, -1)
        if (
            several
            and any(atom.spelled or atom.kind == "log" for atom in x.factors)
            and not agree(self._signs_of_logs(x))
        ):
            less = self.less(x)
            if less is not None and not any(atom.kind == "choice" for atom in less.factors):
                return self._whole_log(self._joined(x), self._joined(less))
        return self._log_by_factors(self._joined(x))

    def _joined(self, x: Monomial) -> Monomial:
        """The product x with all its exponentially growing factors in one exp, if their exponents then cancel on paper.

        A growing expm1(y) takes part as exp(y) (1 - exp(-y)).
        """
        exponents, rest = [], Monomial(x.coefficient)
        for atom, power in x.factors.items():
            growing = atom.kind == "expm1" and atom.solid and atom.term.sign > 0
            exponents += [atom.parts[0] * power] if growing or atom.kind == "exp" else []
            rest *= (-expm1(-atom.parts[0]) if growing else ONE if atom.kind == "exp" else atom.term) ** power
        if agree(exponents):
            return x
        total = self.add(exponents)
        return x if total.only("sum") and total == as_written(collected(exponents)) else rest * self.exp(total)

    def _signs_of_logs(self, x: Monomial) -> list[Monomial]:
        """A stand-in for the log of each factor of x, which has only that log's sign: 1, -1, or a term of unknown sign."""
        parts = [Monomial(abs(x.coefficient))] * (abs(x.coefficient) != 1)
        parts += [(atom.term * atom.term.sign) ** power for atom, power in x.factors.items()]
        return [
            ONE if part.bounds[0] >= 1 else -ONE if part.bounds[1] <= 1 else plain(self.graphs.value(part), (-1, 1))
            for part in parts
        ]

    def power(self, x: Monomial, y: Monomial) -> Monomial:
        """x^y, in the form that leaves the most open to later cancellation.

        A constant exponent multiplies the powers of the factors where that is valid. A positive base gives exp(y log
        x). A base that may be 0 or negative gives an ordinary power, or a choice between the two at run time.
        """
        is_integer = not y.factors and y.coefficient % 1 == 0
        if not y.factors and x.coefficient and (is_integer or (x.solid and x.sign > 0)):
            try:
                if is_integer or (x.coefficient > 0 and all(atom.term.sign > 0 for atom in x.factors)):
                    return x**y.coefficient
            except OverflowError:
                return plain(self.graphs.value(x) ** y.coefficient)
        smooth = all(atom.solid or atom.kind != "plain" for atom in x.factors) and not any(
            atom.kind == "choice" and not (atom.solid or atom.spelled) for atom in x.factors
        )
        if (x.solid and x.sign > 0) or (smooth and x.wild):
            return self.exp(y * self.log(x))
        positive = Monomial(1.0, {atom: own for atom, own in x.factors.items() if atom.solid and atom.term.sign > 0})
        if positive.wild:
            return self.power(positive, y) * self.power(x / positive, y)
        value = power_of(self.graphs.value(x), self.graphs.value(y))
        if not (x.factors and (self.variable in y.leaves or (smooth and self.less(x)))):
            return plain(value, (0.0, math.inf) if x.sign > 0 else None)
        # A base that may reach 0, or pass it under a whole exponent, as 1 + m can, or the q of q^t.
        return choice(self.graphs.value(x) > 0, self.exp(y * self.log(x)), plain(value))

    def exp(self, y: Monomial) -> Monomial:
        """exp(y). A constant so large that its exponential may leave a float's range is left to NumPy."""
        if y == ZERO:
            return ONE
        return exp(y) if y.factors or abs(y.coefficient) < 700 else plain(ops.exp(constant(y.coefficient)))
