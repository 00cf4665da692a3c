"""An objective as a plain function of a vector of parameters and of its inputs, for JAX to differentiate in any of them.

The graph's own derivatives are forwards, and in the parameters only. These graphs keep the guards that reverse mode needs.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz._compiler.nodes import Node, leaf, rebuilt, rewrite
from jaxhaz._compiler.programs import Program, program
from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.batching import bucket, pad
from jaxhaz._numerics.blocks import Columns, row_blocks
from jaxhaz._numerics.kernels import kernel
from jaxhaz.distributions.integrals import nodes_per_row, with_heads
from jaxhaz.objectives.coordinates import coordinates_for, keys_of
from jaxhaz.objectives.row_graphs import parts_of
from jaxhaz.objectives.row_sums import Sum
from jaxhaz.objectives.spec import Inputs, Rule, Spec

# A chunk of rows evaluates the hazard about this many times, which keeps a network's activations in the cache.
_CHUNK = 2**12
# A Hessian is taken along this many directions at a time.
_DIRECTIONS = 16
_WEIGHTS = ("weight", "failed", "rank")


class Differentiable:
    """The graphs of one spec. Their inputs are laid out as for one lane."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec = spec.changed(shared=False)
        parts = parts_of(spec)
        self.coordinates = coordinates_for(spec, parts)
        self._places, self._vectors = {key: i for i, key in enumerate(keys_of(spec))}, dict[str, np.ndarray]()
        terms = self.coordinates.spelled([part.term for part in parts])
        self._sum = Sum(spec, self.coordinates, [])
        self.steps = self.program([*(part.weight for part in parts), *(with_heads(terms) if spec.from_zero else terms)])
        self._penalty = spec.term.penalty and self.program([spec.term.penalty.total])

    def program(self, nodes: Sequence[Node]) -> Program:
        """The program of some graphs, in which each stack of parameters has become one vector input."""

        def rule(node: Node, args: list[Node]) -> Node:
            if node.op != "stack" or any(arg.op != "leaf" for arg in args):
                return rebuilt(node, args)
            self._vectors[name := f"vector {node.serial}"] = np.array([self._places[arg.detail] for arg in args])
            return leaf(name)

        return program(*rewrite(self.coordinates.spelled(nodes), rule))

    def leaves(self, steps: Program, theta: Array, marks: Columns, rows: Columns, xp: Namespace) -> Columns:
        """The inputs of a program."""
        found, read = {**marks, **rows}, frozenset[str]().union(*(node.leaves for node in steps.outputs))
        for name in sorted(read):
            if name in self._places:
                found[name] = theta[self._places[name]].reshape(1, 1)
            elif name in self._vectors:
                places = self._vectors[name]
                found[name] = theta[places[0] : places[-1] + 1] if np.all(np.diff(places) == 1) else theta[places]
        found["coefficients"] = theta[self.coordinates.own :, None, None]
        return self.coordinates.with_predictors(found, xp)

    def run(self, steps: Program, theta: Array, inputs: Inputs, xp: Namespace) -> list[Array]:
        """A program's outputs for the rows of the inputs, on their rule."""
        leaves = self.leaves(steps, theta, inputs.marks, inputs.rows, xp)
        return self._sum.run(steps, leaves, None if inputs.rule is None else inputs.rule.edges, xp)

    def terms(self, theta: Array, inputs: Inputs, xp: Namespace) -> Array:
        """Each row's weighted term. One of no weight has a derivative in its weight, if its term is finite."""
        outputs, total = self.run(self.steps, theta, inputs, xp), 0 * inputs.rows["weight"]
        for weight, term in zip(outputs[: len(outputs) // 2], outputs[len(outputs) // 2 :], strict=True):
            total = total + weight * xp.where((weight != 0) | xp.isfinite(term), term, 0.0)
        return total.reshape(-1)

    def penalty(self, theta: Array, marks: Columns, xp: Namespace) -> Array:
        if self._penalty is None:
            return xp.zeros(())
        return xp.sum(self._penalty(self.leaves(self._penalty, theta, marks, {}, xp), xp)[0])

    def cluster_starts(self, inputs: Inputs) -> np.ndarray | None:
        """The rows that begin a cluster, unless every row is one."""
        return self._sum.starts(inputs.rows)

    def nodes_per_row(self, inputs: Inputs) -> int:
        """How many times a row evaluates the hazard."""
        edges = None if inputs.rule is None or not self.spec.varies else inputs.rule.edges
        return nodes_per_row(self.steps, edges, True)


@functools.lru_cache(maxsize=48)
def differentiable(spec: Spec) -> Differentiable:
    """The `Differentiable` of a spec, which is kept for the next call."""
    return Differentiable(spec)


def with_edges_alone(inputs: Inputs) -> Inputs:
    """All that these functions read, with the rule in one of a few sizes."""
    if (rule := inputs.rule) is not None and len(rule.edges):
        edges = pad(rule.edges, bucket(len(rule.edges), steps=2)) if isinstance(rule.edges, np.ndarray) else rule.edges
        rule = Rule(edges, {})
    return Inputs(inputs.rows, inputs.marks, inputs.scale, rule)


class Chunks(NamedTuple):
    """The rows (chunks, size) of each chunk, and which of them are not padding."""

    rows: Array
    present: Array


def chunks_of(pieces: Sequence[np.ndarray], size: int) -> Chunks:
    """From each chunk's rows."""
    return Chunks(
        np.stack([pad(rows, size) for rows in pieces]), np.arange(size) < np.array([[len(p)] for p in pieces])
    )


def all_chunks(spec: Spec, inputs: Inputs) -> Chunks:
    """Every row once, in chunks of whole clusters."""
    function, count = differentiable(spec), inputs.rows["weight"].shape[-1]
    blocks = row_blocks(count, max(_CHUNK // function.nodes_per_row(inputs), 16), function.cluster_starts(inputs))
    return chunks_of([np.arange(b.start, b.stop) for b in blocks], bucket(max(b.stop - b.start for b in blocks)))


def chunk_total(spec: Spec, theta: Array, inputs: Inputs, chunk: Chunks) -> Array:
    """The sum of one chunk's terms."""
    rows = {name: column[..., chunk.rows] for name, column in inputs.rows.items()}
    rows |= {name: jnp.where(chunk.present, rows[name], 0) for name in _WEIGHTS if name in rows}
    fewer = spec.changed(groups=tuple(min(count, len(chunk.rows)) for count in spec.groups))
    return differentiable(fewer).terms(theta, inputs._replace(rows=rows), jnp).sum()


def accumulated(function: Callable[[Chunks], Any], chunks: Chunks) -> Any:
    """The sum of a function over the chunks, of which only one is in memory at a time."""
    if len(chunks.rows) == 1:
        return function(jax.tree.map(lambda each: each[0], chunks))
    function = jax.jit(function)
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, jax.tree.map(lambda each: each[0], chunks)))
    return lax.scan(lambda total, chunk: (jax.tree.map(jnp.add, total, function(chunk)), None), zero, chunks)[0]


def _derivatives(function: Callable[[Array], Array], theta: Array, order: int) -> tuple[Array, ...]:
    if order < 2:
        return jax.value_and_grad(function)(theta) if order else (function(theta),)
    (value, gradient), along = jax.linearize(jax.value_and_grad(function), theta)
    return value, gradient, lax.map(lambda step: along(step)[1], jnp.eye(len(theta)), batch_size=_DIRECTIONS)


@kernel(0, 1, tuned=False)
def row_derivatives(spec: Spec, order: int, theta: Array, inputs: Inputs, chunks: Chunks) -> tuple[Array, ...]:
    """The sum over the rows and its derivatives in the parameters themselves, up to an order."""
    return accumulated(lambda chunk: _derivatives(lambda x: chunk_total(spec, x, inputs, chunk), theta, order), chunks)


@kernel(0, 1, tuned=False)
def penalty_derivatives(spec: Spec, order: int, theta: Array, marks: Columns) -> tuple[Array, ...]:
    """The negative of the penalty at theta, with its derivatives up to that order."""
    return _derivatives(lambda x: -differentiable(spec).penalty(x, marks, jnp), theta, order)


@kernel(0, tuned=False)
def by_row_in_reverse(spec: Spec, theta: Array, inputs: Inputs) -> Array:
    """The slopes (rows, p) of each row's term in the parameters."""
    along = jax.linearize(lambda theta: differentiable(spec).terms(theta, inputs, jnp), theta)[1]
    return lax.map(along, jnp.eye(len(theta)), batch_size=_DIRECTIONS).T
