"""A factor on the hazard that the members of a group share, integrated out."""

from __future__ import annotations

import math

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import Node, apply, constant, leaf
from jaxhaz._compiler.programs import program
from jaxhaz._compiler.special import horner
from jaxhaz.distributions.curves import TIME, Curves
from jaxhaz.distributions.family import VARIANCE, Family, parameter
from jaxhaz.objectives.events import ENTRY, FAILED, lived, log_rates, spent_by
from jaxhaz.objectives.spec import BY_GROUP, BY_ROW, WEIGHT, Part, Spec
from jaxhaz.regression.effects import BEGAN, given

FRAILTIES = ("gamma", "lognormal")
CLOSES = leaf("closes")
# The nodes of a lognormal frailty outside a fit, where they cost little.
FINE = 160


def _gamma(failures: Node, spent: Node, variance: Node) -> Node:
    z = variance * spent
    small = z < 1e-3
    safe = ops.where(small, 1.0, z)
    ratio = ops.where(
        small, horner([1, -1 / 2, 1 / 3, -1 / 4, 1 / 5, -1 / 6], ops.where(small, z, 0.0)), ops.log1p(safe) / safe
    )
    return -spent * ratio - failures * ops.log1p(z)


def _lognormal(failures: Node, spent: Node, variance: Node, points: int) -> Node:
    """Gauss–Hermite nodes in the log of the frailty, centred on the integrand's mode and scaled by its curvature."""
    small = variance * (1 + failures + spent) ** 2 < 1e-6  # Here two terms of the series are good to 1e-12.
    v = ops.where(small, 1.0, variance)
    still, total = ops.stop_gradient(v), ops.maximum(ops.stop_gradient(spent), 1e-300)
    # The mode is v D - w, where w + log w = level.
    level = ops.maximum(ops.log(still * total) + still * failures, -600.0)
    w = ops.where(level > 1, level - ops.log(ops.maximum(level, 1.0)), ops.log1p(ops.exp(ops.minimum(level, 1.0))))
    for _ in range(3):
        w = w * (1 + level - ops.log(w)) / (1 + w)
    mode, width = still * failures - w, ops.sqrt(still / (1 + w))
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    b = mode + width * nodes
    peak = failures * mode - total * ops.exp(mode) - mode**2 / (2 * still)
    peak = ops.stop_gradient(peak)
    heights = ops.exp(np.log(weights) + nodes**2 / 2 + (failures * b - spent * ops.exp(b) - b * b / (2 * v) - peak))
    value = peak + ops.log(ops.total(heights) * width) - ops.log(2 * math.pi * v) / 2
    return ops.where(small, variance / 2 * ((failures - spent) ** 2 - spent) - spent, value)


def _log_mean(family: Family, failures: Node, spent: Node, variance: Node, points: int) -> Node:
    """log E[u^failures exp(-u spent)]. For a gamma it leaves out the sum of log(1 + j variance) over j < failures."""
    if family.frailty == "gamma":
        return _gamma(failures, spent, variance)
    return _lognormal(failures, spent, variance, points)


def posterior(
    family: Family, variance: float, failures: np.ndarray | float, spent: np.ndarray
) -> tuple[np.ndarray, ...]:
    """For groups with so many failures in so much H: `_log_mean`, and the frailty's mean and mean square."""
    d, a, v = leaf("failures"), leaf("spent"), leaf("variance")
    steps = program(*(_log_mean(family, d + k, a, v, FINE) for k in (0.0, 1.0, 2.0)))
    gone = spent > 1e300
    with np.errstate(all="ignore"):
        log, one, two = steps({"failures": failures, "spent": np.where(gone, 1e300, spent), "variance": variance}, np)
        first, second = (1 + variance * (failures + k) * (family.frailty == "gamma") for k in (0, 1))
        return np.where(gone, -np.inf, log), first * np.exp(one - log), first * second * np.exp(two - log)


def _summed(value: Node) -> Node:
    return apply("carried", ops.where(WEIGHT > 0, value, 0.0), detail=BY_GROUP)


def by_row(value: Node) -> Node:
    """A group's value in each of its rows."""
    return apply("carried", value, detail=BY_ROW)


def of_group(value: Node) -> Node:
    """The sum over a group, in each of its rows."""
    return by_row(_summed(value))


def group_sums(spec: Spec, curves: Curves) -> tuple[Node, Node, Node | None]:
    """For each group: the failures, the H that its units bore from birth, and the part before they were seen."""
    spent, failures = spent_by(curves, TIME, spec.zero_times), _summed(apply("number", FAILED > 0))
    if "entry" not in spec.columns:
        return failures, _summed(lived(spec, spent, constant(0.0))), None
    before, first = spent_by(curves, ENTRY, True), given(BEGAN) == ENTRY
    return failures, _summed(lived(spec, spent, ops.where(first, 0.0, before))), _summed(ops.where(first, before, 0.0))


def parts(spec: Spec, curves: Curves) -> list[Part]:
    """A group that is seen only because its units lived to enter is divided by the chance of that."""
    family, (failures, spent, unseen) = spec.family, group_sums(spec, curves)
    variance = parameter(VARIANCE, family.domains[VARIANCE])
    whole = _log_mean(family, failures, spent, variance, family.points[1] or FINE)
    if unseen is not None:
        whole -= _log_mean(family, constant(0.0), unseen, variance, family.points[1] or FINE)
    found = [log_rates(spec, curves), Part(CLOSES, by_row(whole))]
    earlier = apply("carried", apply("number", FAILED > 0))
    return found + [Part(FAILED, ops.log1p(variance * earlier))] * (family.frailty == "gamma")
