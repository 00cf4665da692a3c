"""A formula as a graph of scalar operations, in which no two nodes compute the same thing.

Nodes are interned: building the same formula again, with the same constants, gives the very same node. That makes a
graph the key of everything derived from it.
"""

from __future__ import annotations

import itertools
import math
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from jaxhaz._compiler.operations import LOGIC, OPERATIONS, TESTS

# What is known of a value's sign. A POSITIVE one is 0 only by underflow, or as a limit.
UNKNOWN, NONNEGATIVE, POSITIVE = range(3)

_interned: weakref.WeakValueDictionary[tuple, Node] = weakref.WeakValueDictionary()
_serials = itertools.count()


def _binary(op: str, swapped: bool = False) -> Callable[[Node, Any], Node]:
    return (lambda a, b: apply(op, b, a)) if swapped else lambda a, b: apply(op, a, b)


class Node:
    """One value of a formula. Arithmetic and comparisons on nodes build more nodes.

    Attributes
    ----------
    op : str
        One of `OPERATIONS`, or one of these:

        - "constant", or "leaf" for an input.
        - "total" and "peak": the sum and the greatest of a value along one of its own axes.
        - "integral": the integral of args[1] over `AGE` up to args[0], with kinks at args[2:].
        - "carried": the sum of args[0] over a unit's earlier rows. If there is an args[1], each row's value is
          multiplied by it for every row between. The detail may name another linear map of the rows.
        - "call": a function that only JAX can run. "stack" makes a long vector for it, and "pick" takes one result.
        - "through": the value args[0], which is differentiated as a `Smooth` function of args[1:].
        - "corner": 0, until a solver puts args[0] in its place to round off a kink.
    detail
        A constant's value, a leaf's name, or what else the operation needs.
    leaves : frozenset of str
        The inputs that it depends on.
    shape : tuple of int
        Its own axes, as over the nodes of a quadrature rule. They are numbered from the last, which is 1.
    """

    __slots__ = ("__weakref__", "args", "detail", "leaves", "op", "serial", "shape", "sign")
    __array_ufunc__ = None
    op: str
    args: tuple[Node, ...]
    detail: Any
    leaves: frozenset[str]
    serial: int
    sign: int
    shape: tuple[int, ...]

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", True)
    __pow__, __rpow__ = _binary("pow"), _binary("pow", True)
    __and__, __rand__ = _binary("and"), _binary("and", True)
    __or__, __ror__ = _binary("or"), _binary("or", True)
    __lt__, __le__, __gt__, __ge__ = _binary("lt"), _binary("le"), _binary("gt"), _binary("ge")

    def __eq__(self, other: object) -> Node:  # type: ignore[override]
        return apply("eq", self, other)

    def __ne__(self, other: object) -> Node:  # type: ignore[override]
        return apply("ne", self, other)

    def __neg__(self) -> Node:
        return apply("neg", self)

    def __invert__(self) -> Node:
        return apply("not", self)

    def __hash__(self) -> int:
        return self.serial

    def __bool__(self) -> NoReturn:
        raise TypeError("A node has no truth value until its graph is run.")

    def __repr__(self) -> str:
        return f"<Node {self.op} of {', '.join(sorted(self.leaves)) or 'nothing'}>"

    def __reduce__(self) -> tuple:
        # As a flat list, because a deep graph would take pickle past Python's recursion limit.
        order = in_order([self])
        places = {node.serial: i for i, node in enumerate(order)}
        return _from_list, ([(n.op, [places[a.serial] for a in n.args], n.detail, n.sign) for n in order],)

    @property
    def wide(self) -> int:
        """How many entries its own axes hold, or 0 if it has none."""
        return math.prod(self.shape) if self.shape else 0

    @property
    def number(self) -> float | None:
        """The value, if this is a constant scalar."""
        return self.detail if self.op == "constant" and not self.shape else None

    @property
    def is_test(self) -> bool:
        """Whether the value is true or false."""
        if self.op == "where":
            return self.args[1].is_test
        return (
            self.op in TESTS
            or self.op in (*LOGIC, "is_finite")
            or (self.op == "constant" and np.asarray(self.detail).dtype == bool)
        )


