"""Taylor's theorem for a value that tends to 0 in a tail by a cancellation that the algebra cannot do on paper.

Such a value, as 1 - sin(pi / 2 * G), is a function g of one inner part whose distance d from its own limit is known to
full accuracy. If g and its first m - 1 derivatives are 0 at that limit, then g is d^m / m! times a mean of its m-th
derivative, in which nothing cancels. That holds for any g, so no function needs a rule of its own.

Limits are found numerically, by evaluating the graph along a ladder of times at a few `Samples` of the parameters.
Throughout, `end` is 0 for the tail t -> 0 and 1 for t -> infinity, and `written` lists the terms of the sum as the
formula typed it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.algebra import plain
from jaxhaz._compiler.derivatives import slope
from jaxhaz._compiler.monomials import ZERO, Atom, Bounds, Monomial, agree
from jaxhaz._compiler.nodes import POSITIVE, Node, apply, at, constant, in_order, leaf, rebuilt, rewrite
from jaxhaz._compiler.operations import OPERATIONS
from jaxhaz._compiler.samples import Samples
from jaxhaz._compiler.stable import Stabiliser

# The times at which limits are read. The first row runs towards 0, and the second towards infinity.
_LADDER = 10.0 ** np.outer([-1, 1], 2 ** np.arange(0, 8.1, 0.5))
# Within this distance the mean is good to 1e-11 from two nodes. Further out, a square has lost only four digits.
_NEAR = 0.01
# Nearer than this the mean no longer changes, and its formula might overflow.
_NEAREST = 1e-20
# At all these distances the derivative must be the same. One that has lost its digits may be right at a few.
_STEADY = np.geomspace(_NEAREST, 1e-12, 30)
_HIGHEST_ORDER = 4
# A value under this is a limit of 0, but for rounding.
_NOTHING = 1e-13
# The rounding error in a difference of logs at the end of the ladder, where each log is about 600.
_ROUNDED_LOGS = 1e-11
# An expansion that is this far from what it replaces does not differ from it by rounding.
_MISJUDGED = 1e-6
# A value beyond this at the end of the ladder grows without bound, as even log t does.
_FAR = 100.0
_CANCELLING = frozenset(["add", "sub", "log", "log1p", "sin", "cos", "tan", "lgamma", "digamma"])
_KINKED = frozenset(["where", "max", "min", "sign", "floor", "ceil", "rem", "stop_gradient"])
_INNER = leaf("inner part", POSITIVE)


def _half_angle(x: Node) -> Node:
    """acos(x), as 2 asin(sqrt((1 - x) / 2))."""
    return 2 * apply("asin", ops.sqrt((1 - x) / 2))


# For each function that has no derivative at some point: that point, and an equal formula that can be expanded there.
_SINGULAR: dict[str, tuple[float, Callable[[Node], Node]]] = {
    "asin": (1.0, lambda x: math.pi / 2 - _half_angle(x)),
    "acos": (1.0, _half_angle),
    "atanh": (1.0, lambda x: (ops.log1p(x) - ops.log(1 - x)) / 2),
    "tan": (math.pi / 2, lambda x: ops.sin(x) / ops.cos(x)),
}


@functools.cache
def _rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The two nodes and weights of Gauss for the density m (1 - s)^(m - 1) of Taylor's remainder."""
    one, two, three = (1 / math.comb(order + k, k) for k in (1, 2, 3))
    nodes = np.roots([1, *np.linalg.solve([[one, 1], [two, one]], [-two, -three])])
    return nodes, np.linalg.solve(np.array([[1, 1], nodes]), np.array([1, one]))


