"""What optax's transformations ask of their caller, which differs from one to the next."""

from __future__ import annotations

import contextlib
import functools
import inspect
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._numerics.arrays import Array
from jaxhaz._numerics.kernels import kernel
from jaxhaz.errors import JaxhazError

# A loss this near an optimizer's own lower bound has been stopped by it.
_AT_BOUND = 1e-6


@functools.cache
def default_optimizer() -> Any:
    import optax

    return optax.lbfgs()


@contextlib.contextmanager
def _refusing() -> Iterator[None]:
    """Turn an error inside a transformation into one that names the transformation."""
    try:
        yield
    except JaxhazError:
        raise
    except Exception as error:
        names = [frame.f_code.co_qualname for frame, _ in traceback.walk_tb(error.__traceback__)]
        steps = [name.split(".")[0] for name in names if name.endswith(("init", "init_fn", "update", "update_fn"))]
        steps = [name for name in steps if name not in ("chain", "with_extra_args_support")]
        raise JaxhazError(
            f"The optimizer{f' `{steps[-1]}`' if steps else ''} cannot be run on this model ({type(error).__name__}: "
            f"{error}). It is given a dict of the parameters, one gradient for all the rows of a batch, and the loss. "
            "Choose another, such as optax.adam(1e-2)."
        ) from error


def _holds(state: Any, kind: type) -> bool:
    """Whether some part of a state is of that type."""
    return any(isinstance(part, kind) for part in jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, kind)))


def _looks_ahead(optimizer: Any, point: Any) -> bool:
    """Whether it is `optax.lookahead`, which wants a fast and a slow copy of the parameters."""
    import optax

    with contextlib.suppress(Exception):  # Others may refuse the two copies in any way.
        return _holds(jax.eval_shape(optimizer.init, optax.LookaheadParams(point, point)), optax.LookaheadState)
    return False


def first_state(optimizer: Any, point: Any) -> Any:
    """The optimizer's state at a point, and the slow copy of the point if it keeps one."""
    import optax

    slow = point if _looks_ahead(optimizer, point) else None
    with _refusing():
        return optimizer.init(point if slow is None else optax.LookaheadParams(point, slow)), slow


def update(
    optimizer: Any, state: Any, point: Any, value: Array, gradient: Any, loss: Callable[[Any], Array]
) -> tuple[Any, Any]:
    """The step from a point, and the next state. The optimizer is given the loss in the form that it wants."""
    import optax

    (inner, slow), function = state, optax.with_extra_args_support(optimizer).update
    offered = {"value": value, "grad": gradient, "value_fn": loss}
    # A line search refuses any further keyword, so these go only to the optimizers that want them.
    if _holds(inner, optax.contrib.SophiaState):
        offered["obj_fn"] = loss
    if "grad_fn" in inspect.signature(function).parameters:
        offered = {"grad_fn": lambda point, _: jax.grad(loss)(point)}
    with _refusing():
        if slow is None:
            step, inner = function(gradient, inner, point, **offered)
            return step, (inner, None)
        steps, inner = function(gradient, inner, optax.LookaheadParams(point, slow), **offered)
        return steps.fast, (inner, optax.apply_updates(slow, steps.slow))


def last_search(state: Any) -> Any:
    """The state of the line search that ends the optimizer, if one does and has kept the loss and gradient where it ended."""
    import optax

    inner = state[0]
    while type(inner) is tuple and inner:  # The states of a chain.
        inner = inner[-1]
    searches = isinstance(inner, optax.ScaleByZoomLinesearchState | optax.ScaleByBacktrackingLinesearchState)
    return inner if searches and inner.grad is not None else None


@kernel(0, tuned=False)
def _descent(optimizer: Any, point: Any, value: Array) -> Array:
    """How far the first step goes down a slope of 1, if the loss is `value`."""
    import optax

    slope = jax.tree.map(lambda leaf: jnp.full_like(leaf, optax.tree.size(point) ** -0.5), point)

    def plane(other: Any) -> Array:
        return value + optax.tree.vdot(slope, optax.tree.sub(other, point))

    return -optax.tree.vdot(slope, update(optimizer, first_state(optimizer, point), point, value, slope, plane)[0])


def refuse_if_at_its_bound(optimizer: Any, point: Any, least: float) -> None:
    """Refuse an optimizer that has stopped because it takes a loss for never below 0, given the `least` that it met.

    It is known by its steps, which vanish at that loss and return at a higher one.
    """
    if least < _AT_BOUND:
        here, higher = (float(_descent(optimizer, point, np.array(least + rise))) for rise in (0, 1e3))
        if higher > 0 and here < _AT_BOUND * higher:
            raise JaxhazError(
                "The optimizer needs a lower bound on the loss, as `polyak_sgd` and `momo` do, and its bound is wrong: minus "
                f"the mean log-likelihood has reached {least:.3g} and can fall further. Give it a lower `f_min` or "
                f"`lower_bound`, such as {min(least, 0) - 10:.0f}, or choose one that needs none, such as optax.adam(1e-2)."
            )
