"""A model as the engine sees it: the graphs of what its functions computed at one moment."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.derivatives import slope
from jaxhaz._compiler.nodes import (
    NONNEGATIVE,
    POSITIVE,
    UNKNOWN,
    Node,
    constant,
    in_order,
    integrals_in,
    leaf,
    substitute,
)
from jaxhaz._compiler.programs import program
from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz.distributions.births import ALL_ALIVE, Birth
from jaxhaz.distributions.curves import TIME, Curves
from jaxhaz.distributions.definitions import Definition, Renamed
from jaxhaz.distributions.effort import FULL_EFFORT, REDUCED_EFFORT, FullEffort
from jaxhaz.distributions.endings import SINGLE_FAILURE, Ending
from jaxhaz.distributions.recording import CONTINUOUS, Recording
from jaxhaz.domains import Domain

# A function whose arrays have more entries than this between them takes longer to run than to call.
_LONG_ARRAYS = 500
# The argument of a quantile function.
SHARE = leaf("p", POSITIVE)
# From the times and whether each is a failure, starting points that may be partial.
StartRule = Callable[[np.ndarray, np.ndarray], Sequence[Mapping[str, float]]]


def no_starts(time: np.ndarray, event: np.ndarray) -> Sequence[Mapping[str, float]]:
    return ()


def key_of(name: str) -> str:
    """The name of a parameter's leaf, which no other leaf can have."""
    return f"={name}"


def parameter(name: str, domain: Domain) -> Node:
    """The leaf of a parameter."""
    can_be_zero = domain.contains(0.0)
    return leaf(key_of(name), UNKNOWN if domain.low < 0 else NONNEGATIVE if can_be_zero else POSITIVE)


def name_of(node: Node) -> str:
    """The name of the parameter that a leaf is."""
    return node.detail[1:]


def values_of(nodes: Sequence[Node], params: Mapping[str, Any], xp: Namespace) -> list[Array]:
    """The values of graphs in the parameters alone."""
    return program(*nodes)({key_of(name): value for name, value in params.items()}, xp)


class Portable:
    """Pickles with the functions it holds, even those of a notebook, which plain pickle knows by name only."""

    def __reduce__(self) -> tuple:
        import cloudpickle

        fields = {each.name: getattr(self, each.name) for each in dataclasses.fields(self) if each.init}  # type: ignore[arg-type]
        return _unpacked, (type(self), cloudpickle.dumps(fields))


def _unpacked(kind: type, fields: bytes) -> Any:
    import cloudpickle

    return kind(**cloudpickle.loads(fields))


