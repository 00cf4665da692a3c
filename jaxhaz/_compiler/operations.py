"""The scalar operations that a graph may hold, as NumPy and JAX compute them. The names are those of JAX's primitives."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz._numerics import vector_logs


def _special(name: str, module: str = "scipy.special") -> Callable[..., Any]:
    """A function of `module` that is imported at its first call, since SciPy takes longer to import than a fit takes."""
    found = functools.cache(lambda: getattr(importlib.import_module(module), name))
    return lambda *args: found()(*args)


def _polygamma(order: Any, x: Any) -> Any:
    order, direct = np.asarray(order, int), _special("polygamma")
    if not np.any(far := np.less(x, -64)):
        return direct(order, x)
    # SciPy takes a step for each unit below 0. The reflection formula's cotangent is the same at every such step.
    near = np.where(far, np.mod(x, 1) - 1, x)
    return direct(order, near) + (-1.0) ** order * np.where(
        far, direct(order, 1 + np.abs(x)) - direct(order, 1 + np.abs(near)), 0.0
    )


_SAME_NAME = "exp exp2 expm1 sqrt cbrt square abs sign floor ceil sin cos tan sinh cosh tanh"
_SAME_NAME += " asin acos atan asinh acosh atanh atan2"
TESTS = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal", "ne": "not_equal"}
_RENAMED = {"add": "add", "sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negative", "pow": "power"}
_RENAMED |= {"max": "maximum", "min": "minimum", "rem": "fmod", "is_finite": "isfinite", **TESTS}
LOGIC = ("and", "or", "not", "xor")

# For each operation: the NumPy function and the JAX one.
OPERATIONS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    **{name: (getattr(np, name), getattr(lax, name)) for name in _SAME_NAME.split()},
    **{name: (getattr(np, theirs), getattr(lax, name)) for name, theirs in _RENAMED.items()},
    **{name: (getattr(np, f"logical_{name}"), getattr(lax, f"bitwise_{name}")) for name in LOGIC},
    "log": (np.log, vector_logs.log),
    "log1p": (np.log1p, vector_logs.log1p),
    "where": (np.where, jnp.where),
    "number": (lambda test: np.asarray(test, float), lambda test: jnp.asarray(test, float)),
    "stop_gradient": (lambda x: x, lax.stop_gradient),
    "erf": (_special("erf"), lax.erf),
    "erfc": (_special("erfc"), lax.erfc),
    "erf_inv": (_special("erfinv"), lax.erf_inv),
    "lgamma": (_special("gammaln"), lax.lgamma),
    "digamma": (_special("digamma"), lax.digamma),
    "polygamma": (_polygamma, lax.polygamma),
    "igamma": (_special("gammainc"), lax.igamma),
    "igammac": (_special("gammaincc"), lax.igammac),
    "regularized_incomplete_beta": (_special("betainc"), lax.betainc),
    **{name: (_special(name), _special(name, "jax.scipy.special")) for name in ("betaln", "exp1")},
    "expn": (lambda n, x: _special("expn")(int(n), x), lambda n, x: _special("expn", "jax.scipy.special")(int(n), x)),
    **{
        name: (lambda x, i=i: _special("sici")(x)[i], lambda x, i=i: _special("sici", "jax.scipy.special")(x)[i])
        for i, name in enumerate(("sine_integral", "cosine_integral"))
    },
}
