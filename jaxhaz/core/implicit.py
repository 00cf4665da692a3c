"""A Newton run as a pure function, whose derivatives of any order come from the implicit function theorem."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._numerics.arrays import Array, Namespace, epsilon, frozen, is_traced, sorted_sums
from jaxhaz._numerics.kernels import kernel
from jaxhaz.core.charts import slopes_at
from jaxhaz.core.runs import TOLERANCE, NewtonResult, Origin, Settings

_ITERATIONS = 200
# The least decrement that float32 can be sure to reach.
_SINGLE_TOLERANCE = 1e-5


class Answer(NamedTuple):
    """Where a run ended. The covariance is of the parameters themselves, and any quadrature `rule` holds at `theta`."""

    theta: Array
    loglik: Array
    covariance: Array
    converged: Array
    rule: Array | None


class PureProblem(Protocol):
    """A problem apart from its data, which are the pytree `inputs`. It is hashable, and two that are equal share their code."""

    @property
    def free(self) -> tuple[bool, ...]:
        """Which parameters are estimated."""

    def run(self, start: Array, inputs: Any, xp: Namespace) -> Answer:
        """Newton's method from one start. It is never differentiated."""

    def loglik(self, rule: Array | None, theta: Array, inputs: Any) -> Array:
        """The log-likelihood, for JAX to differentiate in the parameters and in the inputs."""

    def penalty(self, theta: Array, inputs: Any) -> Array:
        """What is taken off that."""

    def scores(self, rule: Array | None, theta: Array, inputs: Any) -> Array:
        """Each row's weighted share (rows, p) of the log-likelihood's gradient."""


def pure_settings(barrier: Any, xp: Namespace) -> Settings:
    """The settings of a run, at the precision of the caller's trace."""
    return Settings(barrier, TOLERANCE if epsilon(xp) < 1e-10 else _SINGLE_TOLERANCE, _ITERATIONS)


def answer_of(end: NewtonResult, origin: Origin, converged: Array, rule: Array | None, xp: Namespace) -> Answer:
    """The answer from one run and its origin, which here have no axis for lanes."""
    slopes, free = slopes_at(origin.domains, end.theta, origin.scale, xp), origin.free
    covariance = xp.where(converged, end.covariance * xp.outer(slopes, slopes), np.nan)
    theta = xp.where(free, end.theta, origin.starts)
    return Answer(theta, end.value, xp.where(np.outer(free, free), covariance, 0.0), converged, rule)


def _floats(arrays: Any) -> Any:
    """The arrays, with those of floats at the trace's own precision."""

    def converted(each: Any) -> Any:
        return jnp.asarray(each, float) if jnp.issubdtype(jnp.result_type(each), jnp.floating) else each

    return jax.tree.map(converted, arrays)


@kernel(0)
def _compiled(problem: PureProblem, start: Array, inputs: Any) -> Answer:
    return problem.run(_floats(start), _floats(inputs), jnp)


def _loglik(problem: PureProblem, rule: Array | None, theta: Array, inputs: Any) -> Array:
    return problem.loglik(rule, theta, inputs)


def _score(problem: PureProblem, rule: Array | None, theta: Array, inputs: Any) -> Array:
    """The gradient of the penalised log-likelihood, in the free parameters."""

    def objective(theta: Array) -> Array:
        return problem.loglik(rule, theta, inputs) - problem.penalty(theta, inputs)

    return jax.grad(objective)(theta)[np.flatnonzero(problem.free)]


def _covariance(problem: PureProblem, rule: Array | None, theta: Array, inputs: Any) -> Array:
    places, result = np.flatnonzero(problem.free), jnp.zeros((len(theta),) * 2)
    information = -jax.jacfwd(lambda own: _score(problem, rule, jnp.asarray(theta).at[places].set(own), inputs))(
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
def _estimate(problem: PureProblem, answer: Answer, start: Array, inputs: Any) -> Array:
    """`answer.theta`, as a function of the fixed values in `start` and of the inputs."""
    return answer.theta


@_estimate.defjvp
def _(problem: PureProblem, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (answer, _, inputs), free, theta = primals, np.array(problem.free), _estimate(problem, *primals)
    held = jnp.where(free, 0.0, tangents[1])
    push = jax.jvp(functools.partial(_score, problem, answer.rule), (theta, inputs), (held, tangents[2]))[1]
    moved = _covariance(problem, answer.rule, theta, inputs)[:, np.flatnonzero(free)] @ push
    return theta, jnp.where(free, _unless_converged(answer.converged, moved), held)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _known(function: Any, problem: PureProblem, value: Array, answer: Answer, theta: Array, inputs: Any) -> Array:
    """A function's value, which the solver has found already. Only its derivative is computed, and only if it is wanted."""
    return value


@_known.defjvp
def _(function: Any, problem: PureProblem, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    answer = primals[1]
    tangent = jax.jvp(functools.partial(function, problem, answer.rule), primals[2:], tangents[2:])[1]
    return _known(function, problem, *primals), _unless_converged(answer.converged, tangent)


@kernel(0)
def _differentiable_estimate(problem: PureProblem, answer: Answer, start: Array, inputs: Any) -> Array:
    return _estimate(problem, answer, _floats(start), _floats(inputs))


@kernel(0, 1)
def _differentiable_value(
    function: Any, problem: PureProblem, value: Array, answer: Answer, theta: Array, inputs: Any
) -> Array:
    return _known(function, problem, value, answer, theta, _floats(inputs))


@kernel(0)
def _sandwich(
    problem: PureProblem,
    rule: Array | None,
    theta: Array,
    inputs: Any,
    covariance: Array,
    piece: Array,
    count: Array,
) -> Array:
    """Huber and White's covariance. Each row lies in a numbered `piece`, which stands for `count` independent ones."""
    scores = problem.scores(rule, jnp.asarray(theta, float), _floats(inputs))
    scores = jnp.where(np.array(problem.free), scores, 0.0) / jnp.sqrt(jnp.where(count > 0, count, 1.0))[:, None]
    order = jnp.argsort(piece)
    pulls = sorted_sums(scores[order], piece[order], len(piece)) @ covariance
    return pulls.T @ pulls


class Maximiser:
    """One run. Its log-likelihood and covariance are joined to a trace only if they are read, since their derivatives are costly."""

    def __init__(self, problem: PureProblem, start: Array, inputs: Any) -> None:
        self._problem, self._inputs, self._traced = problem, inputs, is_traced(start, inputs)
        if self._traced:
            self._answer = _compiled(problem, *frozen((start, inputs), jnp))
            self.theta = _differentiable_estimate(problem, self._answer, start, inputs)
        else:
            with np.errstate(all="ignore"):
                self._answer = problem.run(start, inputs, np)
            self.theta = self._answer.theta
        self.converged = self._answer.converged

    def _joined(self, function: Any, value: Array) -> Array:
        return (
            _differentiable_value(function, self._problem, value, self._answer, self.theta, self._inputs)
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
        found = _sandwich(self._problem, self._answer.rule, self.theta, self._inputs, self.covariance, piece, count)
        return found if is_traced(found) else np.asarray(found)
