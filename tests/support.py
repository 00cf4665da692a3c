"""Hazards and data that several test files use. Sharing a model shares its compiled code."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import jaxhaz as jh

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT.parent / "shared" / "reference"
needs_reference = pytest.mark.skipif(
    not REFERENCE.is_dir(), reason="the outside reference fits are not beside this checkout"
)


def slow(*values):
    """A case that is left out of the default run."""
    return pytest.param(*values, marks=pytest.mark.slow)


def reference(name):
    return json.loads((REFERENCE / name).read_text()) if REFERENCE.is_dir() else {}


@jh.hazard(shape=jh.positive, scale=jh.positive)
def bare_weibull(t, shape, scale):
    return shape / scale * (t / scale) ** (shape - 1)


@jh.hazard(beta=jh.nonnegative, gamma=jh.positive, delta=jh.nonnegative)
def bare_hjorth(t, beta, gamma, delta):
    return beta / (t + gamma) + delta * t


def censored_weibull(n=100, seed=0, shape=1.5, scale=10.0, stop=12.0):
    life = scale * np.random.default_rng(seed).weibull(shape, n)
    return jh.Lifetimes(np.minimum(life, stop), life <= stop)


def rows_of(data):
    entry = 0 * data.lower if data.entry is None else data.entry
    return sorted(map(tuple, np.round([data.lower, data.upper, entry, data.weights()], 9).T.tolist()))


def quiet_fit(*args, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jh.JaxhazWarning)
        return jh.fit(*args, **keywords)


def weibull_by_scipy(time, failed, weight=1.0):
    """Shape, scale and log-likelihood from the one-dimensional profile equation, independent of JAX."""
    from scipy.optimize import brentq

    weight = np.broadcast_to(weight, time.shape)
    x, events = np.log(time / time.max()), np.sum(weight * failed)
    shape = brentq(
        lambda k: 1 / k + weight * failed @ x / events - np.average(x, weights=weight * np.exp(k * x)),
        1e-3,
        1e4,
        xtol=1e-14,
    )
    scale = time.max() * (weight @ np.exp(shape * x) / events) ** (1 / shape)
    return shape, scale, weight * failed @ np.log(shape / scale * (time / scale) ** (shape - 1)) - events


def weibull200():
    """The data of the reference's research entries."""
    time, event = np.loadtxt(REFERENCE / "research" / "weibull200.csv", delimiter=",", skiprows=1).T
    return jh.Lifetimes(time, event)
