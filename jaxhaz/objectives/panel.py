"""`Panel`: the log-likelihood of the states that are seen at visits, given each unit's first."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import Node, constant, in_order, rebuilt, rewrite
from jaxhaz.data.lifetimes import Lifetimes, in_unit_order
from jaxhaz.data.states import AT_VISIT
from jaxhaz.distributions.curves import TIME
from jaxhaz.distributions.family import Family, key_of
from jaxhaz.objectives.events import Events
from jaxhaz.objectives.events_definition import PlainData
from jaxhaz.objectives.forward_equation import argument, forward_equation
from jaxhaz.objectives.panel_definition import PlainPanel, varies_in_time
from jaxhaz.objectives.row_graphs import Hazard, added, graph_row
from jaxhaz.objectives.spec import CAUSE, WEIGHT, Part, Spec
from jaxhaz.processes.intensity import Intensity
from jaxhaz.processes.state_codes import exact_states, members, obstypes, state_codes, unsure_start
from jaxhaz.processes.state_space import StateSpace

# What the solver's steps are multiplied by at each level.
_FINENESS = (1, 2, 3, 4, 8, 16, 32)


def _inputs(spec: Spec, graphs: Sequence[Node]) -> tuple[list[Node], int]:
    """The leaves and memories that some graphs read besides the time, and how many of them, the first, depend on the parameters."""
    nodes = in_order(graphs, lambda node: () if node.op == "carried" else node.args)
    found = [node for node in nodes if node.op in ("leaf", "carried") and node is not TIME]
    free = {key_of(name) for name, domain in spec.family.domains.items() if not domain.role}
    moves = [any(name in free or name.startswith(("shift of", "latent of")) for name in node.leaves) for node in found]
    return [node for wanted in (True, False) for node, own in zip(found, moves, strict=True) if own == wanted], sum(
        moves
    )


@dataclass(frozen=True)
class Panel(Events):
    """The likelihood of visits, for data of one shape.

    Attributes
    ----------
    space : StateSpace
        The states and the moves between them.
    exact : tuple of int
        The states whose entry is timed exactly.
    width : int
        The most states that a set of possible states holds.
    hidden : int
        The most visits in a row that have such a set and are followed by another visit.
    obstypes : tuple of int
        The ways of observing a state that occur.
    """

    space: StateSpace = field(kw_only=True)
    exact: tuple[int, ...] = ()
    width: int = 1
    hidden: int = 0
    obstypes: tuple[int, ...] = (AT_VISIT,)

    is_compiled = False

    @property
    def has_memory(self) -> bool:
        return self.intensity.has_memory or self.hidden > 0

    def parts_given(self, spec: Spec, hazards: Sequence[Hazard]) -> list[Part]:
        """The log of the chance of each visit's state given the unit's earlier visits, by the forward equation.

        Where a visit leaves several states possible, a forward filter carries their chances to the next row.
        """
        space, row, rates = self.space, graph_row(spec), [each.curves.hazard for each in hazards]
        if any(TIME.detail in rate.leaves for rate in rates):
            kinks = list(
                {
                    kink.serial: kink for each in hazards for kink in each.kinks if kink.number not in (0, np.inf)
                }.values()
            )
            inputs, moving = _inputs(spec, [*rates, *kinks])
            places = {node.serial: argument(i, node.sign) for i, node in enumerate(inputs)}
            inner = rewrite([*rates, *kinks], lambda node, args: places.get(node.serial, rebuilt(node, args)))
        else:
            inputs, moving, inner = rates, len(rates), [argument(k) for k in range(len(rates))]
        fineness, size = _FINENESS[spec.family.level or 0], len(space.states)
        equations = [
            forward_equation(
                tuple(inner[: len(rates)]),
                tuple(inner[len(rates) :]),
                (moving, len(inputs)),
                space.moves,
                self.exact,
                obstype,
                fineness,
            )
            for obstype in self.obstypes
        ]

        def chance(*args: Any) -> Node:
            return added([equation(*args) for equation in equations])

        is_sure, slots = unsure_start(size) > CAUSE, range(self.width)
        steps = [
            [chance(*inputs, row.entry, TIME, CAUSE, i, j) for j in slots] for i in slots[: None if self.hidden else 1]
        ]
        reached = steps[0]
        for _ in range(self.hidden):  # The forward filter, which settles one more row of each run at every turn.
            carried = [row.earlier(each, 0.0) for each in reached]
            reached = [
                ops.where(
                    is_sure, steps[0][j], added([left * own[j] for left, own in zip(carried, steps, strict=True)])
                )
                for j in range(self.width)
            ]
        term = ops.log(added(reached))
        if self.hidden:  # Each row has the chance of its visit given the earlier ones.
            term -= ops.where(is_sure, 0.0, row.earlier(term, 0.0))
        return [Part(WEIGHT, term)]

    def unseen(self, spec: Spec, hazards: Sequence[Hazard]) -> Node:
        return constant(0.0)

    def plain(self, given: PlainData) -> Any:
        return PlainPanel(given, self.intensity, self.space, self.exact)


def panel_of(intensity: Intensity, family: Family, space: StateSpace, data: Lifetimes) -> Panel:
    """The likelihood of visits, in the shape that these data need."""
    codes = state_codes(space, data)
    before, after = members(codes, len(space.states))
    unsure = before[in_unit_order(data)[0]].sum(1) > 1
    runs = np.arange(len(data)) - np.maximum.accumulate(np.arange(len(data)) * ~unsure)
    return Panel(
        intensity,
        varies_in_time(family),
        exact_states(space, data),
        int(after.sum(1).max()),
        int(runs.max()),
        tuple(np.unique(obstypes(codes)).tolist()),
        space=space,
    )
