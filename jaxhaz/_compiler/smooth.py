"""Functions whose graphs are differentiated once, in their own arguments, and then only chained.

A function with branches has a long graph. Differentiating it anew along every pair of parameters would repeat all of it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxhaz._compiler import ops, special
from jaxhaz._compiler.derivatives import slope
from jaxhaz._compiler.nodes import Node, apply, constant, leaf, substitute

_KNOWN: dict[str, Smooth] = {}


class Smooth:
    """A function of `count` arguments whose graph, from `build`, is differentiated once and for all.

    Calling it gives a "through" node, whose first argument is the value and whose others are those of the call.
    `integrands` gives the first derivative in some arguments as a formula. That suits an integral, for an argument that
    only moves its limit.
    """

    def __init__(
        self,
        name: str,
        count: int,
        build: Callable[..., Node],
        integrands: Mapping[int, Callable[..., Node]] | None = None,
    ) -> None:
        self.name, self._build, self._integrands = name, build, integrands or {}
        self._leaves = [leaf(f"argument {i}") for i in range(count)]
        self._graphs: dict[tuple[int, ...], Node] = {}
        _KNOWN[name] = self

    def __reduce__(self) -> tuple:
        return _named, (self.name,)

    def __call__(self, *args: Any) -> Node:
        return self.partial([constant(arg) for arg in args])

    def gave(self, node: Node) -> bool:
        """Whether the node is this function's value, at `node.args[1:]`."""
        return node.op == "through" and node.detail == (self, ())

    def _graph(self, among: tuple[int, ...]) -> Node:
        """The graph, over this function's own leaves, of the derivative in the arguments numbered `among`.

        An argument that has a formula in `integrands` is differentiated first, so that the formula is used.
        """
        if among not in self._graphs:
            last = next((i for i in among if i not in self._integrands), among[-1] if among else None)
            if last is None:
                graph = self._build(*self._leaves)
            elif among == (last,) and last in self._integrands:
                graph = self._integrands[last](*self._leaves)
            else:
                place = among.index(last)
                graph = slope(self._graph(among[:place] + among[place + 1 :]), self._leaves[last])
            self._graphs[among] = graph
        return self._graphs[among]

    def partial(self, args: Sequence[Node], among: Sequence[int] = ()) -> Node:
        """The node of the derivative in the arguments numbered `among`."""
        among = tuple(sorted(among))
        value = substitute([self._graph(among)], {own.detail: arg for own, arg in zip(self._leaves, args, strict=True)})
        return value[0] if value[0].op == "constant" else apply("through", value[0], *args, detail=(self, among))


def _named(name: str) -> Smooth:
    return _KNOWN[name]


def _softplus(x: Node) -> Node:
    """log(1 + exp(x))."""
    return ops.where(x > special.NEGLIGIBLE, x, ops.log1p(ops.exp(ops.where(x > special.NEGLIGIBLE, 0.0, x))))


def _log_softplus(x: Node) -> Node:
    return ops.where(x < -special.NEGLIGIBLE, x, ops.log(_softplus(ops.where(x < -special.NEGLIGIBLE, 0.0, x))))


def _log_exprel(x: Node) -> Node:
    """log((exp(x) - 1) / x)."""
    far = x > special.NEGLIGIBLE
    return ops.where(far, x - ops.log(ops.where(far, x, 1.0)), ops.log(special.exprel(ops.where(far, 0.0, x))))


def _log1p_ratio(x: Node) -> Node:
    """log(1 + x) / x."""
    near = ops.abs(x) < 0.02
    far = ops.where(near, 1.0, x)
    series = special.horner([(-1) ** n / (n + 1) for n in range(11)], ops.where(near, x, 0.0))
    return ops.where(near, series, ops.log1p(far) / far)


softplus = Smooth("softplus", 1, _softplus)
log_softplus = Smooth("log_softplus", 1, _log_softplus)
log_exprel = Smooth("log_exprel", 1, _log_exprel)
log1p_ratio = Smooth("log1p_ratio", 1, _log1p_ratio)
log1mexp_exp = Smooth("log1mexp_exp", 1, special.log1mexp_exp)
complement = Smooth("complement", 1, special.complement)
log_normal_tail = Smooth("log_normal_tail", 1, lambda z: -special.normal_tail(z)[1])


def exp(log: Node) -> Node:
    """exp(log), without a log and an exp that would only undo each other."""
    return -log1mexp_exp(log.args[1]) if complement.gave(log) else ops.exp(log)
