"""Regression, against lifelines on the Rossi recidivism data that it ships."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from lifelines.datasets import load_rossi
from scipy import optimize, stats
from support import bare_weibull, quiet_fit, slow

import jaxhaz as jh

pytestmark = pytest.mark.xdist_group("regression")
ROSSI = load_rossi()[["week", "arrest", "fin", "age"]]


def rossi(**columns):
    return jh.Lifetimes.from_frame(ROSSI.assign(**columns), time="week", event="arrest")


@pytest.fixture(scope="module")
def aft():
    return jh.fit("weibull", rossi(), aft="fin + age")


@pytest.mark.slow
def test_accelerated_life_agrees_with_lifelines(aft):
    theirs = lifelines.WeibullAFTFitter().fit(ROSSI, "week", "arrest", robust=True)
    assert aft.loglik == pytest.approx(theirs.log_likelihood_, abs=1e-6)
    assert [aft.params["aft:fin"], aft.params["aft:age"], np.log(aft.params["scale"])] == pytest.approx(
        theirs.params_["lambda_"][["fin", "age", "Intercept"]].tolist(), rel=1e-3
    )
    plain = np.sqrt(np.diag(theirs.variance_matrix_))
    assert [aft.se["aft:age"], aft.se["aft:fin"], aft.se["scale"] / aft.params["scale"]] == pytest.approx(
        plain[:3], rel=1e-3
    )
    robust = jh.fit("weibull", rossi(), aft="fin + age", robust=True)
    assert [robust.se["aft:age"], robust.se["aft:fin"]] == pytest.approx(
        theirs.standard_errors_["lambda_"][["age", "fin"]].tolist(), rel=1e-3
    )
    new = pd.DataFrame({"fin": [0, 1], "age": [20, 35]})
    np.testing.assert_allclose(
        aft.predict(new).survival([10, 50]), theirs.predict_survival_function(new, [10, 50]).T, rtol=1e-4
    )


def test_weibull_hazard_ratios_follow_from_its_time_ratios(aft):
    ph = jh.fit("weibull", rossi(), ph="fin + age")
    assert ph.loglik == pytest.approx(aft.loglik, abs=1e-8)
    assert (ph.params["scale"], ph.se["scale"]) == pytest.approx((aft.params["scale"], aft.se["scale"]), rel=1e-5)
    ratio, low, high = ph.hazard_ratios(method="wald")["fin"]
    assert ratio == pytest.approx(aft.time_ratios()["fin"][0] ** -aft.params["shape"])
    assert np.log([low, high]) == pytest.approx(ph.params["ph:fin"] + stats.norm.ppf([0.025, 0.975]) * ph.se["ph:fin"])
    row = {"fin": 1, "age": 30}
    lives = [fit.derive(lambda d: d.quantile(0.1), at=row) for fit in (ph, aft)]
    assert (lives[0].estimate, lives[0].se) == pytest.approx((lives[1].estimate, lives[1].se), rel=1e-5)
    assert ph.ci(method="profile")["scale"] == pytest.approx(aft.ci(method="profile")["scale"], rel=1e-5)


@pytest.mark.parametrize("model", ["weibull", slow(bare_weibull)])
def test_covariates_on_each_parameter_with_weights_and_late_entry_agree_with_lifelines(model):
    frame = ROSSI.assign(count=1 + ROSSI.index % 3, entry=ROSSI.week * (ROSSI.index % 4) / 8)
    theirs = lifelines.WeibullAFTFitter().fit(
        frame, "week", "arrest", formula="age", ancillary="fin", weights_col="count", entry_col="entry"
    )
    data = jh.Lifetimes.from_frame(frame, "week", "arrest", "entry", "count")
    fit = jh.fit(model, data, formula={"scale": "age", "shape": "fin"})
    assert fit.loglik == pytest.approx(theirs.log_likelihood_, abs=1e-5)
    assert (fit.params["shape:fin"], fit.se["shape:fin"]) == pytest.approx(
        (theirs.params_["rho_", "fin"], theirs.standard_errors_["rho_", "fin"]), rel=2e-3
    )


def test_interval_censoring_agrees_with_lifelines():
    frame = ROSSI.assign(
        low=np.where(ROSSI.arrest, ROSSI.week // 4 * 4 + 0.5, ROSSI.week),
        high=np.where(ROSSI.arrest, ROSSI.week // 4 * 4 + 4.5, np.inf),
    )
    theirs = lifelines.WeibullAFTFitter().fit_interval_censoring(frame[["low", "high", "age"]], "low", "high")
    fit = jh.fit("weibull", jh.Lifetimes.from_frame(frame, lower="low", upper="high"), aft="age")
    assert fit.loglik == pytest.approx(theirs.log_likelihood_, abs=1e-6)
    assert fit.se["aft:age"] == pytest.approx(theirs.standard_errors_["lambda_", "age"], rel=1e-3)


@pytest.mark.parametrize("change", [lambda age: age + 20_000, lambda age: age * 1e6])
@pytest.mark.parametrize(("model", "kind"), [("weibull", "aft"), ("weibull", "ph"), ("lognormal", "ph")])
@pytest.mark.slow
def test_moving_or_scaling_a_covariate_leaves_the_likelihood(model, kind, change):
    plain, moved = (jh.fit(model, data, **{kind: "fin + age"}) for data in (rossi(), rossi(age=change(ROSSI.age))))
    assert moved.loglik == pytest.approx(plain.loglik, abs=1e-8)
    assert np.isfinite([*moved.params.values(), *moved.se.values()]).all()
    assert moved.predict({"fin": 1, "age": change(30)})[0].survival(20) == pytest.approx(
        plain.predict({"fin": 1, "age": 30})[0].survival(20)
    )
    at = {name.partition(":")[2]: value for name, value in moved.baseline_at.items()}
    assert moved.distribution.cumulative_hazard(20) == pytest.approx(moved.predict(at)[0].cumulative_hazard(20))


def test_a_fixed_baseline_parameter_is_the_one_at_zero():
    fit = jh.fit("weibull", rossi(), aft="fin + age", fixed={"scale": 60})

    def loss(x):
        life = stats.weibull_min(x[0], scale=60 * np.exp(x[1] * ROSSI.fin + x[2] * ROSSI.age))
        return -np.where(ROSSI.arrest, life.logpdf(ROSSI.week), life.logsf(ROSSI.week)).sum()

    assert fit.loglik == pytest.approx(
        -optimize.minimize(loss, [1, 0, 0], method="Nelder-Mead", options={"fatol": 1e-10, "xatol": 1e-8}).fun, abs=1e-6
    )


@pytest.mark.slow
def test_split_rows_with_a_cluster_give_the_errors_of_whole_ones():
    whole = ROSSI.assign(id=ROSSI.index, entry=0.0)
    split = pd.concat([whole.assign(week=whole.week / 2, arrest=0), whole.assign(entry=whole.week / 2)])
    fit = jh.fit("weibull", jh.Lifetimes.from_frame(split, "week", "arrest", "entry"), aft="fin + age", cluster="id")
    assert fit.se == pytest.approx(jh.fit("weibull", rossi(), aft="fin + age", robust=True).se, rel=1e-5)
    replicates = fit.bootstrap(400, seed=0)
    assert "clusters of id" in replicates.design
    assert replicates.se["aft:age"] == pytest.approx(fit.se["aft:age"], rel=0.2)


@pytest.mark.slow
def test_the_parametric_bootstrap_of_a_regression_matches_its_errors(aft):
    replicates = aft.bootstrap(600, seed=0)
    for name in ("aft:fin", "aft:age", "shape"):
        assert replicates.se[name] == pytest.approx(aft.se[name], rel=0.15)
        assert np.median(replicates.params[name]) == pytest.approx(aft.params[name], abs=0.25 * aft.se[name])
    assert np.log(replicates.ci(method="studentized")["scale"]) == pytest.approx(np.log(aft.ci()["scale"]), abs=0.25)
    assert aft.check().ok


def test_categories_keep_their_declared_order_and_refuse_new_levels():
    band = pd.Categorical(
        np.where(ROSSI.age < 22, "young", np.where(ROSSI.age < 30, "middle", "old")), ["young", "middle", "old"]
    )
    fit = jh.fit("weibull", rossi(band=band), aft="band")
    assert list(fit.params)[2:] == ["aft:band[T.middle]", "aft:band[T.old]"]
    assert fit.predict({"band": "old"})[0].quantile(0.5) == pytest.approx(
        fit.distribution.quantile(0.5) * np.exp(fit.params["aft:band[T.old]"])
    )
    with pytest.raises(jh.DataError, match="ancient"):
        fit.predict({"band": "ancient"})


def test_separation_is_named():
    fit = quiet_fit("weibull", rossi(safe=(ROSSI.arrest == 0) & (ROSSI.index % 7 == 0)), ph="safe + age")
    assert fit.status == "boundary"
    assert "`ph:safe` falls without limit" in fit.message
    assert "separation" in fit.message
    assert fit.se["ph:age"] > 0


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("age + fin + months", "`age` and `months` are collinear"),
        ("gap", "row 5 .*`gap` is missing"),
        ("one", "`one` is the same in every row"),
        ("agee", "Did you mean `age`"),
        ("week ~ age", "only the covariates"),
        ("log(fin)", "is -inf"),
        ("I(age.to_csv('x'))", "not allowed"),
        ("age +* fin", "Cannot read"),
    ],
)
def test_bad_covariates_are_named(terms, message):
    with pytest.raises(ValueError, match=message):
        jh.fit("weibull", rossi(months=12 * ROSSI.age + 3, gap=ROSSI.age.where(ROSSI.index != 5), one=1), ph=terms)


@pytest.mark.parametrize(
    ("model", "target", "depends"),
    [("lognormal", "ph", True), ("lognormal", "aft", False), ("weibull", "ph", False), ("gompertz", "ph", False)],
)
def test_the_summary_says_when_the_reference_level_matters(model, target, depends):
    arm = np.arange(80) % 2
    time = np.random.default_rng(0).lognormal(2 * arm)
    first, second = (
        jh.fit(model, jh.Lifetimes(time, covariates={"arm": each}), **{target: "C(arm)"}) for each in (arm, 1 - arm)
    )
    assert (abs(first.loglik - second.loglik) > 1e-5) == depends == ("is the reference" in " ".join(str(first).split()))
