"""Fits whose every step is costly, and which are searched by shorter ways."""

import runpy
from pathlib import Path

import mpmath
import numpy as np
import pytest
from oracles import slow_maxima
from scipy import stats
from scipy.optimize import brentq, minimize_scalar
from support import needs_reference, quiet_fit

import jaxhaz as jh
from jaxhaz.optimize.graph_problem import GraphProblem

JOBS = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "slow_jobs.py"))
BETA_PRIME = jh.expression(JOBS["BETA_PRIME"], form="density")


@pytest.mark.slow
@needs_reference
@pytest.mark.filterwarnings("ignore::jaxhaz.JaxhazWarning")
@pytest.mark.parametrize(
    "job",
    [
        "density_near_a_limit",
        "covariate_inside_with_late_entry",
        "spline_varying",
        "generalized_gamma_by_age",
        "excess_spline",
    ],
)
def test_the_slow_jobs_reach_the_maxima_that_scipy_finds(job):
    assert JOBS[job]()() == pytest.approx(getattr(slow_maxima, job)(), abs=5e-7)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("gamma(a + b) / gamma(b) / b^a", lambda a, b: mpmath.rf(b, a) / b**a),
        ("gamma((b + 1) / 2) / gamma(b / 2) * a / sqrt(b)", lambda a, b: mpmath.rf(b / 2, 0.5) * a / mpmath.sqrt(b)),
        (
            "exp(lgamma(b) - lgamma(b + 2 * a + 1)) * b^(2 * a + 1)",
            lambda a, b: b ** (2 * a + 1) / mpmath.rf(b, 2 * a + 1),
        ),
    ],
)
@pytest.mark.parametrize("b", [1e-3, 2.5, 1e6, 1e13])
def test_a_ratio_of_gammas_keeps_its_digits_as_a_shape_grows(text, right, b):
    with mpmath.workdps(50):
        expected = float(right(mpmath.mpf(1.75), mpmath.mpf(b)))
    assert jh.expression(text)(a=1.75, b=b).hazard(1.0) == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
def test_a_rough_start_leads_to_scipys_maximum_whatever_the_order_and_unit():
    life = stats.gengamma(2, 1.5).rvs(600, random_state=0)
    right = stats.gengamma.logpdf(life, *stats.gengamma.fit(life, 2, 1.5, floc=0)).sum()
    fit, other = (jh.fit("generalized_gamma", each) for each in (life, 1e4 * life[::-1]))
    assert len(fit._record.problem.rough().data) < 200
    assert (fit.loglik, other.loglik + 600 * np.log(1e4)) == pytest.approx((right, right), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_rough_start_loses_no_maximum_or_verdict_of_the_full_search(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    life = np.where(rng.random(300) < 0.12, rng.gamma(9, 0.05, 300), rng.gamma(3, 2, 300))
    model, data = jh.mixture(jh.models.gamma, jh.models.weibull), JOBS["censored"](life)
    fit = quiet_fit(model, data)
    assert fit._record.problem.is_costly
    monkeypatch.setattr(GraphProblem, "rough", lambda _: None)
    full = quiet_fit(model, data)
    assert fit.loglik > full.loglik - 1e-6 and fit.status == full.status


@pytest.mark.slow
def test_a_profile_that_runs_into_rounding_noise_ends_where_the_limits_own_does():
    """As a grows, the beta prime becomes an inverse gamma of shape b."""
    life = 50 * stats.betaprime(12, 1.2).rvs(100, random_state=1)
    fit = quiet_fit(BETA_PRIME, life)

    def profile(b):
        scale = b / np.mean(1 / life)
        limit = stats.invgamma.logpdf(life, b, scale=scale).sum()

        def best_scale(log_a):
            return minimize_scalar(
                lambda z: -stats.betaprime.logpdf(life, np.exp(log_a), b, scale=scale * np.exp(z - log_a)).sum(),
                (-1, 1),
            ).fun

        return max(limit, -minimize_scalar(best_scale, bounds=(0, 9), method="bounded").fun)

    lower = brentq(lambda b: profile(b) - fit.loglik + stats.chi2.ppf(0.95, 1) / 2, 0.3, fit.params["b"])
    limits = fit.ci(method="profile")
    assert (limits["b"][0], limits["a"][1]) == (pytest.approx(lower, rel=1e-5), np.inf)


@pytest.mark.slow
def test_a_wave_is_found_at_a_typical_row_and_fitted_with_each_rows_own():
    model, data = JOBS["wave_and_data"]()
    fit = jh.fit(model, data)
    assert all(abs(fit.params[k] - v) < 3 * fit.se[k] for k, v in {"a": 0.3, "c": 0.8, "w": 3, "b": 0.5}.items())
    (a, c, w, b), (nodes, weights) = (fit.params[k] for k in "acwb"), np.polynomial.legendre.leggauss(100)
    t = np.outer(data.lower, np.append((nodes + 1) / 2, 1))
    h = a * (1 + c * np.sin(w * t)) * np.exp(b * data.covariates["x"][:, None] / (1 + t))
    assert fit.loglik == pytest.approx(data.event @ np.log(h[:, -1]) - data.lower @ h[:, :-1] @ weights / 2, abs=1e-7)


@pytest.mark.parametrize("name", ["extended Chen", "power lognormal"])
def test_a_limit_too_far_for_mpmath_to_read_is_still_a_limit(name):
    """The limits are a power function that ends at the last failure, and a Rayleigh with a threshold in log t."""
    share = (np.arange(30) + 0.5) / 30
    if name == "extended Chen":
        life, model = 0.98 * share**2.3, jh.expression("(1 - exp(c * (1 - exp(t^b))))^a", form="cdf")
        right = stats.powerlaw.logpdf(life, 1 / np.mean(np.log(life.max() / life)), scale=life.max()).sum()
    else:
        life, model = 3 / share, jh.expression("(1 - Phi((log(t) - m) / s))^p", {"m": jh.real}, form="survival")
        right = np.sum(stats.rayleigh.logpdf(np.log(life), *stats.rayleigh.fit(np.log(life))) - np.log(life))
    fit = quiet_fit(model, life)
    assert (fit.status, fit.loglik) == ("boundary", pytest.approx(right, abs=0.05))
