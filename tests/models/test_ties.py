"""Tied parameters, against the same models written out."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import bare_weibull, censored_weibull, quiet_fit

import jaxhaz as jh

PLAIN = censored_weibull(60)
DATA = jh.Lifetimes(
    PLAIN.lower, PLAIN.event, covariates={"x": np.arange(60) % 4}, cause=np.where(np.arange(60) % 3, "a", "b")
)


@pytest.mark.parametrize("model", [jh.models.weibull, bare_weibull])
@pytest.mark.parametrize("tie", ["6 * shape", lambda shape: 6 * shape, lambda p: 6 * p["shape"]])
def test_a_tie_is_the_model_written_with_it(model, tie):
    fit, right = (
        jh.fit(jh.tied(model, scale=tie), DATA, ph="x"),
        jh.fit(jh.expression("(t/(6*shape))^shape", form="cumulative_hazard"), DATA, ph="x"),
    )
    assert (fit.params, fit.se) == (pytest.approx(right.params, rel=1e-6), pytest.approx(right.se, rel=1e-5))
    assert fit.check().ok


@pytest.mark.slow
def test_a_new_parameter_has_its_own_error_profile_replicates_and_file(tmp_path):
    fit, plain = (
        jh.fit(jh.tied("weibull", scale="mean / gamma(1 + 1/shape)", mean=jh.positive), DATA),
        jh.fit("weibull", DATA),
    )
    mean = plain.derive(lambda life: life.mean())
    assert (fit.loglik, fit.params["mean"], fit.se["mean"]) == pytest.approx(
        (plain.loglik, mean.estimate, mean.se), rel=1e-5
    )
    ours, right = (each.bootstrap(20, seed=0) for each in (fit, plain))
    assert ours.params["shape"] == pytest.approx(right.params["shape"], rel=1e-5)
    fit.save(tmp_path / "fit.json")
    assert jh.load(tmp_path / "fit.json").ci(method="profile")["mean"] == pytest.approx(
        fit.ci(method="profile")["mean"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"ph": "x"}])
def test_causes_may_share_a_shape(options):
    """Then they are proportional, and the likelihood is a Weibull's times that of the labels."""
    fit = jh.fit(jh.tied(jh.causes({"a": "weibull", "b": "weibull"}), **{"b.shape": "a.shape"}), DATA, **options)
    cause = np.repeat(["a", "b"], 60)
    stacked = jh.Lifetimes(
        np.tile(DATA.lower, 2),
        np.tile(DATA.cause, 2) == cause,
        covariates={"x": np.tile(DATA.covariates["x"], 2), "c": cause},
    )
    right = jh.fit("weibull", stacked, ph="c + c:x" if options else "c")
    assert (fit.loglik, fit.params["a.shape"], fit.se["a.shape"]) == pytest.approx(
        (right.loglik, right.params["shape"], right.se["shape"]), rel=1e-6
    )
    assert fit.check().ok and fit.bootstrap(5, seed=0).ok.all()


def test_a_tied_value_stays_in_its_domain():
    model = jh.tied(jh.expression("a + b * t"), b="0.05 - a")
    fit = quiet_fit(model, np.geomspace(1, 300, 20))
    assert (fit.status, fit.params["a"]) == ("boundary", pytest.approx(0.05, abs=1e-6))
    with pytest.raises(jh.ModelError, match="not a distribution"):
        model(a=0.06)


def test_an_array_may_be_tied():
    model = jh.tied(
        jh.hazard(c=jh.array(2, jh.positive))(lambda t, c: c[0] + c[1] * t),
        c=lambda a: jnp.array([a, a * a]),
        a=jh.positive,
    )
    assert model(a=3).cumulative_hazard(2.0) == pytest.approx(24)


@pytest.mark.parametrize(
    ("ties", "words"),
    [
        ({"scal": "shape"}, "Did you mean `scale`"),
        ({"scale": "2 * scale"}, "cannot be tied to `scale`"),
        ({"scale": "shape * t"}, "cannot be tied to `t`"),
        ({"scale": 2.0}, "hold it with fixed="),
        ({"scale": lambda mean: mean}, "mean=jh.positive"),
        ({"scale": "shape", "shape": jh.real}, "has `shape` already"),
        ({}, "needs a tie"),
    ],
)
def test_a_bad_tie_is_named(ties, words):
    with pytest.raises(jh.ModelError, match=words):
        jh.tied("weibull", **ties)
