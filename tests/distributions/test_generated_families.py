"""Published generators on many baselines, typed as papers print them, against mpmath from H = 1e-8 to 200."""

import random

import mpmath as mp
import numpy as np
import pytest
from oracles.generated_families import BASELINES, GENERATORS, VALUES, Family, text_of
from scipy import stats
from support import quiet_fit, slow

import jaxhaz as jh
from jaxhaz.distributions.accuracy import unheld

LEVELS = (1.2e-8, 1e-4, 0.05, 0.7, 5, 20, 36, 80, 199)


def sample_of_pairs(rounds):
    """In each round every generator and every baseline occurs at least once."""
    rng, pairs = random.Random(0), []
    for _ in range(rounds):
        generators, baselines = (rng.sample(list(names), len(names)) for names in (GENERATORS, BASELINES))
        pairs += [(generators[i % len(generators)], baseline) for i, baseline in enumerate(baselines)]
    return pairs


# The first lost a half turn of its arctangent, and the others their far tails.
ONCE_WRONG = [
    ("none", "Birnbaum-Saunders-Cauchy"),
    ("none", "tanh of a log"),
    ("none", "algebraic"),
    ("KM", "root difference"),
    ("sine", "inverse Gaussian"),
    ("record", "log-logistic"),
    ("Weibull-X", "sinh ratio"),
    ("cosine", "arcsine of a ratio"),
]
PAIRS = sample_of_pairs(6)


def life_of(text, values=VALUES, form="cdf"):
    names = jh.expression(text, form=form).parameters
    model = jh.expression(text, {"p": jh.unit} if "p" in names else None, form=form)
    return model(**{name: values[name] for name in names})


def landmarks(family):
    """Times throughout the life, with H and h there. In a very heavy tail no float is late enough for the last."""
    times = [t for t in map(family.time_near, LEVELS) if t]
    return np.array(times), *np.array([family.curves(t) for t in times]).T


def assert_curves(life, times, cumulative, hazard):
    assert life.cumulative_hazard(times) == pytest.approx(cumulative, rel=1e-6, abs=0)
    assert life.hazard(times) == pytest.approx(hazard, rel=1e-6, abs=0)
    early = cumulative < 10
    assert life.quantile(-np.expm1(-cumulative[early])) == pytest.approx(times[early], rel=1e-5, abs=0)


@pytest.mark.parametrize(("generator", "baseline"), [*ONCE_WRONG, *PAIRS[:8], *(slow(*pair) for pair in PAIRS[8:])])
def test_a_generated_family_keeps_its_digits_with_no_help_from_mpmath(generator, baseline):
    """Fits, batches and traced calls run the graph alone, so it is the graph that is held to the oracle."""
    with unheld():
        assert_curves(life_of(text_of(generator, baseline)), *landmarks(Family(generator, baseline)))


def mean_of(family, times):
    """The integral of S in log t, between the landmarks."""
    with mp.workdps(110):
        nodes, weights = np.polynomial.legendre.leggauss(24)
        edges = np.log(times)
        x = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
        left = np.array([float(mp.exp(-family.cumulative(t))) for t in np.exp(x)])
    return times[0] + np.outer(np.diff(edges) / 2, weights).ravel() @ (left * np.exp(x))


@pytest.mark.parametrize(("generator", "baseline"), [*ONCE_WRONG[:3], *(slow(*pair) for pair in PAIRS[:40])])
def test_a_generated_family_has_a_mean_is_sampled_and_is_fitted(generator, baseline):
    family, life = Family(generator, baseline), life_of(text_of(generator, baseline))
    times, cumulative, hazard = landmarks(family)
    assert_curves(life, times, cumulative, hazard)
    index = times[-1] * hazard[-1]  # S falls as t to minus this power.
    if index > 1.2:
        assert life.mean() == pytest.approx(mean_of(family, times), rel=1e-5)
    elif index < 1 + 1e-9:
        assert life.mean() == np.inf
    if len(times) < 5:  # Some of its lives are longer than any float.
        return
    drawn = life.sample(60, seed=0)
    cumulative, hazard = np.array([family.curves(t) for t in drawn]).T
    assert stats.kstest(cumulative, "expon").pvalue > 0.01
    fit = quiet_fit(life.model, drawn)
    assert fit.status != "failed"
    assert fit.loglik > np.sum(np.log(hazard) - cumulative) - 1e-6
    if fit.status == "converged":
        cumulative, hazard = np.array([Family(generator, baseline, fit.params).curves(t) for t in drawn]).T
        assert fit.loglik == pytest.approx(np.sum(np.log(hazard) - cumulative), abs=1e-5)


class TestBeyondTheRules:
    """No rule of the rewriting keeps these tails, so their values come from the formula itself in mpmath."""

    @pytest.mark.slow
    def test_a_hyperbolic_ratio_is_tanh(self):
        life, t = life_of("sinh(t/s)/cosh(t/s)"), np.linspace(0.1, 160, 300)
        x = 2 * t / VALUES["s"]
        right = np.logaddexp(0, x) - np.log(2)
        with unheld():
            assert life.cumulative_hazard(t[-1]) != pytest.approx(right[-1], rel=1e-3)
        assert life.cumulative_hazard(t) == pytest.approx(right, rel=1e-9)
        assert life.hazard(t) == pytest.approx(2 / VALUES["s"] / (1 + np.exp(-x)), rel=1e-9)
        assert life.mean() == pytest.approx(VALUES["s"] * np.log(2), rel=1e-8)
        assert life.quantile(1 - 2.0**-45) == pytest.approx(VALUES["s"] * np.log(2.0**46 - 1) / 2, rel=1e-9)
        assert life.minimum(2).cumulative_hazard(t[-1] / 4) == pytest.approx(x[-1] / 2 - 2 * np.log(2), rel=1e-9)

    @pytest.mark.parametrize("t", [1e12, 1e15, 1e40])
    def test_a_loss_that_the_graph_shares_with_plain_floats_is_noticed(self, t):
        """1 - F is s / (2 t) to first order. The graph overflows further out, which is no fault of the formula."""
        assert life_of("t/s*log(1+s/t)").survival(t) == pytest.approx(VALUES["s"] / (2 * t), rel=1e-8, abs=0)
        assert life_of("t/(s+sqrt(s^2+t^2))").survival(t) == pytest.approx(VALUES["s"] / t, rel=1e-8, abs=0)

    @pytest.mark.parametrize("form", [slow("hazard"), slow("density")])
    def test_a_hazard_or_a_density_that_cancels(self, form):
        """Both are the exponential's, since cosh - sinh is exp(-x)."""
        small = "(cosh(t/s)-sinh(t/s))"
        life = life_of(f"{small}/s" if form == "density" else f"{small}*exp(t/s)/s", form=form)
        assert life.cumulative_hazard([1.0, 40.0]) == pytest.approx(np.array([1, 40]) / VALUES["s"], rel=1e-7)
        assert life.restricted_mean(VALUES["s"]) == pytest.approx(-VALUES["s"] * np.expm1(-1), rel=1e-7)

    @pytest.mark.slow
    def test_a_density_that_outruns_mpmath_too_is_refused_with_the_reason(self):
        with pytest.raises(jh.ModelError, match="loses over 480 digits"):
            life_of("(cosh(t/s)-sinh(t/s))/s", form="density").mean()
