"""Running a jaxpr equation by equation, in NumPy or mpmath, at many points at once. It compiles nothing that it knows."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxhaz._interpreter.floats import FLOATS, WHOLE_NUMBERS, Floats
from jaxhaz._interpreter.indexing import INDEXING
from jaxhaz._interpreter.jaxprs import is_key, name_in_jax, without_keys
from jaxhaz._numerics.batching import in_lanes
from jaxhaz._numerics.kernels import own_settings

_CALLS = frozenset(["jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"])
# A longer jaxpr lets go of each array after its last use.
_SHORT = 200
# What JAX must run is run on this many points at a time, so that it is compiled once.
_BLOCK = 256


class _UnreadError(Exception):
    """A loop holds a step that JAX must run. JAX then runs the whole loop, which saves a call for each turn."""


def _constant(value: Any, numbers: Floats) -> np.ndarray:
    array = np.asarray(without_keys(value))
    return (numbers.meant(array) if array.dtype.kind == "f" else array)[..., None]


def read(closed: Any, args: Sequence[np.ndarray], numbers: Floats, consts: Sequence[Any] | None = None) -> list[Any]:
    """A jaxpr's results. Each array has a last axis more than the jaxpr says: of the points, or of length 1."""
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, args, strict=True))
    for variable, value in zip(
        jaxpr.constvars, getattr(closed, "consts", ()) if consts is None else consts, strict=True
    ):
        known[variable] = _constant(value, numbers)
    last_use: dict[int, Any] = {}
    if len(jaxpr.eqns) > _SHORT:
        last_use = {id(atom): equation for equation in jaxpr.eqns for atom in equation.invars}
        last_use |= dict.fromkeys(map(id, jaxpr.outvars))
    for equation in jaxpr.eqns:
        if not equation.outvars:
            continue
        values = [_constant(atom.val, numbers) if type(atom) is Literal else known[atom] for atom in equation.invars]
        results = _results(equation, values, numbers)
        if equation.primitive.multiple_results:
            known.update(zip(equation.outvars, results, strict=True))
        else:
            known[equation.outvars[0]] = results
        for atom in equation.invars if last_use else ():
            if last_use[id(atom)] is equation and type(atom) is not Literal:
                known.pop(atom, None)
    return [_constant(atom.val, numbers) if type(atom) is Literal else known[atom] for atom in jaxpr.outvars]


