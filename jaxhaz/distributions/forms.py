"""From the functions that a user gives to a whole family: whichever curves were left out are derived."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp

from jaxhaz._compiler import ops, smooth
from jaxhaz._compiler.derivatives import slope
from jaxhaz._compiler.expansions import Expander
from jaxhaz._compiler.kinks import bends, corners, switches_of
from jaxhaz._compiler.monomials import Monomial
from jaxhaz._compiler.nodes import Node, at
from jaxhaz._compiler.singularities import continued, zeros_of_divisors
from jaxhaz._compiler.special import safe_log
from jaxhaz._compiler.stable import ProductStabiliser, Stabiliser
from jaxhaz._compiler.tracing import graphs_of, kept_whole
from jaxhaz._interpreter.jaxprs import Formula
from jaxhaz._numerics.contexts import set_within
from jaxhaz.distributions.curves import TIME, TINY, Curves, log_of_small
from jaxhaz.distributions.definitions import Definition, Typed
from jaxhaz.distributions.family import SHARE, Claim, Family, key_of, values_of
from jaxhaz.distributions.integrands import from_density, integral_to, log_integral, tails_of
from jaxhaz.distributions.supports import Support, found_support
from jaxhaz.distributions.user_functions import Signature, label_of, named_in, one_number
from jaxhaz.domains import Domain
from jaxhaz.errors import ModelError

FORMS = ("hazard", "log_hazard", "cumulative_hazard", "log_cumulative_hazard", "cdf", "survival", "density")
CLAIMS, _CLOSED = FORMS[-3:], FORMS[2:-1]
# A hazard with more parameters than this is a long sum, such as a spline or a network.
MANY_PARAMETERS = 12
_Nodes = tuple[Node, ...]
# Carries a curve across the parameter values at which its formula is 0 / 0.
_Continuation = Callable[[Node], Node]
_ARGUMENTS = {**dict.fromkeys(FORMS, (TIME,)), "quantile": (SHARE,), "support": (), "breaks": (), "valid": ()}
_LEFT_TO_JAX = contextvars.ContextVar("left to JAX", default=False)


@contextlib.contextmanager
def left_to_jax() -> Iterator[None]:
    """Inside this, a model's functions are not read as graphs. They stay whole, and JAX runs and differentiates them."""
    with set_within(_LEFT_TO_JAX, True):
        yield


def is_left_to_jax() -> bool:
    return _LEFT_TO_JAX.get()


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
    signature = Signature(domains)
    named = {
        role: named_in(given[role], signature.arguments, role, len(leading))
        for role, leading in _ARGUMENTS.items()
        if role in given and (leading or callable(given[role]))
    }

    def formula_of(role: str) -> Formula:
        label, leading = label_of(given[role], role), [each.detail for each in _ARGUMENTS[role]]

        def numbers(*args: Any) -> list[Any]:
            result = given[role](*args[:-1], **args[-1]) if role in named else given[role]
            return [one_number(result, label, " for one time t")] if leading else _numbers(role, result)

        return signature.formula(numbers, label, leading, named.get(role, ()))

    def trace() -> Family:
        formulas, inputs = {role: formula_of(role) for role in _ARGUMENTS if role in given}, signature.inputs()
        read = kept_whole if is_left_to_jax() else graphs_of
        graphs = {role: tuple(read(formula, [*_ARGUMENTS[role], *inputs])) for role, formula in formulas.items()}
        family = _family(tuple(domains.items()), tuple((role, graphs.get(role, ())) for role in _ARGUMENTS))
        kinks, ends = (functools.partial(values_of, nodes) for nodes in (family.kinks, family.support))
        is_found = family.support and "support" not in given
        return family.changed(definition=Typed(formulas, signature.domains, kinks, ends if is_found else None))

    return trace


def stabiliser(domains: Mapping[str, Domain], roots: Iterable[Node] = ()) -> Stabiliser:
    """For formulas in parameters with these domains. Any other input of the `roots` may be any number."""
    bounds = {name: (-math.inf, math.inf) for root in roots for name in sorted(root.leaves - TIME.leaves)}
    bounds |= {key_of(name): (domain.low, domain.high) for name, domain in domains.items()}
    return Expander(TIME.detail, bounds | {SHARE.detail: (0.0, 1.0)})


@functools.lru_cache(maxsize=128)
def _family(domains: tuple[tuple[str, Domain], ...], graphs: tuple[tuple[str, tuple[Node, ...]], ...]) -> Family:
    """Two functions may be read as one graph, so the definition is left for the caller to add."""
    stable, given = stabiliser(dict(domains), (node for _, nodes in graphs for node in nodes)), dict(graphs)
    typed = {form: given[form][0] for form in FORMS if given[form]}
    if len(domains) > MANY_PARAMETERS and typed.keys() <= set(FORMS[:2]):
        stable = ProductStabiliser(TIME.detail, stable.bounds)
    first, closed = next(iter(typed.values())), not typed.keys().isdisjoint(_CLOSED)
    switches = switches_of(first, TIME.detail)
    given["breaks"] += tuple(time for time in switches if not closed and bends(first, time, TIME.detail, stable.bounds))
    found = None
    if not given["support"] and ("cdf" in typed or "survival" in typed):
        found = found_support(typed["cdf"] if "cdf" in typed else 1 - typed["survival"], stable.bounds)
        given["support"] = found[:2] if found else ()
    support, breaks, valid, quantile = (
        tuple(map(stable.value, given[role])) for role in ("support", "breaks", "valid", "quantile")
    )
    kinks, forms = tuple({kink.serial: kink for kink in breaks}.values()), {k: stable.read(v) for k, v in typed.items()}
    zeros = zeros_of_divisors([*typed.values(), *given["quantile"]], TIME.detail, stable.bounds)
    whole = functools.partial(continued, zeros=zeros, variable=TIME.detail, bounds=stable.bounds)
    complete = functools.partial(_completed, stable, kinks=kinks, support=support, whole=whole)
    curves = _between(found, complete, typed) if found and found.is_bounded and len(typed) == 1 else complete(typed)
    unsigned = "log_hazard" in forms or "density" in forms or ("hazard" in forms and forms["hazard"].sign > 0)
    log = whole(stable.graphs.log(forms["density"])) if list(typed) == ["density"] else curves.log_hazard
    times = (*kinks, *(stable.value(time) for time in switches if closed and time.leaves))
    bumps = corners(log, list({time.serial: time for time in times}.values()), TIME, stable.bounds)
    curves = curves._replace(hazard=curves.hazard * ops.exp(bumps), log_hazard=curves.log_hazard + bumps)
    return Family(
        curves.within(support[0], support[1], from_zero=True, closed=bool(found)) if support else curves,
        Definition(),
        plain=curves.cumulative.op == "integral" and not support and not any(kink.leaves for kink in kinks),
        signed=not (unsigned or valid or curves.hazard.sign),
        kinks=kinks,
        support=support,
        valid=valid,
        quantile=whole(quantile[0]) if quantile else None,
        claims=tuple(_claim(stable, form, forms[form], kinks, support, whole) for form in CLAIMS if form in forms),
    )


