"""The targets that covariates act on, and the leaves through which they reach a graph."""

from __future__ import annotations

from jaxhaz._compiler.nodes import Node, leaf

# Each target ("ph", "aft" or a parameter's name) with the number of its columns; then, with 0, each `given` column.
Targets = tuple[tuple[str, int], ...]
# When the unit's row before this one ended, and when this one does.
SINCE, EXIT = leaf("since"), leaf("exit")
# The age at which a unit was first seen, if it had to live to be.
BEGAN = "(began)"
# How the names of the constants begin through which the splines of `varying` act.
SPLINE = "spline of "


def group_column(level: int) -> str:
    """The column with the number of each row's group."""
    return f"(group {level})"


def is_observational(column: str) -> bool:
    """Whether a `given` column says how a row was observed, and so has no part in a prediction."""
    return column.startswith("(")


def kind_of(target: str) -> str:
    """Whether a target is the `ph` or the `aft` of the model or of a cause. It is empty for a parameter."""
    kind = target.rpartition(".")[2]
    return kind if kind in ("ph", "aft") else ""


def is_spline(target: str) -> bool:
    return SPLINE in target


def shift_of(target: str) -> Node:
    """The leaf of a row's linear predictor for one target."""
    return leaf(f"shift of {target}")


def given(name: str) -> Node:
    """The leaf of a column that has no coefficient."""
    return leaf(f"given {name}")
