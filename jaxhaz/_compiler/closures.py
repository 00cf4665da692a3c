"""Values that a user's function closes over while JAX is transforming its caller. Each becomes an input of the graph."""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp

from jaxhaz._compiler.nodes import Node, leaf
from jaxhaz._numerics.contexts import set_within
from jaxhaz.errors import ModelError

# An argument of a formula: one node for a number, and for a vector either a node for each entry or one node in all.
Argument: TypeAlias = Node | Sequence[Node]
# The graph's Hessian grows as the square of its inputs. Past this many, vectors stay whole and JAX differentiates in reverse.
MOST_SPELLED = 64
TRACED_ELSEWHERE = (
    "The function reads a value that is being traced by JAX, and a search cannot be traced. Under jit, vmap or grad, use "
    "jh.solve or jh.loglik."
)

_CAPTURED: contextvars.ContextVar[list[Any] | None] = contextvars.ContextVar("captured", default=None)


@contextlib.contextmanager
def capturing() -> Iterator[dict[str, Any]]:
    """Allow closures over tracers. Afterwards the dict holds their values, each named as a parameter would be."""
    tracers, values = list[Any](), dict[str, Any]()
    with set_within(_CAPTURED, tracers):
        yield values
    for number, tracer in enumerate(tracers):
        vector = jnp.ravel(tracer).astype(float)
        parts = [vector] if tracer.size > MOST_SPELLED else jnp.unstack(vector)
        values |= dict(zip(_names(number, tracer.size), parts, strict=True))


def _names(number: int, size: int) -> list[str]:
    return [f"(captured {number}, {i} of {size})" for i in range(1 if size > MOST_SPELLED else size)]


def captured_leaves(tracers: Sequence[Any]) -> list[Argument]:
    """The leaves that stand for tracers which a function closed over. Outside `capturing`, such a tracer is an error."""
    known, result = _CAPTURED.get(), list[Argument]()
    for tracer in tracers:
        if known is None:
            raise ModelError(TRACED_ELSEWHERE)
        number = next((i for i, other in enumerate(known) if other is tracer), len(known))
        known[number : number + 1] = [tracer]
        leaves = [leaf(f"={name}") for name in _names(number, tracer.size)]
        result.append(leaves[0] if tracer.size > MOST_SPELLED else leaves)
    return result
