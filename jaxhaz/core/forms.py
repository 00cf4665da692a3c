"""From the functions that a user gives to a whole family: whichever curves were left out are derived."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp

from jaxhaz.core.curves import TIME, Curves, within_support
from jaxhaz.core.domains import Domain
from jaxhaz.core.family import SHARE, Family, parameter
from jaxhaz.core.functions import by_name
from jaxhaz.errors import ModelError
from jaxhaz.graphs import ops
from jaxhaz.graphs.derivatives import slope
from jaxhaz.graphs.nodes import AGE, Node, apply, at
from jaxhaz.graphs.powers import without_powers
from jaxhaz.graphs.special import safe_log
from jaxhaz.graphs.tracing import trace

FORMS = ("hazard", "log_hazard", "cumulative_hazard", "log_cumulative_hazard")
_ARGUMENTS = {**dict.fromkeys(FORMS, (TIME,)), "quantile": (SHARE,), "support": (), "breaks": (), "valid": ()}


def _numbers(role: str, result: Any) -> list[Any]:
    parts = result if isinstance(result, tuple | list) else [result]
    numbers = [number for part in parts for number in (jnp.ravel(jnp.asarray(part)) if jnp.ndim(part) else [part])]
    if role == "valid" and any(jnp.result_type(margin) == jnp.bool_ for margin in numbers):
        raise ModelError(
            "`valid` must return a number that is at least 0 where the parameters are valid, so that a fit can follow "
            "the edge. For the condition a >= b, return a - b."
        )
    if role == "support" and len(numbers) != 2:
        raise ModelError(f"`support` must be two times, (low, high), but there are {len(numbers)}.")
    return [jnp.asarray(number, float) for number in numbers]


def tracer(domains: Mapping[str, Domain], given: Mapping[str, Any]) -> Callable[[], Family]:
    """A function that traces the given functions as they are when it is called."""
    functions: dict[str, Callable[..., Any]] = {
        role: by_name(given[role], domains, role, len(leading))
        if leading or callable(given[role])
        else (lambda params, value=given[role]: value)
        for role, leading in _ARGUMENTS.items()
        if role in given
    }

    def graphs(role: str) -> tuple[Node, ...]:
        if role not in functions:
            return ()
        leading = _ARGUMENTS[role]

        def flat(*values: Any) -> list[Any]:
            params = dict(zip(domains, values[len(leading) :], strict=True))
            return _numbers(role, functions[role](*values[: len(leading)], params))

        return tuple(without_powers(trace(flat, [*leading, *(parameter(*each) for each in domains.items())])))

    def family() -> Family:
        forms = {form: graphs(form)[0] for form in FORMS if form in functions}
        support, kinks, valid = graphs("support"), graphs("breaks"), graphs("valid")
        curves = _completed(forms, kinks, support)
        return Family(
            curves.within(support[0], support[1], from_zero=True) if support else curves,
            plain=curves.cumulative.op == "integral" and not support and not any(kink.leaves for kink in kinks),
            signed="log_hazard" not in forms and not valid and not curves.hazard.sign,
            kinks=kinks,
            support=support,
            valid=valid,
            quantile=next(iter(graphs("quantile")), None),
        )

    return family


def _integral(hazard: Node, kinks: tuple[Node, ...], support: tuple[Node, ...]) -> Node:
    if not support:
        return apply("integral", TIME, at(hazard, TIME, AGE), *kinks)
    # Integrating over the age since the support began puts any singularity there at 0, where the panels are graded.
    low, high = support
    inside = (low + AGE > low) & (low + AGE < high)
    by_age = ops.where(inside, at(hazard, TIME, ops.where(inside, low + AGE, within_support(low, high))), 0.0)
    return apply("integral", TIME - low, by_age, *(kink - low for kink in kinks))


def _completed(given: Mapping[str, Node], kinks: tuple[Node, ...], support: tuple[Node, ...]) -> Curves:
    cumulative = given.get("cumulative_hazard")
    if cumulative is None and "log_cumulative_hazard" in given:
        cumulative = ops.exp(given["log_cumulative_hazard"])
    if "hazard" in given:
        rate = given["hazard"]
        hazard = ops.where(rate == 0, 0.0, rate)  # Where h has underflowed, its derivative may be 0 * inf.
    elif "log_hazard" in given:
        rate = hazard = ops.exp(given["log_hazard"])
    else:
        assert cumulative is not None
        rate = hazard = slope(cumulative, TIME)
    if cumulative is None:
        cumulative = _integral(hazard, kinks, support)
    return Curves(
        hazard,
        given.get("log_hazard", safe_log(rate)),
        cumulative,
        given.get("log_cumulative_hazard", safe_log(cumulative)),
    )
