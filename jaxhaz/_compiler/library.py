"""Graphs for those of JAX's own functions that it does not write in plain operations."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxhaz._compiler import ops, special
from jaxhaz._compiler.nodes import Node, apply, constant, in_order, rebuilt
from jaxhaz._interpreter.floats import Floats
from jaxhaz._interpreter.jaxprs import name_in_jax
from jaxhaz._interpreter.reader import read

# A call is compared with its graph at these arguments. JAX's own `betaln` is good to about 1e-7 only.
_PROBES, _SAME = np.array([-7.3, -1.9, -0.45, 0.35, 0.8, 1.7, 3.1, 5.2, 11.0, 23.0]), 1e-6
_compared: weakref.WeakKeyDictionary[Any, dict[tuple, bool]] = weakref.WeakKeyDictionary()


def _gamma_sign(x: Node) -> Node:
    return constant(1.0) if x.sign else ops.where((x > 0) | (ops.floor(x / 2) * 2 == ops.floor(x)), 1.0, -1.0)


def _times(x: Node, log: Node) -> Node:
    """x * log, which is 0 where x is 0 even if the log is not finite."""
    return ops.where((x == 0) & ~ops.isfinite(log), 0.0, x * log)


def _exponential_integral(order: Node, x: Node) -> Node:
    """For a whole order that is a constant. Any other is left to JAX."""
    if order.number is None or order.number < 0 or order.number % 1:
        return constant(math.nan)
    return ops.exp(-x) / x if order.number == 0 else apply("exp1", x) if order.number == 1 else apply("expn", order, x)


PRIMITIVES: dict[str, Callable[..., Node]] = {
    "copy": lambda x: x,
    "add_any": lambda x, y: x + y,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "log2": lambda x: ops.log(x) / math.log(2),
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
    **dict.fromkeys(("expn", "_expn"), (_exponential_integral,)),
    # JAX 0.10 writes these three inline.
    "ndtr": (lambda x: ops.erfc(-x / math.sqrt(2)) / 2,),
    "gamma_real": (lambda x: _gamma_sign(x) * ops.exp(ops.lgamma(x)),),
    "_betaln": (lambda a, b: apply("betaln", a, b),),
    # JAX 0.12 differentiates erf and erfc through this.
    "exp_neg_sq": (lambda x: ops.exp(-(x * x)),),
    "sinc": (lambda x: special.sinc(math.pi * x),),
    "sici": (lambda x: apply("sine_integral", x), lambda x: apply("cosine_integral", x)),
}


def _title(closed: Any) -> str:
    """The name of the function that a jaxpr was traced from, if that is in the `LIBRARY` and is JAX's own."""
    return title if (title := name_in_jax(closed)) in LIBRARY else ""


def only_passes_on(closed: Any) -> bool:
    """Whether a jaxpr is only a derivative rule of JAX's around a single call of the library function of the same name."""
    equations = getattr(closed, "jaxpr", closed).eqns
    calls = [_title(each.params["jaxpr"]) for each in equations if each.primitive.name == "jit"]
    return len(equations) == 1 and calls == [_title(closed) or None]


def graphs_for(closed: Any, numbers: Sequence[float | None]) -> tuple[Callable[..., Node], ...]:
    """The library's graphs for a call, if it has any. `numbers` are those of its arguments that are constants.

    jax.grad, jax.vmap and functools.wraps all keep a function's name, so a match counts only if its values agree.
    """
    if not (title := _title(closed)):
        return ()
    known, key = _compared.setdefault(closed, {}), (LIBRARY[title], *numbers)
    if key not in known:
        with np.errstate(all="ignore"):
            known[key] = _agrees(closed, LIBRARY[title], numbers)
    return LIBRARY[title] if known[key] else ()


def _agrees(closed: Any, functions: Sequence[Callable[..., Node]], numbers: Sequence[float | None]) -> bool:
    """Whether the graph builders in `functions` give the same results as the jaxpr `closed`, at probe arguments.

    `numbers` has the value of each argument that is a constant, and None for each that is to be probed. Points at which
    the jaxpr is not finite are left out.
    """
    jaxpr, rng = getattr(closed, "jaxpr", closed), np.random.default_rng(0)
    shapes = [(*variable.aval.shape, 3 * len(_PROBES)) for variable in (*jaxpr.invars, *jaxpr.outvars)]
    if len(functions) != len(jaxpr.outvars) or functions[0].__code__.co_argcount != len(numbers):
        return False
    if not all(_fits(shape, shapes[-1]) for shape in shapes):
        return False
    probes = [
        (rng.choice(_PROBES, shape) if number is None else np.full(shape, number)).astype(variable.aval.dtype)
        for number, shape, variable in zip(numbers, shapes, jaxpr.invars, strict=False)
    ]
    args = [
        np.broadcast_to(probe, shapes[-1]).ravel() if n is None else n for probe, n in zip(probes, numbers, strict=True)
    ]
    for function, theirs in zip(functions, read(closed, [_widened(probe) for probe in probes], Floats()), strict=True):
        ours, theirs = function(*map(constant, args)).detail, np.broadcast_to(theirs, shapes[-1]).ravel()
        defined = np.isfinite(theirs)
        if not defined.any() or not np.all(np.abs(ours - theirs) <= _SAME * np.abs(theirs) + 1e-15, where=defined):
            return False
    return True


def _fits(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    """Whether `shape` broadcasts to the shape `whole`."""
    return len(shape) <= len(whole) and all(n in (1, m) for n, m in zip(shape[::-1], whole[::-1], strict=False))


def _widened(probe: np.ndarray) -> np.ndarray:
    return probe.astype(float) if probe.dtype.kind == "f" else probe


def recognised(choice: Node) -> Node:
    """The single function that a `where` node spells out, if there is one, and otherwise the node itself.

    JAX 0.10 writes `ndtr` and `betaln` inline, and each ends in a `where`.
    """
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
            return apply("betaln", *size.args) if _is_log_beta(choice, *size.args) else choice
    return choice


def _is_log_beta(choice: Node, a: Node, b: Node) -> bool:
    """Whether the `where` node equals log B(a, b) at arguments large enough to take its second branch."""
    known = {a.serial: constant(a.number or 12.5), b.serial: constant(b.number or 9.25)}
    right = apply("betaln", known[a.serial], known[b.serial]).detail
    for node in in_order([choice], lambda node: () if node is a or node is b else node.args):
        known.setdefault(
            node.serial, node if node is a or node is b else rebuilt(node, [known[arg.serial] for arg in node.args])
        )
    return (value := known[choice.serial].number) is not None and abs(value - right) <= _SAME * abs(right)
