"""Whether a formula is the cdf, survival function or density that it is said to be."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._compiler.nodes import AGE
from jaxhaz._interpreter.arithmetic import Arithmetic, Params, Precise
from jaxhaz._numerics.adaptive import TOLERANCES, Resolution, refined_panels
from jaxhaz._numerics.arrays import Function
from jaxhaz.distributions.accuracy import DIGITS
from jaxhaz.distributions.curves import limit_at_zero
from jaxhaz.distributions.definitions import Typed
from jaxhaz.distributions.evaluation import Evaluator
from jaxhaz.distributions.family import Claim, Family
from jaxhaz.distributions.forms import CLAIMS
from jaxhaz.distributions.supports import SLACK

# Within this share of an end of the support, the rounding of the time may outweigh its distance from the end.
_BESIDE = 1e-12
_ADVICE = "Check it for a slip, and its parameters' domains."
_ENDS = "If it holds only up to some time, give that as `support=`, or write"
# From an arithmetic, the user's function that makes a claim, and its parameters in that arithmetic.
_Claimant = Callable[[Arithmetic], tuple[Typed, Params]]


class _Fault(NamedTuple):
    """What is wrong with a formula, and the times that show it."""

    words: str
    times: np.ndarray


@functools.cache
def _log_ages() -> np.ndarray:
    far = np.geomspace(40, 690, 60)
    return np.concatenate([-far[::-1], np.linspace(-40, 40, 3201)[1:-1], far])


def broken_claim(family: Family, params: Mapping[str, Any]) -> str | None:
    """What is wrong with the family's formula at these parameters, if anything is.

    The graph looks for a fault, and the user's own function must then bear it out.
    """
    params = {name: np.float64(params[name]) for name in family.domains}
    source = Evaluator(family, params, Resolution(2048, TOLERANCES[1]))
    with np.errstate(all="ignore"):
        for number, claim in enumerate(family.claims):
            low, high = source.numbers(claim.support) if claim.support else (0.0, np.inf)
            if not low < high:
                return f"Its support would run from t = {low:.6g} back to t = {high:.6g}. {_ADVICE}"
            ages = np.exp(_log_ages())
            t = np.unique(low + ages / (1 + ages / (high - low)))
            t, own = t[(t > low) & (t < high * (1 - _BESIDE))], functools.partial(_claimant, family, params, number)
            if fault := (_of_density if claim.tails else _of_probability)(source, claim, own, t, low):
                return fault
    return None


def _claimant(family: Family, params: Params, number: int, xp: Arithmetic) -> tuple[Typed, Params]:
    """The user's function that makes the claim of that number, with the parameters that it is given."""
    parts = family.definition.typed(xp, {name: xp.array(value)[()] for name, value in params.items()}, xp.array([1.0]))
    return [(typed, own) for typed, own, _ in parts for form in CLAIMS if form in typed.formulas][number]


def _of_probability(source: Evaluator, claim: Claim, own: _Claimant, t: np.ndarray, low: float) -> str | None:
    """In words, why a formula is not the cdf or survival function that it claims to be, or None.

    mpmath must confirm a fault.
    """

    def as_typed(times: np.ndarray) -> np.ndarray:
        """By mpmath, and NaN where its precisions differ."""
        readings = []
        for xp in map(Precise, DIGITS):
            typed, params = own(xp)
            readings.append(xp.rounded(typed.value(xp, claim.form, params, xp.array(np.ravel(times)))))
        return np.where(
            np.isclose(readings, readings[-1], SLACK / 10, SLACK / 10).all(axis=0), readings[-1], np.nan
        ).reshape(np.shape(times))

    if (suspected := _fault_of(source.function(claim.value), claim.form, t, low)) is None:
        return None
    # If the graph alone was at fault, it may have hidden a true fault elsewhere.
    found = _fault_of(as_typed, claim.form, suspected.times, low) or _fault_of(as_typed, claim.form, t[::16], low)
    return found and found.words


