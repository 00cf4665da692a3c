"""Newton runs on a graph's sums, with its barrier and its quadrature error. They are made in NumPy, or under jit on any device."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._compiler.kinks import ROUNDING
from jaxhaz._numerics import cost_model, newton
from jaxhaz._numerics.arrays import Array, Namespace, Scalar
from jaxhaz._numerics.batching import in_lanes
from jaxhaz._numerics.blocks import of_lanes
from jaxhaz._numerics.devices import accelerated, chunk_size, has_accelerator
from jaxhaz._numerics.elimination import diagonal
from jaxhaz._numerics.kernels import kernel
from jaxhaz._numerics.newton import Evaluated, GiveUp, Jet
from jaxhaz.core import runs
from jaxhaz.core.problem import Surface
from jaxhaz.core.runs import (
    BARRIER_FALL,
    UNRESOLVED,
    Added,
    NewtonResult,
    Origin,
    Settings,
    inverse_information,
    is_subnormal,
)
from jaxhaz.objectives.constraints import is_constrained
from jaxhaz.objectives.coordinates import Point
from jaxhaz.objectives.objective_sums import Sums, sums_of
from jaxhaz.objectives.rows import SMALL
from jaxhaz.objectives.spec import Inputs, Spec
from jaxhaz.optimize.padding import on_device

# A corner is rounded over this much log time for each unit of the barrier's weight: from 1e-3 down to 3e-10.
_ROUNDED = 1 / 30
# About how many NumPy operations Newton's method takes for a turn.
_TURN = 250
# About how many rows are gathered at a time for points that each have their own.
_OWN_BLOCK = 2**15
# In a parameter's link.
_LONG_STEP = 4.0


def measure(
    spec: Spec,
    inputs: Inputs,
    u: Array,
    point: Point,
    total: Array,
    free: Array,
    barrier: Scalar,
    xp: Namespace,
    screened: bool,
) -> Evaluated:
    """The jet that Newton maximises, barrier included, then the bare objective and which parameters the barrier holds.

    `total` is the objective's flat derivatives. If `screened`, it is NaN where the rule does not hold.
    """
    terms = sums_of(spec)
    coordinates = terms.coordinates
    jet = bare = coordinates.jet(total, xp)
    if xp is np and (lost := is_subnormal(point.theta)).any():
        jet = bare = bare._replace(value=np.where(lost.any(-1), np.nan, bare.value))
    kept: tuple[Array, ...] = (bare.value,)
    if terms.barrier:
        push = coordinates.jet(barrier * terms.push(2, point, inputs, xp), xp)
        # As its weight falls, a barrier's curvature vanishes, unless it holds the point: then it grows.
        walls, own = xp.abs(diagonal(push.hessian)), xp.abs(diagonal(bare.hessian))
        kept += (free & (walls > 1 + 10 * own),)
        # With the last weight's curvature, a run's first step follows the path of the maxima. With its own, it goes through the wall.
        follows = (u == 0).all(-1) & (walls > 1e-4 * own).any(-1) & (barrier < 1e-2)
        push = push._replace(hessian=xp.where(follows, BARRIER_FALL, 1.0)[:, None, None] * push.hessian)
        jet = Jet(*(a + b for a, b in zip(bare, push, strict=True)))
    if screened and inputs.rule is not None and not spec.targets:
        jet = jet._replace(value=xp.where(terms.error(point, inputs, xp) > UNRESOLVED, np.nan, jet.value))
    if xp is np:
        cost_model.spend(_TURN)
    return jet, kept


def own_inputs(inputs: Inputs, lanes: Any) -> Inputs:
    """The inputs of some lanes, where each lane has data of its own."""
    return inputs if isinstance(lanes, slice) else jax.tree.map(lambda array: of_lanes(array, lanes), inputs)


class _Wary:
    """The flat derivatives for one run on many rows. After a long step the value comes first, and if it has fallen, is all.

    Such a step will be rejected, and far out, where rates are stiff, derivatives can cost more than the rest of the fit.
    """

    def __init__(self, terms: Sums) -> None:
        self.terms, self.highest, self.place = terms, -np.inf, 0.0

    def __call__(self, u: Any, point: Point, inputs: Inputs) -> Array:
        if np.abs(u - self.place).max() > _LONG_STEP:
            value = self.terms.total(0, point, inputs, np)
            if value[0, 0] < self.highest - 1:
                return np.vstack([value, np.zeros((self.terms.coordinates.entries[2] - 1, 1))])
        total = self.terms.total(2, point, inputs, np)
        if total[0, 0] > self.highest and np.isfinite(total).all():
            self.highest, self.place = float(total[0, 0]), u
        return total


def solve(
    spec: Spec,
    inputs: Inputs,
    starts: Array,
    free: Array,
    settings: Settings,
    xp: Namespace,
    batched: bool = False,
    give_up: GiveUp | None = None,
    shortcut: newton.Steps | None = None,
    added: Added | None = None,
) -> NewtonResult:
    """Newton runs from `starts` (lanes, p). If `batched`, each lane has data of its own. The rest is as in `runs.maximise`."""
    terms = sums_of(spec)
    coordinates = terms.coordinates
    if spec.creased:
        inputs = inputs._replace(marks={**inputs.marks, ROUNDING.detail: xp.asarray(settings.barrier * _ROUNDED)})

    # Only then is a step judged by the sum alone, with no barrier, further term or screening of the rule.
    is_plain = not terms.barrier and added is None and (inputs.rule is None or bool(spec.targets))
    is_long = xp is np and len(starts) == 1 and inputs.rows["weight"].shape[-1] > SMALL
    wary = _Wary(terms) if is_plain and is_long else None

    def evaluate(u: Array, lanes: Any) -> Evaluated:
        own = own_inputs(inputs, lanes) if batched else inputs
        point = coordinates.moved(starts[lanes], u, inputs.scale, free[lanes], xp)
        total = terms.total(2, point, own, xp) if wary is None else wary(u, point, own)
        return measure(spec, own, u, point, total, free[lanes], settings.barrier, xp, not batched)

    origin, walls = Origin(spec.domains, starts, free, inputs.scale), int(bool(terms.barrier))
    ends = runs.maximise(evaluate, origin, settings, xp, walls=walls, give_up=give_up, shortcut=shortcut, added=added)
    if spec.creased:  # The curvature lies partly in the creases, and no one point shows it.
        end = coordinates.moved(ends.theta, xp.zeros(free.shape), inputs.scale, free, xp)
        outer = coordinates.jet(terms.outer_product(end, inputs, xp), xp).hessian
        covariance, spanned = inverse_information(outer, free, xp)
        ends = ends._replace(covariance=covariance, definite=ends.definite & spanned)
    return ends._replace(error=terms.error(coordinates.at(ends.theta), inputs, xp))


def values(spec: Spec, inputs: Inputs, thetas: Array, xp: Namespace) -> tuple[Array, Array]:
    """The objective at `thetas` (lanes, p), and its quadrature error."""
    terms = sums_of(spec)
    point = terms.coordinates.at(thetas)
    value = terms.total(0, point, inputs, xp)[0]
    if terms.barrier:
        value = xp.where(xp.isnan(terms.push(0, point, inputs, xp)[0]), -np.inf, value)
    return value, terms.error(point, inputs, xp)


class LaneSurface(Surface):
    """A spec's sums on the host, where lane i has the data set `owner[i]` of some inputs that hold several."""

    def __init__(self, spec: Spec, inputs: Inputs, owner: np.ndarray) -> None:
        self.spec, self.inputs, self.owner = spec, inputs, owner
        self.domains, self.scale, self.constrained = spec.domains, np.asarray(inputs.scale), is_constrained(spec)

    def of_lanes(self, lanes: np.ndarray) -> LaneSurface:
        return LaneSurface(self.spec, self.inputs, self.owner[lanes])

    def values(self, thetas: np.ndarray) -> Any:
        return values(self.spec, own_inputs(self.inputs, self.owner), thetas, np)

    def newton(
        self,
        starts: np.ndarray,
        free: np.ndarray,
        settings: Settings,
        give_up: GiveUp | None = None,
        added: Added | None = None,
    ) -> NewtonResult:
        inputs = own_inputs(self.inputs, self.owner)
        return solve(self.spec, inputs, starts, free, settings, np, batched=True, give_up=give_up, added=added)


