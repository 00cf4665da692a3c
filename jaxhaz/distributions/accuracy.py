"""Holding a family's graphs to its definition: deciding who is right where the two differ, and naming the step."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend import source_info_util

from jaxhaz._compiler.incomplete import log_beta
from jaxhaz._compiler.nodes import Node, in_order
from jaxhaz._compiler.programs import program
from jaxhaz._compiler.tracing import graphs_of
from jaxhaz._interpreter.arithmetic import Arithmetic, Params, Precise
from jaxhaz._interpreter.floats import Jittered
from jaxhaz._interpreter.jaxprs import Formula
from jaxhaz._numerics.contexts import set_within
from jaxhaz.distributions.curves import TIME
from jaxhaz.distributions.definitions import Definition, Typed
from jaxhaz.distributions.family import Family, key_of
from jaxhaz.distributions.forms import FORMS, stabiliser
from jaxhaz.distributions.user_functions import Signature
from jaxhaz.errors import ModelError

# Most lost digits are found at the first. The last two settle a 1 - F down to 1e-230.
DIGITS = (60, 240, 800)
# If those do not settle the first suspect, only so many of the others are tried.
_AFTER_UNREADABLE = 4
# A distribution's quantities are promised to this relative accuracy, between these values of H.
ACCURACY, PROMISED = 1e-6, (1e-8, 200.0)
_WORDS = {"cumulative": "cumulative hazard"}
# It cannot be an argument: it passes through the user's function in `derive`, to any distribution used there.
_HOLDING = contextvars.ContextVar("holding", default=True)


def arbitrate(
    suspects: np.ndarray,
    floats: np.ndarray,
    read: Callable[[Arithmetic, np.ndarray], Any],
    agrees: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Iterator[tuple[int, float | None]]:
    """Each suspect on which mpmath does not agree with the graph either, and its value: None if that never settles.

    `floats` are the definition's values for the suspects, which read(xp, suspects) gives again in more digits.
    agrees(values, suspects) compares them with the graph's. The first is asked about alone, since it often settles the matter.
    """
    unreadable = False
    for some, before in zip(np.split(suspects, [1]), np.split(floats, [1]), strict=True):
        if unreadable:  # Most of the others will be so too, and each would cost all the digits.
            tried = np.isin(np.arange(len(some)), np.linspace(0, len(some) - 1, _AFTER_UNREADABLE).round())
            yield from ((number, None) for number in some[~tried].tolist())
            some, before = some[tried], before[tried]
        for digits in DIGITS:
            if not len(some):
                break
            exact = _read(xp := Precise(digits), read, some)
            apart, before = ~agrees(values := xp.rounded(exact), some), xp.array(before)
            same = (
                (before == exact)
                | (abs(before - exact) < abs(exact) * ACCURACY / 10)
                | ((before != before) & (exact != exact))
            )
            if xp.numbers.unsure:  # A log-likelihood that rests on noise may be huge, and yet move by only hundreds.
                same &= ~(abs(before - exact) > 1)
            settled = same & (np.isfinite(values) | (not xp.numbers.unsure and digits > DIGITS[0]))
            yield from zip(some[apart & settled].tolist(), values[apart & settled].tolist(), strict=True)
            some, before = some[apart & ~settled], exact[apart & ~settled]
            if xp.met_pole and np.isnan(xp.rounded(before)).all():
                break
        unreadable = len(some) > 0
        yield from ((number, None) for number in some.tolist())


def _read(xp: Precise, read: Callable[[Arithmetic, np.ndarray], Any], suspects: np.ndarray) -> np.ndarray:
    with contextlib.suppress(ZeroDivisionError):  # A parameter that has underflowed, where floats would give infinity.
        return read(xp, suspects)
    xp.numbers.unsure = True
    return np.full(len(suspects), np.nan)


def inexactness(family: Family) -> float:
    """How far the function, as JAX computes it, may be from what it means.

    JAX 0.10's `betaln` is out by up to 1e-6, and a density's 1 - F by fifty times that. The graph's is exact.
    """
    return 1e-4 * _has_log_beta(family.principal)


@functools.lru_cache(maxsize=128)
def _has_log_beta(root: Node) -> bool:
    return any(map(log_beta.gave, in_order([root])))


def is_close(ours: np.ndarray, theirs: np.ndarray, tolerance: float = ACCURACY) -> np.ndarray:
    """Relatively, down to where floats run out."""
    gap = np.abs(ours - theirs)
    return (ours == theirs) | (gap < tolerance * np.abs(theirs)) | (gap < 1e-290) | (np.isnan(ours) & np.isnan(theirs))


@contextlib.contextmanager
def unheld() -> Iterator[None]:
    """For the many distributions of a search or a difference, which lie beside one that is held."""
    with set_within(_HOLDING, False):
        yield


def is_holding() -> bool:
    return _HOLDING.get()


class UnconfirmedError(ModelError):
    """A graph's value is not that of the model's own function."""


def hold(family: Family, params: Mapping[str, Any], curve: str, t: np.ndarray, ours: np.ndarray) -> bool:
    """Raise an `UnconfirmedError` for a "hazard", "cumulative" or "density" that is wrong where H is `PROMISED`.

    Returns whether each value was confirmed as a number, and none merely escaped judgement.
    """

    def read(xp: Arithmetic, times: np.ndarray, curve: str = curve) -> Any:
        return getattr(family.definition, curve)(xp, {k: xp.array(v)[()] for k, v in params.items()}, xp.array(times))

    def beside(curve: str, time: float) -> np.ndarray:
        """A few roundings of the time to either side, which next to the end of a support changes every digit."""
        xp, times = Precise(DIGITS[1]), time * (1 + 2.0**-49 * np.array([-1, 1]))
        return xp.rounded(_read(xp, functools.partial(read, curve=curve), times))

    with np.errstate(all="ignore"):
        # A lossy graph and these floats have errors of like size, so they are asked to agree well within the promise.
        floats, allowed = read(Arithmetic(Jittered()), t), ACCURACY / 10 + inexactness(family)
        # Both may have rounded a 1 - F, its slope, or a density that was typed, to 0.
        is_spent = np.isinf(ours) & bool(family.claims)
        if curve != "cumulative":
            is_spent |= (ours == 0) & bool(family.claims or (curve == "density" and family.has_upper_tail))
        suspects, is_read = np.flatnonzero(~is_close(ours, floats, allowed) | is_spent), not is_spent.any()
        for i, right in arbitrate(
            suspects,
            floats[suspects],
            lambda xp, some: read(xp, t[some]),
            lambda values, some: is_close(ours[some], values, allowed),
        ):
            is_read &= right is not None
            # Past the end of an undeclared support a formula has no value.
            if right is None or math.isnan(right) or np.abs(ours[i] - right) <= np.ptp(beside(curve, t[i])):
                continue
            levels = [ours[i], right] if curve == "cumulative" else beside("cumulative", t[i])
            if curve == "density" and np.isinf(levels).all():  # Its tail is lost too, but is about t f.
                levels = [-np.log(right * t[i])]
            if np.max(levels) < PROMISED[0] or np.min(levels) > PROMISED[1]:
                is_read = False
                continue
            values = ", ".join(f"{name}={value:g}" for name, value in params.items())
            raise UnconfirmedError(
                f"{family.name}({values}) cannot be evaluated there: its {_WORDS.get(curve, curve)} at t = {t[i]:.6g} came "
                f"out as {ours[i]:.9g}, but its own function gives {right:.9g}. Look in the formula for a difference of "
                "nearly equal numbers and write it another way, or give its `cumulative_hazard`."
            )
    return is_read


def wrong_step(definition: Definition, located: Callable[[Arithmetic], tuple[Params, Any]]) -> str:
    """In words, the first step of the user's functions that the graph gets wrong, at some times.

    located(xp) gives the parameters and the times.
    """
    xp = Precise(DIGITS[1])
    for typed, params, t in definition.typed(xp, *located(xp)):
        for role in (role for role in FORMS if role in typed.formulas):
            if found := _wrong_step(typed, typed.formulas[role], xp, params, t):
                return f"In the {role.replace('_', ' ')}, {found}"
    return "Each step of that function is right, so the fault is in its slope, its integral or its distance from 1."


def _wrong_step(typed: Typed, formula: Formula, xp: Precise, params: Params, t: Any) -> str:
    """Words that name the first step of a user's formula whose stabilised graph disagrees with mpmath, or "" if none does."""
    jaxpr = formula.traced.jaxpr
    steps = {
        variable: equation
        for equation in jaxpr.eqns
        for variable in equation.outvars
        if getattr(variable.aval, "dtype", None) == np.float64 and str(variable) != "_"
    }
    opened = jaxpr.replace(outvars=list(steps), debug_info=jaxpr.debug_info._replace(result_paths=None))
    stepwise = Formula(
        lambda *args: [each.sum() for each in jax.core.eval_jaxpr(opened, formula.consts, *args)],
        formula.count,
        formula.sizes,
    )
    stable, floats = stabiliser(typed.domains), {key_of(name): xp.rounded(params[name]) for name in typed.domains}
    nodes = graphs_of(stepwise, [TIME, *Signature(typed.domains).inputs()])
    ours = program(*map(stable.value, nodes))({**floats, TIME.detail: xp.rounded(t)}, np)
    theirs = xp.run(stepwise, t, *(params[name] for name in typed.domains))
    for equation, own, right in zip(steps.values(), ours, map(xp.rounded, theirs), strict=True):
        own, right = (each.ravel() for each in np.broadcast_arrays(own, right))
        if (wrong := ~is_close(own, right, ACCURACY / 100)).any():
            name, i = equation.params.get("name", equation.primitive.name), np.argmax(wrong)
            place = source_info_util.summarize(equation.source_info).rpartition("/")[2]
            place = "" if place.startswith("expression.py") or not place else f" at {place}"
            return f"the step `{name}`{place} came out as {own[i]:.9g}, and is {right[i]:.9g}."
    return ""
