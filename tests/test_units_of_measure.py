"""Nothing changes with the unit of time, or with a covariate's unit or origin."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from support import bare_weibull, slow

import jaxhaz as jh
from jaxhaz.models.catalogue import PLACED

AGES = np.array([3.0, 9.0])
# The unit of time, and the covariate's unit and origin.
CHANGES = [(1e8, 1, 0), (1e-8, 1, 0), (1, 1e5, 0), (1, 1e-5, 0), (1, 1, 2000)]


@jh.hazard(shape=jh.positive, scale=jh.positive, b=jh.real, x=jh.covariate)
def inside(t, shape, scale, b, x):
    return shape / scale * (t / scale) ** (shape - 1) * jnp.exp(b * x)


FITS = {
    "ph": ("weibull", {"ph": "x"}),
    "aft": ("lognormal", {"aft": "x"}),
    "ph off the family": ("loglogistic", {"ph": "x"}),
    "bare": (bare_weibull, {"aft": "x"}),
    "a rate": ("gompertz", {"ph": "x"}),
    "on a shape": ("weibull", {"formula": {"shape": "x"}}),
    "inside": (inside, {}),
    "frailty": ("weibull", {"ph": "x", "frailty": "lot"}),
    "clusters": ("weibull", {"ph": "x", "cluster": "lot"}),
    "varying": ("weibull", {"varying": {"center(x)": 1}}),
    "tuned": ("weibull", {"ph": "x", "penalty": jh.tuned(lambda p: p["ph:x"] ** 2)}),
    "penalised spline": ("penalised_spline", {"ph": "x"}),
    "Royston and Parmar": ("royston_parmar", {"ph": "x"}),
}


def data_in(time, unit, origin, n=150):
    rng = np.random.default_rng(2)
    x, lot = rng.normal(size=n), np.arange(n) // 6
    life = 10 * (rng.exponential(size=n) / np.exp(0.5 * x) / rng.gamma(2, 0.5, n)[lot]) ** (1 / 1.5)
    return jh.Lifetimes(time * np.minimum(life, 20), life < 20, covariates={"x": x * unit + origin, "lot": lot})


@functools.cache
def results(name, time, unit, origin):
    model, options = FITS[name]
    fit, at = jh.fit(model, data_in(time, unit, origin), **options), {"x": 0.5 * unit + origin}
    band, life = fit.band(AGES * time, at=at), fit.b_lives(10, at=at)
    numbers = [fit.loglik + fit.events * np.log(time), fit.df, *band.estimate, *band.lower, life.upper / time]
    if isinstance(model, str) and model in PLACED:  # Other knots are another formula, and each would be compiled.
        return [fit.status], numbers
    replicates = fit.bootstrap(16, seed=0, kind="cases")
    return [fit.status, *replicates.status], [*numbers, *replicates.band(AGES * time, at=at).upper]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "change"),
    [
        pytest.param(name, change, marks=[pytest.mark.slow] * (name not in ("ph", "tuned")), id=f"{name} {change}")
        for name in FITS
        for change in CHANGES
        # A user's formula is given the covariate as it is, and a scale of exp(1000) is no float.
        if not (name == "inside" and change[2])
    ],
)
def test_a_fit_and_what_follows_from_it(name, change):
    (verdicts, numbers), (usual_verdicts, usual) = results(name, *change), results(name, 1, 1, 0)
    assert verdicts == usual_verdicts and verdicts[0] == "converged"
    assert numbers == pytest.approx(usual, rel=2e-4)


@pytest.mark.parametrize(
    "change", [(1, 1, 2000), *map(slow, [(1, 1, 12), (1, 1, 60), (1, 1, 400), *CHANGES[:4]])], ids=str
)
@pytest.mark.parametrize("target", ["aft", slow("ph")])
@pytest.mark.parametrize("from_fit", [False, slow(True)])
@pytest.mark.filterwarnings("ignore:The posterior (mean|standard deviation) of")
def test_a_posterior_under_priors_that_have_no_unit(target, change, from_fit):
    def summaries(time, unit, origin):
        data, prior = data_in(time, unit, origin), {"shape": "gamma(2, 1)", "scale": "log_flat", f"{target}:x": "flat"}
        options = {target: "x"}
        found = (
            jh.posterior(jh.fit("weibull", data, **options), None, prior)
            if from_fit
            else jh.posterior("weibull", data, prior, **options)
        )
        survival = found.band(AGES * time, at={"x": origin})
        return [found.median["shape"], *np.multiply(found.ci()[f"{target}:x"], unit), *survival.lower]

    assert summaries(*change) == pytest.approx(summaries(1, 1, 0), rel=2e-3)


@pytest.mark.parametrize("change", [0.01, 4, 20, 5000])
def test_a_parameter_that_acts_only_on_one_side_of_a_change_point(change):
    t = np.random.default_rng(0).exponential(change, 80)
    exposure = np.array([np.minimum(t, change).sum(), np.maximum(t - change, 0).sum()])
    before, after = np.array([np.sum(t < change), np.sum(t > change)]) / exposure
    early, late = f"min(t, {change})", f"max(t - {change}, 0)"
    for text, ratio in [(f"{early} + {late} * exp(b)", after / before), (f"{early} * exp(b) + {late}", before / after)]:
        fit = jh.fit(jh.expression(f"a * ({text})", {"b": jh.real}, form="cumulative_hazard"), t)
        assert fit.params["b"] == pytest.approx(np.log(ratio), abs=1e-6)
