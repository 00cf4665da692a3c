"""Running a graph: read step by step with NumPy, which compiles nothing, or replayed into a JAX trace.

A `Program` puts the nodes in order and gives each result a register. NumPy also skips the steps of any `where` branch
that no entry takes. For that, each condition has two bits in an integer mask, one for each of its branches. A step
records the branches that it lies wholly in, and is skipped if one of them has turned out to be idle.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._compiler.nodes import Node, in_order
from jaxhaz._compiler.operations import OPERATIONS
from jaxhaz._numerics.arrays import Array, Namespace, sharable
from jaxhaz._numerics.contexts import set_within

# Gives the value of an "integral" node from its upper limit, or of a "carried" node from its arguments.
Resolver = Callable[..., Array]
_EXACT = frozenset(["where", "number", "stop_gradient", "neg", "abs", "sign", "floor", "ceil", "max", "min"])
_COSTLY = frozenset(["div", "exp", "expm1", "log", "log1p", "pow", "sqrt", "cbrt", "tanh", "erf", "atan2", "rem"])
_shaking: contextvars.ContextVar[np.random.Generator | None] = contextvars.ContextVar("shaking", default=None)


class _Instruction(NamedTuple):
    """One step of a `Program`. The last three fields are masks of branches."""

    # The NumPy and JAX functions, or None for an operation that `_special` runs.
    functions: Any
    node: Node
    # The registers of the result and of the arguments.
    target: int
    sources: list[int]
    # The branches that the step lies wholly in.
    within: int
    # For a `where`, the bits of both its branches; otherwise 0.
    sides: int
    # For a condition, the bit of its true branch; otherwise 0.
    bit: int


def _run_first(node: Node) -> Sequence[Node]:
    """The arguments that must be computed before a node. An integrand is not, since its own program runs it."""
    if node.op == "corner":
        return ()
    return node.args[:1] if node.op in ("integral", "through") else node.args


def _branches(order: Sequence[Node], outputs: Sequence[Node]) -> tuple[dict[int, int], dict[int, int]]:
    """Two maps by serial: each condition's bit, and the mask of the branches that each node lies wholly in.

    A condition's bit stands for its true branch, and the next bit up for its false one. A condition is the first
    argument of its `where`, so it is computed before any node inside either branch.
    """
    conditions = dict.fromkeys(node.args[0].serial for node in order if node.op == "where")
    bits = {serial: 1 << 2 * i for i, serial in enumerate(conditions)}
    within = dict.fromkeys((node.serial for node in outputs), 0)
    for node in reversed(order):
        own, bit = within[node.serial], bits[node.args[0].serial] if node.op == "where" else 0
        for i, arg in enumerate(_run_first(node)):
            within[arg.serial] = within.get(arg.serial, -1) & (own | bit * i)
    return bits, within


class Program:
    """The steps that compute some nodes. Inputs broadcast together, and an output has only the axes that it needs.

    NumPy leaves out a branch that no entry takes, and with it any axis that only that branch has.

    Attributes
    ----------
    outputs : tuple of Node
    names : frozenset of str
        The inputs that it reads, outside its integrands.
    integrals, carried : list of Node
    length, cost, width : int
        Its steps, the operations for each entry of the inputs, and the length of the longest vector among them.
    """

    def __init__(self, outputs: Sequence[Node]) -> None:
        """Put the nodes under `outputs` in order, and give each a register, which is reused after the node's last use."""
        order = in_order(outputs, _run_first)
        last_use = {arg.serial: node.serial for node in order for arg in _run_first(node)}
        last_use.update(dict.fromkeys((node.serial for node in outputs), -1))
        inputs = [node for node in order if not node.args]
        register = {node.serial: i for i, node in enumerate(inputs)}
        self._leaves = {i: node.detail for i, node in enumerate(inputs) if node.op == "leaf"}
        self._constants = [node.detail if node.op == "constant" else None for node in inputs]
        self._vectors = [i for i, node in enumerate(inputs) if node.wide]
        self._steps: list[_Instruction] = []
        spare: list[int] = []
        bits, within = _branches(order, outputs)
        for node in (node for node in order if node.args):
            sources = [register[arg.serial] for arg in _run_first(node)]
            # Reusing a register lets go of its array, which keeps the working set in the cache.
            spare += {register[arg.serial] for arg in _run_first(node) if last_use[arg.serial] == node.serial}
            if not spare:
                spare.append(len(self._constants))
                self._constants.append(None)
            register[node.serial] = spare.pop()
            sides = 3 * bits[node.args[0].serial] if node.op == "where" else 0
            self._steps.append(
                _Instruction(
                    functions=OPERATIONS.get(node.op),
                    node=node,
                    target=register[node.serial],
                    sources=sources,
                    within=within[node.serial],
                    sides=sides,
                    bit=bits.get(node.serial, 0),
                )
            )
        self._outputs = [register[node.serial] for node in outputs]
        # NumPy takes an array of no dimensions more quickly than a Python number.
        self._arrays = [value if value is None else np.asarray(value) for value in self._constants]
        self.outputs, self.names = tuple(outputs), frozenset(self._leaves.values())
        self.integrals = [node for node in order if node.op == "integral"]
        self.carried = [node for node in order if node.op == "carried"]
        self.length = len(self._steps)
        self.cost = sum(
            max(node.wide, 1) * (getattr(node.detail[0], "cost", 1) if node.op == "call" else 1)
            for node in order
            if node.args
        )
        self.width = max([1, *(node.wide for node in order)])

    def __call__(self, inputs: Mapping[str, Any], xp: Namespace, resolve: Resolver | None = None) -> list[Array]:
        """The outputs' values, from the inputs by name. `resolve` computes any "integral" or "carried" node."""
        traced = xp is not np
        registers: list[Any] = list(self._constants if traced else self._arrays)
        for i, name in self._leaves.items():
            registers[i] = inputs[name]
        rank = self._align(registers, xp) if traced or self._vectors else 0
        if traced:
            self._in_trace(registers, xp, resolve)
        else:
            self._on_host(registers, rank, resolve)
        return [registers[i] for i in self._outputs]

    def _in_trace(self, registers: list[Any], xp: Namespace, resolve: Resolver | None) -> None:
        for functions, node, target, sources, *_ in self._steps:
            args = [registers[i] for i in sources]
            value = _special(node, args, xp, resolve) if functions is None else functions[1](*_same_rank(args, xp))
            registers[target] = sharable(value) if node.op in _COSTLY else value

    def _on_host(self, registers: list[Any], rank: int, resolve: Resolver | None) -> None:
        """Run the steps in NumPy, in place in `registers`. `idle` gathers the bits of the branches that no entry takes."""
        rng, idle = _shaking.get(), 0
        for within, plain, last in self._stretches if rng is None else _stretches(_shaken(self._steps, rng)):
            if within & idle:
                continue
            for function, target, a, b in plain:
                registers[target] = function(registers[a]) if b is None else function(registers[a], registers[b])
            if last is None:
                continue
            functions, node, target, sources, _, sides, bit = last
            if sides & idle:
                value = _taken(node, registers[sources[0]], registers[sources[1 + (sides // 3 & idle > 0)]], rank)
            elif functions is None:
                value = _special(node, [registers[i] for i in sources], np, resolve)
            else:
                value = functions[0](*[registers[i] for i in sources])
            registers[target] = value
            if bit and (size := np.size(value)):
                count = np.count_nonzero(value)
                idle |= bit if count == 0 else 2 * bit if count == size else 0

    @functools.cached_property
    def _stretches(self) -> list[list[Any]]:
        return _stretches(self._steps)

    def _align(self, registers: list[Any], xp: Namespace) -> int:
        """Give a vector's own axis a place before all those of the inputs, and say how many those are."""
        rank = max([0, *(np.ndim(registers[i]) for i in self._leaves)])
        for i in self._leaves if xp is not np else ():
            registers[i] = xp.asarray(registers[i], float)
        for i in self._vectors:
            registers[i] = registers[i].reshape(*registers[i].shape, *[1] * rank).copy()
        return rank


def _stretches(steps: Iterable[_Instruction]) -> list[list[Any]]:
    """The steps grouped into runs, so that most are run with no test of their own.

    A run is a list of three: the mask of the branches that it lies in, its plain steps, and a last step or None. A
    plain step is (function, target, source, second source or None). The last is a step that needs more care: a
    condition, a `where`, or a special operation.
    """
    runs: list[list[Any]] = []
    for step in steps:
        functions, _, target, sources, within, _, bit = step
        if not runs or runs[-1][0] != within or runs[-1][2]:
            runs.append([within, [], None])
        if functions is None or bit or len(sources) > 2:
            runs[-1][2] = step
        else:
            runs[-1][1].append((functions[0], target, *sources, None)[:4])
    return runs


def _taken(node: Node, condition: Any, branch: Any, rank: int) -> np.ndarray:
    """The result of a `where` that takes one branch throughout, with its condition's axes and its own."""
    branch = np.asarray(branch)
    if node.wide and branch.shape[: max(branch.ndim - rank, 0)] != node.shape:
        return np.where(np.ones((*node.shape, *[1] * rank), bool) | condition, branch, branch)
    return branch if branch.shape == condition.shape else np.where(condition, branch, branch)


@contextlib.contextmanager
def random_rounding(rng: np.random.Generator) -> Iterator[None]:
    """Move each inexact result by up to two units in its last place. The spread of what comes out is its error."""
    with set_within(_shaking, rng):
        yield


def _shaken(steps: Sequence[_Instruction], rng: np.random.Generator) -> Iterator[_Instruction]:
    """The steps with random rounding error added to the NumPy function of each that is inexact."""

    def rounded(function: Callable[..., Any], op: str, *args: Any) -> Any:
        result, inexact = function(*args), op != "add" or (args[0] != 0) & (args[1] != 0)
        return result * (1 + 2.0**-52 * rng.integers(-2, 3, np.shape(result), np.int8) * inexact)

    for step in steps:
        if step.functions is None or step.node.is_test or step.node.op in _EXACT:
            yield step
        else:
            yield step._replace(functions=(functools.partial(rounded, step.functions[0], step.node.op),))


def _same_rank(args: list[Any], xp: Namespace) -> list[Any]:
    ranks = [getattr(arg, "ndim", 0) for arg in args]
    top = max(ranks)
    return [
        arg if rank in (0, top) else xp.expand_dims(arg, tuple(range(top - rank)))
        for arg, rank in zip(args, ranks, strict=True)
    ]


def _special(node: Node, args: list[Any], xp: Namespace, resolve: Resolver | None) -> Any:
    """The value of a node whose operation is not in `OPERATIONS`, from the values of its `_run_first` arguments.

    A node's own axes come before those of the inputs. Integrals and carried sums need the data, and go to `resolve`.
    """
    if node.op == "corner":
        return xp.zeros(())
    if node.op == "through":
        return args[0]
    if node.op in ("total", "peak"):
        own = len(node.args[0].shape)
        result = args[0].sum(own - node.detail[0]) if node.op == "total" else args[0].max(own - node.detail[0])
        return result if own == 1 else result.reshape((*node.shape, *args[0].shape[own:]))
    if node.op == "stack":
        shape = np.broadcast_shapes(*set(map(np.shape, args)))
        return xp.stack([arg if np.shape(arg) == shape else xp.broadcast_to(arg, shape) for arg in args])
    if node.op == "call":
        return node.detail[0].run(node.detail[1], args, xp)
    if node.op == "pick":
        return args[0][node.detail]
    assert resolve is not None
    return resolve(node, *map(xp.asarray, args))


@functools.lru_cache(maxsize=512)
def program(*outputs: Node) -> Program:
    """The program of some nodes, kept for the next caller."""
    return Program(outputs)
