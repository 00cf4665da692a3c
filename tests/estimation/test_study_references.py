"""The values of ../shared/reference/studies.json, from a catalogue Weibull and from a bare one."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import REFERENCE, bare_weibull, needs_reference, reference, slow

import jaxhaz as jh

pytestmark = needs_reference
VALUES = reference("studies.json")
both = pytest.mark.parametrize("model", [jh.models.weibull, slow(bare_weibull)], ids=["catalogue", "bare"])


def frame(name):
    return pd.read_csv(REFERENCE / f"{name}.csv")


def lifetimes(name, **options):
    return jh.Lifetimes.from_frame(frame(name), "time", "status", **options)


def assert_matches(fit, name):
    assert (fit.status, fit.check().failed) == ("converged", ())
    assert fit.loglik == pytest.approx(VALUES[name]["loglik"], abs=1e-5)
    for key in set(VALUES[name]) & {"params", "se"}:
        assert getattr(fit, key) == pytest.approx(VALUES[name][key], rel=1e-3)


@pytest.mark.slow
def test_covariates_inside_the_hazard():
    @jh.hazard(shape=jh.positive, scale=jh.positive, b=jh.real, c=jh.real, hormon=jh.covariate, nodes=jh.covariate)
    def fading(t, shape, scale, b, c, hormon, nodes):
        return shape / scale * (t / scale) ** (shape - 1) * jnp.exp(b * hormon + c * jnp.log(nodes) / (1 + t / 1000))

    assert_matches(jh.fit(fading, lifetimes("gbsg")), "inside")


@both
def test_a_varying_hazard_ratio(model):
    assert_matches(jh.fit(model, lifetimes("gbsg"), varying={"nodes": 1}), "varying")


@both
@pytest.mark.parametrize("family", ["gamma", "lognormal"])
def test_frailty(model, family):
    assert_matches(
        jh.fit(model, lifetimes("kidney"), ph="age + female", frailty="id", frailty_family=family), f"{family}_frailty"
    )


@both
@pytest.mark.parametrize("name", ["causes", "masked"])
def test_causes(model, name):
    rows = frame("mgus")
    if name == "masked":
        rows.loc[rows.index[rows.cause.notna()][::5], "cause"] = "?"
    fit = jh.fit(
        jh.causes({"death": model, "progression": model}, "?"), jh.Lifetimes.from_frame(rows, "time", cause="cause")
    )
    assert_matches(fit, name)
    assert fit.distribution.incidence(120, "progression") == pytest.approx(VALUES[name]["incidence"]["value"], rel=1e-5)


@both
def test_repairs(model):
    assert_matches(jh.fit(model, lifetimes("valve_seats", id="id", recurrent=True)), "minimal_repair")
    assert_matches(
        jh.fit(model, jh.read_lifetimes(REFERENCE / "overhauls.csv", recurrent=True), repair="kijima1"), "kijima1"
    )


@both
def test_background(model):
    rows = frame("gbsg").assign(rate=lambda rows: np.exp(-9.5 + 0.085 * (rows.age + rows.time / 365.25)) / 365.25)
    assert_matches(jh.fit(model, jh.Lifetimes.from_frame(rows, "time", "status"), background="rate"), "background")


@both
def test_a_contrast(model):
    fit = jh.fit(model, lifetimes("gbsg"), ph="hormon + age + nodes")
    found = fit.contrast(lambda life: life.restricted_mean(1825), {"hormon": 1}, {"hormon": 0})
    assert {"estimate": found.estimate, "se": found.se} == pytest.approx(VALUES["contrast"], rel=1e-4)


@pytest.mark.slow
@both
def test_a_forecast(model):
    found = jh.fit(model, jh.read_lifetimes(REFERENCE / "genfan.csv")).forecast(1000)
    assert found.expected == pytest.approx(VALUES["forecast"]["expected"], rel=1e-6)
    assert (found.lower, found.upper) == (0, 6)


def test_the_log_rank_test():
    assert jh.log_rank(lifetimes("gbsg"), "hormon").statistic == pytest.approx(
        VALUES["log_rank"]["statistic"], rel=1e-9
    )


def test_motors_at_130_degrees_match_survreg():
    fit = jh.fit("weibull", lifetimes("imotor"), aft="arrhenius(temp)")
    found = fit.b_lives([10, 50], at={"temp": 130})
    # R's survival 3.5.3: predict(survreg(Surv(time, status) ~ I(11604.518 / (temp + 273.15))), type="uquantile").
    assert np.log(found.estimate) == pytest.approx([10.034382054, 10.647471717], abs=1e-6)
    assert found.se / found.estimate == pytest.approx([0.246448359, 0.238957614], rel=1e-4)
    assert "Activation energy, from aft:arrhenius(temp): 0.8379 eV" in str(fit)


@pytest.mark.slow
def test_a_log_hazard_that_lost_its_digits_is_no_spike():
    assert jh.fit("exponentiated_weibull", lifetimes("gbsg"), aft="C(hormon)").status == "converged"


def test_tied_failures_make_kijimas_likelihood_unbounded_and_leave_the_regular_maximum():
    with pytest.warns(jh.JaxhazWarning, match="second failure at one time"):
        fit = jh.fit("weibull", lifetimes("valve_seats", recurrent=True), repair="kijima1")
    assert (fit.status, fit.loglik) == ("unbounded", pytest.approx(VALUES["minimal_repair"]["loglik"], abs=1e-5))
