"""Calling a user's function under JAX, and saying what to write instead when JAX cannot follow it."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp

from jaxhaz.errors import ModelError, listing

_ADVICE = (
    (
        jax.errors.TracerBoolConversionError,
        "branches on a value with Python's `if`, `and`, `or`, `max` or `min`, which JAX cannot differentiate. Write "
        "jnp.where(t < c, a, b), `&`, `|`, jnp.maximum or jnp.minimum instead.",
    ),
    (
        jax.errors.TracerArrayConversionError,
        "calls numpy or scipy, which JAX cannot differentiate. Use jax.numpy and jax.scipy.special instead: "
        "`import jax.numpy as jnp`, then jnp.exp for np.exp.",
    ),
    (
        (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError),
        "calls the math module, float() or int(), which JAX cannot differentiate. Use jax.numpy instead: "
        "`import jax.numpy as jnp`, then jnp.exp for math.exp.",
    ),
)


def by_name(function: Callable[..., Any], names: Iterable[str], role: str, leading: int) -> Callable[..., Any]:
    """Adapt f(*leading, a, b, ...) to g(*leading, params), passing only the parameters that f names."""
    names = list(names)
    label = f"The {role} `{getattr(function, '__name__', 'function')}`"
    if not callable(function):
        raise ModelError(f"`{role}` must be a domain such as jh.positive, or a function, not {function!r}.")
    arguments = list(inspect.signature(function).parameters.values())[leading:]
    if not any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        strays = [a.name for a in arguments if a.name not in names and a.default is a.empty]
        if strays:
            raise ModelError(
                f"{label} takes {listing(strays)}, for which no domain was given. Add one, as in {strays[0]}=jh.positive."
            )
        names = [a.name for a in arguments if a.name in names]

    def call(*args: Any) -> Any:
        params = args[-1]
        try:
            result = function(*args[:-1], **{name: params[name] for name in names})
        except Exception as error:
            for kind, advice in _ADVICE:
                if isinstance(error, kind):
                    raise ModelError(f"{label} {advice}") from error
            raise
        if not leading:
            return result
        if (
            result is None
            or isinstance(result, tuple | list | str)
            or jnp.shape(result) != ()
            or jnp.iscomplexobj(result)
        ):
            raise ModelError(f"{label} must return one real number for one time t, but it returned {result!r}.")
        return jnp.asarray(result, float)

    return call
