"""`fit.simulate`. Its distribution under each trait is held to NumPy's in test_traits.py."""

import jax
import numpy as np
import pytest
from scipy import stats
from structured_data import STRUCTURES, question
from support import quiet_fit

import jaxhaz as jh


def test_each_unit_keeps_its_row_and_has_the_fitted_law():
    rng = np.random.default_rng(0)
    x, entry = rng.normal(size=2000), rng.uniform(0, 1, 2000)
    time = np.sqrt(entry**2 + rng.exponential(size=2000) / np.exp(x))
    columns = {"x": x, "serial": np.array([f"s{i}" for i in range(2000)])}
    fit = jh.fit("weibull", jh.Lifetimes(time, entry=entry, covariates=columns), ph="x")
    new, (shape, scale, effect) = fit.simulate(seed=1), fit.params.values()
    assert np.array_equal(new.entry, entry) and all(np.array_equal(new.covariates[k], v) for k, v in columns.items())
    spent = np.exp(effect * x) * ((new.time / scale) ** shape - (entry / scale) ** shape)
    assert stats.kstest(spent, "expon").pvalue > 0.01
    assert np.array_equal(fit.simulate(seed=jax.random.key(1)).time, new.time)
    assert not np.isin(fit.simulate(seed=2).time, new.time).any()


@pytest.mark.slow
def test_a_plan_is_rerun_and_kept():
    data = jh.Lifetimes.progressive([1.0, 2.0, 4.0], [2, 0, 3])
    new = jh.fit("weibull", data).simulate(seed=0)
    assert (new.n, new.events, new.plan) == (8, 3, data.plan)
    assert new.planned(removals=[2, 0, 3]).n == 8
    grouped = jh.Lifetimes.progressive([1.0, 2.0, 4.0], [2, 0, 3], group_size=3)
    new = jh.fit("weibull", grouped).simulate(seed=0)
    assert (new.n, new.events) == (24, 3) and new.planned(removals=[2, 0, 3], group_size=3).plan == grouped.plan
    records = jh.fit("exponential", jh.Lifetimes.records([1.0, 2.0, 5.0])).simulate(seed=0)
    assert np.all(np.diff(records.time) > 0) and np.array_equal(records.entry[1:], records.time[:-1])


def test_grouped_data_stay_grouped_and_discrete_lives_whole():
    new = jh.fit("weibull", jh.Lifetimes.grouped([0, 1, 2, 3, np.inf], [200, 300, 250, 250])).simulate(seed=0)
    assert new.n == 1000 and set(new.lower) == {0, 1, 2, 3} and set(new.upper) == {1, 2, 3, np.inf}
    new = jh.fit(jh.discrete(jh.models.exponential), np.random.default_rng(0).geometric(0.4, 500) - 1).simulate(seed=0)
    assert np.all(new.time % 1 == 0) and np.mean(new.time == 0) == pytest.approx(0.4, abs=0.07)


def test_a_likelihood_gives_a_table_in_which_counts_have_become_rows():
    own = jh.likelihood(
        m=jh.real, weight="n", simulate=lambda key, row, m: {"y": m * row["x"] + jax.random.normal(key)}
    )
    fit = jh.fit(own(lambda row, m: -((row["y"] - m * row["x"]) ** 2) / 2), {"x": [1, 2], "y": [3, 6], "n": [900, 100]})
    new = fit.simulate(seed=0)
    assert new["x"].tolist() == [1] * 900 + [2] * 100 and new["n"].sum() == 1000
    assert stats.kstest(new["y"] - 3 * new["x"], "norm").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxhaz.JaxhazWarning")
@pytest.mark.parametrize("censoring", [(), ("late entry",), ("intervals", "late entry")])
@pytest.mark.parametrize("name", [name for name in STRUCTURES if name not in ("a sandwich", "`background`")])
def test_new_data_of_every_structure_are_valid_and_can_be_scored(name, censoring):
    model, data, options = question(jh.models.weibull, [name], () if "repair" in STRUCTURES[name] else censoring)
    fit = quiet_fit(model, data, **options)
    new = fit.simulate(seed=0)
    roles = {
        role: role for role in ("lower", "upper", "entry", "weight", "id", "cause") if getattr(new, role) is not None
    }
    rebuilt = jh.Lifetimes.from_frame(new.to_frame(), **roles, recurrent="repair" in options)
    assert rebuilt.n == data.n
    assert fit.score(rebuilt).loglik == pytest.approx(fit.score(new).loglik) == pytest.approx(fit.loglik, rel=0.35)
