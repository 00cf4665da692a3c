"""Graphs for those of JAX's own functions that it does not write in plain operations."""

from __future__ import annotations

import math
from collections.abc import Callable

from jaxhaz.graphs import ops, special
from jaxhaz.graphs.nodes import Node, apply, constant


def _logistic(x: Node) -> Node:
    return ops.exp(-special.log_add_exp(constant(0.0), -x))


def _times(x: Node, log: Node) -> Node:
    return ops.where((x == 0) & ~ops.isfinite(log), 0.0, x * log)


PRIMITIVES: dict[str, Callable[..., Node]] = {
    "copy": lambda x: x,
    "add_any": lambda x, y: x + y,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "rsqrt": lambda x: 1 / ops.sqrt(x),
    "logistic": _logistic,
    "clamp": lambda low, x, high: ops.minimum(ops.maximum(x, low), high),
}
# By the name of the function, one graph for each of its results.
LIBRARY: dict[str, tuple[Callable[..., Node], ...]] = {
    "logaddexp": (special.log_add_exp,),
    "relu": (lambda x: ops.where(x <= 0, 0.0, x),),
    "logit": (lambda x: ops.log(x) - ops.log1p(-x),),
    "xlogy": (lambda x, y: _times(x, ops.log(y)),),
    "xlog1py": (lambda x, y: _times(x, ops.log1p(y)),),
    "log_ndtr": (lambda x: -special.normal_tail(-x)[1],),
    "sinc": (lambda x: special.sinc(math.pi * x),),
    "sici": (lambda x: apply("sine_integral", x), lambda x: apply("cosine_integral", x)),
}
