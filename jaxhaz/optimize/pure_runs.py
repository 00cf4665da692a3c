"""A graph's Newton run as one pure function, for `jh.solve`. It lays its own quadrature rule inside the trace."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._numerics import quadrature
from jaxhaz._numerics.adaptive import Resolution
from jaxhaz._numerics.arrays import Array, Namespace, epsilon, repeat_while
from jaxhaz._numerics.blocks import Filled
from jaxhaz._numerics.devices import traces_for_accelerator
from jaxhaz.core.implicit import Answer, answer_of, pure_settings
from jaxhaz.core.regularity import is_regular, is_weak, is_weak_by_probing
from jaxhaz.core.runs import BARRIER, NewtonResult, Origin
from jaxhaz.objectives.constraints import is_constrained
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.objectives.reverse_mode import differentiable
from jaxhaz.objectives.spec import Inputs, Rule, Spec
from jaxhaz.optimize import solver
from jaxhaz.optimize.loglik_function import is_distribution, rules_agree
from jaxhaz.rules.panel_layout import rule_on
from jaxhaz.rules.traced_rules import Laid, is_rough, laid

# Newton's method is run again on a rule that is laid where it ended, at most so many times, until the value stays.
_MOST_RULES, _STAYS = 6, 1e-9
# The panels of a rule, by whether the hazard is rough; those of a block; and the rule's relative accuracy.
_PANELS, _BLOCK, _ACCURACY = (96, 512), 8, 1e-11
# How far a rule reaches past the ages at the start, in log time, where the parameters move those.
_REACH = 1.0


@dataclass(frozen=True)
class PureGraph:
    """A `PureProblem`. `levels` is the spec, and then that on a finer fixed rule if it has any. Its rule is some panels' edges."""

    levels: tuple[Spec, ...]
    free: tuple[bool, ...]

    @property
    def spec(self) -> Spec:
        return self.levels[0]

    def run(self, start: Array, inputs: Inputs, xp: Namespace) -> Answer:
        return _run(self, start, inputs, xp)

    def _terms(self, rule: Array | None, theta: Array, inputs: Inputs) -> Array:
        return differentiable(self.spec).terms(
            theta, inputs._replace(rule=None if rule is None else Rule(rule, {})), jnp
        )

    def loglik(self, rule: Array | None, theta: Array, inputs: Inputs) -> Array:
        return self._terms(rule, theta, inputs).sum()

    def penalty(self, theta: Array, inputs: Inputs) -> Array:
        return differentiable(self.spec).penalty(theta, inputs.marks, jnp)

    def scores(self, rule: Array | None, theta: Array, inputs: Inputs) -> Array:
        return jax.jacfwd(lambda theta: self._terms(rule, theta, inputs))(theta)


def _on(spec: Spec, inputs: Inputs, rule: Laid | None, xp: Namespace) -> Inputs:
    if rule is None:
        return inputs
    found, blocks = rule_on(rule.edges, inputs.rows, spec.shared, xp), -(-rule.count // _BLOCK)
    filled = Filled(blocks, _BLOCK), Filled(blocks, _BLOCK * quadrature.ORDER) if spec.shared else None
    return inputs._replace(rule=found if xp is np or traces_for_accelerator() else found._replace(filled=filled))


def _is_regular(spec: Spec, inputs: Inputs, free: np.ndarray, found: NewtonResult, xp: Namespace) -> Array:
    """A real parameter's variance has units that are not known here, so it is probed, unless there are very many."""
    if not (spec.family.effort.probes_units and np.any(free & [domain.is_real for domain in spec.domains])):
        return is_regular(found, is_weak(found, free))

    def values(steps: Array) -> Array:
        starts, sums = xp.broadcast_to(found.theta, steps.shape), sums_of(spec)
        return sums.total(
            0, sums.coordinates.moved(starts, steps, inputs.scale, np.tile(free, (len(steps), 1)), xp), inputs, xp
        )[0]

    return is_regular(found, is_weak_by_probing(found, free, values, xp))


def _run(question: PureGraph, start: Array, inputs: Inputs, xp: Namespace) -> Answer:
    """Maximise from `start`, with no branch on a traced value.

    Newton's method is run for each weight of any barrier. If H needs quadrature, the rule is laid again after each run,
    until the value stays the same. The answer has converged only if it is then a regular maximum and a distribution.
    """
    spec, free, function = question.spec, np.array(question.free), differentiable(question.spec)
    # Each integral's rule starts where its own integrand is a power of t, and their sum need not be one.
    spec = spec.changed(shared=False) if len(spec.family.integrals) > 1 else spec
    path = np.array(BARRIER if is_constrained(spec) else [0.0])
    resolution = Resolution(_PANELS[is_rough(spec)] if xp is not np else 8192, _ACCURACY, xp)
    if spec.varies and is_constrained(spec):
        x = inputs.rows["x"]
        inputs = inputs._replace(probes=x[..., xp.concatenate([x[:, 0].argmin(-1), x[:, 0].argmax(-1)])])

    def lay(theta: Array) -> Laid | None:
        reach = _REACH * spec.term.intensity.has("log_pace", "start")
        return None if spec.family.closed else laid(spec, theta, inputs, resolution, reach)

    def newton(theta: Array, rule: Laid | None, barrier: Any) -> NewtonResult:
        settings = pure_settings(barrier, xp)
        return solver.solve(spec, _on(spec, inputs, rule, xp), theta[None], free[None], settings, xp).lane(0)

    def again(state: tuple) -> tuple:
        number, found, rule, _ = state
        found = newton(found.theta, rule, xp.asarray(path)[xp.minimum(number, len(path) - 1)])
        stays = number >= len(path) - 1
        if (rule := lay(found.theta)) is not None:
            value = sums_of(spec).total(
                0, sums_of(spec).coordinates.at(found.theta[None]), _on(spec, inputs, rule, xp), xp
            )[0, 0]
            stays &= rule.resolved & (xp.abs(value - found.value) < max(_STAYS, 30 * epsilon(xp)) * (1 + xp.abs(value)))
        return number + 1, found, rule, stays

    rule, most = lay(start), len(path) + _MOST_RULES * (not spec.family.closed)
    if most == 1:
        found, stays = newton(start, None, 0.0), True
    else:
        square, flag = xp.zeros((len(free),) * 2), xp.asarray(False)
        blank = NewtonResult(
            start, xp.zeros(()), 0 * start, square, square, flag, xp.asarray(0), xp.zeros(()), xp.zeros(len(free), bool)
        )
        _, found, rule, stays = repeat_while(
            lambda state: (state[0] < most) & xp.logical_not(state[3]), again, (0, blank, rule, flag), xp
        )
    theta, edges = found.theta, None if rule is None else rule.edges
    plain = inputs._replace(rule=None if edges is None else Rule(edges, {}))
    converged = (
        stays
        & _is_regular(spec, _on(spec, inputs, rule, xp), free, found, xp)
        & is_distribution(spec, theta, plain, xp)
    )
    for finer in question.levels[1:]:
        converged &= rules_agree(finer, function.terms(theta, plain, xp), theta, plain, xp)
    loglik = found.value + function.penalty(theta, inputs.marks, xp)
    return answer_of(
        found._replace(value=loglik), Origin(spec.domains, start, free, inputs.scale), converged, edges, xp
    )
