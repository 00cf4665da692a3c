"""Baselines whose shape is set by knots rather than by a formula."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._compiler.special import normal_tail
from jaxhaz._numerics.arrays import Array, Scalar, is_traced
from jaxhaz._numerics.weighted import quantiles
from jaxhaz.data.intake import as_lifetimes
from jaxhaz.data.lifetimes import Lifetimes, replaced, typical_times
from jaxhaz.data.weights import on_effective_scale
from jaxhaz.domains import nonnegative, real
from jaxhaz.errors import ModelError, require_between, require_choice, require_count
from jaxhaz.models.model import Model, changed, cumulative_hazard, log_hazard, settled
from jaxhaz.models.roughness import Roughness
from jaxhaz.parameter_trees import array

_MOST_COEFFICIENTS = 1000
# A penalised spline's knots are bent if the failures in so many of its first pieces crowd towards 0 by so many standard
# deviations. Bending them needlessly costs little, so the test is lenient.
_FIRST_PIECES, _CROWDED = (1, 4), 1.0
# The share of the failures that come before the bend, and that of the knots which follow log t.
_BEFORE_BEND, _LOGGED = 0.002, 0.75
# What a spline stands for, H as a function of it, and the log of that function's slope.
_SPLINE_SCALES: dict[str, tuple[str, Callable[[Scalar], Scalar], Callable[[Scalar], Scalar]]] = {
    "hazard": ("log H", jnp.exp, lambda x: x),
    "odds": ("log(F / S)", lambda x: jnp.log(1 + jnp.exp(x)), lambda x: -jnp.log(1 + jnp.exp(-x))),
    "normal": ("The probit of F", lambda x: normal_tail(x)[1], lambda x: normal_tail(x)[0]),
}


def _increasing(name: str, values: Sequence[float], least: int) -> tuple[float, ...]:
    array = np.asarray(values, float)
    if (
        array.ndim != 1
        or len(array) < least
        or not np.all(np.isfinite(array))
        or np.any(np.diff(array, prepend=0) <= 0)
    ):
        raise ModelError(f"`{name}` must be {least} or more positive, finite, increasing times, not {array.tolist()}.")
    return tuple(array.tolist())


def piecewise_constant(breaks: Sequence[float]) -> Model:
    """A hazard that is `rate0` up to and at the first break, `rate1` up to the second, and so on.

    Examples
    --------
    >>> import jaxhaz as jh
    >>> float(jh.models.piecewise_constant([1, 2])(rate0=1, rate1=0, rate2=3).cumulative_hazard(4))
    7.0
    """
    return _piecewise_constant(_increasing("breaks", breaks, 1))


@functools.lru_cache(maxsize=64)
def _piecewise_constant(breaks: tuple[float, ...]) -> Model:
    """The model with one constant rate up to each of the breaks, and one after the last."""
    pieces = {f"rate{i}": ends for i, ends in enumerate(zip((0.0, *breaks), (*breaks, np.inf), strict=True))}

    def step(t: Scalar, **rates: Scalar) -> Scalar:
        return sum(jnp.where(((t > a) | (a == 0)) & (t <= b), rates[name], 0.0) for name, (a, b) in pieces.items())

    def start(time: np.ndarray, event: np.ndarray) -> dict[str, float]:
        return dict.fromkeys(pieces, event.sum() / time.sum())

    @cumulative_hazard(
        hazard=step, breaks=breaks, start=start, name="piecewise_constant", **dict.fromkeys(pieces, nonnegative)
    )
    def model(t: Scalar, **rates: Scalar) -> Scalar:
        """h is constant between the breaks"""
        return sum(rates[name] * jnp.clip(t - a, 0.0, b - a) for name, (a, b) in pieces.items())

    return settled(model, recipe={"piecewise_constant": list(breaks)})


def _placed(data: Lifetimes, df: int) -> list[float]:
    time, failed = typical_times(data)
    seen, shares = failed & (time > 0) & (data.weights() > 0), np.linspace(0, 1, df + 1)
    distinct = np.unique(np.log(time[seen]))
    if len(distinct) < 2:
        raise ModelError("Knots cannot be placed among fewer than two distinct failure times. Give `knots`.")
    knots = quantiles(np.log(time[seen]), data.weights()[seen], shares)
    return np.exp(knots if np.all(np.diff(knots) > 1e-9) else np.quantile(distinct, shares)).tolist()


def royston_parmar(
    knots: Sequence[float] | None = None, *, data: Any = None, df: int = 3, scale: str = "hazard"
) -> Model:
    """Royston and Parmar's model: log H is a natural cubic spline in log t, with coefficients `gamma0`, `gamma1`, ...

    Parameters
    ----------
    knots : times
        All the knots, the two boundary ones included. Two knots give the Weibull.
    data, df
        Instead of `knots`: place df + 1 of them at evenly spaced quantiles of the log failure times. If ties make
        two coincide, the distinct times are used instead.
    scale : "hazard", "odds" or "normal"
        The spline is log H, the log odds of failure, or its probit. Two knots give the Weibull, log-logistic or lognormal.
        Covariates on `gamma0` shift it.
    """
    require_choice("scale", scale, _SPLINE_SCALES)
    if (knots is None) == (data is None):
        raise ModelError("Give royston_parmar either `knots` or `data` from which to place them.")
    if knots is None:
        knots = _placed(on_effective_scale(as_lifetimes(data)), require_count("df", df))
    return _royston_parmar(_increasing("knots", knots, 2), scale, data is not None)


@functools.lru_cache(maxsize=64)
def _royston_parmar(knots: tuple[float, ...], scale: str, is_placed: bool) -> Model:
    """Royston and Parmar's natural cubic spline in log t, on that scale.

    `is_placed` says that the knots were chosen from data.
    """
    (first, *inner, last), (words, cumulative, log_slope) = np.log(knots), _SPLINE_SCALES[scale]
    names = [f"gamma{i}" for i in range(len(knots))]

    def spline(x: Scalar, gammas: dict[str, Scalar]) -> Scalar:
        # Past the last knot the cubes cancel to a line, so the line is used rather than their difference.
        inside = jnp.where(x < last, x, last)

        def cube(knot: float) -> Scalar:
            gap = jnp.where(inside > knot, inside - knot, 0.0)
            return gap**3 + 3 * gap**2 * (x - inside)

        bends = (cube(knot) - (last - knot) / (last - first) * cube(first) for knot in inner)
        return sum(gammas[name] * term for name, term in zip(names, (1.0, x, *bends), strict=True))

    def hazard(t: Scalar, **gammas: Scalar) -> Scalar:
        value, slope = jax.jvp(lambda x: spline(x, gammas), (jnp.log(t),), (jnp.ones_like(t),))
        return slope * jnp.exp(log_slope(value) - jnp.log(t))

    def start(time: np.ndarray, event: np.ndarray) -> dict[str, float]:
        return {**dict.fromkeys(names, 0.0), "gamma0": np.log(event.sum() / time.sum()), "gamma1": 1.0}

    def model(t: Scalar, **gammas: Scalar) -> Scalar:
        return cumulative(spline(jnp.log(t), gammas))

    model.__doc__, is_usual = f"{words} is a natural cubic spline in log t", scale == "hazard"
    declared = cumulative_hazard(
        hazard=hazard,
        **({"log_cumulative_hazard": (lambda t, **gammas: spline(jnp.log(t), gammas))} if is_usual else {}),
        breaks=knots if inner else (),
        start=start,
        name="royston_parmar" + f"_{scale}" * (not is_usual),
        **dict.fromkeys(names, real),
    )
    return settled(
        declared(model),
        is_placed=is_placed,
        recipe={"royston_parmar": list(knots)} | ({} if is_usual else {"spline_scale": scale}),
    )


def _bend(data: Lifetimes, until: float, pieces: int) -> float | None:
    """The time from which knots should follow log t, or None if even knots can follow the hazard near 0.

    They cannot if the failures of the first piece, or of the first few, crowd towards 0. Were they spread evenly up to
    an end, log(end / t) would have a mean and a variance of 1.
    """
    time, failed = typical_times(data)
    time, weight = (each[failed & (time > 0) & (data.weights() > 0)] for each in (time, data.weights()))
    for end in until / pieces * np.array(_FIRST_PIECES):
        own = weight * (time <= end)
        if own @ (np.log(end / time) - 1) > _CROWDED * np.sqrt(own.sum()):
            return float(quantiles(time, weight, np.array(_BEFORE_BEND)))
    return None


def penalised_spline(
    data: Any = None,
    *,
    size: int = 20,
    until: float | None = None,
    smoothing: Scalar | None = None,
    bend: float | None = None,
) -> Model:
    """Eilers and Marx's P-spline: log h is a cubic spline, whose B-splines have the coefficients `c`.

    The penalty is `smoothing` / 2 times the sum of their squared second differences. On even knots, a very smooth fit is
    a Gompertz.

    Parameters
    ----------
    data, until
        The spline runs from 0 to `until`, or else to the data's last time. The hazard is constant after that.
    size : int
        How many coefficients it has.
    smoothing : float, optional
        By default each fit chooses it, by Laplace's marginal likelihood.
    bend : float, optional
        The knots are then even in a blend of t and log(1 + t / bend), and so can follow a hazard that falls steeply from
        0. Given `data` whose failures crowd towards 0, it is one of their earliest times. Otherwise the knots are even in t.
    """
    if (data is None) == (until is None):
        raise ModelError("Give penalised_spline either `data`, or the time `until` which the spline runs.")
    size = require_count("size", size, 4, _MOST_COEFFICIENTS)
    if until is None:
        lifetimes = on_effective_scale(as_lifetimes(data))
        until = float(np.where(lifetimes.event, lifetimes.upper, lifetimes.lower)[lifetimes.weights() > 0].max())
        bend = _bend(lifetimes, until, size - 3) if bend is None else bend
    require_between("until", until, np.inf)
    if bend is not None:
        require_between("bend", bend, np.inf)
    if smoothing is not None and not is_traced(smoothing):
        require_between("smoothing", smoothing, np.inf)
        smoothing = float(smoothing)
    own = {"size": size, "until": float(until), "smoothing": smoothing} | (
        {} if bend is None else {"bend": float(bend)}
    )
    return changed(
        _spline(size, float(until), None if bend is None else float(bend)),
        penalties=(Roughness(_second_differences, smoothing),),
        recipe={"penalised_spline": own},
        is_placed=data is not None,
    )


def _placed_among(recipe: Mapping[str, Any], data: Lifetimes) -> Model:
    if own := recipe.get("penalised_spline"):
        return penalised_spline(data, size=own["size"], smoothing=own["smoothing"])
    return royston_parmar(data=data, df=len(recipe["royston_parmar"]) - 1, scale=recipe.get("spline_scale", "hazard"))


def _failures_of(data: Lifetimes, label: str | None) -> Lifetimes:
    return data if label is None else replaced(data, upper=np.where(data.cause == label, data.upper, np.inf))


def with_knots_from(model: Model, whole: Lifetimes, part: Lifetimes) -> Model:
    """The model with any knots that came from data placed again among a `part` of the `whole`.

    Knots that the whole gives, by all its failures or by those of one cause, came from there. That finds them in a loaded fit too.
    """
    if model.made_from is not None:
        build, others = model.made_from
        anew = tuple(with_knots_from(each, whole, part) for each in others)
        return model if anew == others else build(*anew)
    if not {"penalised_spline", "royston_parmar"} & set(model.recipe or ()):
        return model
    for label in (None, *(() if whole.cause is None else np.unique(whole.cause[whole.event]).tolist())):
        with contextlib.suppress(ModelError):  # Too few failures, so the knots are not from there.
            if _placed_among(model.recipe, _failures_of(whole, label)).recipe == model.recipe:
                break
    else:
        return _placed_among(model.recipe, part) if model.is_placed else model
    return _placed_among(model.recipe, _failures_of(part, label))


def _second_differences(params: Mapping[str, Any]) -> Scalar:
    return jnp.sum(jnp.diff(params["c"], 2) ** 2) / 2


@functools.lru_cache(maxsize=64)
def _spline(size: int, until: float, bend: float | None) -> Model:
    """The model whose log hazard is a cubic B-spline with `size` coefficients, and is constant after the time `until`.

    The knots are even in time. Given a `bend`, they are even in a blend of t and log(1 + t / bend), and so closer
    together early on.
    """
    from scipy.optimize import brentq

    pieces, logged = size - 3, 0.0 if bend is None else _LOGGED / math.log1p(until / bend)

    def along(t: Scalar, xp: Any) -> Scalar:
        """From 0 at time 0 to 1 at `until`. The knots are even in this."""
        return t / until if bend is None else (1 - _LOGGED) * t / until + logged * xp.log1p(t / bend)

    def knot(share: float) -> float:
        return (
            share * until if bend is None else brentq(lambda t: along(t, np) - share, 0, 2 * until, xtol=1e-14 * bend)
        )

    def start(time: np.ndarray, event: np.ndarray) -> dict[str, np.ndarray]:
        return {"c": np.full(size, np.log(event.sum() / time.sum()))}

    @log_hazard(
        c=array(size), breaks=[*map(knot, np.arange(1, pieces) / pieces), until], start=start, name="penalised_spline"
    )
    def model(t: Scalar, c: Array) -> Scalar:
        """log h is a cubic spline with a penalty on its second differences"""
        distance = jnp.abs(along(jnp.minimum(t, until), jnp) * pieces - np.arange(-1.0, size - 1))
        return c @ (jnp.maximum(2 - distance, 0.0) ** 3 - 4 * jnp.maximum(1 - distance, 0.0) ** 3) / 6

    return settled(model)
