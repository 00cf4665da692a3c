"""Penalties as a user or a model gives them: functions of the dict of parameters, each with a weight."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from jaxhaz._numerics.arrays import Scalar
from jaxhaz.errors import ModelError, briefly

Params = Mapping[str, Any]


@dataclass(frozen=True)
class Roughness:
    """weight * function(params) is taken off the log-likelihood. A weight of None is for the fit to choose."""

    function: Callable[[Params], Scalar]
    weight: Scalar | None = 1.0

    def after(self, change: Callable[[Params], Params]) -> Roughness:
        """For other parameters, from which `change` gives these."""

        def penalty(params: Params) -> Scalar:
            return self.function(change(params))

        return Roughness(penalty, self.weight)


def tuned(roughness: Callable[[Params], Scalar]) -> Roughness:
    """A quadratic penalty whose weight the fit chooses, by Laplace's marginal likelihood. `fit.smoothing` holds it.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> import jaxhaz as jh
    >>> penalty = jh.tuned(lambda p: jnp.sum(jnp.diff(p["c"], 2) ** 2) / 2)
    """
    if not callable(roughness):
        raise ModelError(f"jh.tuned takes a function of the dict of parameters, not {briefly(roughness)}.")
    return Roughness(roughness, None)


def penalties_of(given: Any) -> tuple[Roughness, ...]:
    """The value of `penalty=`, checked."""
    found = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(callable(each) or isinstance(each, Roughness) for each in found):
        raise ModelError(
            f'`penalty` is a function of the dict of parameters, as in lambda p: 0.5 * p["ph:age"] ** 2, or a list of them, not {briefly(given)}.'
        )
    return tuple(each if isinstance(each, Roughness) else Roughness(each) for each in found)
