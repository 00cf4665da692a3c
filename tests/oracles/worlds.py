"""For each trait of a fit, a known model from which plain NumPy draws data that have it.

Every world has a Weibull hazard that is doubled where x is 1. The covariate z has no effect.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

SHAPE, SCALE, EFFECT, VARIANCE, KNOWN = 1.8, 10.0, np.log(2), 0.6, 0.03
# The rate at which an ill unit dies, and that of shocks.
DYING, SHOCKS = 0.2, 0.04


class Sample(NamedTuple):
    """The table that is fitted, and its columns' roles. `life` in the table is the whole life, which a fit never reads."""

    frame: pd.DataFrame
    roles: dict


def weibull(rng, ratio, age=0.0):
    """The ages at failure of units that have reached `age`."""
    return SCALE * ((age / SCALE) ** SHAPE + rng.exponential(size=np.shape(ratio)) / ratio) ** (1 / SHAPE)


def population(trait, x, n=400_000):
    """Whole lives at that x, as a fit's averaged distribution describes them."""
    rng = np.random.default_rng(99)
    ratio = np.exp(EFFECT * x) * (rng.gamma(1 / VARIANCE, VARIANCE, n) if trait == "frailty" else np.ones(n))
    life = weibull(rng, ratio)
    if trait == "causes":
        return np.minimum(life, rng.exponential(1 / SHOCKS, n))
    if trait in ("states", "visits"):
        return life + rng.exponential(1 / DYING, n)
    return np.floor(life) if trait == "discrete" else life


def _censored(frame, end):
    return frame.assign(time=np.minimum(frame.life, end), event=frame.life <= end)


def _histories(rng, frame, end):
    rows, now = [], np.zeros(len(frame))
    while len(frame):
        now = weibull(rng, np.exp(EFFECT * frame.x.values), now)
        rows.append(frame.assign(time=np.minimum(now, end), event=now <= end))
        frame, now, end = frame[now <= end], now[now <= end], end[now <= end]
    return pd.concat(rows)


def _states(rng, frame, end, at_visits):
    ill, dead = frame.life.values, frame.life.values + rng.exponential(1 / DYING, len(frame))
    if at_visits:
        visits = [
            frame.assign(time=t, state=1 + (ill <= t) + (dead <= t))[(t <= end) & (t - 2 < dead)]
            for t in range(0, 20, 2)
        ]
        return pd.concat(visits)
    first = frame.assign(origin=1, to=2, start=0.0, stop=np.minimum(ill, end), status=1 * (ill <= end))
    second = frame.assign(origin=2, to=3, start=ill, stop=np.minimum(dead, end), status=1 * (dead <= end))
    return pd.concat([first, second[ill < end]])


def sample(trait, n, seed):
    """About n units."""
    rng, roles = np.random.default_rng([seed, 1]), {"time": "time", "event": "event"}
    n = {"entry": 2 * n, "limit": 2 * n, "sampling": 2 * n, "clusters": n // 4, "repairs": n // 2}.get(trait, n)
    frame = pd.DataFrame({"id": np.arange(n), "x": np.arange(n) % 2, "z": rng.normal(size=n).round()})
    frame["group"] = frame.id // 6 if trait == "frailty" else frame.id
    frame["fold"] = frame.group // 2 % 3
    frailty = rng.gamma(1 / VARIANCE, VARIANCE, n)[frame.group] if trait == "frailty" else 1.0
    frame["life"], end = weibull(rng, np.exp(EFFECT * frame.x.values) * frailty), rng.uniform(6, 18, n)
    if trait in ("states", "visits"):
        return Sample(_states(rng, frame, end, trait == "visits"), {})
    if trait == "repairs":
        return Sample(_histories(rng, frame, end), roles | {"id": "id", "recurrent": True})
    if trait == "entry":  # Each is followed for a time from its own entry.
        frame["entry"] = rng.uniform(4, 8, n)
        frame, roles = _censored(frame, frame.entry + end - 4)[frame.life > frame.entry], roles | {"entry": "entry"}
    elif trait == "limit":
        frame = _censored(frame.assign(limit=rng.choice([9.0, 12.0], n)), np.inf)
        frame, roles = frame[frame.life < frame.limit], roles | {"limit": "limit"}
    elif trait == "intervals":
        lower = np.minimum(frame.life // 1.5 * 1.5, 13.5)
        frame, roles = (
            frame.assign(lower=lower, upper=np.where(lower < 13.5, lower + 1.5, np.inf)),
            {"lower": "lower", "upper": "upper"},
        )
    elif trait == "counts":
        frame = _censored(frame.assign(life=frame.life.round(1) + 0.01, count=1), end.round())
        frame = frame.groupby(["time", "event", "life", "x", "z", "fold"], as_index=False)["count"].sum()
        roles |= {"weight": "count"}
    elif trait == "sampling":  # A case-cohort study, which keeps each failure but one suspension in five.
        frame = _censored(frame, end - 3)
        frame = frame.assign(w=np.where(frame.event, 1000, 5000))[frame.event | (rng.random(n) < 0.2)]
        roles |= {"weight": "w", "weight_kind": "sampling"}
    elif trait == "clusters":  # The four units of a cluster fail together.
        frame = _censored(frame, end).loc[frame.index.repeat(4)]
    elif trait == "changing":
        change, first = rng.uniform(1, 9, n), weibull(rng, np.ones(n))
        frame = _censored(
            frame.assign(life=np.where(first < change, first, weibull(rng, np.full(n, 2.0), change))), end
        )
        early = frame.assign(
            x=0, entry=0.0, time=np.minimum(frame.time, change), event=frame.event & (frame.time <= change)
        )
        frame, roles = (
            pd.concat([early, frame.assign(x=1, entry=change)[frame.time > change]]),
            roles | {"entry": "entry", "id": "id"},
        )
    elif trait == "causes":
        shock = rng.exponential(1 / SHOCKS, n)
        frame = _censored(
            frame.assign(cause=np.where(shock < frame.life, "shock", "wear"), life=np.minimum(shock, frame.life)), end
        )
        roles |= {"cause": "cause"}
    elif trait == "background":
        frame = _censored(frame.assign(life=np.minimum(frame.life, rng.exponential(1 / KNOWN, n)), rate=KNOWN), end)
    elif trait == "discrete":
        frame = _censored(frame.assign(life=np.floor(frame.life)), np.floor(end))
    else:
        frame = _censored(frame, end)
    return Sample(frame.reset_index(drop=True), roles)
