"""Newton's method as a pure function, whose derivatives of any order come from the implicit function theorem."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._numerics import quadrature
from jaxhaz._numerics.adaptive import Resolution
from jaxhaz._numerics.arrays import Array, Namespace, epsilon, frozen, is_traced, repeat_while, sorted_sums
from jaxhaz._numerics.blocks import Filled
from jaxhaz._numerics.elimination import diagonal
from jaxhaz._numerics.kernels import kernel
from jaxhaz._numerics.newton import CONVERGED
from jaxhaz.objectives.constraints import is_constrained
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.objectives.panel_rules import rule_on
from jaxhaz.objectives.reverse_mode import differentiable
from jaxhaz.objectives.spec import Inputs, Rule, Spec
from jaxhaz.optimize import solver
from jaxhaz.optimize.loglik_function import is_distribution, rules_agree
from jaxhaz.optimize.objective import BARRIER
from jaxhaz.optimize.solver import WEAK_VARIANCE, NewtonResult, Settings
from jaxhaz.optimize.traced_rules import Laid, is_rough, laid

_ITERATIONS = 200
# Newton's method is run again on a rule that is laid where it ended, at most so many times, until the value stays.
_MOST_RULES, _STAYS = 6, 1e-9
# The panels of a rule, by whether the hazard is rough; those of a block; and the rule's relative accuracy.
_PANELS, _BLOCK, _ACCURACY = (96, 512), 8, 1e-11
# How far a rule reaches past the ages at the start, in log time, where the parameters move those.
_REACH = 1.0


@dataclass(frozen=True)
class SolveSpec:
    """All that shapes the computation. `levels` is the spec, and then that on a finer fixed rule if it has any."""

    levels: tuple[Spec, ...]
    free: tuple[bool, ...]

    @property
    def spec(self) -> Spec:
        return self.levels[0]


class Answer(NamedTuple):
    """The covariance is of the parameters themselves. The edges are of a rule that holds at `theta`."""

    theta: Array
    loglik: Array
    covariance: Array
    converged: Array
    edges: Array | None


def _on(spec: Spec, inputs: Inputs, rule: Laid | None, xp: Namespace) -> Inputs:
    if rule is None:
        return inputs
    found, blocks = rule_on(rule.edges, inputs.rows, spec.shared, xp), -(-rule.count // _BLOCK)
    filled = Filled(blocks, _BLOCK), Filled(blocks, _BLOCK * quadrature.ORDER) if spec.shared else None
    return inputs._replace(rule=found if xp is np else found._replace(filled=filled))


def _is_regular(spec: Spec, inputs: Inputs, free: np.ndarray, found: NewtonResult, xp: Namespace) -> Array:
    """Whether the run ended at an interior maximum with usable curvature.

    A real parameter's variance has units, and cannot say that. Instead the objective must fall to both sides, along each
    parameter's ridge, by about what its curvature promises. On the way to a limit it does not.
    """
    variance, regular = diagonal(found.covariance), (found.outcome == CONVERGED) & found.definite & ~found.pressed.any()
    if (
        not any(domain.is_real for domain, moves in zip(spec.domains, free, strict=True) if moves)
        or spec.family.is_large
    ):
        return regular & xp.all(xp.where(free, variance, 0.0) < WEAK_VARIANCE)
    size, places = 0.01 if epsilon(xp) < 1e-10 else 0.3, np.flatnonzero(free)
    size = xp.maximum(size, xp.sqrt(1e3 * epsilon(xp) * xp.abs(found.value)))
    steps = size * found.covariance[places] / xp.sqrt(variance[places, None]) * free
    steps, terms = xp.concatenate([steps, -steps]), sums_of(spec)
    point = terms.coordinates.moved(
        xp.broadcast_to(found.theta, steps.shape), steps, inputs.scale, np.tile(free, (len(steps), 1)), xp
    )
    fall = (found.value - terms.total(0, point, inputs, xp)[0]) / (size * size / 2)
    return regular & xp.all((fall > 0.2) & (fall < 5))


def _run(question: SolveSpec, start: Array, inputs: Inputs, xp: Namespace) -> Answer:
    spec, free, function = question.spec, np.array(question.free), differentiable(question.spec)
    # Each integral's rule starts where its own integrand is a power of t, and their sum need not be one.
    spec = spec.changed(shared=False) if len(spec.family.integrals) > 1 else spec
    path = np.array(BARRIER if is_constrained(spec) else [0.0])
    tolerance = solver.TOLERANCE if epsilon(xp) < 1e-10 else 1e-5
    resolution = Resolution(_PANELS[is_rough(spec)] if xp is not np else 8192, _ACCURACY, xp)
    if spec.varies and is_constrained(spec):
        x = inputs.rows["x"]
        inputs = inputs._replace(probes=x[..., xp.concatenate([x[:, 0].argmin(-1), x[:, 0].argmax(-1)])])

    def lay(theta: Array) -> Laid | None:
        reach = _REACH * spec.term.intensity.has("log_pace", "start")
        return None if spec.family.closed else laid(spec, theta, inputs, resolution, reach)

    def newton(theta: Array, rule: Laid | None, barrier: Any) -> NewtonResult:
        settings = Settings(barrier, tolerance, _ITERATIONS)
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
    slopes = xp.stack([domain.slope(theta[i], inputs.scale[i]) for i, domain in enumerate(spec.domains)])
    covariance = xp.where(
        np.outer(free, free), xp.where(converged, found.covariance * xp.outer(slopes, slopes), np.nan), 0.0
    )
    return Answer(
        xp.where(free, theta, start),
        found.value + function.penalty(theta, inputs.marks, xp),
        covariance,
        converged,
        edges,
    )


def _floats(arrays: Any) -> Any:
    return jax.tree.map(lambda each: jnp.asarray(each, float), arrays)


@kernel(0)
def _compiled(question: SolveSpec, start: Array, inputs: Inputs) -> Answer:
    return _run(question, _floats(start), _floats(inputs), jnp)


def _loglik(question: SolveSpec, edges: Array | None, theta: Array, inputs: Inputs) -> Array:
    return (
        differentiable(question.spec)
        .terms(theta, inputs._replace(rule=None if edges is None else Rule(edges, {})), jnp)
        .sum()
    )


def _score(question: SolveSpec, edges: Array | None, theta: Array, inputs: Inputs) -> Array:
    """Of the objective, in the free parameters."""

    def objective(theta: Array) -> Array:
        return _loglik(question, edges, theta, inputs) - differentiable(question.spec).penalty(theta, inputs.marks, jnp)

    return jax.grad(objective)(theta)[np.flatnonzero(question.free)]


def _covariance(question: SolveSpec, edges: Array | None, theta: Array, inputs: Inputs) -> Array:
    places, result = np.flatnonzero(question.free), jnp.zeros((len(theta),) * 2)
    information = -jax.jacfwd(lambda own: _score(question, edges, jnp.asarray(theta).at[places].set(own), inputs))(
        theta[places]
    )
    sizes = frozen(
        jnp.sqrt(jnp.abs(jnp.diagonal(information))), jnp
    )  # The parameters may differ in size by any factor.
    return result.at[np.ix_(places, places)].set(
        jnp.linalg.inv(information / sizes / sizes[:, None]) / sizes / sizes[:, None]
    )


def _unless_converged(converged: Array, tangent: Array) -> Array:
    return tangent * jnp.where(converged, 1.0, np.nan)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _estimate(question: SolveSpec, answer: Answer, start: Array, inputs: Inputs) -> Array:
    """`answer.theta`, as a function of the fixed values in `start` and of the inputs."""
    return answer.theta


@_estimate.defjvp
def _(question: SolveSpec, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (answer, _, inputs), free, theta = primals, np.array(question.free), _estimate(question, *primals)
    held = jnp.where(free, 0.0, tangents[1])
    push = jax.jvp(functools.partial(_score, question, answer.edges), (theta, inputs), (held, tangents[2]))[1]
    moved = _covariance(question, answer.edges, theta, inputs)[:, np.flatnonzero(free)] @ push
    return theta, jnp.where(free, _unless_converged(answer.converged, moved), held)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _known(function: Any, question: SolveSpec, value: Array, answer: Answer, theta: Array, inputs: Inputs) -> Array:
    """A function's value, which the solver has found already. Only its derivative is computed, and only if it is wanted."""
    return value


