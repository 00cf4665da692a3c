"""Histories of states drawn without jaxhaz, and their likelihoods and chances by SciPy."""

import itertools

import numpy as np
import pandas as pd
from scipy import integrate

import jaxhaz as jh

# Illness with recovery, and death: each move's Weibull shape and scale.
TRUTH = {(1, 2): (1.4, 4.0), (1, 3): (0.8, 14.0), (2, 1): (1.0, 5.0), (2, 3): (1.3, 4.0)}
MOVES = list(TRUTH)


def model_of(each="weibull", moves=MOVES, **options):
    return jh.multistate(dict.fromkeys(moves, each), **options)


def named(weibulls):
    return {
        f"{i}->{j}.{name}": value
        for (i, j), own in weibulls.items()
        for name, value in zip(("shape", "scale"), own, strict=True)
    }


def histories(n=150, seed=0, clock="forward", variance=0.0):
    """A row for each stay. `arm` multiplies every hazard by exp(-0.5)."""
    rng, rows = np.random.default_rng(seed), []
    for unit in range(n):
        state, now, end, arm = 1, 0.0, rng.uniform(5, 10), unit % 2
        factor = np.exp(-0.5 * arm) * (rng.gamma(1 / variance, variance) if variance else 1)
        while state != 3 and now < end:
            age = now * (clock == "forward")
            waits = {
                target: scale * ((age / scale) ** shape + rng.exponential() / factor) ** (1 / shape) - age
                for (origin, target), (shape, scale) in TRUTH.items()
                if origin == state
            }
            target = min(waits, key=waits.get)
            stop = min(now + waits[target], end)
            rows.append((unit, state, target, now, stop, int(stop < end), arm))
            state, now = target, stop
    return pd.DataFrame(rows, columns=["id", "from", "to", "start", "stop", "status", "arm"])


def visits(stays, seed=0):
    """The states about yearly, and each death at its time."""
    rng, rows = np.random.default_rng(seed), []
    for unit, own in stays.groupby("id"):
        last, times = own.iloc[-1], np.append(0, np.cumsum(rng.uniform(0.6, 1.6, 16)))
        times = times[times < last.stop]
        seen = [*zip(times, own["from"].values[np.searchsorted(own.start, times, "right") - 1], strict=True)]
        rows += [(unit, time, state, int(last.arm)) for time, state in seen + [(last.stop, 3)] * int(last.status)]
    return pd.DataFrame(rows, columns=["id", "time", "state", "arm"])


def panel(rows, **options):
    return jh.Lifetimes.panel(rows, **{"exact": [3], **options})


def rate(params, move, t, arm=0):
    """A move's hazard and its integral, for a Weibull or an exponential with `ph="arm"` or without."""
    own = {name.split(".")[1]: value for name, value in params.items() if name.startswith(f"{move[0]}->{move[1]}.")}
    shape, scale = own.get("shape", 1.0), own["scale"] if "scale" in own else 1 / own["rate"]
    factor = np.exp(own.get("ph:arm", params.get("ph:arm", 0.0)) * arm)
    return factor * shape / scale * (t / scale) ** (shape - 1), factor * (t / scale) ** shape


def stay_terms(params, rows, clock="forward"):
    """For each stay: the log of the hazard that ends it, and all the hazard that it bears."""
    logs, spent, origin = np.zeros(len(rows)), np.zeros(len(rows)), rows.start.values * (clock == "reset")
    for move in MOVES:
        with np.errstate(divide="ignore"):
            before = rate(params, move, rows.start.values - origin, rows.arm.values)[1]
        hazard, after = rate(params, move, rows.stop.values - origin, rows.arm.values)
        spent += (rows["from"].values == move[0]) * (after - before)
        logs += ((rows["from"] == move[0]) & (rows.to == move[1]) & (rows.status == 1)).values * np.log(hazard)
    return logs, spent


def generator(hazards, t):
    q = np.zeros((3, 3))
    for (i, j), hazard in hazards.items():
        q[i - 1, j - 1] = hazard(t)
    return q - np.diag(q.sum(1))


def kolmogorov(hazards, since, t, jumps=()):
    """The chances and the lengths of stay, by an ODE solver in the fifth root of the time."""

    def slope(root, y):
        chances = y[:9].reshape(3, 3)
        return 5 * root**4 * np.append(chances @ generator(hazards, root**5), chances)

    y, edges = (
        np.append(np.eye(3), np.zeros(9)),
        np.array([max(since, 1e-60), *(x for x in jumps if since < x < t), t]) ** 0.2,
    )
    for low, high in itertools.pairwise(edges):
        y = integrate.solve_ivp(slope, (low * (1 + 1e-14), high * (1 - 1e-14)), y, "DOP853", rtol=1e-11, atol=1e-13).y[
            :, -1
        ]
    return y.reshape(2, 3, 3)


def hazards_at(params, arm=0, factor=1.0):
    return {move: lambda t, move=move: factor * rate(params, move, t, arm)[0] for move in MOVES}


def chance_of_visits(own, hazards_of, jumps=(), exact=True):
    """Of one unit's visits after its first, by the forward filter. hazards_of(arm) gives the functions of time."""
    rows = list(own.itertuples())
    left = np.eye(3)[int(rows[0].state) - 1]
    for before, now in itertools.pairwise(rows):
        hazards, allowed = hazards_of(before.arm), [str(state) in str(now.state) for state in (1, 2, 3)]
        left = left @ kolmogorov(hazards, before.time, now.time, jumps)[0]
        left = (left @ generator(hazards, now.time) if exact and allowed[2] else left) * allowed
    return left.sum()


def panel_loglik(params, rows, **options):
    return sum(
        np.log(chance_of_visits(own, lambda arm: hazards_at(params, arm), **options)) for _, own in rows.groupby("id")
    )
