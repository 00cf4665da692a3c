"""Steps of an optax transformation on an objective, over all its rows or over minibatches."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.batching import bucket, pad
from jaxhaz._numerics.kernels import kernel, own_settings
from jaxhaz.domains import Domain, real
from jaxhaz.objectives.reverse_mode import (
    Chunks,
    accumulated,
    all_chunks,
    chunk_total,
    chunks_of,
    differentiable,
    with_edges_alone,
)
from jaxhaz.objectives.spec import Inputs, Spec
from jaxhaz.optimize import optimizers
from jaxhaz.optimize.graph_problem import GraphProblem
from jaxhaz.optimize.padding import on_device
from jaxhaz.parameter_trees import arguments_of, as_vector, by_argument, names_in

# Between rounds the host shows progress and looks at the clock. A round is about this many products, or this many steps.
_ROUND_WORK, _LONGEST_ROUND = 4e8, 200
# On all the rows, a run has come to rest once its loss changes by less than this share, and its slopes are under the second.
_AT_REST = 1e-15, 1e-7


@dataclass(frozen=True)
class _Plan:
    """All that shapes the kernel. The optimizer sees a dict of the free parameters' links, in the user's own shapes."""

    spec: Spec
    optimizer: Any
    batched: bool
    structure: Any
    domains: Mapping[str, Domain] = field(compare=False)

    def linked(self, values: Array, back: bool, xp: Namespace) -> Array:
        """The links of all the parameters, or `back` the parameters of those links."""
        domains, result = self.spec.domains, values
        for domain in dict.fromkeys(each for each in domains if not each.is_real):
            own = np.array([each == domain for each in domains])
            result = xp.where(
                own, (domain.unlink if back else domain.link)(xp.where(own, values, domain.unlink(0.0)), xp), result
            )
        return result


class _Problem(NamedTuple):
    inputs: Inputs
    start: Array
    free: Array
    steps: Array  # A unit step in each link.
    units: Any


class _State(NamedTuple):
    point: Any
    optimizer: Any
    kept: Any  # On all the rows, the best point so far. On minibatches, the last whose loss was finite.
    least: Any
    loss: Any
    resting: Any


def _theta(plan: _Plan, problem: _Problem, point: Any, xp: Namespace) -> Array:
    held = by_argument(plan.domains, xp.zeros(len(plan.domains)), whole=False)
    links = xp.where(problem.free, as_vector(plan.domains, held | point, xp) * problem.steps, 0.0)
    return xp.where(problem.free, plan.linked(links, True, xp), problem.start)


@kernel(0, tuned=False)
def _round(
    plan: _Plan, problem: _Problem, state: _State, chunks: Chunks, share: Any, count: Any
) -> tuple[_State, Any, Any]:
    """Up to `count` steps, each on one of the chunks or on all. Also their losses, and how many were taken."""
    import optax

    spec = plan.spec
    total = functools.partial(chunk_total, spec, inputs=problem.inputs)

    @jax.custom_jvp
    def on_all(theta: Array) -> Array:
        return accumulated(lambda chunk: total(theta, chunk=chunk), chunks)

    @on_all.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        # Each chunk's gradient is taken at once, so that none of its intermediate values is kept.
        value, gradient = accumulated(lambda chunk: jax.value_and_grad(total)(primals[0], chunk=chunk), chunks)
        return value, gradient @ tangents[0]

    def step(carry: tuple) -> tuple:
        """Take one step of the optimizer, keep the best point so far, and note whether the loss has come to rest."""
        state, losses, i = carry

        def loss(point: Any) -> Array:
            theta = _theta(plan, problem, point, jnp)
            rows = (
                total(theta, chunk=jax.tree.map(lambda each: each[i], chunks)) / share
                if plan.batched
                else on_all(theta)
            )
            value = (differentiable(spec).penalty(theta, problem.inputs.marks, jnp) - rows) / problem.units
            return jnp.where(jnp.isfinite(value), value, np.inf)

        search = None if plan.batched else optimizers.last_search(state.optimizer)
        if search is None:
            value, gradient = jax.value_and_grad(loss)(state.point)
        else:
            value, gradient = optax.value_and_grad_from_state(loss)(state.point, state=search)
        updates, later = optimizers.update(plan.optimizer, state.optimizer, state.point, value, gradient, loss)
        better = value < (np.inf if plan.batched else state.least)
        kept, least = jax.tree.map(
            functools.partial(jnp.where, better), (state.point, value), (state.kept, state.least)
        )
        is_flat = optax.tree.norm(gradient) < _AT_REST[1]
        if search is not None:
            # A line search that finds nothing lower is at the limit of rounding, or at a kink. But it may also have been
            # given no direction, by a learning rate that is 0 for now.
            is_flat |= (optax.tree.norm(updates) > 0) | (optimizers.last_search(later).learning_rate == 0)
        resting = (jnp.abs(state.loss - value) <= _AT_REST[0] * jnp.abs(value)) & (not plan.batched) & is_flat
        point = optax.apply_updates(state.point, updates)
        # The next loss says nothing of rest unless this step was a real try.
        compared = value if search is None else jnp.where(is_flat, value, np.inf)
        after = _State(point, later, kept, least, compared, resting | (value == np.inf))
        return after, losses.at[i].set(value), i + 1

    return lax.while_loop(
        lambda carry: (carry[2] < count) & ~carry[0].resting, step, (state, jnp.zeros(_LONGEST_ROUND), 0)
    )


@kernel(0, tuned=False)
def _begun(optimizer: Any, point: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), optimizers.first_state(optimizer, point))


def _minibatches(starts: np.ndarray, rows: int, size: int, seed: int) -> tuple[Iterator[np.ndarray], float, int]:
    """The rows of batches of whole clusters, shuffled anew for each pass; a batch's share of the clusters; its most rows."""
    lengths, rng = np.diff(starts, append=rows), np.random.default_rng(seed)
    count = int(np.clip(round(size * len(starts) / rows), 1, len(starts)))

    def batches() -> Iterator[np.ndarray]:
        while True:
            for some in rng.permutation(len(starts))[: len(starts) // count * count].reshape(-1, count):
                own = lengths[some]
                yield (
                    some
                    if len(starts) == rows
                    else np.repeat(starts[some] - np.cumsum(own) + own, own) + np.arange(own.sum())
                )

    return (
        batches(),
        count / len(starts),
        count if len(starts) == rows else bucket(int(np.sort(lengths)[-count:].sum())),
    )


class Descent:
    """An optimizer's run from a start. Its loss is minus the objective, divided by the number of units."""

    def __init__(
        self, objective: GraphProblem, start: np.ndarray, optimizer: Any, batch_size: int | None, seed: int
    ) -> None:
        """Set an optimizer at `start`.

        It moves the links of the free parameters, which it sees in the shapes of the model's arguments.
        """
        domains, rows = (
            {**dict.fromkeys(objective.names, real), **objective.family.domains},
            objective.inputs.rows["weight"],
        )
        batched = batch_size is not None and batch_size < rows.size
        self._plan = _Plan(objective.spec, optimizer, batched, None, domains)
        steps = np.where([domain.is_real for domain in objective.spec.domains], objective.scale, 1.0)
        # The link of a nonnegative parameter cannot leave 0.
        start = np.where(objective.free & (objective.slopes(start) == 0), 1e-3 * objective.centre, start)
        with np.errstate(all="ignore"):
            links = np.where(objective.free, self._plan.linked(start, False, np) / steps, 0.0)
        free = set(np.array(objective.names)[objective.free])
        moving = [name for name, each in arguments_of(domains).items() if not free.isdisjoint(names_in(name, each))]
        point = {name: value for name, value in by_argument(domains, links, whole=False).items() if name in moving}
        self._plan = _Plan(objective.spec, optimizer, batched, (jax.tree.structure(point), tuple(domains)), domains)
        self._problem = _Problem(objective.inputs, start, objective.free, steps, np.float64(objective.data.n))
        point, endless = on_device(point), np.float64(np.inf)
        self._state = _State(point, _begun(optimizer, point), point, endless, endless, np.False_)
        self.use(objective)
        starts = differentiable(objective.spec).cluster_starts(objective.inputs)
        every = np.arange(rows.size) if starts is None else starts
        self._batches, self._share, self._size = _minibatches(every, rows.size, batch_size or rows.size, seed)

    def use(self, objective: GraphProblem) -> None:
        """Go on with the same objective on another quadrature rule."""
        plan, inputs = self._plan, with_edges_alone(objective.inputs)
        self._plan = _Plan(objective.spec, plan.optimizer, plan.batched, plan.structure, plan.domains)
        self._problem = self._problem._replace(inputs=on_device(inputs))
        self._chunks = None if plan.batched else on_device(all_chunks(objective.spec, inputs))
        self._work = differentiable(objective.spec).nodes_per_row(inputs) * max(len(plan.domains), 100)
        state = self._state._replace(least=np.float64(np.inf), resting=np.False_)
        is_stale = optimizers.last_search(state.optimizer) is not None  # It holds the loss on the other rule.
        self._state = state._replace(optimizer=_begun(plan.optimizer, state.point)) if is_stale else state

    @property
    def resting(self) -> bool:
        """Whether it has come to rest, or to a loss that is not finite."""
        return bool(self._state.resting)

    def advance(self, most: int) -> np.ndarray:
        """Take a round of steps, and return the objective before each. On a minibatch that is an estimate."""
        count = min(most, int(np.clip(_ROUND_WORK / (self._work * self._size), 1, _LONGEST_ROUND)))
        chunks = self._chunks or jax.tree.map(
            lambda each: pad(each, _LONGEST_ROUND), chunks_of([next(self._batches) for _ in range(count)], self._size)
        )
        self._state, losses, taken = _round(
            self._plan, self._problem, self._state, chunks, np.float64(self._share), np.int64(count)
        )
        return -np.asarray(losses)[: int(taken)] * self._problem.units

    def refuse_if_bounded(self) -> None:
        """Raise an error if what stopped the run is the optimizer's own lower bound on the loss."""
        if optimizers.last_search(self._state.optimizer) is None:
            optimizers.refuse_if_at_its_bound(self._plan.optimizer, self._state.kept, float(self._state.least))

    def points(self) -> np.ndarray:
        """Where it stands, and the point that it has kept."""
        with own_settings(), np.errstate(all="ignore"):
            both = jax.tree.map(np.asarray, (self._state.point, self._state.kept))
            return np.array([_theta(self._plan, self._problem, each, np) for each in both])
