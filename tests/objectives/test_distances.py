"""The minimum-distance criteria."""

import numpy as np
import pytest
from scipy.optimize import minimize
from support import bare_weibull, censored_weibull, needs_reference, reference

import jaxhaz as jh
from jaxhaz.estimation.estimating import fitted

METHODS = ("weighted_least_squares", "cramer_von_mises", "anderson_darling")


def estimates(model, data, method):
    return fitted(model, model._now(), data, {}, method=method).params


@needs_reference
@pytest.mark.parametrize("model", [jh.models.weibull, bare_weibull])
@pytest.mark.parametrize("method", METHODS)
def test_distances_match_the_reference(model, method):
    assert estimates(model, jh.datasets.floyd(), method) == pytest.approx(
        reference("studies.json")["distances"][method], rel=1e-6
    )


def test_a_censored_cramer_von_mises_fit_minimises_the_sum_over_the_failures():
    data = censored_weibull(60)
    t = np.sort(data.time[data.event])
    middles = (np.arange(len(t)) + 0.5) / 60
    best = minimize(
        lambda p: np.sum((-np.expm1(-((t / p[1]) ** p[0])) - middles) ** 2), [1, 9], method="Nelder-Mead", tol=1e-12
    )
    assert list(estimates(jh.models.weibull, data, "cramer_von_mises").values()) == pytest.approx(best.x, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_counts_order_and_units_do_not_matter(method):
    data = censored_weibull(30)
    counts = np.arange(30) % 3 + 1
    counted = estimates(jh.models.weibull, jh.Lifetimes(data.time * 1e3, data.event, weight=counts), method)
    repeated = estimates(jh.models.weibull, data.take(np.repeat(np.arange(30), counts)[::-1]), method)
    assert [counted["shape"], counted["scale"] / 1e3] == pytest.approx(list(repeated.values()), rel=1e-7)


@pytest.mark.parametrize("method", ["least_squares", "weighted_least_squares", "cramer_von_mises"])
@pytest.mark.parametrize("power", [(), (0.7,)])
def test_a_failure_whose_survival_has_underflowed_adds_no_slope(method, power):
    from jaxhaz.objectives.methods import METHODS
    from jaxhaz.optimize.problems import problem_of

    model = jh.expression("(1 - exp(a * (1 - exp(t^b))))^c", form="cdf") if power else jh.models.chen

    def jet(last):
        data = jh.Lifetimes([0.2, 0.5, 0.9, last])
        objective = problem_of(model._now(), data, {}, term=METHODS[method])
        return objective.natural_jet(np.array([0.5, 2.0, *power]))

    # F is 1 to the last bit at all three. At 25, H is 1e271 and the squares of its slopes overflow. At 30, H does.
    for far, near in [*zip(jet(25.0), jet(3.0), strict=True), *zip(jet(30.0), jet(3.0), strict=True)]:
        np.testing.assert_allclose(far, near, rtol=1e-12, equal_nan=False)
