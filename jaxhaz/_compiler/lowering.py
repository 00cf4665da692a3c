"""From terms back to graphs. A term can give its value, its log, or a `Split`, which is part value and part log.

Factors that may overflow or underflow (the "wild" ones of `Atom`) are multiplied by adding their logs, so a product
that is in range is computed without leaving it.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from jaxhaz._compiler import ops, smooth
from jaxhaz._compiler.monomials import ANYTHING, ONE, Atom, Monomial
from jaxhaz._compiler.nodes import Node, constant
from jaxhaz._compiler.special import VANISHING, safe_log

_NOTHING, _UNITY = constant(0.0), constant(1.0)
# Under this size, an odd function is its slope times its argument to the last digit.
_LINEAR = 1e-9


class Split(NamedTuple):
    """factor * exp(log). The factor is of ordinary size and carries any change of sign, where a log has no derivative."""

    factor: Node
    log: Node


def _product(powers: Iterable[tuple[Node, float]]) -> Node:
    """The product of nodes raised to powers, given as pairs.

    Factors with the same power are joined first, as in (t / s)^2. Those free of time come before the rest, so that they
    are multiplied once for all rows.
    """
    groups: dict[float, list[tuple[Node, float]]] = defaultdict(list)
    for node, power in sorted(powers, key=lambda pair: "t" in pair[0].leaves):
        groups[abs(power)].append((node, power))
    result = _UNITY
    for size, members in groups.items():
        flip, inner = all(power < 0 for _, power in members), _UNITY
        for node, power in sorted(members, key=lambda pair: ("t" in pair[0].leaves, pair[1] < 0)):
            inner = inner * node if (power > 0) != flip else inner / node
        if size == 2 and inner.op == "leaf" and result.leaves and not flip:
            result = result * inner * inner  # c t^2 is in range in units of time where t^2 is not.
            continue
        inner = ops.sqrt(inner) if size == 0.5 else inner**size
        result = result / inner if flip else result * inner
    return result


def _guarded_exp(x: Node) -> Node:
    return ops.where(x < -VANISHING, 0.0, ops.exp(x))


def _has_wild_exponent(term: Monomial) -> bool:
    return any(atom.kind == "tail" or (atom.kind == "exp" and atom.parts[0].wild) for atom in term.factors)


def _inner(atom: Atom) -> Monomial | None:
    """What an expm1, a log or an a - 1 is in proportion to where it passes through 0."""
    if atom.kind == "sum" and len(atom.parts) == 2 and not atom.solid:
        number, other = sorted(atom.parts, key=lambda term: len(term.factors))
        if number in (ONE, -ONE) and (x := other * -number.coefficient).only("plain") and x.solid and x.sign > 0:
            return Atom("log", (x, None), ANYTHING).term * -number.coefficient
    return atom.parts[-1] if atom.kind in ("expm1", "log") and not atom.solid else None


def _zeros(atom: Atom, power: float) -> set[tuple[Atom, bool]]:
    """The atom and those inside it that are 0 where it is, each with whether it stands in the numerator."""
    factors = inner.factors.items() if (inner := _inner(atom)) else ()
    return {(atom, power > 0)}.union(*(_zeros(each, own * power) for each, own in factors if not each.solid))


class Lowering:
    """Builds graphs for terms. Each value or split is built only when it is asked for, and only once."""

    def __init__(self) -> None:
        for name in ("value", "split", "_atom_value", "_atom_split"):
            setattr(self, name, functools.cache(getattr(self, name)))

    def value(self, term: Monomial) -> Node:
        """The graph of a term's value, which goes through logs where its wild factors might leave a float's range."""
        term = self._without_poles(term)
        wild = [atom for atom in term.factors if atom.wild]
        if len(wild) > 1 or any(atom.kind == "exp" or term.factors[atom] < 0 for atom in wild):
            factor, log = self.split(term, False)
            return factor * (_guarded_exp(log) if _has_wild_exponent(term) else ops.exp(log))
        return term.coefficient * _product((self._atom_value(atom), power) for atom, power in term.factors.items())

    def log(self, term: Monomial) -> Node:
        """The graph of a term's log, which is NaN where the term is negative."""
        if not term.solid and not term.wild:
            return safe_log(self.value(term))
        factor, log = self.split(term, True)
        return safe_log(factor) + log

    def split(self, term: Monomial, every: bool) -> Split:
        """A term as factor * exp(log).

        The log holds the wild factors and, if there are any, the positive inputs. With `every`, it holds all the solid
        factors too.
        """
        term, factors, logs = self._without_poles(term), [], []
        for atom, power in term.factors.items():
            is_input = atom.kind == "plain" and atom.parts[0].op == "leaf"
            if atom.wild or (atom.solid and (every or (is_input and term.wild))):
                factor, log = self._atom_split(atom)
            else:
                factor, log = self._atom_value(atom), _NOTHING
            factors.append((factor, power))
            logs.append(power * log if log is not _NOTHING else log)
        return Split(term.coefficient * _product(factors), sum(sorted(logs, key=lambda n: "t" in n.leaves), _NOTHING))

    def _without_poles(self, term: Monomial) -> Monomial:
        """Cancel the c of expm1(c t) / c or log(1 + c t) / log(1 + c), or the a - 1 of (a^G - 1) / (a - 1), which can be 0."""
        zeros = {atom: _zeros(atom, power) for atom, power in term.factors.items() if not atom.solid}
        for atom, power in term.factors.items():
            others = {(zero, not above) for other in zeros if other is not atom for zero, above in zeros[other]}
            if (inner := _inner(atom)) and not others.isdisjoint(zeros[atom] - {(atom, power > 0)}):
                if atom.kind == "log":
                    ratio = Atom("plain", [smooth.log1p_ratio(self.value(inner))], (0.0, math.inf), solid=True)
                else:
                    exponent = Monomial(1.0, inner.factors) if atom.kind == "sum" else inner
                    log = Atom("plain", [smooth.log_exprel(self.value(exponent))], ANYTHING).term
                    ratio = Atom("exp", [log], (0.0, math.inf), wild=True, solid=True)
                return self._without_poles(term * (inner * ratio.term / atom.term) ** power)
        return term

    def _atom_value(self, atom: Atom) -> Node:
        """The graph of one atom's value. `Atom` lists the parts of each kind."""
        first, *rest = atom.parts
        if atom.kind == "plain":
            return first
        if atom.kind == "odd":
            return rest[0]
        if atom.kind == "whole":
            return self.value(first)
        if atom.kind == "sum":
            return sum(map(self.value, atom.parts), _NOTHING)
        if atom.kind == "choice":
            return ops.where(first, *map(self.value, rest))
        if atom.kind == "tail":
            return _guarded_exp(first) if rest[1] is None else rest[1]
        if atom.kind == "log":
            return self._log_value(first, rest[0])
        y = self.value(first)
        if atom.kind == "exp":
            return ops.exp(y)
        return ops.where(y < -VANISHING, -1.0, ops.expm1(y)) if first.wild and first.sign < 1 else ops.expm1(y)

    def _atom_split(self, atom: Atom) -> Split:
        """A wild or solid atom as factor * exp(log). The log is computed directly where the value may be out of range."""
        first, *rest = atom.parts
        if atom.kind in ("exp", "tail"):
            return Split(_UNITY, self.value(first) if atom.kind == "exp" else first)
        if atom.kind == "whole":
            return self.split(first, atom.solid)
        if not atom.wild:
            sign = atom.term.sign
            return Split(constant(sign), ops.log(sign * self._atom_value(atom)))
        if atom.kind == "sum":
            return self._sum_split(atom)
        if atom.kind == "odd":
            small, (factor, log) = ops.abs(self.value(first)) < _LINEAR, self.split(first, False)
            return Split(ops.where(small, factor * rest[1], rest[0]), ops.where(small, log, 0.0))
        if atom.kind == "choice":
            pairs = zip(*(self.split(branch, False) for branch in rest), strict=True)
            return Split(*(ops.where(first, *pair) for pair in pairs))
        if atom.kind == "log":
            return self._log_split(first, rest[0])
        if not first.solid:
            factor, log = self.split(first, False)
            return Split(factor, log + smooth.log_exprel(self.value(first)))
        log = smooth.log1mexp_exp(self.log(first * first.sign))
        return Split(constant(first.sign), log + self.value(first) if first.sign > 0 else log)

    def _sum_split(self, atom: Atom) -> Split:
        """A "sum" atom as factor * exp(log), by log-sum-exp. The sum 1 + x with x > 0 uses softplus(log x)."""
        terms = atom.parts
        if len(terms) == 2 and ONE in terms and (other := terms[terms[0] == ONE]).solid and other.sign > 0:
            return Split(_UNITY, smooth.softplus(self.log(other)))
        splits = [self.split(term, False) for term in terms]
        top = ops.stop_gradient(ops.greatest(log for _, log in splits))
        top = ops.where(ops.isfinite(top), top, 0.0)
        total = sum((factor * _guarded_exp(log - top) for factor, log in splits), _NOTHING)
        return Split(_UNITY, top + ops.log(total)) if atom.solid else Split(total, top)

    def _is_exact_near_one(self, x: Monomial) -> bool:
        """Whether the log of x needs no help from x - 1."""
        return bool((x.only("tail") and x.coefficient == 1) or self._cumulative_hazard_of(x))

    def _cumulative_hazard_of(self, x: Monomial) -> Monomial | None:
        """z, if x is 1 - exp(-z) with z > 0."""
        atom = x.only("expm1")
        return -atom.parts[0] if atom and x.coefficient == -1 and atom.solid and atom.term.sign < 0 else None

    def _log_value(self, x: Monomial, less: Monomial | None) -> Node:
        """The graph of log x. Where `less`, which is x - 1, is given, log1p of that is used near x = 1."""
        if less is None or self._is_exact_near_one(x) or (less.wild and less.solid and less.sign > 0 and x.only("sum")):
            return smooth.softplus(self.log(less)) if less and less.sign > 0 else self.log(x)
        m = self.value(less)
        if not less.wild and x.bounds[0] >= 0.5:
            return ops.log1p(m)
        near = ops.abs(m) < 0.5
        return ops.where(near, ops.log1p(ops.where(near, m, 0.0)), self.log(x))

    def _log_split(self, x: Monomial, less: Monomial) -> Split:
        """The value log x as factor * exp(log), where `less` is x - 1.

        Near x = 1, log x is about x - 1, which may underflow. Its size is therefore taken from the log of `less`.
        """
        if z := self._cumulative_hazard_of(x):
            return Split(constant(-1.0), smooth.complement(self.log(z)))
        if less.solid and less.sign > 0:
            return Split(_UNITY, smooth.log_softplus(self.log(less)))
        if self._is_exact_near_one(x):
            own, other, _ = next(iter(x.factors)).parts
            far = other < -37.0
            return Split(constant(-1.0), ops.where(far, other, ops.log(-ops.where(far, -1.0, own))))
        (factor, log), m = self.split(less, False), self.value(less)
        near = ops.abs(m) < 0.5
        ratio = smooth.log1p_ratio(ops.where(near, m, 0.0))
        return Split(ops.where(near, factor * ratio, self.log(x)), ops.where(near, log, 0.0))
