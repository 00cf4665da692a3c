"""What can be read from a model's formula without running it."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params, take_current_trace

from jaxhaz.core.model import Model


@functools.lru_cache(maxsize=256)
def wave_parameters(model: Model) -> tuple[str, ...]:
    """The parameters that meet time inside a sine or cosine. The likelihood has many maxima in each."""

    def log_hazard(t: float, *values: float) -> float:
        return model.build(dict(zip(model.parameters, values, strict=True)), lambda h, breaks: h).log_hazard(t)

    with take_current_trace(), jax.enable_x64(True):
        jaxpr = jax.make_jaxpr(log_hazard)(*np.ones(1 + len(model.parameters))).jaxpr
    found: set[int] = set()
    _follow(jaxpr, [frozenset([i]) for i in range(len(jaxpr.invars))], found)
    return tuple(name for i, name in enumerate(model.parameters, start=1) if i in found)


def _follow(jaxpr: Jaxpr, inputs: Sequence[frozenset[int]], found: set[int]) -> list[frozenset[int]]:
    """Track which inputs each variable depends on. Input 0 is time."""
    sources = dict(zip(jaxpr.invars, inputs, strict=True))

    def of(variable: object) -> frozenset[int]:
        return frozenset() if isinstance(variable, Literal) else sources.get(variable, frozenset())  # type: ignore[call-overload]

    for equation in jaxpr.eqns:
        arguments = [of(variable) for variable in equation.invars]
        merged = frozenset().union(*arguments)
        if equation.primitive.name in ("sin", "cos", "tan") and 0 in merged:
            found |= merged
        for inner in jaxprs_in_params(equation.params):
            _follow(inner, arguments if len(inner.invars) == len(arguments) else [merged] * len(inner.invars), found)
        sources.update(dict.fromkeys(equation.outvars, merged))
    return [of(variable) for variable in jaxpr.outvars]
