"""Data from each kind of process, simulated in plain NumPy, with the arguments that fit it and its true parameters."""

import functools

import numpy as np
import pandas as pd

import jaxhaz as jh

SHAPE, SCALE = 1.6, 10.0


@jh.hazard(shape=jh.positive, scale=jh.positive, b=jh.real, x=jh.covariate)
def tilted(t, shape, scale, b, x):
    return shape / scale * (t / scale) ** (shape - 1 + b * x)


def _weibull(rng, ratio):
    return SCALE * (rng.exponential(size=len(ratio)) / ratio) ** (1 / SHAPE)


def _censored(rng, life, **columns):
    stop = rng.uniform(5, 30, len(life))
    return pd.DataFrame({"time": np.minimum(life, stop), "event": (life <= stop) * 1, **columns})


def inside(rng, n):
    x = rng.uniform(-1, 1, n).round(1)
    power = SHAPE + 0.4 * x
    life = SCALE * (rng.exponential(size=n) * power / SHAPE) ** (1 / power)
    return _censored(rng, life, x=x), {"model": tilted}, {"shape": SHAPE, "b": 0.4}


def varying(rng, n):
    return inside(rng, n)[0], {"varying": {"x": 1}}, {"shape": SHAPE, "varying:x[1]": 0.4}


def causes(rng, n):
    x = rng.integers(2, size=n)
    wear, shock = _weibull(rng, np.exp(0.5 * x)), rng.exponential(20, n)
    rows = _censored(rng, np.minimum(wear, shock), x=x)
    rows["cause"] = np.where(rng.random(n) < 0.2, "?", np.where(wear < shock, "wear", "shock"))
    model = jh.causes({"wear": "weibull", "shock": "exponential"}, "?")
    return rows, {"model": model, "ph": {"wear": "x"}}, {"wear.ph:x": 0.5, "shock.rate": 0.05}


def _frail(rng, n, family):
    """A group is seen only if all its four units live to their entry ages."""
    groups = 3 * n
    factor = rng.gamma(2, 0.5, groups) if family == "gamma" else np.exp(rng.normal(0, 0.5**0.5, groups))
    group, x = np.arange(groups).repeat(4), rng.integers(2, size=4 * groups)
    life, entry = _weibull(rng, factor[group] * np.exp(0.5 * x)), rng.choice([0.0, 3.0], 4 * groups)
    seen = (life > entry).reshape(-1, 4).all(axis=1).repeat(4)
    rows = _censored(rng, life, x=x, group=group, entry=entry)[seen][: n // 4 * 4]
    return rows, {"ph": "x", "frailty": "group", "frailty_family": family}, {"ph:x": 0.5, "frailty:variance": 0.5}


def gamma(rng, n):
    return _frail(rng, n, "gamma")


def lognormal(rng, n):
    return _frail(rng, n, "lognormal")


def _repaired(rng, n, repair, q=0.4):
    rows = []
    for system in range(n // 6):
        now, age, end = 0.0, 0.0, 30.0 + system % 3 * 10
        while (gap := SCALE * ((age / SCALE) ** 2.5 + rng.exponential()) ** 0.4 - age) < end - now:
            rows.append((system, now, now := now + gap, 1))
            age = {"minimal": now, "renewal": 0.0, "kijima1": age + q * gap, "kijima2": q * (age + gap)}[repair]
        rows.append((system, now, end, 0))
    truth = {"shape": 2.5, **({"repair:q": q} if "kijima" in repair else {"scale": SCALE})}
    return pd.DataFrame(rows, columns=["id", "entry", "time", "event"]), {"repair": repair}, truth


def minimal(rng, n):
    return _repaired(rng, n // 2, "minimal")


def renewal(rng, n):
    return _repaired(rng, n, "renewal")


def kijima1(rng, n):
    return _repaired(rng, n, "kijima1")


def kijima2(rng, n):
    return _repaired(rng, n, "kijima2")


def background(rng, n):
    rate = rng.choice([0.01, 0.06], n)
    life = np.minimum(_weibull(rng, np.ones(n)), rng.exponential(1 / rate))
    return _censored(rng, life, rate=rate), {"background": "rate"}, {"shape": SHAPE, "scale": SCALE}


PROCESSES = {
    f.__name__: f for f in (inside, varying, causes, gamma, lognormal, minimal, renewal, kijima1, kijima2, background)
}


def fit_rows(rows, options, **more):
    roles = {name: name for name in ("entry", "weight", "id", "cause") if name in rows}
    data = jh.Lifetimes.from_frame(rows, "time", "event", recurrent="repair" in options, **roles)
    return jh.fit(**{"model": "weibull", **options, **more}, data=data)


@functools.cache
def example(name):
    """One data set of a process, its options and its fit."""
    rows, options, _ = PROCESSES[name](np.random.default_rng(1), 240)
    return rows, options, fit_rows(rows, options)
