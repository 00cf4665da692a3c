"""How covariates act on a family's graphs: on a parameter's link, on the hazard, or on the clock."""

from __future__ import annotations

from collections.abc import Sequence

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import Node, apply, leaf, rebuilt, rewrite
from jaxhaz._compiler.powers import log_of
from jaxhaz.distributions.curves import TIME, Curves
from jaxhaz.distributions.family import Family, key_of, parameter

# Each target ("ph", "aft" or a parameter's name) with the number of its columns; then, with 0, each `given` column.
Targets = tuple[tuple[str, int], ...]
# When the unit's row before this one ended, and when this one does.
SINCE, EXIT = leaf("since"), leaf("exit")
# Columns that say how a row was observed, and have no part in a prediction: the known hazard at its exit, the number of
# its frailty's group, and the age at which its unit was first seen.
UNSEEN = BACKGROUND, GROUP, BEGAN = "(background)", "(group)", "(began)"


def shift_of(target: str) -> Node:
    """The leaf of a row's linear predictor for one target."""
    return leaf(f"shift of {target}")


def given(name: str) -> Node:
    """The leaf of a column that has no coefficient: an argument of the model, or one of `UNSEEN`."""
    return leaf(f"given {name}")


def moves_parameters(terms: Targets) -> bool:
    """Whether the model's own parameters differ from row to row."""
    return any(target not in ("ph", "aft", *UNSEEN) for target, _ in terms)


def with_logs_split(roots: Sequence[Node], leaves: dict[str, Node]) -> list[Node]:
    """As `substitute`, but the log of a shifted value becomes a sum, which spares each row an exp and a log."""

    def rule(node: Node, args: list[Node]) -> Node:
        if node.op == "log" and args[0] is not node.args[0]:
            return log_of(args[0])
        return leaves.get(node.detail, node) if node.op == "leaf" else rebuilt(node, args)

    return rewrite(roots, rule)


def with_row_parameters(family: Family, terms: Targets) -> Family:
    """The family with each parameter that has covariates moved along its link."""
    leaves = {
        key_of(name): family.domains[name].shift(parameter(name, family.domains[name]), shift_of(name), ops)
        if width
        else given(name)
        for name, width in terms
        if name not in ("ph", "aft", *UNSEEN)
    }
    return family.mapped(lambda nodes: with_logs_split(nodes, leaves)) if leaves else family


def baseline_age(terms: Targets, carried: bool) -> Node:
    """The age at `TIME` on the baseline's clock. If `carried`, it includes what the unit's earlier rows used up."""
    if "aft" not in dict(terms):
        return TIME
    pace = ops.exp(-shift_of("aft"))
    return apply("carried", (EXIT - SINCE) * pace) + (TIME - SINCE) * pace if carried else TIME * pace


def row_curves(family: Family, terms: Targets, carried: bool) -> Curves:
    """The curves of one row."""
    curves = with_row_parameters(family, terms).curves
    if "aft" in dict(terms):
        curves = Curves(*with_logs_split(curves[:4], {TIME.detail: baseline_age(terms, carried)}))
        shift = shift_of("aft")
        curves = curves._replace(hazard=curves.hazard * ops.exp(-shift), log_hazard=curves.log_hazard - shift)
    return curves.multiplied(shift_of("ph")) if "ph" in dict(terms) else curves