class Claim(NamedTuple):
    """A graph that is said to be a "cdf", a "survival" function or a "density", with its support and a density's tails."""

    form: str
    value: Node
    support: tuple[Node, ...]
    tails: tuple[Node, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Family(Portable):
    """Graphs in `TIME` and the parameters' leaves. Two families are equal if their graphs are."""

    curves: Curves
    definition: Definition  # What the curves are held to.
    plain: bool = False  # H is the quadrature of h itself, on panels that do not move with the parameters.
    signed: bool = False  # Nothing in the way h is written keeps it from going negative.
    weakened: bool = False  # H may be any amount less than that of the model it was made from.
    kinks: tuple[Node, ...] = ()
    support: tuple[Node, ...] = ()  # Its two ends, unless it is all times.
    valid: tuple[Node, ...] = ()  # Margins, at least 0 where the parameters give a distribution.
    quantile: Node | None = None
    shares: tuple[tuple[Node, Family], ...] = ()  # A mixture's weighted parts.
    claims: tuple[Claim, ...] = ()
    ending: Ending[Family] = SINGLE_FAILURE  # What can end a row, with the family of each cause.
    repair: str = ""  # The default of `expected_failures`.
    structural: tuple[str, ...] = ()  # The parameters that a structure has added, which show in no hazard.
    points: int = 0  # The nodes of a fixed rule that stands in for the integrals of the hazard, if one does.
    level: int | None = None  # How fine all the fixed rules of a fit are, if it has any.
    # These are the model's own.
    name: str = ""
    domains: Mapping[str, Domain] = field(default_factory=dict)
    birth: Birth = ALL_ALIVE  # Whether some units fail at exactly 0.
    recording: Recording = CONTINUOUS  # It changes no graph, and so is no part of the key.
    start: StartRule = no_starts

    @functools.cached_property
    def _key(self) -> tuple:
        groups = (self.graphs, self.kinks, self.support, self.valid, [self.quantile])
        serials = tuple(tuple(None if node is None else node.serial for node in group) for group in groups)
        parts = tuple((weight.serial, part) for weight, part in self.shares)
        observed = (self.ending, self.repair, self.structural, self.points, self.level)
        return serials, parts, tuple(self.domains.items()), self.plain, self.signed, self.birth, observed

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, Family) and other._key == self._key)

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.domains)

    @property
    def graphs(self) -> Sequence[Node | None]:
        """All that the model computes."""
        return self.curves

    @property
    def principal(self) -> Node:
        """The graph that the likelihood needs at every failure, and so the one by which the model's size and cost are judged."""
        return self.curves.log_hazard

    def part(self, cause: int | None) -> Family:
        """The family of one of its causes, or else itself."""
        return self if cause is None else self.ending.part(cause, self)

    def seen(self, life: Any) -> Any:
        """From a continuous life, the distribution of what is recorded: that life, its floor, or a path through states."""
        return self.ending.seen(life, self.recording)

    @property
    def has_histories(self) -> bool:
        """Whether a unit goes on after an event, because it is repaired or has only changed its state."""
        return bool(self.repair or self.ending.has_histories)

    @functools.cached_property
    def integrals(self) -> tuple[Node, ...]:
        """One integral for each hazard that is handed to quadrature."""
        found = integrals_in(node for node in self.graphs if node is not None)
        return tuple({node.args[1].serial: node for node in found}.values())

    @property
    def closed(self) -> bool:
        """Whether H needs no quadrature."""
        return not self.integrals

    @functools.cached_property
    def is_large(self) -> bool:
        """Whether it has so many parameters that they stay vectors, in which only JAX differentiates."""
        return any(node.op == "stack" for node in in_order([self.principal]))

    @property
    def effort(self) -> FullEffort:
        """How much work a fit of it may do."""
        return REDUCED_EFFORT if self.is_large else FULL_EFFORT

    @functools.cached_property
    def is_run_by_jax(self) -> bool:
        """Whether it is one function of long arrays, which JAX runs whole."""
        node = self.principal
        return node.op == "pick" and getattr(node.args[0].detail[0], "cost", 1) > _LONG_ARRAYS

    @property
    def has_upper_tail(self) -> bool:
        """Whether H needs an integral that runs on to infinity."""
        return any(integral.detail for integral in self.integrals)

    @property
    def is_one_hazard(self) -> bool:
        """Whether a row bears one hazard, and not a sum over causes or moves that the likelihood tells apart."""
        return not self.ending.causes

    @property
    def is_one_closed_hazard(self) -> bool:
        """Whether h and a closed H, which starts from 0, say all that there is to say of a row."""
        return self.is_one_hazard and self.closed and not self.birth.atom

    @property
    def has_starts(self) -> bool:
        return self.start is not no_starts

    @property
    def ends(self) -> tuple[Node, ...]:
        """The ends of the support."""
        return self.support or (constant(0.0), constant(math.inf))

    @functools.cached_property
    def log_density(self) -> Node:
        curves = self.curves
        if curves.log_density is not None:
            return curves.log_density
        return ops.where(curves.cumulative == math.inf, -math.inf, curves.log_hazard - curves.cumulative)

    @functools.cached_property
    def slopes(self) -> tuple[Node, Node]:
        """The derivatives of log h and of log f in log t."""
        return slope(self.curves.log_hazard, TIME, TIME), slope(self.log_density, TIME, TIME)

    @functools.cached_property
    def waves(self) -> tuple[str, ...]:
        """The parameters that meet time inside a sine or cosine. The likelihood has many maxima in each."""
        found: set[str] = set()
        for node in in_order([self.principal]):
            if node.op in ("sin", "cos", "tan") and node.leaves & {"t", "age"}:
                found |= node.leaves
            elif node.op == "call":
                found.update(*(node.args[i].leaves for i in node.detail[0].waving))
        return tuple(name for name in self.domains if key_of(name) in found)

    def changed(self, **changes: Any) -> Family:
        return dataclasses.replace(self, **changes)

    def renamed(self, leaves: Mapping[str, Node], logged: bool = False) -> Family:
        """The family with other leaves for the named parameters; with `logged`, for their logs."""
        values = {key_of(old): ops.exp(new) if logged else new for old, new in leaves.items()}
        names = {old: name_of(new) for old, new in leaves.items()}
        return self.mapped(lambda nodes: substitute(nodes, values), lambda inner: Renamed(inner, names, logged))

    def mapped(
        self,
        change: Callable[[Sequence[Node]], list[Node]],
        redefine: Callable[[Definition], Definition] = lambda same: same,
    ) -> Family:
        """The family with each of its graphs rewritten."""
        return self.changed(
            definition=redefine(self.definition),
            curves=Curves(*change([node for node in self.curves if node is not None])),
            **{role: tuple(change(getattr(self, role))) for role in ("kinks", "support", "valid")},
            quantile=None if self.quantile is None else change([self.quantile])[0],
            claims=tuple(
                Claim(form, change([value])[0], tuple(change(support)), tuple(change(tails)))
                for form, value, support, tails in self.claims
            ),
            shares=tuple((change([weight])[0], part.mapped(change, redefine)) for weight, part in self.shares),
            ending=self.ending.mapped(lambda part: part.mapped(change, redefine)),
        )