def _from_list(entries: Sequence[tuple]) -> Node:
    built: list[Node] = []
    for op, args, detail, sign in entries:
        if op in ("constant", "leaf"):
            built.append(constant(detail) if op == "constant" else leaf(detail, sign))
        else:
            built.append(apply(op, *(built[i] for i in args), detail=detail))
    return built[-1]


def _intern(key: tuple, op: str, args: tuple[Node, ...], detail: Any, sign: int | None = None) -> Node:
    """The node that is stored under `key`, which is made if there is none yet.

    A new node's leaves and shape follow from its arguments, as does its sign unless that is given.
    """
    if (node := _interned.get(key)) is not None:
        return node
    node = Node()
    node.op, node.args, node.detail, node.serial = op, args, detail, next(_serials)
    node.sign = _sign(op, args) if sign is None else sign
    node.leaves, node.shape = frozenset([detail] if op == "leaf" else ()), ()
    if op == "stack":
        node.leaves = frozenset().union(*(arg.leaves for arg in args))
    for arg in args:
        node.leaves = node.leaves if arg.leaves <= node.leaves else node.leaves | arg.leaves
        if arg.shape and arg.shape != node.shape:
            node.shape = np.broadcast_shapes(node.shape, arg.shape)
    if op == "constant":
        node.shape = np.shape(detail)
    elif op in ("total", "peak"):
        sizes = (1 if axis == detail[0] else node.shape[-axis] for axis in range(len(node.shape), 0, -1))
        node.shape = tuple(itertools.dropwhile(lambda size: size == 1, sizes))
    elif op == "integral":
        node.leaves = args[0].leaves | (node.leaves - AGE.leaves)
    return _interned.setdefault(key, node)


def _sign(op: str, args: Sequence[Node]) -> int:
    """What the signs of its arguments show of an operation's own: UNKNOWN, NONNEGATIVE or POSITIVE."""
    signs = [arg.sign for arg in args]
    if op == "exp":
        return POSITIVE
    if op in ("abs", "square", "sqrt", "erfc", "number"):
        return POSITIVE if op == "erfc" else max(signs[0], NONNEGATIVE)
    if op == "max" or (op == "add" and all(signs)):
        return max(signs)
    if op in ("mul", "div", "min", "where"):
        return min(signs[-2:])
    return signs[0] if op in ("pow", "expm1", "log1p", "total", "stop_gradient", "tanh", "sinh", "erf") else UNKNOWN


def constant(value: Any) -> Node:
    """A number, a truth value or a vector of either. A node is returned as it is."""
    if isinstance(value, Node):
        return value
    if isinstance(value, np.ndarray) and value.ndim:
        value = value.astype(bool if value.dtype == bool else float)
        key: tuple = ("constant", value.dtype, value.shape, value.tobytes())
        least = value.min()
    else:
        is_test = isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_
        least = value = bool(value) if is_test else float(value)
        key = ("constant", type(value), repr(value))
    return _intern(key, "constant", (), value, POSITIVE if least > 0 else NONNEGATIVE if least == 0 else UNKNOWN)


def along(values: np.ndarray, axis: int) -> Node:
    """A constant vector on one of a node's own axes."""
    return constant(values.reshape(-1, *[1] * (axis - 1)))


def leaf(name: str, sign: int = UNKNOWN) -> Node:
    """The input of that name."""
    return _intern(("leaf", name, sign), "leaf", (), name, sign)


# The variable of every integral.
AGE = leaf("age", POSITIVE)


def apply(op: str, *operands: Any, detail: Any = None) -> Node:
    """The node of an operation, or a simpler one that has the same value."""
    args = tuple([each if type(each) is Node else constant(each) for each in operands])
    if op in OPERATIONS:
        if all(arg.op == "constant" for arg in args):
            with np.errstate(all="ignore"):
                return constant(OPERATIONS[op][0](*(arg.detail for arg in args)))
        if (simpler := _simpler(op, *args)) is not None:
            return simpler
        if op in ("add", "mul") and args[0].serial > args[1].serial:
            # Sums and products commute exactly. The first order met is kept, so that a graph reads as it was written.
            key = (op, args[1].serial, args[0].serial, None)
            return _intern(key, op, args, None)
    elif op in ("total", "peak") and (len(args[0].shape) < detail[0] or args[0].shape[-detail[0]] == 1):
        return args[0] * detail[1] if op == "total" else args[0]
    return _intern((op, *[arg.serial for arg in args], detail), op, args, detail)


