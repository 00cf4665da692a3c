"""What an objective is made of: a criterion's graphs on one side, and arrays of data on the other."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jaxhaz._compiler.nodes import Node, leaf
from jaxhaz._numerics.arrays import Array
from jaxhaz._numerics.blocks import Columns, Filled
from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.distributions.curves import Curves
from jaxhaz.distributions.family import Family
from jaxhaz.domains import Domain, real
from jaxhaz.objectives.rows import Rows
from jaxhaz.regression.effects import Targets, moves_parameters

WEIGHT = leaf("weight")
# The first time by which a unit had failed, the last at which one worked, and the largest finite time of all.
FIRST_FAILURE, LAST_ALIVE, TOP = leaf("first failure"), leaf("last alive"), leaf("top")
# The time at which to differentiate the hazard of a failure at 0.
ORIGIN = leaf("origin")
# The details of the "carried" nodes that sum each group's rows, and that hand a group's value back to its rows.
BY_GROUP, BY_ROW = "by group", "by row"


class Part(NamedTuple):
    """weight * term, summed over the rows. A row of weight 0 adds nothing, even if its term is NaN."""

    weight: Node
    term: Node


@dataclass(frozen=True)
class Term:
    """Something to maximise. Each lives in a file of its own, and is listed in `criteria`.

    Two that differ only in their rows are equal, and so share their compiled code.
    """

    name: str = field(compare=False)
    title: str = field(compare=False)
    rows: Callable[[Lifetimes], Rows] = field(compare=False)
    parts: Callable[[Spec, Curves], Sequence[Part]]
    # From simulated lifetimes (lanes, rows) to the criterion's own rows, unless they are the same.
    redrawn: Callable[[Rows], Rows] | None = field(default=None, compare=False)
    # Whether it is the log-likelihood of the data, so that its curvature gives errors and covariates may act.
    is_likelihood: bool = False


def links_rows(family: Family) -> bool:
    """Whether a row's term always depends on the rows before it."""
    return bool(family.frailty) or family.repair == "kijima2"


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
    depth: int | None = (
        None  # Sums are carried over a unit's or a group's earlier rows, of which there are at most 2^depth.
    )

    groups: int = 0  # At least as many as there are groups that share a frailty.

    @functools.cached_property
    def domains(self) -> tuple[Domain, ...]:
        return (*self.family.domains.values(), *[real] * sum(width for _, width in self.targets))

    @property
    def varies(self) -> bool:
        return moves_parameters(self.targets)

    @property
    def carries_exposure(self) -> bool:
        """Whether what is carried is the age that a unit's earlier rows used up."""
        return self.depth is not None and not links_rows(self.family)

    def changed(self, **changes: Any) -> Spec:
        return dataclasses.replace(self, **changes)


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
    marks: Columns  # The values of FIRST_FAILURE, LAST_ALIVE, TOP and ORIGIN.
    scale: Array  # (p,): the size of a unit step in each real parameter.
    rule: Rule | None = None
    guard: Array | None = None  # (lanes, times) at which a hazard that could go negative must not.
    probes: Array | None = None  # The covariates (k, 1, rows) at which constraints are held.
    filled: Filled | None = None