@kernel(0)
def compiled_solve(spec: Spec, inputs: Inputs, starts: Array, free: Array, settings: Settings) -> NewtonResult:
    """`solve` under jit."""
    return solve(spec, inputs, starts, free, settings, jnp)


@kernel(0)
def compiled_values(spec: Spec, inputs: Inputs, thetas: Array) -> tuple[Array, Array]:
    """`values` under jit."""
    return values(spec, inputs, thetas, jnp)


def quasi_newton(spec: Spec, inputs: Inputs, start: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Where L-BFGS, which needs no second derivative, ends from one start."""
    terms = sums_of(spec)

    def evaluate(u: np.ndarray) -> tuple[float, np.ndarray]:
        point = terms.coordinates.moved(start[None], (u * free)[None], inputs.scale, free[None], np)
        flat = terms.total(1, point, inputs, np)[:, 0]
        broken = terms.barrier and np.isnan(terms.push(0, point, inputs, np)[0, 0])
        unusable = broken or terms.error(point, inputs, np)[0] > UNRESOLVED
        return np.nan if unusable else float(flat[0]), np.where(free, flat[1:], 0.0)

    end = newton.lbfgs(evaluate, len(start))
    return np.asarray(terms.coordinates.moved(start[None], (end * free)[None], inputs.scale, free[None], np).theta[0])


@kernel(0)
def _compiled_own_values(spec: Spec, inputs: Inputs, thetas: Array, owner: Array) -> tuple[Array, Array]:
    return values(spec, own_inputs(inputs, owner), thetas, jnp)


def own_values(
    spec: Spec, inputs: Inputs, points: float
) -> Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """`values` for about so many points to come, each of which has the data of the lane that is its `owner`."""
    rows, steps = inputs.rows["weight"].shape[-1], sums_of(spec).length(0)
    lanes = 2 ** max(_OWN_BLOCK // rows, 1).bit_length()
    # Gathering its rows costs a point as much again.
    if cost_model.repays(seconds := 2 * cost_model.host_seconds(steps, points * rows), steps):
        is_long = cost_model.repays_accelerator(seconds, steps)
        with accelerated(is_long):
            held, width = on_device(inputs), chunk_size(rows) if has_accelerator() else 2 * lanes

        def compiled(thetas: np.ndarray, owner: np.ndarray) -> Any:
            with accelerated(is_long):
                return in_lanes(functools.partial(_compiled_own_values, spec, held), width, thetas, owner)

        return compiled

    def on_host(thetas: np.ndarray, owner: np.ndarray) -> Any:
        return np.broadcast_arrays(*values(spec, own_inputs(inputs, owner), thetas, np))

    return lambda thetas, owner: in_lanes(on_host, min(lanes, len(owner)), thetas, owner)
