"""A quadrature rule that is laid inside a pure function, for the parameters and the rows that it is called with."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._compiler.nodes import AGE, Node, in_order
from jaxhaz._numerics.adaptive import Resolution, refined_panels
from jaxhaz._numerics.arrays import Array, Function, Namespace, frozen, log_range
from jaxhaz.distributions.evaluation import highest_point
from jaxhaz.distributions.integrands import ENOUGH, UPPER, log_integrand
from jaxhaz.objectives.reverse_mode import Differentiable, differentiable
from jaxhaz.objectives.spec import Inputs, Spec

# A part of a combination that has long died out need not be followed further.
_DEAD = 1e4


class Laid(NamedTuple):
    """Edges, of which the first count + 1 are distinct; whether they resolve the hazard; and whether H has overflowed."""

    edges: Array
    count: Any
    resolved: Any
    overflowed: Any


def is_rough(spec: Spec) -> bool:
    """Whether its hazard may need very many panels."""
    integrands = [integral.args[1] for integral in spec.family.integrals]
    return any(node.op in ("sin", "cos", "tan", "call", "floor", "ceil", "rem") for node in in_order(integrands))


def _at_extremes(
    function: Differentiable, nodes: Sequence[Node], theta: Array, inputs: Inputs, xp: Namespace
) -> tuple[Any, Any]:
    """A program, and its inputs (rows, 1) in the rows where any of them is least or greatest."""
    steps = function.program(nodes)
    leaves = function.leaves(steps, theta, inputs.marks, inputs.rows, xp)
    leaves = {name: leaves[name] for name in sorted(steps.names - {AGE.detail})}
    moving = [value[0] for value in leaves.values() if np.ndim(value) == 2 and value.shape[-1] > 1]
    rows = (
        xp.stack([pick(value) for value in moving for pick in (xp.argmin, xp.argmax)]) if moving else np.zeros(1, int)
    )
    return steps, {
        name: xp.asarray(v)[0, rows % v.shape[-1]][:, None] if np.ndim(v) == 2 else v for name, v in leaves.items()
    }


def _panels(
    function: Differentiable,
    integrals: Sequence[Node],
    theta: Array,
    inputs: Inputs,
    resolution: Resolution,
    reach: float,
) -> Laid:
    """For the integrals of one integrand. Where that differs from row to row, they serve its sum over the extreme rows."""
    xp, (_, integrand, *kinks), tail = resolution.xp, integrals[0].args, integrals[0].detail
    limits = sorted({each.args[0].serial: each.args[0] for each in integrals}.values(), key=lambda node: node.wide)
    limits = [each for each in limits if not each.wide] or limits
    ages = xp.log(
        xp.concatenate([xp.ravel(each) for each in function.run(function.program(limits), theta, inputs, xp)])
    )
    far, usable = log_range(xp), xp.isfinite(ages)
    high = xp.clip(xp.where(usable, ages, -far).max(), -far, far)
    low = xp.clip(xp.where(usable, ages, far).min(), -far, high)
    steps, leaves = _at_extremes(
        function, [integrand, log_integrand(integrand) if tail else integrand, *kinks], theta, inputs, xp
    )

    def output(number: int) -> Function:
        def at(t: Array) -> Array:
            values = xp.atleast_2d(
                function.program([steps.outputs[number]])({**leaves, AGE.detail: xp.reshape(t, (1, -1))}, xp)[0]
            )
            return xp.broadcast_to(values[0] if number else values.sum(0), np.size(t)).reshape(np.shape(t))

        return at

    times = xp.concatenate(
        [xp.zeros(0), *(xp.ravel(each) for each in steps({**leaves, AGE.detail: np.ones((1, 1))}, xp)[2:])]
    )
    breaks = xp.where(times > 0, xp.log(xp.where(times > 0, times, 1.0)), np.inf)
    breaks = xp.append(breaks, highest_point(output(1), xp)) if tail else breaks
    alike = all(np.ndim(value) < 2 or len(value) == 1 for value in leaves.values())
    target = np.inf if not alike else ENOUGH[tail] if tail else np.inf if function.spec.family.plain else _DEAD
    rule = refined_panels(output(0), low, high + 1e-9 + reach, resolution, breaks=breaks, target=target)
    edges = -rule.edges[::-1] if tail == UPPER else rule.edges
    return Laid(edges, rule.count, rule.done | (rule.edges[-1] >= high), rule.area > np.exp(0.9 * far))


def laid(spec: Spec, theta: Array, inputs: Inputs, resolution: Resolution, reach: float = 0.0) -> Laid:
    """One rule for all the spec's integrals, which goes `reach` past them in log time. No derivative passes through it."""
    function, xp, sharing = differentiable(spec), resolution.xp, defaultdict[int, list[Node]](list)
    theta, inputs = frozen((theta, inputs._replace(rule=None)), xp)
    for integral in function.steps.integrals:
        sharing[integral.args[1].serial].append(integral)
    first, *others = rules = [_panels(function, each, theta, inputs, resolution, reach) for each in sharing.values()]
    if not others and not spec.family.has_upper_tail:
        return first
    edges = xp.sort(xp.concatenate([rule.edges for rule in rules]))
    new = xp.append(True, xp.diff(edges) > 1e-9)
    count, room = new.sum() - 1, resolution.capacity * min(len(rules), 2)
    edges = edges[new] if xp is np else xp.sort(xp.where(new, edges, edges[-1]))[: room + 1]
    resolved, overflowed = (xp.stack(each) for each in list(zip(*rules, strict=True))[2:])
    return Laid(edges, count, resolved.all() & (count <= room), overflowed.any())
