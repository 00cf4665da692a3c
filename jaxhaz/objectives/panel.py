"""`Panel`: the log-likelihood of the states that are seen at visits, given each unit's first."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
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
from jaxhaz.objectives.panel_definition import PlainPanel
from jaxhaz.objectives.row_graphs import Hazard, added, graph_row
from jaxhaz.objectives.spec import CAUSE, WEIGHT, Part, Spec
from jaxhaz.objectives.state_codes import exact_states, members, obstypes, state_codes, unsure_start
from jaxhaz.processes.intensity import Intensity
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
    exact : tuple of int
        The states whose entry is timed exactly.
    width : int
        The most states that a set of possible states holds.
    hidden : int
        The most visits in a row that have such a set and are followed by another visit.
    obstypes : tuple of int
        The ways of observing a state that occur.
    """

    exact: tuple[int, ...] = ()
    width: int = 1
    hidden: int = 0
    obstypes: tuple[int, ...] = (AT_VISIT,)

    is_compiled = False

    @property
    def has_memory(self) -> bool:
        return self.intensity.has_memory or self.hidden > 0

    def parts_given(self, spec: Spec, hazards: Sequence[Hazard]) -> list[Part]:
        space, row, rates = spec.family.space, graph_row(spec), [each.curves.hazard for each in hazards]
        assert space is not None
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
        return PlainPanel(given, self.intensity, self.exact)


def varies_in_time(family: Family) -> bool:
    return any(TIME.detail in part.curves.hazard.leaves for _, part in family.causes)


def panel_of(intensity: Intensity, family: Family, data: Lifetimes) -> Panel:
    """The term that suits some data."""
    space = family.space
    assert space is not None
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
    )


def as_if_timed(space: StateSpace, data: Lifetimes, move: int, level: bool) -> Lifetimes:
    """Rough data on one move, for a start: each change goes the shortest way, with its first move in the middle of its row.

    If they are to be `level`, the moves are shared out over all the time at risk.
    """
    assert data.cause is not None and data.entry is not None
    (before, after), (origin, target) = members(data.cause, len(space.states)), space.moves[move]
    distance = np.where(space.flows.sum(0) > 0, 1.0, np.where(np.eye(len(space.states)), 0.0, np.inf))
    for state in range(len(distance)):
        distance = np.minimum(distance, distance[:, state, None] + distance[state])
    start, end, length = before.argmax(1), after.argmax(1), data.lower - data.entry
    end = np.where((before & after).any(1), start, end)
    moved = distance[start, origin] + 1 + distance[target, end] == distance[start, end]
    rows = ((start == origin) | moved) & (length > 0) & (data.weights() > 0)
    rows = rows if rows.any() else length > 0
    time, entry, weight = (data.lower - length / 2 * (start != end))[rows], data.entry[rows], data.weights()[rows]
    if level:
        moves, middle = (
            (weight @ moved[rows] + 1) * weight * (time - entry) / (weight @ (time - entry)),
            (time + entry) / 2,
        )
        columns = ((time, middle), (time < 0, time > 0), (entry, middle * (1 - 1e-6)), (weight, moves))
        return Lifetimes(*map(np.concatenate, columns))
    # A few moves that are spread over the whole range keep a rare one's hazard moderate.
    spread = np.quantile(time, np.linspace(0.1, 0.9, 5))
    columns = ((time, spread), (moved[rows], np.ones(5, bool)), (entry, 0.99 * spread), (weight, np.full(5, 0.2)))
    return Lifetimes(*map(np.concatenate, columns))
