"""Baselines whose shape is set by knots rather than by a formula."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._compiler.special import normal_tail
from jaxhaz._numerics.arrays import Array, Scalar, is_traced
from jaxhaz._numerics.weighted import quantiles
from jaxhaz.data.intake import as_lifetimes
from jaxhaz.data.lifetimes import Lifetimes, typical_times
from jaxhaz.domains import nonnegative, real
from jaxhaz.errors import ModelError, require_between, require_choice, require_count
from jaxhaz.models.model import Model, changed, cumulative_hazard, log_hazard, settled
from jaxhaz.models.roughness import Roughness
from jaxhaz.parameter_trees import array

_MOST_COEFFICIENTS = 1000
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
        knots = _placed(as_lifetimes(data), require_count("df", df))
    return _royston_parmar(_increasing("knots", knots, 2), scale)


@functools.lru_cache(maxsize=64)
def _royston_parmar(knots: tuple[float, ...], scale: str) -> Model:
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
        declared(model), recipe={"royston_parmar": list(knots)} | ({} if is_usual else {"spline_scale": scale})
    )


def penalised_spline(
    data: Any = None, *, size: int = 20, until: float | None = None, smoothing: Scalar | None = None
) -> Model:
    """Eilers and Marx's P-spline: log h is a cubic spline on even knots, whose B-splines have the coefficients `c`.

    The penalty is `smoothing` / 2 times the sum of their squared second differences, so a very smooth fit is a Gompertz.

    Parameters
    ----------
    data, until
        The spline runs from 0 to `until`, or else to the data's last time. The hazard is constant after that.
    size : int
        How many coefficients it has.
    smoothing : float, optional
        By default each fit chooses it, by Laplace's marginal likelihood.
    """
    if (data is None) == (until is None):
        raise ModelError("Give penalised_spline either `data`, or the time `until` which the spline runs.")
    if until is None:
        lifetimes = as_lifetimes(data)
        until = float(np.where(lifetimes.event, lifetimes.upper, lifetimes.lower)[lifetimes.weights() > 0].max())
    require_between("until", until, np.inf)
    if smoothing is not None and not is_traced(smoothing):
        require_between("smoothing", smoothing, np.inf)
        smoothing = float(smoothing)
    model = _spline(require_count("size", size, 4, _MOST_COEFFICIENTS), float(until))
    recipe = {"penalised_spline": {"size": len(model.domains), "until": float(until), "smoothing": smoothing}}
    return changed(model, penalties=(Roughness(_second_differences, smoothing),), recipe=recipe)


def _second_differences(params: Mapping[str, Any]) -> Scalar:
    return jnp.sum(jnp.diff(params["c"], 2) ** 2) / 2


@functools.lru_cache(maxsize=64)
def _spline(size: int, until: float) -> Model:
    pieces = size - 3

    def start(time: np.ndarray, event: np.ndarray) -> dict[str, np.ndarray]:
        return {"c": np.full(size, np.log(event.sum() / time.sum()))}

    @log_hazard(c=array(size), breaks=np.linspace(0, until, pieces + 1)[1:], start=start, name="penalised_spline")
    def model(t: Scalar, c: Array) -> Scalar:
        """log h is a cubic spline with a penalty on its second differences"""
        distance = jnp.abs(jnp.minimum(t / until, 1.0) * pieces - np.arange(-1.0, size - 1))
        return c @ (jnp.maximum(2 - distance, 0.0) ** 3 - 4 * jnp.maximum(1 - distance, 0.0) ** 3) / 6

    return settled(model)
