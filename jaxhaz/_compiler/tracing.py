"""From a function written with jax.numpy to its graph: JAX traces it, and each equation is read as scalar nodes.

Each JAX array is held as a NumPy array of nodes, so reshaping and indexing are done by NumPy at this stage and leave
nothing in the graph. A scalar equation that cannot be read becomes a `Foreign` call. Anything else that cannot be read
makes the whole function one.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxhaz._compiler.closures import TRACED_ELSEWHERE, Argument, captured_leaves
from jaxhaz._compiler.foreign import Foreign
from jaxhaz._compiler.library import PRIMITIVES, graphs_for, only_passes_on, recognised
from jaxhaz._compiler.nodes import Node, apply, constant, whole_power
from jaxhaz._compiler.operations import LOGIC, OPERATIONS
from jaxhaz._interpreter.jaxprs import Formula, is_key
from jaxhaz._numerics.kernels import own_settings
from jaxhaz.errors import ModelError

# Longer vectors, such as the nodes of a rule that is summed over, stay whole if they can.
_SHORT = 8
# A larger array is left to JAX.
_LARGEST = 256
_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul"} | {f"reduce_{op}": op for op in ("max", "min", "and", "or")}
_ARRANGEMENTS: dict[str, Any] = {
    "reshape": lambda p, shape, x: x.transpose(p["dimensions"] or range(x.ndim)).reshape(shape),
    "squeeze": lambda p, shape, x: x.reshape(shape),
    "transpose": lambda p, shape, x: x.transpose(p["permutation"]),
    "rev": lambda p, shape, x: np.flip(x, p["dimensions"]),
    "concatenate": lambda p, shape, *parts: np.concatenate(parts, p["dimension"]),
    "stack": lambda p, shape, *parts: np.stack(parts, p["axis"]),
    "slice": lambda p, shape, x: x[
        tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * x.ndim))
    ],
    "broadcast_in_dim": lambda p, shape, x: np.broadcast_to(
        np.expand_dims(x, [i for i in range(len(shape)) if i not in p["broadcast_dimensions"]]), shape
    ),
    "iota": lambda p, shape: _nodes(np.indices(shape)[p["dimension"]]),
    "cumsum": lambda p, shape, x: _running("add", p, x),
    "cumprod": lambda p, shape, x: _running("mul", p, x),
}
# These only move entries about. Each has the places of the arguments that hold entries; any others are indices.
_MOVES = {
    "pad": (0, 1),
    "split": (0,),
    "gather": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
}


class _UnreadableError(Exception):
    """The function holds something that has no form as scalar nodes."""


def trace(function: Callable[..., Sequence[Any]], inputs: Sequence[Node]) -> list[Node]:
    """The nodes of the numbers that a function returns, given nodes for the numbers that it takes."""
    return graphs_of(Formula(function, len(inputs)), inputs)


def graphs_of(formula: Formula, inputs: Sequence[Argument]) -> list[Node]:
    """The nodes of a traced formula's results, given the nodes of its arguments.

    If the formula reads a vector that is given as one node, it is left whole for JAX to compute.
    """
    arguments = [*inputs, *captured_leaves(formula.captured)]
    jaxpr, count = formula.traced.jaxpr, formula.count
    read = {id(atom) for equation in jaxpr.eqns for atom in equation.invars}
    if any(
        isinstance(each, Node) and id(atom) in read
        for each, atom in zip(arguments[count:], jaxpr.invars[count:], strict=True)
    ):
        return _whole(formula, arguments)
    return _read(formula, arguments)[0]


def kept_whole(formula: Formula, inputs: Sequence[Argument], data: int = 0) -> list[Node]:
    """A node for each of a traced formula's results, which JAX computes without the graph reading it.

    The first `data` inputs are a row's columns.
    """
    return _whole(formula, [*inputs, *captured_leaves(formula.captured)], data)


def _whole(formula: Formula, arguments: Sequence[Argument], data: int = 0) -> list[Node]:
    """A `Foreign` call for each of a formula's results. `arguments` includes the values that it captured.

    A `Foreign` takes all its numbers before its vectors. So a vector that is given entry by entry is passed among the
    numbers, and stacked again inside the call.
    """
    count, function = formula.count, formula.function
    entry_counts = [None if isinstance(each, Node) else len(each) for each in arguments[count:]]
    numbers = [*arguments[:count], *(node for each in arguments[count:] if not isinstance(each, Node) for node in each)]
    vectors, total = [each for each in arguments[count:] if isinstance(each, Node)], len(numbers)

    def regrouped(*args: Any) -> Sequence[Any]:
        entries, whole = iter(args[count:total]), iter(args[total:])
        parts = (
            next(whole) if size is None else jnp.stack([*itertools.islice(entries, size)]) for size in entry_counts
        )
        return function(*args[:count], *parts)

    sizes = tuple(size for size, own in zip(formula.sizes, entry_counts, strict=True) if own is None)
    return [
        Foreign(regrouped if entry_counts else function, total, i, sizes, data).partial([*numbers, *vectors])  # type: ignore[list-item]
        for i in range(len(formula.traced.out_avals))
    ]


def _read(formula: Formula, inputs: Sequence[Argument]) -> tuple[list[Node], list[_Piece]]:
    """The nodes of a formula's results, and the single equations that were left to JAX.

    It is read first with long vectors as wide nodes, then entry by entry, and failing both is left whole.
    """
    arrays = [_held(each) if isinstance(each, Node) else np.fromiter(each, object) for each in inputs]
    for whole_vectors in (True, False):
        reader = _Reader(whole_vectors, formula.function, inputs)
        with contextlib.suppress(_UnreadableError):
            return [_one(each) for each in reader.read(formula.traced, arrays)], reader.pieces
    return _whole(formula, inputs), []


class _Piece:
    """One equation of a traced function, as a function of those of its arguments that `given` leaves None."""

    def __init__(self, equation: Any, given: list[Any], origin: tuple[Callable, Sequence[Argument], int]) -> None:
        self.equation, self.given, self.origin = equation, given, origin

    def __call__(self, *args: Any) -> list[Any]:
        primitive = self.equation.primitive
        with jax.enable_x64(True):
            rest = (arg.astype(np.float64) for arg in args)
            values = [next(rest) if value is None else value for value in self.given]
            results = primitive.bind(*values, **primitive.get_bind_params(self.equation.params))
            return [each.astype(args[0].dtype) for each in (results if primitive.multiple_results else [results])]

    def __reduce__(self) -> tuple:
        return _piece_of, self.origin


def _piece_of(function: Callable[..., Sequence[Any]], inputs: Sequence[Argument], number: int) -> _Piece:
    """Unpickle a `_Piece` by tracing its function again, since an equation cannot be pickled."""
    sizes = [len(each) for each in inputs if not isinstance(each, Node)]
    return _read(Formula(function, len(inputs) - len(sizes), sizes), inputs)[1][number]


def _held(value: Any) -> np.ndarray:
    """A node as an array of no dimensions, which stands for an array of any shape that is filled with it."""
    if isinstance(value, np.ndarray):
        return value
    array = np.empty((), object)
    array[()] = value
    return array


def _one(array: np.ndarray) -> Node:
    """The first node of an array, which is its only one if the array came from `_held`."""
    return array.flat[0]


def _nodes(values: Any) -> np.ndarray:
    """An array of numbers as an array of constant nodes."""
    if isinstance(values, jax.core.Tracer):
        raise ModelError(TRACED_ELSEWHERE)
    if is_key(values) or np.size(values) > _LARGEST or np.iscomplexobj(values):
        raise _UnreadableError
    with np.errstate(invalid="ignore"):  # A constant may be NaN.
        return _held(np.frompyfunc(constant, 1, 1)(np.asarray(values)))


def _converted(x: Node, source: Any, target: Any) -> Node:
    """A node converted between dtypes. Every number stays a float, so conversion to an integer only truncates."""
    if source == np.bool_ or target == np.bool_:
        return x if source == target else apply("number", x) if source == np.bool_ else x != 0
    if np.issubdtype(target, np.integer) and not np.issubdtype(source, np.integer):
        return apply("sign", x) * apply("floor", apply("abs", x))
    return x


def _selected(index: Node, *cases: Node) -> Node:
    """JAX's `select_n` on nodes: the case that `index` picks, as nested `where`s."""
    if index.op == "number":
        index = index.args[0]
    if index.is_test:
        return recognised(apply("where", index, cases[1], cases[0]))
    return functools.reduce(lambda rest, i: apply("where", index == i, cases[i], rest), range(1, len(cases)), cases[0])