@_known.defjvp
def _(function: Any, question: SolveSpec, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    answer = primals[1]
    tangent = jax.jvp(functools.partial(function, question, answer.edges), primals[2:], tangents[2:])[1]
    return _known(function, question, *primals), _unless_converged(answer.converged, tangent)


@kernel(0)
def _differentiable_estimate(question: SolveSpec, answer: Answer, start: Array, inputs: Inputs) -> Array:
    return _estimate(question, answer, _floats(start), _floats(inputs))


@kernel(0, 1)
def _differentiable_value(
    function: Any, question: SolveSpec, value: Array, answer: Answer, theta: Array, inputs: Inputs
) -> Array:
    return _known(function, question, value, answer, theta, _floats(inputs))


@kernel(0)
def _sandwich(
    question: SolveSpec,
    edges: Array | None,
    theta: Array,
    inputs: Inputs,
    covariance: Array,
    piece: Array,
    count: Array,
) -> Array:
    """Huber and White's covariance. Each row lies in a numbered `piece`, which stands for `count` independent ones."""
    plain = _floats(inputs)._replace(rule=None if edges is None else Rule(edges, {}))
    scores = jax.jacfwd(lambda theta: differentiable(question.spec).terms(theta, plain, jnp))(jnp.asarray(theta, float))
    scores = jnp.where(np.array(question.free), scores, 0.0) / jnp.sqrt(jnp.where(count > 0, count, 1.0))[:, None]
    order = jnp.argsort(piece)
    pulls = sorted_sums(scores[order], piece[order], len(piece)) @ covariance
    return pulls.T @ pulls


class Maximiser:
    """One run. Its log-likelihood and covariance are joined to a trace only if they are read, since their derivatives are costly."""

    def __init__(self, question: SolveSpec, start: Array, inputs: Inputs) -> None:
        self._question, self._inputs, self._traced = question, inputs, is_traced(start, inputs)
        if self._traced:
            self._answer = _compiled(question, *frozen((start, inputs), jnp))
            self.theta = _differentiable_estimate(question, self._answer, start, inputs)
        else:
            with np.errstate(all="ignore"):
                self._answer = _run(question, start, inputs, np)
            self.theta = self._answer.theta
        self.converged = self._answer.converged

    def _joined(self, function: Any, value: Array) -> Array:
        return (
            _differentiable_value(function, self._question, value, self._answer, self.theta, self._inputs)
            if self._traced
            else value
        )

    @property
    def loglik(self) -> Array:
        return self._joined(_loglik, self._answer.loglik)

    @property
    def covariance(self) -> Array:
        return self._joined(_covariance, self._answer.covariance)

    def sandwich(self, piece: Array, count: Array) -> Array:
        """The covariance where only the numbered pieces of the rows are independent, and each stands for `count` of them."""
        found = _sandwich(self._question, self._answer.edges, self.theta, self._inputs, self.covariance, piece, count)
        return found if is_traced(found) else np.asarray(found)