def _simpler(op: str, a: Node, b: Node | None = None, c: Node | None = None) -> Node | None:
    """A simpler node equal to op(a, b, c), or None. Only identities that hold for NaN and infinity too are used."""
    if b is None:
        undone = op in ("neg", "not") and a.op == op
        return a.args[0] if undone else a if (op == "abs" and a.sign) or op == a.op == "stop_gradient" else None
    x, y = a.number, b.number
    if c is not None:
        if op != "where":
            return None
        if x is not None or b is c:
            return b if x else c
        # A branch need not ask again what its own test has settled.
        if b.op == "where" and b.args[0] is a:
            return apply("where", a, b.args[1], c)
        return apply("where", a, b, c.args[2]) if c.op == "where" and c.args[0] is a else None
    if op in ("add", "sub"):
        if y == 0 or x == 0:
            return a if y == 0 else b if op == "add" else -b
        if b.op == "neg":
            return apply("sub" if op == "add" else "add", a, b.args[0])
        return b - a.args[0] if op == "add" and a.op == "neg" else None
    if op in ("mul", "div"):
        if y in (1, -1) or (x in (1, -1) and op == "mul"):
            rest, unit = (a, y) if y in (1, -1) else (b, x)
            return rest if unit == 1 else -rest
        if "neg" in (a.op, b.op):  # Signs move outwards, where sums absorb them.
            return -(apply(op, a.args[0], b) if a.op == "neg" else apply(op, a, b.args[0]))
    elif op in ("and", "or") and (x is not None or y is not None):
        known, other = (a, b) if x is not None else (b, a)
        return other if known.detail == (op == "and") else known
    elif op == "pow" and y is not None and abs(y) <= 64 and y == math.floor(y):
        return whole_power(a, int(y))
    return None


def whole_power(x: Node, power: int) -> Node:
    """x to a whole power, by squaring."""
    if power < 2:
        return x if power == 1 else constant(1.0) if power == 0 else 1 / whole_power(x, -power)
    return whole_power(apply("square", x), power // 2) * whole_power(x, power % 2)


def in_order(roots: Iterable[Node], enter: Callable[[Node], Sequence[Node]] = lambda node: node.args) -> list[Node]:
    """Every node under the roots, each after the arguments that `enter` gives it."""
    order, seen = [], set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node.serial not in seen:
            seen.add(node.serial)
            stack.append((node, True))
            stack += [(arg, False) for arg in reversed(enter(node))]
    return order


def rebuilt(node: Node, args: Sequence[Node]) -> Node:
    """A node with the operation and detail of `node`, applied to `args`."""
    same = all(new is old for new, old in zip(args, node.args, strict=True))
    return node if same else apply(node.op, *args, detail=node.detail)


def rewrite(roots: Sequence[Node], rule: Callable[[Node, list[Node]], Node]) -> list[Node]:
    """Rebuild a graph from its leaves up: rule(node, new arguments) gives each node's replacement."""
    new: dict[int, Node] = {}
    for node in in_order(roots):
        new[node.serial] = rule(node, [new[arg.serial] for arg in node.args])
    return [new[root.serial] for root in roots]


def substitute(roots: Sequence[Node], values: Mapping[str, Any]) -> list[Node]:
    """The graphs with the named leaves replaced."""
    names, new = frozenset(values), {}
    for node in in_order(roots, lambda node: () if names.isdisjoint(node.leaves) else node.args):
        if names.isdisjoint(node.leaves):
            new[node.serial] = node
        elif node.op == "leaf":
            new[node.serial] = constant(values[node.detail])
        else:
            new[node.serial] = rebuilt(node, [new[arg.serial] for arg in node.args])
    return [new[root.serial] for root in roots]


def at(node: Node, variable: Node, value: Any) -> Node:
    """The node with one leaf replaced."""
    return node if value is variable else substitute([node], {variable.detail: value})[0]


def integrals_in(roots: Iterable[Node]) -> list[Node]:
    """The integrals under the roots."""
    return [node for node in in_order(roots) if node.op == "integral"]
