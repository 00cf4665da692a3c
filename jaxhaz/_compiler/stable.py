"""Reading a traced graph as terms, so that a formula typed as its paper prints it keeps its digits."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

import numpy as np

from jaxhaz._compiler import incomplete, ops, smooth
from jaxhaz._compiler.algebra import Algebra, plain
from jaxhaz._compiler.monomials import (
    ANYTHING,
    ONE,
    Atom,
    Bounds,
    Monomial,
    as_written,
    choice,
    collected,
    exp,
    expm1,
    mapped,
    tail,
)
from jaxhaz._compiler.nodes import Node, constant, in_order, rebuilt
from jaxhaz._compiler.powers import power_of

_POWERS = {"square": 2.0, "sqrt": 0.5, "cbrt": 1 / 3}
_INCREASING = {"tanh": np.tanh, "atan": np.arctan, "asinh": np.arcsinh, "sinh": np.sinh, "stop_gradient": np.positive}
_ROOT_TWO = math.sqrt(2)
# Each with its slope at 0.
_ODD = dict.fromkeys(("sin", "tan", "asin", "atan", "sinh", "tanh", "asinh", "atanh"), 1.0)
_ODD |= {"erf": 2 / math.sqrt(math.pi), "erf_inv": math.sqrt(math.pi) / 2}


def _through_zero(value: Node, x: Monomial, bounds: Bounds | None) -> Monomial:
    """An odd function of x. Where x can underflow, its log comes from that of x."""
    if not x.wild or x.bounds[0] > 0 or x.bounds[1] < 0:
        return plain(value, bounds)
    rising = value.op not in ("sin", "tan") or max(map(abs, x.bounds)) <= math.pi / 2
    low, high = bounds or ANYTHING
    bounds = max(low, 0.0) if rising and x.sign > 0 else low, min(high, 0.0) if rising and x.sign < 0 else high
    return Atom("odd", (x, value, constant(_ODD[value.op])), bounds, wild=True, solid=rising and x.solid).term


class Stabiliser(Algebra):
    """Reads a graph as terms, from its leaves up, and gives back an equal graph that loses fewer digits.

    `variable` names the leaf that is time, and `bounds` holds the range of each input.
    """

    def __init__(self, variable: str, bounds: Mapping[str, Bounds]) -> None:
        super().__init__(variable)
        self.bounds = bounds
        self._terms: dict[Node, Monomial] = {}
        self._shapes: list[Node] = []  # The arguments of the log gammas that are being read.

    def keep(self, nodes: Iterable[Node]) -> None:
        """Take some nodes as they are, and do not look inside them."""
        self._terms |= {node: plain(node, None) for node in nodes}

    def read(self, root: Node) -> Monomial:
        """The term of a node. Those of the nodes under it are read first, and all are remembered."""
        unread = in_order([root], lambda node: () if node in self._terms else node.args)
        self._shapes += [node.args[0] for node in unread if node.op == "lgamma" and node not in self._terms]
        for node in unread:
            if node not in self._terms:
                self._terms[node] = self._term(node, [self._terms[arg] for arg in node.args])
        return self._terms[root]

    def _term(self, node: Node, args: list[Monomial]) -> Monomial:
        term = None if node.wide or node.is_test or not args else self._understood(node, args)
        return self._opaque(node, args) if term is None else term

    def value(self, root: Node) -> Node:
        """A graph that computes the same, with less rounding."""
        return self.graphs.value(self.read(root))

    def _node(self, original: Node, term: Monomial) -> Node:
        """The graph of a node's term. A constant stays the node that it was, which may be a truth value."""
        return original if original.op == "constant" else self.graphs.value(term)

    def _opaque(self, node: Node, args: list[Monomial]) -> Monomial:
        """The term of a node that has no algebraic rule: the same operation on its stabilised arguments.

        The term has whatever bounds follow from those of `args`, the arguments' terms.
        """
        if node.op == "leaf":
            return plain(node, self.bounds.get(node.detail))
        nodes = [self._node(*pair) for pair in zip(node.args, args, strict=True)]
        value, bounds = power_of(*nodes) if node.op == "pow" else rebuilt(node, nodes), None
        if node.op in ("sin", "cos"):
            bounds = (-1.0, 1.0)
        elif node.op in _INCREASING:
            bounds = mapped(_INCREASING[node.op], args[0].bounds)
        elif node.op in ("max", "min", "where") and not node.is_test:
            lows, highs = zip(*(arg.bounds for arg in args[-2:]), strict=True)
            bounds = (max if node.op == "max" else min)(lows), (min if node.op == "min" else max)(highs)
        return _through_zero(value, args[0], bounds) if value.op in _ODD and not node.wide else plain(value, bounds)

    def _understood(self, node: Node, args: list[Monomial]) -> Monomial | None:
        """The term of a node by its operation's algebraic rule, from its arguments' terms; None if no rule applies."""
        op, x, y = node.op, args[0], args[-1]
        if op in ("add", "sub"):
            return self.add([x, y if op == "add" else -y])
        if op in ("mul", "div", "neg"):
            if op == "div" and not y.coefficient:
                return None
            product = -x if op == "neg" else x * y if op == "mul" else x / y
            if all(any(atom.kind == "exp" for atom in each.factors) for each in args) and op != "neg":
                product = self._joined(product)
            return product if 1e-300 < abs(product.coefficient) < 1e300 else None
        if op == "pow" or (op in _POWERS and (op != "cbrt" or x.sign > 0)):
            return self.power(x, y if op == "pow" else Monomial(_POWERS[op]))
        if op == "exp" and node.args[0].op == "lgamma":  # As a product, whose factors can cancel.
            return math.prod(map(self.exp, collected([x])), start=ONE)
        if op in ("exp", "exp2"):
            return self.exp(x * (1.0 if op == "exp" else math.log(2)))
        if op == "expm1" and x.factors:
            return expm1(x)
        if op == "log1p" and x.factors:
            whole = self.add([ONE, x])
            return (
                self.log(whole) if whole.only("sum") is None or len(collected([x])) == 1 else self._whole_log(whole, x)
            )
        if op == "log":
            return self.log(x)
        if op == "abs" and x.sign:
            return x * x.sign
        if op in ("where", "max", "min"):
            return self._choice(node, args)
        return self._special(node, args)

    def _choice(self, node: Node, args: list[Monomial]) -> Monomial | None:
        """The term of a `where`, `max` or `min`, or None if it may as well stay opaque.

        A maximum or minimum that the bounds settle is just that argument. Otherwise a "choice" is made only if a branch
        is wild, so that its log stays within reach.
        """
        first, second = args[-2:]
        if node.op == "where":
            test = self._node(node.args[0], args[0])
            return choice(test, first, second) if first.wild or second.wild else None
        low, high = (first, second) if node.op == "min" else (second, first)
        if low.bounds[1] <= high.bounds[0] or high.bounds[1] <= low.bounds[0]:
            return first if low.bounds[1] <= high.bounds[0] else second
        if not (first.wild or second.wild):
            return None
        number, other = (first, second) if not first.factors else (second, first)
        values = self.graphs.value(number), self.graphs.value(other)
        return choice(values[0] < values[1] if node.op == "min" else values[0] > values[1], number, other)

    def _by_log_beta(self, whole: Node) -> Monomial | None:
        """log gamma(a + b) by way of log gamma(a), if that is in the formula too. Their difference then keeps its digits."""
        others = [each for each in self._shapes if each is not whole and not each.wide and each.leaves <= whole.leaves]
        for part in others:
            if part not in self._terms and any(node.op == "lgamma" for node in in_order([part])):
                continue
            first = self.read(part)
            rest = self.add([self._terms[whole], -first])
            if first.factors and first.sign > 0 and rest.sign > 0:
                a, b = self.graphs.value(first), self.graphs.value(rest)
                return self.add([plain(ops.lgamma(a)), plain(ops.lgamma(b)), -plain(incomplete.log_beta(a, b))])
        return None

    def _complement(self, node: Node) -> Monomial:
        """The term of 1 less a node that has been read."""
        return self.add([ONE, -self._terms[node]])

    def _special(self, node: Node, args: list[Monomial]) -> Monomial | None:
        """The term of tanh, or of an error, gamma, beta or exponential-integral function; None for anything else.

        A probability becomes a "tail" atom, which knows its own log and that of its complement.
        """
        op, (*shapes, x) = node.op, args
        value, log = self.graphs.value, self.graphs.log
        if op == "tanh" and x.solid and x.factors:
            return -expm1(x * (-2.0 * x.sign)) / self.add([ONE, exp(x * (-2.0 * x.sign))]) * x.sign
        if op in ("erfc", "erf") and x.factors:
            z = value(x * _ROOT_TWO)
            halves = ops.erfc(value(x)) / 2, ops.erfc(-value(x)) / 2
            upper = tail(smooth.log_normal_tail(z), smooth.log_normal_tail(-z), halves) * 2.0
            if op == "erfc":
                return upper
            result = _through_zero(ops.erf(value(x)), x, mapped(np.sign, x.bounds))
            for atom in result.factors:
                atom.spelled = (ONE, -upper)
            return result
        if op == "lgamma" and x.sign > 0:
            return self._by_log_beta(node.args[0])
        if op == "betaln":
            return plain(incomplete.log_beta(*map(value, args)))
        if op == "exp1":
            return exp(plain(incomplete.log_exp1(log(x))))
        if op == "expn":
            return exp(plain(incomplete.gamma_ratio(1 - value(shapes[0]), log(x)))) * self.exp(-x)
        if op in ("igamma", "igammac"):
            logs = incomplete.log_gamma_tails(value(shapes[0]), log(x))
            return tail(logs[op == "igammac"], logs[op == "igamma"])
        if op == "regularized_incomplete_beta":
            odds = log(x) - log(self._complement(node.args[-1]))
            return tail(*incomplete.log_beta_tails(value(shapes[0]), value(shapes[1]), odds))
        return None


class ProductStabiliser(Stabiliser):
    """Leaves every sum as it is written. Seeking what cancels in a long one takes seconds, and a hazard is no tail."""

    def _cancelled(self, terms: list[Monomial], last_resorts: bool) -> Monomial:
        return as_written(terms)