def _results(equation: Any, args: list[np.ndarray], numbers: Floats) -> Any:
    """The result of one equation, or a list of results if its primitive has several.

    Each of `args` has a last axis for the points. A primitive that has no reading here is run by JAX, in floats.
    """
    name, params = equation.primitive.name, equation.params
    if any(is_key(atom.aval) for atom in (*equation.invars, *equation.outvars)):
        return _by_jax(equation, args, numbers)
    if args and args[0].dtype.kind in "biu":
        if function := WHOLE_NUMBERS.get(name) or FLOATS.get(name):
            return function(*args)
    elif function := numbers.operations.get(name):
        return function(*args)
    # Differentiation replaces such a call by its rule, so one that is left has the meaning of its name.
    if name == "custom_jvp_call" and (
        function := numbers.functions.get((name_in_jax(params["call_jaxpr"]), len(args)))
    ):
        return [function(*args)]
    if name in _CALLS:
        return read(params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"], args, numbers)
    if name == "jaxhaz_graph":  # One of our distributions, which has a definition of its own.
        return params["call"].meaning(numbers, *args)
    aval = equation.outvars[0].aval
    if name == "select_n":
        return np.where(args[0], args[2], args[1]) if len(args) == 3 else np.choose(args[0].astype(int), args[1:])
    if name == "integer_pow":
        power = params["y"]
        return args[0] ** power if power >= 0 else numbers.operations["div"](numbers.exact(1.0), args[0] ** -power)
    if name == "convert_element_type" and aval.dtype.kind in "biuf" and args[0].dtype.kind in "biufO":
        return _converted(args[0], aval.dtype, numbers)
    if name == "reduce_precision" and params["mantissa_bits"] >= 52:
        return args[0]
    if name == "polynomial":
        return functools.reduce(lambda total, coefficient: total * args[0] + coefficient, args[:0:-1])
    if name == "bitcast_convert_type" and args[0].dtype.kind in "if" and args[0].itemsize == aval.dtype.itemsize == 8:
        return _converted(args[0].view(aval.dtype), aval.dtype, numbers)
    if name == "iota":
        return _converted(np.indices((*aval.shape, 1))[params["dimension"]], aval.dtype, numbers)
    if name in INDEXING:
        return INDEXING[name](params, aval.shape, *args)
    if name == "cond":
        return _branches(params["branches"], args, numbers)
    if name == "while" or (name == "scan" and "num_carry" in params and params["length"]):
        was_in_loop, numbers.in_loop = numbers.in_loop, True
        try:
            return (_while if name == "while" else _scan)(params, args, numbers)
        except _UnreadError:
            pass
        finally:
            numbers.in_loop = was_in_loop
    if numbers.in_loop:
        raise _UnreadError
    return _by_jax(equation, args, numbers)


def _converted(x: np.ndarray, dtype: np.dtype, numbers: Floats) -> np.ndarray:
    if dtype.kind == "f":
        return x if x.dtype.kind in "fO" else numbers.exact(x.astype(float))
    return (numbers.rounded(x) if x.dtype == object else x).astype(dtype)


def _some(args: Sequence[np.ndarray], points: np.ndarray) -> list[np.ndarray]:
    """The arguments at the points that a mask picks. One that is the same at all points stays as it is."""
    return [arg if arg.shape[-1] == 1 else arg[..., points] for arg in args]


def _branches(branches: Sequence[Any], args: list[np.ndarray], numbers: Floats) -> list[np.ndarray]:
    """Each point takes its own branch only, since a loop in another might never end there."""
    taken, results = np.unique(args[0]).tolist(), list[np.ndarray]()
    if len(taken) == 1:
        return read(branches[taken[0]], args[1:], numbers)
    for index in taken:
        own = read(branches[index], _some(args[1:], points := args[0] == index), numbers)
        results = results or [np.empty((*each.shape[:-1], len(points)), each.dtype) for each in own]
        for result, each in zip(results, own, strict=True):
            result[..., points] = each
    return results


def _while(params: Any, args: list[np.ndarray], numbers: Floats) -> list[np.ndarray]:
    """The final state of a `while` loop. A point whose test has failed keeps its state while the others go on."""
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    state = args[second:]
    while (going := read(params["cond_jaxpr"], args[:first] + state, numbers)[0]).any():
        moved = read(params["body_jaxpr"], args[first:second] + state, numbers)
        # A loop that was batched has a test for each entry of its leading axes.
        tests = (going.reshape(*going.shape[:-1], *[1] * (old.ndim - going.ndim), -1) for old in state)
        state = moved if going.all() else list(map(np.where, tests, moved, state))
    return state


def _scan(params: Any, args: list[np.ndarray], numbers: Floats) -> list[np.ndarray]:
    """The final carry of a `scan`, and then its stacked outputs."""
    first, count, way = params["num_consts"], params["num_carry"], -1 if params["reverse"] else 1
    state, steps = args[first : first + count], []
    for i in range(params["length"])[::way]:
        results = read(params["jaxpr"], [*args[:first], *state, *(each[i] for each in args[first + count :])], numbers)
        state = results[:count]
        steps.append(results[count:])
    return [*state, *(np.stack(np.broadcast_arrays(*each[::way])) for each in zip(*steps, strict=True))]


@functools.lru_cache(maxsize=32)
def _compiled(equation: Any) -> Callable[..., Any]:
    def bound(_: Any, *values: Any) -> Any:
        given = (
            jax.random.wrap_key_data(value, dtype=atom.aval.dtype) if is_key(atom.aval) else value
            for value, atom in zip(values, equation.invars, strict=True)
        )
        results = equation.primitive.bind(*given, **equation.primitive.get_bind_params(equation.params))
        return jax.tree.map(without_keys, results)

    return jax.jit(jax.vmap(bound))


def _by_jax(equation: Any, args: list[np.ndarray], numbers: Floats) -> Any:
    """Any other primitive is run by JAX, in floats."""
    points = max([1, *(arg.shape[-1] for arg in args)])
    arrays = [
        np.moveaxis(np.broadcast_to(arg, (*arg.shape[:-1], points)), -1, 0)
        if is_key(atom.aval)
        else np.moveaxis(np.broadcast_to(np.asarray(arg, atom.aval.dtype), (*atom.aval.shape, points)), -1, 0)
        for arg, atom in zip(args, equation.invars, strict=True)
    ]
    with own_settings():
        results = in_lanes(_compiled(equation), _BLOCK if points > 1 else 1, np.zeros(points), *arrays)
    results = jax.tree.map(lambda result: np.moveaxis(result, 0, -1), results)
    return jax.tree.map(lambda result: numbers.exact(result) if result.dtype.kind == "f" else result, results)