def _between(ends: Support, complete: Callable[[Mapping[str, Node]], Curves], typed: Mapping[str, Node]) -> Curves:
    """The curves on a bounded support, derived in the age (t - low) / (high - t).

    In that age each end is a tail like any other, and keeps its digits as they do.
    """
    low, high, _ = ends
    by_age = {form: at(node, TIME, low + (high - low) * (TIME / (1 + TIME))) for form, node in typed.items()}
    curves = complete(by_age).on_clock((TIME - low) / (high - TIME), ops.log(high - low) - 2 * ops.log(high - TIME))
    if low.number == 0:
        return curves
    first = complete(typed)  # An age of exactly 0 has no log.
    return curves._replace(
        hazard=ops.where(low == TIME, first.hazard, curves.hazard),
        log_hazard=ops.where(low == TIME, first.log_hazard, curves.log_hazard),
    )


def _claim(
    stable: Stabiliser, form: str, term: Monomial, kinks: _Nodes, support: _Nodes, whole: _Continuation
) -> Claim:
    tails = tails_of(whole(stable.graphs.log(term)), kinks, support) if form == "density" else ()
    return Claim(form, whole(stable.graphs.value(term)), support, tails)


def _from_cumulative(stable: Stabiliser, term: Monomial) -> Curves:
    """The hazard comes from the slope of log H where H may be too small or too large to differentiate."""
    graphs = stable.graphs
    if not term.wild or term.only("sum"):
        cumulative = graphs.value(term)
        # In a heavy tail, the slope of an inner 1 / t underflows long before the hazard does. That in log t does not.
        is_log = term.only("log") or term.only("choice")
        rate = slope(cumulative, TIME, TIME) / TIME if is_log else slope(cumulative, TIME)
        if not (term.wild and term.solid):
            return Curves(rate, safe_log(rate), cumulative, safe_log(cumulative))
        log = graphs.log(term)
        log_rate = ops.where(cumulative < TINY, safe_log(slope(log, TIME)) + log, safe_log(rate))
        return Curves(rate, log_rate, cumulative, log_of_small(cumulative, log))
    factor, log = graphs.split(term, True)
    pace, log_size = slope(factor, TIME, TIME) + factor * slope(log, TIME, TIME), log - ops.log(TIME)
    return Curves(pace * ops.exp(log_size), safe_log(pace) + log_size, factor * smooth.exp(log), safe_log(factor) + log)


def _completed(
    stable: Stabiliser, typed: Mapping[str, Node], kinks: _Nodes, support: _Nodes, whole: _Continuation
) -> Curves:
    """Each curve from the form that gives it most directly."""
    value, log, given = (
        stable.graphs.value,
        stable.graphs.log,
        {form: stable.read(node) for form, node in typed.items()},
    )
    found: dict[str, Node] = {}
    if "cumulative_hazard" in given or "log_cumulative_hazard" in given:
        spent = given.get("cumulative_hazard") or stable.exp(given["log_cumulative_hazard"])
        found = _from_cumulative(stable, spent)._asdict()
    elif "survival" in given or "cdf" in given:
        surviving = typed["survival"] if "survival" in typed else 1 - typed["cdf"]
        found = _from_cumulative(stable, -stable.read(ops.log(surviving)))._asdict()
    elif "density" in given and "hazard" not in given and "log_hazard" not in given:
        return from_density(whole(log(given["density"])), kinks, support)
    if "log_hazard" in given:
        found["log_hazard"] = value(given["log_hazard"])
        found["hazard"] = ops.exp(found["log_hazard"])
    if "hazard" in given:
        term, rate = given["hazard"], value(given["hazard"])
        # Where h has underflowed, its derivative may be 0 * inf.
        found["hazard"] = ops.where(rate == 0, 0.0, rate)
        if "log_hazard" not in given:
            found["log_hazard"] = safe_log(rate) if term.only("sum") or not term.wild else log(term)
    if "log_cumulative_hazard" in given:
        found["log_cumulative"] = value(given["log_cumulative_hazard"])
    found = {name: whole(node) for name, node in found.items() if node is not None}
    if "cumulative" not in found:
        found["cumulative"] = integral_to(found["hazard"], kinks, support)
        found["log_cumulative"] = log_integral(found["cumulative"], found["log_hazard"], support)
    return Curves(**found)
