"""A few points that stand for many."""

import numpy as np
import pytest

import jaxhaz as jh
from jaxhaz._numerics.cubature import condensed
from jaxhaz.inference import quantities

RNG = np.random.default_rng(0)


def test_a_few_points_keep_the_mean_of_a_smooth_function():
    points, weights = (
        np.column_stack([RNG.normal(size=900), np.arange(900) % 2, np.ones(900)]),
        RNG.dirichlet([2] * 900),
    )
    few, shares = condensed(points, weights)

    def survival(x):
        return np.exp(-np.exp(0.3 * x[:, 0] - x[:, 1]))

    assert len(few) < 45 and shares.min() > 0
    assert shares @ survival(few) == pytest.approx(weights @ survival(points), rel=1e-11)
    assert condensed(RNG.normal(size=(900, 6)), weights) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", ["weibull", jh.expression("k * (t / s)^k / t + abs(t - 1)")], ids=["smooth", "kinked"]
)
def test_a_contrast_is_that_over_all_the_rows(monkeypatch, model):
    age, arm = RNG.normal(size=400), np.arange(400) % 2
    data = jh.Lifetimes(RNG.weibull(1.5, 400) * np.exp(0.3 * age + 0.2 * arm), covariates={"age": age, "arm": arm})
    fit = jh.fit(model, data, aft="age + arm")

    def contrast():
        found = fit.contrast(lambda life: life.survival(1.0), {"arm": 1}, {"arm": 0})
        return np.ravel([found.estimate, found.se, found.lower, found.upper])

    quick = contrast()
    monkeypatch.setattr(quantities, "_MANY_ROWS", np.inf)
    assert quick == pytest.approx(contrast(), rel=1e-6)
