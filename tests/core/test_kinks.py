"""Hazards with a kink or a jump that nobody declared, against their likelihoods written out for SciPy."""

import numpy as np
import pytest
from scipy import optimize
from support import quiet_fit, slow

import jaxhaz as jh


def polished(loglik, *starts):
    options = {"xatol": 1e-9, "fatol": 1e-10, "maxiter": 4000}
    return max(-optimize.minimize(lambda p: -loglik(*p), s, method="Nelder-Mead", options=options).fun for s in starts)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, *map(slow, range(3, 20))])
def test_a_hinge_whose_place_is_estimated(seed):
    model = jh.expression("a + b*maximum(t-c, 0)")
    t = model(a=0.3, b=1, c=1).sample(200, seed=seed)

    def loglik(a, b, c):
        past = np.maximum(t - c, 0)
        return np.sum(np.log(a + b * past) - a * t - b * past**2 / 2) if min(a, b, c) > 0 else -np.inf

    fit = jh.fit(model, t)
    assert (fit.status, fit.loglik) == ("converged", pytest.approx(loglik(**fit.params), abs=1e-6))
    assert fit.loglik > polished(loglik, [0.3, 1, 1], [*fit.params.values()]) - 1e-4
    assert all(0 < fit.se[name] < 0.5 for name in "abc")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 8))])
def test_a_hazard_clipped_at_an_estimated_level(seed):
    model = jh.expression("clip(a*t, .2, b)")
    t = model(a=1, b=1).sample(200, seed=seed)

    def loglik(a, b):
        rising = np.clip(t, 0.2 / a, b / a)
        cumulative = 0.2 * np.minimum(t, 0.2 / a) + a * (rising**2 - (0.2 / a) ** 2) / 2 + b * np.maximum(t - b / a, 0)
        return np.sum(np.log(a * rising) - cumulative)

    fit = jh.fit(model, t)
    assert (fit.status, fit.loglik) == ("converged", pytest.approx(loglik(**fit.params), abs=1e-6))
    assert fit.loglik > polished(loglik, [1, 1], [*fit.params.values()]) - 1e-4
    assert fit.check().ok


@pytest.mark.slow
def test_undeclared_jumps_are_found_or_breaks_is_named():
    t, edges = np.random.default_rng(0).exponential(2, 100), np.array([0.4, 0.9, 1.7, 2.3, 3.1])
    found = jh.fit(jh.hazard(a=jh.positive)(lambda t, a: a * (1 + sum(t > edge for edge in edges))), t)
    assert found.params["a"] == pytest.approx(100 / (t.sum() + np.maximum(t[:, None] - edges, 0).sum()), rel=1e-7)
    steps = np.arange(1, 200) / 7
    exposure = t.sum() + np.maximum(t[:, None] - steps, 0).sum()
    assert jh.fit(jh.expression("a * (1 + floor(7 * t))"), t).params["a"] == pytest.approx(100 / exposure, rel=1e-6)
    hidden = quiet_fit(jh.expression("a * (1 + floor(70 * t))"), t)
    assert hidden.status != "converged" and "`breaks" in hidden.message


@pytest.mark.slow
def test_a_spline_across_a_gap_claims_no_limit_of_its_family():
    rng = np.random.default_rng(2)
    t = np.r_[rng.weibull(3, 20) * 0.6, 8 + rng.weibull(2, 20) * 5].round(2)
    fit = quiet_fit(jh.models.royston_parmar(data=t, df=5), t)
    assert fit.loglik == pytest.approx(-69.784996, abs=1e-5)
    assert "limit" not in fit.message and np.isfinite([*fit.params.values()]).all()