class Expander(Stabiliser):
    """A stabiliser that expands what it finds, numerically, to have lost its digits in a tail."""

    def __init__(self, variable: str, bounds: Mapping[str, Bounds]) -> None:
        super().__init__(variable, bounds)
        self._sound: dict[Atom, bool] = {}

    @functools.cached_property
    def _samples(self) -> Samples:
        return Samples(self.bounds, {self.variable: _LADDER.ravel()})

    def read(self, root: Node) -> Monomial:
        if root not in self._terms and any(node.op in _SINGULAR for node in in_order([root])):
            root = rewrite([root], lambda node, args: self._regular(rebuilt(node, args)))[0]
        return super().read(root)

    def _regular(self, node: Node) -> Node:
        """The node, or its equal from `_SINGULAR` if its argument tends to the point where it has no derivative."""
        if node.op in _SINGULAR and self.variable in node.leaves:
            point, other = _SINGULAR[node.op]
            super().read(node.args[0])
            if any(np.all(np.abs(self._limit(node.args[0], end) - point) < _NOTHING) for end in (0, 1)):
                return other(node.args[0])
        return node

    def _limit(self, node: Node, end: int) -> np.ndarray:
        """For each sample, the node's limit at t = 0 (`end` 0) or at infinity (1).

        As typed, a node may overflow or cancel on the way there. It is believed only if its rewritten form agrees.
        """
        typed = self._last_value(node, end)
        if node not in self._terms or self.variable not in node.leaves:
            return typed
        rewritten = self._last_value(self.graphs.value(self._terms[node]), end)
        if np.isnan(rewritten).any():
            return typed
        agreed = np.isclose(typed, rewritten, _ROUNDED_LOGS, _ROUNDED_LOGS) & ~(np.abs(rewritten) < _NOTHING)
        return np.where(agreed, typed, rewritten)

    def _last_value(self, node: Node, end: int) -> np.ndarray:
        """For each sample: the last value on the ladder that is not NaN."""
        values = np.atleast_2d(self._samples.of_step(node)) + np.zeros(_LADDER.size)
        values = values.reshape(len(values), *_LADDER.shape)[:, end, ::-1]
        return values[np.arange(len(values)), np.argmin(np.isnan(values), axis=1)]

    def _is_sound(self, term: Monomial | None) -> bool:
        """Whether a term's form alone shows that it keeps its relative accuracy at all times."""
        return term is not None and all(map(self._is_sound_atom, term.factors))

    def _is_sound_atom(self, atom: Atom) -> bool:
        """Whether an atom's form alone shows that it keeps its relative accuracy at all times.

        An atom that is free of time does, as do an exp and a tail probability. A sum does if its terms are sound and
        have one sign, and a log does if its argument less 1 is sound or it is the log of an opaque positive value.
        """
        if atom not in self._sound:
            first, kind = atom.parts[0], atom.kind
            if self.variable not in atom.leaves or kind in ("exp", "tail"):
                sound = True
            elif kind in ("plain", "odd"):
                sound = first.op == "leaf" if kind == "plain" else atom.solid and self._is_sound(first)
            elif kind == "sum":
                sound = agree(atom.parts) and all(map(self._is_sound, atom.parts))
            elif kind == "log":
                sound = (first.only("plain") is not None and first.solid) or self._is_sound(atom.parts[1])
            else:
                sound = kind != "choice" and self._is_sound(first)
            self._sound[atom] = sound
        return self._sound[atom]

    def _complement(self, node: Node) -> Monomial:
        return self.read(1 - node)

    def _term(self, node: Node, args: list[Monomial]) -> Monomial:
        """The stabiliser's term for a node, expanded in each tail where it tends to 0 and is not known to be sound."""
        term = super()._term(node, args)
        if node.op not in _CANCELLING or node.wide or self.variable not in node.leaves or self._is_sound(term):
            return term
        self._terms[node] = term  # Taking it apart may lead back to it.
        for end in (0, 1):
            size = np.fmax(np.abs(self._limit(node.args[0], end)), 1.0)
            if np.all((np.abs(self._limit(node, end)) < _NOTHING * size) & (size < 1e6)):
                written = [args[0], args[1] * (1 if node.op == "add" else -1)] if len(args) > 1 else [term]
                term = self._expanded(node, term, end, written) or term
        return term

    def _inner_parts(self, node: Node) -> Iterator[Node]:
        """The nodes through which all of a node's dependence on time passes, outermost first.

        The list ends at the first operation that is not smooth.
        """
        order = in_order([node], lambda each: [arg for arg in each.args if self.variable in arg.leaves])
        frontier = {node.serial}
        for each in reversed(order):
            if len(frontier) == 1 and each is not node:
                yield each
            if each.op in _KINKED or each.op not in OPERATIONS:
                return
            frontier = frontier - {each.serial} | {arg.serial for arg in each.args if self.variable in arg.leaves}

    def _expanded(self, node: Node, term: Monomial, end: int, written: list[Monomial]) -> Monomial | None:
        """The term with an expansion near one end, unless none is found or the term is right already."""
        size = ops.abs(constant(self.graphs.value(written[0]))) if len(written) > 1 else constant(1.0)
        parts = list(self._inner_parts(node))
        for inner in parts:
            if not self._terms[inner].sign and (side := self._runs_away(inner, end)):
                return self._on_one_side(node, term, inner, side, end, written)
            if (distance := self._distance(inner, end)) and (found := self._derivative(node, inner, distance[1])):
                return self._chosen(term, *self._series(distance[0], *found, size), end, written)
        # Failing that, a distance that may itself lose a few digits. The innermost leaves the least to cancel.
        for inner in parts[::-1]:
            distance = self._distance(inner, end, proven=False)
            if not (distance and (found := self._derivative(node, inner, distance[1]))):
                continue
            if better := self._chosen(term, *self._series(distance[0], *found, size), end, written):
                return better
        if len(written) > 1 and (whole := self._departure(node, end, whole=False)):
            return self._chosen(term, ops.abs(constant(self.graphs.value(term))) < _NEAR * size, whole, end, written)
        if node.op == "log" and (less := self._departure(node.args[0], end)):
            near = ops.abs(constant(self.graphs.value(term))) < _NEAR
            return self._chosen(term, near, self._whole_log(self._terms[node.args[0]], less), end, written)
        return None

    def _runs_away(self, node: Node, end: int) -> float:
        """1 or -1 if the node tends to plus or minus infinity at that end of time, and otherwise 0."""
        limit = self._limit(node, end)
        return 1.0 if limit.min() > _FAR else -1.0 if limit.max() < -_FAR else 0.0

    def _on_one_side(
        self, node: Node, term: Monomial, inner: Node, side: float, end: int, written: list[Monomial]
    ) -> Monomial | None:
        """The node read again for where an inner part that grows without bound is past 1, so that its sign is known.

        Its two signs are different cases: atan(x) is pi / 2 - 1 / x far above 0, but not far below.
        """
        size = constant(self.graphs.value(self._terms[inner] * side))
        large = ops.maximum(side * inner, 1.0)
        self._terms[large] = plain(ops.where(size > 1, size, 1.0), (1.0, math.inf))
        beyond = rewrite([node], lambda each, args: side * large if each is inner else rebuilt(each, args))[0]
        return self._chosen(term, size > 1, self.read(beyond), end, written)

    def _distance(self, inner: Node, end: int, proven: bool = True) -> tuple[Monomial, Node] | None:
        """How far a node is from its limit, and the node as a graph in that distance, `_INNER`.

        If it must be `proven`, there is none unless the form of the distance shows that it keeps its digits.
        """
        limit, own = self._limit(inner, end), self._terms[inner]
        time_varying = Monomial(
            1.0, {atom: power for atom, power in own.factors.items() if self.variable in atom.leaves}
        )
        time_free = constant(self.graphs.value(own / time_varying))
        if np.all(np.abs(limit) < _NOTHING):
            gap, place = own, _INNER
        elif np.all(np.abs(limit) > 1 / _NOTHING):
            if not own.sign:
                return None
            gap, place = own**-1, 1 / _INNER
        else:
            ratio = limit / self._samples(time_free)[:, 0]
            centre = round(float(ratio[0]), 6)  # The 2 of erfc, say.
            gap, place = self.add([time_varying, Monomial(-centre)]), time_free * (centre + _INNER)
            if not np.all(np.abs(ratio - centre) < _NOTHING):
                return None
            if not self._is_sound(gap):
                if proven:
                    return None
                gap = self.read(inner - time_free * centre) / (own / time_varying)
        side = gap.sign or np.nan_to_num(np.sign(self._samples(self.graphs.value(gap))[0, end * _LADDER.shape[1] + 1]))
        return (gap * float(side), at(place, _INNER, float(side) * _INNER)) if side else None

    def _at_limit(self, node: Node, end: int) -> Node | None:
        """A graph in the parameters for a node's limit, if that is finite."""
        limit = self._limit(node, end)
        if self.variable not in node.leaves:
            return node
        if not np.all(np.abs(limit) < 1e6):
            return None
        if np.ptp(limit) < _NOTHING:
            return constant(round(limit[0]) if abs(limit[0] - round(limit[0])) < _NOTHING else limit[0])
        args = [self._at_limit(arg, end) for arg in node.args]
        return None if any(arg is None for arg in args) or node.op not in OPERATIONS else rebuilt(node, args)  # type: ignore[arg-type]

    def _departure(self, node: Node, end: int, whole: bool = True) -> Monomial | None:
        """A node less its limit. Sums and products, whose parts may reach theirs in different ways, are taken apart."""
        if self.variable not in node.leaves:
            return ZERO
        if (limit := self._at_limit(node, end)) is None or (whole and limit.number == 0):
            return None if limit is None else self._terms[node]
        if node.op == "pow" and limit.number == 1 and self._terms[node.args[0]].sign > 0:
            return self.read(ops.expm1(node.args[1] * ops.log(node.args[0])))
        if node.op == "div" and ((below := self._at_limit(node.args[1], end)) is None or below.number == 0):
            return self.read(node.args[0] - limit * node.args[1]) / self._terms[node.args[1]]
        if node.op not in ("add", "sub", "mul", "div", "neg") or any(
            self._at_limit(arg, end) is None for arg in node.args
        ):
            return self.read(node - limit) if whole and node.op not in _KINKED else None
        first, *others = parts = [self._departure(arg, end) for arg in node.args]
        if first is None or None in parts:
            return None
        if node.op == "neg":
            return -first
        second, later = others[0] or ZERO, self._terms[node.args[1]]
        if node.op == "mul":
            return self.add([first * later, self.read(self._at_limit(node.args[0], end)) * second])  # type: ignore[arg-type]
        if node.op == "div":
            return self.add([first, -self.read(limit) * second]) / later
        return self.add([first, second if node.op == "add" else -second])

    def _derivative(self, node: Node, inner: Node, place: Node) -> tuple[int, Node] | None:
        """The order m, and the m-th derivative in the distance `_INNER`, if Taylor's theorem is seen to hold."""

        def rule(each: Node, args: list[Node]) -> Node:
            if each is inner:
                return place
            # Near a limit at which a power is smooth, its base is positive.
            moving = each.op == "pow" and _INNER.detail in args[0].leaves | args[1].leaves
            return ops.exp(args[1] * ops.log(args[0])) if moving else rebuilt(each, args)

        function = derivative = rewrite([node], rule)[0]
        for order in range(1, _HIGHEST_ORDER + 1):
            try:
                derivative = slope(derivative, _INNER)
            except (NotImplementedError, ValueError):  # JAX has no rule for it.
                return None
            nodes, weights = _rule(order)
            samples = Samples(self.bounds, {_INNER.detail: np.concatenate([_STEADY, _NEAR * nodes, [_NEAR]])})
            values, right = samples(derivative), samples(function)[:, -1]
            if not np.all(np.abs(values[:, 0]) < 1e-9):
                mean = values[:, -3:-1] @ weights * _NEAR**order / math.factorial(order)
                steady = np.allclose(values[:, : len(_STEADY)], values[:, :1], 1e-7, 0)
                return (order, derivative) if steady and np.allclose(mean, right, 1e-7, 1e-15) else None
        return None

    def _series(self, gap: Monomial, order: int, derivative: Node, size: Node) -> tuple[Node, Monomial]:
        """The test of where Taylor's remainder may be used, and that remainder as a term.

        `gap` is the inner part's distance from its limit, `derivative` is the graph of the derivative of that `order`
        in the distance, and `size` is the magnitude of the terms that cancel.
        """
        stable = Stabiliser(_INNER.detail, {**self.bounds, _INNER.detail: (0.0, _NEAR)}).value(derivative)
        samples = Samples(self.bounds, {_INNER.detail: _STEADY})
        stable = stable if np.allclose(samples(stable), samples(derivative), 1e-7, 0) else derivative
        distance, (nodes, weights) = self.graphs.value(gap), _rule(order)
        close = ops.abs(distance) < _NEAR
        safe = ops.where(close, ops.where(ops.abs(distance) < _NEAREST, _NEAREST, distance), _NEAR)
        first, second = (at(stable, _INNER, safe * share) for share in nodes.tolist())
        # Some parameters make g change so fast that two nodes are too few. Then little has cancelled.
        near = close & (ops.abs(first - second) < _NEAR * (ops.abs(first + second) + size))
        return near, gap**order * plain((weights[0] * first + weights[1] * second) / math.factorial(order))

    def _chosen(
        self, term: Monomial, near: Node, series: Monomial, end: int, written: list[Monomial]
    ) -> Monomial | None:
        """A term that is `series` where the test `near` holds, and `term` elsewhere.

        The result is None if the two agree along the ladder, so that the series is not needed, or if they disagree
        where `term` is still accurate, so that the series is wrong.
        """
        log_series, log_term = (self._samples(self._log_size(each)) for each in (series, term))
        used = (self._samples(near) > 0) & np.isfinite(log_series) & np.isin(_LADDER.ravel(), _LADDER[end])
        if np.allclose(log_series[used], log_term[used], 1e-12, 1e-9):
            return None
        # Limits are inferred from samples. One that was misjudged shows where the term as it was has lost least.
        new, old = (self._samples(self.graphs.value(each)) for each in (series, term))
        first = used & (np.cumsum(used, axis=1) == 1)
        if not np.all(np.isclose(new, old, 0, _MISJUDGED) | ~np.isfinite(old), where=first):
            return None
        options = {"wild": series.wild or term.wild, "solid": term.solid, "spelled": written}
        atom = Atom("choice", (near, series, term), term.bounds, **options)  # type: ignore[arg-type]
        self._sound[atom], result = True, atom.term
        self._written |= {result: written, -result: [-each for each in written]}
        return result

    def _log_size(self, term: Monomial) -> Node:
        """The graph of log |term|, which stays finite where the term itself underflows."""
        factor, log = self.graphs.split(term, False)
        return ops.log(ops.abs(constant(factor))) + log