def _entrywise(equation: Any) -> Callable[..., Node] | None:
    """The function of nodes that an equation applies to each entry, if it is of that kind."""
    name, params = equation.primitive.name, equation.params
    source, target = equation.invars[0].aval.dtype if equation.invars else None, equation.outvars[0].aval.dtype
    if name == "convert_element_type":
        return lambda x: _converted(x, source, target)
    if name == "integer_pow":
        return lambda x: whole_power(x, params["y"])
    if name == "reduce_precision" and params["exponent_bits"] >= 11 and params["mantissa_bits"] >= 52:
        return PRIMITIVES["copy"]
    if name == "jaxhaz_graph":
        return params["call"].spliced
    if name == "select_n":
        return _selected
    if name in PRIMITIVES:
        return PRIMITIVES[name]
    whole_numbers = np.issubdtype(target, np.integer) and name in ("div", *LOGIC)
    return functools.partial(apply, name) if name in OPERATIONS and not whole_numbers else None


class _Reader:
    """Holds each JAX array as a NumPy array of nodes; with `whole_vectors`, a long vector as one wide node."""

    def __init__(self, whole_vectors: bool, function: Callable[..., Sequence[Any]], inputs: Sequence[Argument]) -> None:
        self.whole_vectors, self.origin = whole_vectors, (function, inputs)
        self.pieces: list[_Piece] = []

    def read(self, closed: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The results of a jaxpr as arrays of nodes, from such an array for each input.

        Raises `_UnreadableError` if an equation can neither be read nor be left to JAX by itself.
        """
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        known.update(zip(jaxpr.constvars, map(_nodes, getattr(closed, "consts", ())), strict=True))

        def values(atoms: Sequence[Any]) -> list[np.ndarray]:
            return [_nodes(atom.val) if isinstance(atom, Literal) else known[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            avals = [variable.aval for variable in equation.outvars]
            if equation.effects or any(
                aval.size > _LARGEST or is_key(aval) or aval.dtype.kind not in "biuf" for aval in avals
            ):
                raise _UnreadableError
            args = values(equation.invars)
            try:
                results = self._results(equation, args)
            except _UnreadableError:
                results = self._left_to_jax(equation, args)
            known.update(zip(equation.outvars, results, strict=True))
        return values(jaxpr.outvars)

    def _left_to_jax(self, equation: Any, args: list[np.ndarray]) -> list[np.ndarray]:
        """An equation from numbers to numbers as a `Foreign` of its own, so that the rest can still be read."""
        atoms = [*equation.invars, *equation.outvars]
        if any(atom.aval.shape for atom in atoms) or any(atom.aval.dtype != np.float64 for atom in equation.outvars):
            raise _UnreadableError
        given, moving = [], []
        for atom, node in zip(equation.invars, map(_one, args), strict=True):
            if node.wide or (node.number is None and atom.aval.dtype != np.float64):
                raise _UnreadableError
            given.append(None if node.number is None else np.asarray(node.number, atom.aval.dtype))
            moving += [node] * (node.number is None)
        if not moving:
            raise _UnreadableError
        self.pieces.append(piece := _Piece(equation, given, (*self.origin, len(self.pieces))))
        return [_held(Foreign(piece, len(moving), i).partial(moving)) for i in range(len(equation.outvars))]

    def _results(self, equation: Any, args: list[np.ndarray]) -> list[np.ndarray]:
        """The arrays of nodes that one equation gives, from those of its arguments.

        A call is replaced by the library's graph or else read inside. A `cond` becomes a choice among all its branches.
        """
        name, params = equation.primitive.name, equation.params
        shapes = [variable.aval.shape for variable in equation.outvars]
        if name in ("jit", "custom_jvp_call"):
            inner = params.get("jaxpr") or params["call_jaxpr"]
            if functions := graphs_for(inner, [_one(arg).number if arg.size == 1 else None for arg in args]):
                return [self._mapped(function, args, shapes[0]) for function in functions]
            if name == "jit" or only_passes_on(inner):
                return self.read(inner, args)
        elif name == "cond":
            branches = zip(*(self.read(branch, args[1:]) for branch in params["branches"]), strict=True)
            return [self._mapped(_selected, [args[0], *each], s) for each, s in zip(branches, shapes, strict=True)]
        elif (function := _entrywise(equation)) is not None:
            return [self._mapped(function, args, shapes[0])]
        elif name == "broadcast_in_dim" and not equation.invars[0].aval.shape:
            return args[:1]
        else:
            return self._arranged(equation, args)
        raise _UnreadableError

    @np.errstate(all="ignore")  # A constant that is NaN leaves its flag for NumPy's loop to find.
    def _mapped(self, function: Callable[..., Node], args: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        """A function of nodes applied to each entry of the broadcast arguments. `shape` is that of the result."""
        if self.whole_vectors and len(shape) == 1 and shape[0] > _SHORT:
            args = [_as_wide(arg) for arg in args]
        if all(arg.size == 1 for arg in args):
            return _held(function(*map(_one, args)))
        return np.frompyfunc(function, len(args), 1)(*args)

    def _arranged(self, equation: Any, args: list[np.ndarray]) -> list[np.ndarray]:
        """The results of an equation that rearranges, reduces or contracts arrays, computed on arrays of nodes.

        A wide node has no separate entries, so all that can be done with one is to sum it.
        """
        name, params = equation.primitive.name, equation.params
        shapes = [atom.aval.shape for atom in equation.invars]
        if any(arg.size and _one(arg).wide for arg in args):
            if name != "reduce_sum":
                raise _UnreadableError
            return [_held(apply("total", _one(args[0]), detail=(1, shapes[0][0])))]
        args = [np.broadcast_to(arg, shape) for arg, shape in zip(args, shapes, strict=True)]
        if name in _ARRANGEMENTS:
            return [_held(_ARRANGEMENTS[name](params, equation.outvars[0].aval.shape, *args))]
        if name == "unstack":
            return [_held(part) for part in np.moveaxis(args[0], params["axis"], 0)]
        if name in _REDUCTIONS and args[0].size:
            result, join = args[0], np.frompyfunc(functools.partial(apply, _REDUCTIONS[name]), 2, 1)
            for axis in sorted(params["axes"], reverse=True):
                result = _held(join.reduce(result, axis))
            return [result]
        if name in _MOVES:
            return _moved(equation, args)
        if name == "dot_general" and not params["dimension_numbers"][1][0]:
            return [_held(np.tensordot(args[0], args[1], params["dimension_numbers"][0]))]
        raise _UnreadableError


def _running(op: str, params: Any, x: np.ndarray) -> np.ndarray:
    way = (*[slice(None)] * params["axis"], slice(None, None, -1 if params["reverse"] else 1))
    return np.frompyfunc(functools.partial(apply, op), 2, 1).accumulate(x[way], params["axis"])[way]


def _require_inside(array: np.ndarray, starts: Sequence[np.ndarray], sizes: Sequence[int]) -> None:
    """Raise an error for an index past the end of a parameter array, where JAX would silently take the nearest entry."""
    for start, size, length in zip(starts, sizes, array.shape, strict=True):
        if not 0 <= start <= length - size:
            name, index = _one(array).detail.lstrip("=").rpartition("[")[0] or "an array", start - length * (start < 0)
            raise ModelError(
                f"The function reads entry {index} of `{name}`, whose shape is {array.shape}. Indices run from 0 to {length - 1}."
            )


def _moved(equation: Any, args: list[np.ndarray]) -> list[np.ndarray]:
    """The results of an equation in `_MOVES`, found by having JAX run it on the entries' positions.

    Indices must be constants, except that one entry of a vector may be picked by a node.
    """
    name, primitive = equation.primitive.name, equation.primitive
    entries, values = list[Node](), []
    for place, (atom, arg) in enumerate(zip(equation.invars, args, strict=True)):
        if place in _MOVES[name]:
            values.append(len(entries) + np.arange(float(arg.size)).reshape(arg.shape))
            entries += arg.ravel().tolist()
        elif all(node.number is not None for node in arg.flat):
            values.append(np.reshape([node.number for node in arg.flat], arg.shape).astype(atom.aval.dtype))
        elif name == "dynamic_slice" and args[0].ndim == 1 and equation.outvars[0].aval.size == 1:
            return [_held(_selected(apply("min", _one(arg), len(entries) - 1), *entries))]
        else:
            raise _UnreadableError
    if name == "dynamic_slice" and all(node.op == "leaf" for node in entries):
        _require_inside(args[0], values[1:], equation.params["slice_sizes"])
    with own_settings():
        found = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    places = [np.asarray(each) for each in (found if primitive.multiple_results else [found])]
    if any(np.isnan(each).any() for each in places) or equation.invars[0].aval.dtype != np.float64:
        raise _UnreadableError
    return [_held(np.fromiter(entries, object)[each.astype(int)]) for each in places]


def _as_wide(vector: np.ndarray) -> np.ndarray:
    """A vector of constant nodes as one wide node."""
    if vector.size == 1:
        return vector
    if any(node.number is None for node in vector):
        raise _UnreadableError
    return _held(constant(np.array([node.number for node in vector])))
