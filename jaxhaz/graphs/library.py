"""Graphs for those of JAX's own functions that it does not write in plain operations."""

from __future__ import annotations

import math
from collections.abc import Callable

from jaxhaz.graphs import ops, special
from jaxhaz.graphs.nodes import Node, apply, constant


def _gamma_sign(x: Node) -> Node:
    return constant(1.0) if x.sign else ops.where((x > 0) | (ops.floor(x / 2) * 2 == ops.floor(x)), 1.0, -1.0)


def _times(x: Node, log: Node) -> Node:
    return ops.where((x == 0) & ~ops.isfinite(log), 0.0, x * log)


PRIMITIVES: dict[str, Callable[..., Node]] = {
    "copy": lambda x: x,
    "add_any": lambda x, y: x + y,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "rsqrt": lambda x: 1 / ops.sqrt(x),
    "logistic": lambda x: 1 / (1 + ops.exp(-x)),
    "clamp": lambda low, x, high: ops.minimum(ops.maximum(x, low), high),
}
# By the name of the function, one graph for each of its results.
LIBRARY: dict[str, tuple[Callable[..., Node], ...]] = {
    "logaddexp": (lambda x, y: ops.log(ops.exp(x) + ops.exp(y)),),
    "relu": (lambda x: ops.where(x <= 0, 0.0, x),),
    "logit": (lambda x: ops.log(x) - ops.log1p(-x),),
    "xlogy": (lambda x, y: _times(x, ops.log(y)),),
    "xlog1py": (lambda x, y: _times(x, ops.log1p(y)),),
    "log_ndtr": (lambda x: ops.log(ops.erfc(-x / math.sqrt(2)) / 2),),
    "gammasgn": (_gamma_sign,),
    # JAX 0.10 writes these three inline.
    "ndtr": (lambda x: ops.erfc(-x / math.sqrt(2)) / 2,),
    "gamma_real": (lambda x: _gamma_sign(x) * ops.exp(ops.lgamma(x)),),
    "_betaln": (lambda a, b: apply("betaln", a, b),),
    "sinc": (lambda x: special.sinc(math.pi * x),),
    "sici": (lambda x: apply("sine_integral", x), lambda x: apply("cosine_integral", x)),
}


def recognised(choice: Node) -> Node:
    """JAX 0.10 writes `ndtr` and `betaln` inline, each ending in a choice. This gives them back as single functions."""
    if choice.op != "where" or choice.args[0].op != "lt":
        return choice
    (size, bound), first = choice.args[0].args, choice.args[1]
    if first.op == "add" and (erf := next((arg for arg in first.args if arg.op == "erf"), None)) is not None:
        x = erf.args[0]
        tail = ops.erfc(ops.abs(x))
        if choice is ops.where(ops.abs(x) < bound, 1 + erf, ops.where(x > 0, 2 - tail, tail)):
            return ops.erfc(-x)
    if size.op == "max" and bound.number == 8:
        low = ops.minimum(*size.args)
        if first is ops.lgamma(low) + (ops.lgamma(size) - ops.lgamma(low + size)):
            return apply("betaln", *size.args)
    return choice