def _fault_of(formula: Function, form: str, t: np.ndarray, low: float) -> _Fault | None:
    """The first way in which a "cdf" or a "survival" function fails to be one, at the increasing times t."""
    rising = form == "cdf"
    name, start, end = ("cdf", 0, 1) if rising else ("survival function", 1, 0)

    def failed(time: np.ndarray) -> np.ndarray:
        return np.asarray(formula(time) if rising else 1 - formula(time))

    first = np.exp(limit_at_zero(lambda age: np.log(np.abs(failed(low + age))), np))
    if low > 0 and first > SLACK and np.isnan(failed(np.asarray(low * (1 - _BESIDE)))):
        first = 0.0  # It rises as a root of the time since its start, and so of the rounding in that.
    values = np.broadcast_to(formula(t), t.shape)
    t, values = t[~np.isnan(values)], values[~np.isnan(values)]
    shares = values if rising else 1 - values
    if first > SLACK and len(t) and abs(shares[0]) > SLACK:
        words = (
            f"The {name} starts at {values[0]:.6g}, not at {start}. {_ADVICE} If it starts at a later time, give that as "
            "`support=`; for a share that fails at 0, see jh.instantaneous."
        )
        return _Fault(words, t[:1])
    drop, past = np.maximum.accumulate(np.maximum(shares, 0.0)) - shares, shares > 1 + SLACK
    if (falls := drop > SLACK).any() and not past[: np.argmax(falls)].any():
        last = np.argmax(np.where(np.cumsum(drop > 1) <= 1, drop, 0.0))
        top = np.argmax(shares[: last + 1])
        words = (
            f"The {name} {'falls' if rising else 'rises'} from {values[top]:.6g} at t = {t[top]:.3g} to "
            f"{values[last]:.6g} at t = {t[last]:.3g}. {_ADVICE}"
        )
        return _Fault(words, t[[top, last]])
    if past.any():
        i = np.argmax(shares >= 1 + 0.999 * (min(shares.max(), 2.0) - 1))
        words = (
            f"The {name} passes {end} near t = {t[np.argmax(past)]:.3g}, and reaches {values[i]:.6g}. {_ADVICE} {_ENDS} "
            f"{'min' if rising else 'max'}({end}, ...)."
        )
        return _Fault(words, t[[np.argmax(past), i]])
    return None


def _of_density(source: Evaluator, claim: Claim, own: _Claimant, t: np.ndarray, low: float) -> str | None:
    """In words, why a formula is not a density, or None. A total that is not 1 must be confirmed by the plain reading."""
    total, peak = 0.0, float(np.clip(source.peak(claim.tails[0]), -600, 600))
    for tail, end in zip(claim.tails, (peak, -peak), strict=True):
        integrand, kinks = source.function(tail.args[1], AGE), source.log_breaks(tail)
        rule = refined_panels(integrand, end, end, source.resolution, breaks=kinks, floor=1e-3)
        total += float(rule.area) if rule.done else np.nan
    if abs(peak) == 600 or total > 1e100:
        total = np.inf
    if not abs(total - 1) > SLACK:
        return None
    values, (typed, params) = np.nan_to_num(source.function(claim.value)(t)), own(Arithmetic())
    if len(t) and abs(typed.total(Arithmetic(), params, t[[np.argmax(values * (t - low))]])[0] - 1) < SLACK:
        return None
    if np.any(values * t < -SLACK):
        i = np.argmax(values * t < -SLACK)
        return (
            f"The density is negative ({values[i]:.3g}) near t = {t[i]:.3g}, and its positive part integrates to "
            f"{total:.7g}. {_ADVICE} {_ENDS} where(t < end, ..., 0)."
        )
    return (
        f"The density integrates to {total:.7g}, not to 1. {_ADVICE} {_ENDS} where(t < end, ..., 0). For a share that "
        "never fails, see jh.cure."
    )
