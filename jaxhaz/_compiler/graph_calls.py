"""A graph as one step of a JAX trace, so that a user's function that calls ours is read back with the graph whole."""

from __future__ import annotations

import functools
import hashlib
import re
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxhaz._compiler.nodes import Node, in_order, substitute
from jaxhaz._compiler.programs import program
from jaxhaz._numerics.arrays import Array

# Differences of the fourth order at this relative step are good to about 1e-12, and twice over to 1e-9.
_STEP, _STENCIL = 2.0**-10, ((-2, 1 / 12), (-1, -8 / 12), (1, 8 / 12), (2, -1 / 12))
_spliced: weakref.WeakValueDictionary[int, Node] = weakref.WeakValueDictionary()


@dataclass(frozen=True, eq=False, repr=False)
class GraphCall:
    """A graph as a JAX primitive, whose arguments take the places of `leaves`.

    meaning(numbers, *args) computes the same value for the interpreter, without the graph. closed(node) rewrites a
    graph's integrals as sums, and slope(node, leaf) differentiates a graph.
    """

    node: Node
    leaves: tuple[Node, ...]
    meaning: Callable[..., Any]
    closed: Callable[[Node], Node]
    slope: Callable[[Node, Node], Node]

    def __repr__(self) -> str:
        """A digest that is equal for equal graphs in any process, since a trace is identified by its text."""
        order = in_order([self.node])
        places, digest = {node.serial: i for i, node in enumerate(order)}, hashlib.sha256()
        for node in order:
            detail = (
                node.detail.tobytes()
                if isinstance(node.detail, np.ndarray)
                else re.sub("0x[0-9a-f]+", "", repr(node.detail))
            )
            arguments = [places[arg.serial] for arg in node.args]
            if node.op in ("add", "mul"):  # Their order depends on which was met first in this process.
                arguments.sort()
            digest.update(repr((node.op, arguments, detail)).encode())
        return f"<graph {digest.hexdigest()[:24]}>"

    def __call__(self, *args: Any) -> Array:
        """Apply the graph to arguments that broadcast together, as one step of the running trace."""
        return _call.bind(*jnp.broadcast_arrays(*(jnp.asarray(arg, float) for arg in args)), call=self)

    def spliced(self, *args: Node) -> Node:
        """The graph at other nodes."""
        node = substitute([self.node], {leaf.detail: arg for leaf, arg in zip(self.leaves, args, strict=True)})[0]
        return _spliced.setdefault(node.serial, node)

    def partial(self, place: int) -> GraphCall:
        """The call that gives the derivative in argument number `place`. Its `meaning` uses finite differences."""

        def meaning(numbers: Any, *args: Any) -> Any:
            size = np.abs(numbers.rounded(args[place]))
            step = numbers.exact(
                _STEP
                * np.where((size > 0) & (size < np.inf) & bool(self.leaves[place].sign), size, np.clip(size, 1, 1e300))
            )
            moved = ([*args[:place], args[place] + k * step, *args[place + 1 :]] for k, _ in _STENCIL)
            values = [self.meaning(numbers, *each) for each in moved]
            return np.where(
                values[0] == values[-1], 0.0, sum(w * v for (_, w), v in zip(_STENCIL, values, strict=True)) / step
            )

        return GraphCall(self.slope(self.node, self.leaves[place]), self.leaves, meaning, self.closed, self.slope)


def is_spliced(node: Node) -> bool:
    """Whether a node came from `GraphCall.spliced`, and so is stable already."""
    return bool(node.args) and _spliced.get(node.serial) is node


def _run(*args: Array, call: GraphCall) -> Array:
    inputs = {leaf.detail: arg for leaf, arg in zip(call.leaves, args, strict=True)}
    return jnp.broadcast_to(jnp.asarray(program(call.closed(call.node))(inputs, jnp)[0], args[0].dtype), args[0].shape)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, call: GraphCall) -> tuple[Array, Array]:
    terms = [call.partial(i)(*primals) * each for i, each in enumerate(tangents) if type(each) is not ad.Zero]
    return call(*primals), functools.reduce(jnp.add, terms)


def _batched(args: Sequence[Array], axes: Sequence[int | None], *, call: GraphCall) -> tuple[Array, int]:
    return call(
        *(arg[None] if axis is None else jnp.moveaxis(arg, axis, 0) for arg, axis in zip(args, axes, strict=True))
    ), 0


_call = Primitive("jaxhaz_graph")
_call.def_impl(_run)
_call.def_abstract_eval(lambda first, *_, call: jax.core.ShapedArray(first.shape, first.dtype))
mlir.register_lowering(_call, mlir.lower_fun(_run, multiple_results=False))
ad.primitive_jvps[_call] = _jvp
batching.primitive_batchers[_call] = _batched
