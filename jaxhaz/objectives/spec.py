"""What an objective is made of: a term's graphs on one side, and arrays of data on the other."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import Node, leaf
from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.blocks import Columns, Filled
from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.distributions.family import Family
from jaxhaz.domains import Domain, real
from jaxhaz.objectives.rows import Rows, rows_of
from jaxhaz.processes.intensity import Baseline, Intensity, Rate
from jaxhaz.regression.effects import Targets

WEIGHT, FAILED, ENTRY, UPPER, LIMIT, CAUSE, COPIES = map(
    leaf, ("weight", "failed", "entry", "upper", "limit", "cause", "copies")
)
# The first time by which a unit had failed, the last at which one worked, and the largest finite time of all.
FIRST_FAILURE, LAST_ALIVE, TOP = leaf("first failure"), leaf("last alive"), leaf("top")
# The time at which to differentiate the hazard of a failure at 0.
ORIGIN = leaf("origin")
# A model's own vectors lie along a node's first axis, and the times within an interval along this one.
TIME_AXIS = 2


class Part(NamedTuple):
    """weight * term, summed over the rows. A row of weight 0 adds nothing, even if its term is NaN."""

    weight: Node
    term: Node


def for_one_unit(parts: Sequence[Part]) -> Node:
    """The sum of some parts in a row, without its weight."""
    terms = [term if weight is WEIGHT else ops.where(weight != 0, term, 0.0) for weight, term in parts]
    return sum(terms[1:], terms[0])


class Term:
    """Something to maximise, as a sum over independent clusters of rows. Each kind is a frozen dataclass in a file of its own.

    Two that are equal share their graphs and their compiled code.
    """

    name, title = "mle", "maximum likelihood"
    # Tells two methods of the same name apart in a checkpoint.
    fingerprint = ""
    intensity: Intensity = Baseline()
    # Whether it is the log-likelihood of the data, so that its curvature gives errors and covariates may act.
    is_likelihood = True
    # Whether it has integrals of its own, whose rule is as fine as the family's `level`.
    is_approximate = False
    # Whether it costs dozens of times as much as its `conditional` does.
    is_costly = False
    # From simulated lifetimes (lanes, rows) to its own rows, unless they are the same.
    # Inside a trace it is also given the most units that a data set can have.
    redrawn: Callable[..., Rows] | None = None
    # The `Penalty` that is taken off its sum over the rows.
    penalty: Any = None
    # Whether compiling it would make it quicker.
    is_compiled = True

    @property
    def has_memory(self) -> bool:
        """Whether a row's term depends on its unit's earlier rows."""
        return self.intensity.has_memory

    @property
    def takes_panels(self) -> bool:
        """Whether the hazard's integrals can be taken on adaptive panels. If not, each needs a fixed rule in the graph."""
        return self.is_compiled

    @property
    def unpenalised(self) -> Term:
        return self

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms of which this one is the sum."""
        return (self,)

    @property
    def conditional(self) -> Term:
        """This term with its latent variables held at 0."""
        return self

    def rows(self, data: Lifetimes) -> Rows:
        return rows_of(data)

    def parts(self, spec: Spec) -> Sequence[Part]:
        """The graphs whose weighted sum over the rows is this term."""
        raise NotImplementedError

    def expected(self, spec: Spec, function: Callable[[Any], Node]) -> Node:
        """In each row, the mean of a function of its hazards over any latent variables, given the data."""
        raise NotImplementedError

    def weight_slope(self, spec: Spec) -> Node:
        """In each row, the term's derivative in that row's weight."""
        return for_one_unit(self.parts(spec))

    def definition(self, given: Any) -> Any:
        """Each row's share of it, from a `PlainData` and without any graph."""
        raise NotImplementedError


@dataclass(frozen=True)
class Spec:
    """All that shapes an objective's graphs."""

    family: Family
    term: Term
    columns: frozenset[str]  # The fields of `Rows` that are present.
    targets: Targets = ()
    zero_times: bool = False
    zero_failures: bool = False
    from_zero: bool = True  # H is needed from age 0, and not only between later ages.
    shared: bool = False  # Only the weighted sum of H is needed, which is one sum over quadrature nodes.
    guarded: bool = False  # The hazard is held nonnegative.
    creased: bool = False  # A free parameter moves a corner of the hazard across exact failures.
    depth: int | None = None  # A memory is carried over a unit's earlier rows, of which there are at most 2^depth.
    groups: tuple[int, ...] = ()  # At least as many as there are at each level, the widest first.

    @functools.cached_property
    def domains(self) -> tuple[Domain, ...]:
        return (*self.family.domains.values(), *[real] * sum(width for _, width in self.targets))

    @functools.cached_property
    def varies(self) -> bool:
        """Whether the model's own parameters differ from row to row."""
        return bool(self.term.intensity.moved)

    def changed(self, **changes: Any) -> Spec:
        return dataclasses.replace(self, **changes)


def spec_of(
    family: Family,
    term: Term,
    columns: frozenset[str],
    targets: Targets,
    zeros: tuple[bool, bool],
    all_enter_late: bool,
    **more: Any,
) -> Spec:
    """With the quickest forms that the rows allow. `zeros` says whether a time, and a failure, can be 0."""
    plain = family.plain and not targets
    return Spec(
        family,
        term,
        columns,
        targets,
        *zeros,
        from_zero=not (all_enter_late and plain) or term.intensity.has("start"),
        shared=plain and columns.isdisjoint({"upper", "limit", "target"}) and not term.intensity.has(*Rate._fields[1:]),
        **more,
    )


def marks_of(rows: Rows, xp: Namespace) -> dict[str, Array]:
    """FIRST_FAILURE, LAST_ALIVE and TOP, each (lanes, 1), of the rows that have a weight."""
    present = rows.weight > 0

    def latest(t: Array) -> Array:
        return xp.atleast_2d(xp.where(present & (t < np.inf), t, 0.0)).max(-1, keepdims=True)

    bound = np.inf if rows.upper is None else xp.where(present, rows.upper, np.inf)
    first = xp.atleast_2d(xp.where(rows.failed > 0, rows.time, bound)).min(-1, keepdims=True)
    last = top = latest(rows.time)
    for column in rows.times[1:]:
        top = xp.maximum(top, latest(column))
    return {FIRST_FAILURE.detail: first, LAST_ALIVE.detail: last, TOP.detail: top}


class Rule(NamedTuple):
    """A quadrature rule on P panels. Arrays are laid out as in `jaxhaz._numerics.blocks`."""

    edges: Array  # (P + 1,)
    # The nodes (ORDER, 1, P), and for each panel its half width times the weight at risk.
    panels: Columns
    # If the spec is `shared`: the nodes in one row with their weights, and the weight of the stretch before them.
    nodes: Columns | None = None
    head: Columns | None = None
    filled: tuple[Filled | None, Filled | None] = (None, None)


class Inputs(NamedTuple):
    """The data side of an objective."""

    rows: Columns
    marks: Columns  # The values of FIRST_FAILURE, LAST_ALIVE, TOP and ORIGIN, and a penalty's weights.
    scale: Array  # (p,): the size of a unit step in each real parameter.
    rule: Rule | None = None
    guard: Array | None = None  # (lanes, times) at which a hazard that could go negative must not.
    probes: Array | None = None  # The covariates (k, 1, rows) at which constraints are held.
    filled: Filled | None = None
