import numpy as np
import pytest
from support import censored_weibull

import jaxhaz as jh

pytestmark = pytest.mark.xdist_group("cli")


def test_models_are_ranked_and_a_broken_one_is_listed():
    broken = jh.hazard(a=jh.positive, name="<b>broken")(lambda t, a: np.exp(a))
    table = jh.compare(
        censored_weibull(shape=3),
        ["exponential", broken, jh.models.weibull, ("weibull", {"shape": 3})],
        criterion="bic",
    )
    assert [(entry.name, entry.rank) for entry in table] == [
        ("weibull (shape=3)", 1),
        ("weibull", 2),
        ("exponential", 3),
        ("<b>broken", None),
    ]
    assert table["weibull"].delta == pytest.approx(table["weibull"].fit.bic - table.best.bic)
    assert table[0].weight / table[1].weight == pytest.approx(np.exp(table[1].delta / 2))
    assert "jax.numpy" in table[-1].message
    assert table.to_frame().loc["weibull", "aic"] == table[1].fit.aic
    assert "<b>" not in table._repr_html_()


def test_a_point_mass_is_never_ranked_against_a_density():
    table = jh.compare(jh.datasets.wood_zeros(), ["exponential", "weibull", "instantaneous_weibull"])
    assert [(e.name, e.kind, e.rank) for e in table] == [
        ("instantaneous_weibull", "point mass", 1),
        ("exponential", "density", 1),
        ("weibull", "", None),
    ]
    assert (table.best.params["p"], table.best.se["p"]) == pytest.approx((0.7, np.sqrt(0.21 / 40)), rel=1e-5)
    with pytest.raises(ValueError, match="cannot be compared"):
        table.best.likelihood_ratio(table[1].fit)


def test_the_criteria_of_one_repaired_system_count_its_lives():
    gaps = np.random.default_rng(0).weibull(1.5, 23)
    system = jh.fit("weibull", jh.Lifetimes.recurrent([1] * 23, gaps.cumsum(), np.arange(23) < 22), repair="renewal")
    apart = jh.fit("weibull", gaps, np.arange(23) < 22)
    assert system.n == 1 and (system.aicc, system.bic) == pytest.approx((apart.aicc, 2 * np.log(23) - 2 * apart.loglik))


def test_an_averaged_interval_that_leaves_the_range_says_so_with_advice_that_works():
    ranking = jh.compare([1.0, 4, 9, 30, 70], ["weibull", "lognormal"])
    with pytest.warns(jh.JaxhazWarning, match='cannot take. Use scale="log"'):
        assert ranking.derive(lambda life: life.b_life(10), method="wald").lower < 0
    assert ranking.derive(lambda life: life.b_life(10), scale="log", method="wald").lower > 0
    assert ranking.derive(lambda life: life.b_life(10)).lower > 0
