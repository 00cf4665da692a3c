"""From the functions that a user gives to a whole family: whichever curves were left out are derived."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp

from jaxhaz.core.curves import TIME, Curves
from jaxhaz.core.domains import Domain
from jaxhaz.core.family import SHARE, Claim, Family, key_of, parameter
from jaxhaz.core.functions import by_name
from jaxhaz.core.integrands import from_density, integral_to, tails_of
from jaxhaz.errors import ModelError
from jaxhaz.graphs import ops, smooth
from jaxhaz.graphs.derivatives import slope
from jaxhaz.graphs.nodes import Node
from jaxhaz.graphs.special import safe_log
from jaxhaz.graphs.stable import Stabiliser
from jaxhaz.graphs.terms import ONE, Term
from jaxhaz.graphs.tracing import trace

FORMS = ("hazard", "log_hazard", "cumulative_hazard", "log_cumulative_hazard", "cdf", "survival", "density")
_CLAIMS = FORMS[-3:]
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

    def traced(role: str) -> tuple[Node, ...]:
        if role not in functions:
            return ()
        leading = _ARGUMENTS[role]

        def flat(*values: Any) -> list[Any]:
            params = dict(zip(domains, values[len(leading) :], strict=True))
            return _numbers(role, functions[role](*values[: len(leading)], params))

        return tuple(trace(flat, [*leading, *(parameter(*each) for each in domains.items())]))

    return lambda: _family(tuple(domains.items()), tuple((role, traced(role)) for role in _ARGUMENTS))


@functools.lru_cache(maxsize=128)
def _family(domains: tuple[tuple[str, Domain], ...], graphs: tuple[tuple[str, tuple[Node, ...]], ...]) -> Family:
    bounds = {key_of(name): (domain.low, domain.high) for name, domain in domains} | {SHARE.detail: (0.0, 1.0)}
    stable, given = Stabiliser(TIME.detail, bounds), dict(graphs)
    support, kinks, valid, quantile = (
        tuple(map(stable.value, given[role])) for role in ("support", "breaks", "valid", "quantile")
    )
    forms = {form: stable.read(given[form][0]) for form in FORMS if given[form]}
    curves = _completed(stable, forms, kinks, support)
    unsigned = "log_hazard" in forms or "density" in forms or ("hazard" in forms and forms["hazard"].sign > 0)
    return Family(
        curves.within(support[0], support[1], from_zero=True) if support else curves,
        plain=curves.cumulative.op == "integral" and not support and not any(kink.leaves for kink in kinks),
        signed=not (unsigned or valid or curves.hazard.sign),
        kinks=kinks,
        support=support,
        valid=valid,
        quantile=quantile[0] if quantile else None,
        claims=tuple(_claim(stable, form, forms[form], kinks, support) for form in _CLAIMS if form in forms),
    )


def _claim(stable: Stabiliser, form: str, term: Term, kinks: tuple[Node, ...], support: tuple[Node, ...]) -> Claim:
    tails = tails_of(stable.graphs.log(term), kinks, support) if form == "density" else ()
    return Claim(form, stable.graphs.value(term), support, tails)


def _from_cumulative(stable: Stabiliser, term: Term) -> Curves:
    """The hazard comes from the slope of log H where H may be too small or too large to differentiate."""
    graphs = stable.graphs
    if not term.wild or term.only("sum"):
        rate = slope(cumulative := graphs.value(term), TIME)
        return Curves(rate, safe_log(rate), cumulative, safe_log(cumulative))
    factor, log = graphs.split(term, True)
    pace, log_size = slope(factor, TIME, TIME) + factor * slope(log, TIME, TIME), log - ops.log(TIME)
    return Curves(pace * ops.exp(log_size), safe_log(pace) + log_size, factor * smooth.exp(log), safe_log(factor) + log)


def _completed(
    stable: Stabiliser, given: Mapping[str, Term], kinks: tuple[Node, ...], support: tuple[Node, ...]
) -> Curves:
    """Each curve from the form that gives it most directly."""
    value, log = stable.graphs.value, stable.graphs.log
    found: dict[str, Node] = {}
    if "cumulative_hazard" in given or "log_cumulative_hazard" in given:
        whole = given.get("cumulative_hazard") or stable.exp(given["log_cumulative_hazard"])
        found = _from_cumulative(stable, whole)._asdict()
    elif "survival" in given or "cdf" in given:
        surviving = given.get("survival") or stable.add([ONE, -given["cdf"]])
        found = _from_cumulative(stable, -stable.log(surviving))._asdict()
    elif "density" in given and "hazard" not in given and "log_hazard" not in given:
        return from_density(log(given["density"]), kinks, support)
    if "log_hazard" in given:
        found["log_hazard"] = value(given["log_hazard"])
        found["hazard"] = ops.exp(found["log_hazard"])
    if "hazard" in given:
        term, rate = given["hazard"], value(given["hazard"])
        # Where h has underflowed, its derivative may be 0 * inf.
        found["hazard"] = ops.where(rate == 0, 0.0, rate)
        if "log_hazard" not in given:
            found["log_hazard"] = safe_log(rate) if term.only("sum") or not term.wild else log(term)
    if "cumulative" not in found:
        found["cumulative"] = integral_to(found["hazard"], kinks, support)
        found["log_cumulative"] = safe_log(found["cumulative"])
    if "log_cumulative_hazard" in given:
        found["log_cumulative"] = value(given["log_cumulative_hazard"])
    return Curves(**found)
