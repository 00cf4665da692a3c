"""Bayes and own estimators, targets and other intervals in a simulation study."""

import json

import numpy as np
import pytest
from scipy import stats
from support import bare_weibull, slow

import jaxhaz as jh
from jaxhaz.cli.main import main

WEIBULL, PRIOR = jh.models.weibull(shape=1.5, scale=2), {"shape": "gamma(3, 2)", "scale": "gamma(2, 1)"}


class Spy:
    """An estimator that keeps each study's data."""

    name = "spy"

    def __init__(self, **params):
        self.data, self.answer = [], params

    def __call__(self, data):
        self.data.append(data)
        return self.answer


def b10(life):
    return life.b_life(10)


def test_a_conjugate_prior_gives_its_closed_forms_in_every_study():
    prior, spy = {"rate": "gamma(2, 3)"}, Spy(rate=1)
    methods = {
        "bayes": jh.bayes(prior),
        "linex": jh.bayes(prior, "linex(2)"),
        "entropy": jh.bayes(prior, ("entropy", 1)),
        "spy": spy,
    }
    study = jh.simulation_study(
        jh.models.exponential(rate=1),
        4,
        60,
        methods=methods,
        censoring=0.6,
        targets={"S": lambda life: life.survival(1.0)},
        seed=0,
    )
    a, b = np.array([(2 + data.events, 3 + data.lower @ data.weights()) for data in spy.data]).T
    assert a.min() == 2  # A study with no failure has a posterior too.
    mean, linex, entropy, _ = study.cells
    assert mean.params["rate"] == pytest.approx(a / b, rel=1e-4)
    assert mean.params["S"] == pytest.approx((b / (b + 1)) ** a, rel=1e-4)
    assert linex.params["rate"] == pytest.approx(a * np.log1p(2 / b) / 2, rel=1e-4)
    assert entropy.params["rate"] == pytest.approx((a - 1) / b, rel=1e-3)
    assert mean.limits()["rate"] == pytest.approx(stats.gamma(a, scale=1 / b).ppf([[0.025], [0.975]]), rel=2e-3)
    line = study.to_frame().iloc[0]
    assert (line["method"], line["interval"], line["mse"]) == (
        "bayes",
        "credible",
        pytest.approx(np.mean((a / b - 1) ** 2), rel=1e-3),
    )


@pytest.mark.parametrize(
    ("truth", "censoring"),
    [(WEIBULL, {"removals": [2, 0, 0, 1, 0, 0, 0, 1]}), slow(bare_weibull(shape=1.5, scale=2), 0.3)],
)
def test_each_studys_answers_are_those_that_a_user_would_get(truth, censoring):
    spy, kinds = Spy(shape=1, scale=1), ["wald", "profile", "hpd"]
    methods = ["mle", jh.bayes(PRIOR, "absolute"), spy, lambda data: jh.fit(truth.model, data)]
    mle, bayes, _, own = jh.simulation_study(
        truth, 12, 3, methods=methods, censoring=censoring, targets={"B10": b10}, intervals=kinds, seed=1
    ).cells
    assert own.limits()["shape"] == pytest.approx(mle.limits()["shape"], rel=1e-4)
    assert own.params["B10"] == pytest.approx(mle.params["B10"], rel=1e-5)
    for i, data in enumerate(spy.data):
        fit, posterior = jh.fit("weibull", data), jh.posterior("weibull", data, PRIOR)
        assert mle.limits("profile")["shape"][:, i] == pytest.approx(fit.ci(method="profile")["shape"], rel=1e-4)
        for kind in kinds[:2]:
            life = fit.b_lives(10, method=kind)
            assert mle.limits(kind)["B10"][:, i] == pytest.approx([life.lower, life.upper], rel=1e-4)
        assert bayes.params["scale"][i] == pytest.approx(posterior.median["scale"], rel=1e-3)
        assert bayes.limits("hpd")["shape"][:, i] == pytest.approx(posterior.ci()["shape"], rel=3e-3)


def test_a_bootstrap_interval_of_a_rate_is_that_of_its_pivot():
    (cell,) = jh.simulation_study(
        jh.models.exponential(rate=2), 10, 8, intervals="bootstrap", replicates=1000, seed=0
    ).cells
    ratios = cell.limits()["rate"] / cell.params["rate"]
    assert ratios.mean(axis=1) == pytest.approx(10 / stats.gamma(10).ppf([0.975, 0.025]), rel=0.03)
    assert len(set(ratios[0].round(6))) == 8


def test_errors_on_the_link_scale_do_not_depend_on_the_unit():
    one, other = (
        jh.simulation_study(jh.models.weibull(shape=1.5, scale=s), 8, 50, scale="link", seed=0) for s in (1, 1e6)
    )
    assert one.to_frame()[["bias", "mse", "width"]].values == pytest.approx(
        other.to_frame()[["bias", "mse", "width"]].values, rel=1e-4
    )
    assert one.to_frame()["bias"][0] == pytest.approx(np.mean(np.log(one.cells[0].params["shape"] / 1.5)))


def test_a_study_whose_posterior_is_improper_is_counted_and_the_rest_are_kept():
    with pytest.warns(jh.JaxhazWarning, match="improper"):
        bayes, mle = jh.simulation_study(
            jh.models.exponential(rate=1), 3, 30, methods=[jh.bayes({"rate": "log_flat"}), "mle"], censoring=0.6, seed=0
        ).cells
    assert 0 < bayes.used.sum() < 30
    assert bayes.params["rate"] == pytest.approx(mle.params["rate"], rel=1e-3, nan_ok=True)


def test_a_checkpoint_spares_the_work_unless_the_estimator_has_changed(tmp_path):
    def run(spy, prior):
        return jh.simulation_study(
            WEIBULL, 10, 20, methods=[spy, jh.bayes(prior)], seed=0, checkpoint=tmp_path / "kept"
        ).to_frame()

    first = run(Spy(shape=1, scale=1), PRIOR)
    assert run(spy := Spy(shape=1, scale=1), PRIOR).equals(first)
    assert len(spy.data) == 2
    changed = run(Spy(shape=2, scale=1), {**PRIOR, "shape": "gamma(9, 2)"})
    assert (changed["bias"] > first["bias"]).tolist()[::2] == [True, True]


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"methods": jh.bayes({"shape": "flat"})}, "lacks `scale`"),
        ({"methods": [jh.bayes(PRIOR), jh.bayes(PRIOR, "absolute")]}, "bayes twice"),
        ({"methods": "spacing", "intervals": "profile"}, "None of the methods"),
        ({"intervals": "bca"}, "Unknown interval"),
        ({"targets": {"shape": b10}}, "name of its own"),
        ({"targets": [b10]}, "dict of functions"),
        ({"methods": lambda data: 1.0}, "must return a dict"),
        ({"methods": lambda data: {"shape": 1.0}}, "no value for `scale`"),
    ],
)
def test_bad_arguments_are_named(keywords, words):
    with pytest.raises(jh.JaxhazError, match=words):
        jh.simulation_study(WEIBULL, 5, 5, **keywords)


@pytest.mark.parametrize("loss", ["linex", "linex(0)", "squared(2)", "hinge", ("entropy", "x")])
def test_a_bad_loss_is_refused(loss):
    with pytest.raises(jh.JaxhazError, match="loss"):
        jh.bayes(PRIOR, loss)


@pytest.mark.slow
def test_one_command_plans_a_test(capsys):
    def plan(*flags):
        assert main(["plan", "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    rate, weibull = ["--model", "exponential", "--truth", "rate=2"], ["--truth", "shape=1.5", "--truth", "scale=2"]
    assert plan(*rate, "--units", "10", "--censor-count", "4")["se"]["log B10"] == pytest.approx(0.5)
    assert plan(*rate, "--precision", "1.5")["n"] == np.ceil((1.959964 / np.log(1.5)) ** 2)
    assert plan(*weibull, "--units", "10", "--failures", "4")["plan"]["removals"] == [0, 0, 6, 0]
    stresses = ["--aft", "log(volts)", "--coefficient", "-4", "--use", "10", "--highest", "30", "--censor-time", "0.2"]
    found = plan(*weibull, "--units", "600", *stresses, "--check", "400")
    assert (sum(found["units"]), found["stresses"][1]) == (600, 30)
    assert found["simulated"] == pytest.approx(found["se"], rel=0.15)
    for flags, words in (
        (["--units", "5"], "--truth shape"),
        ([*weibull, "--units", "5", "--removals", "1", "1"], "5 units"),
    ):
        assert main(["plan", *flags]) == 2
        assert words in capsys.readouterr().err


@pytest.mark.slow
def test_a_paper_gains_its_sections_from_a_prior_and_a_plan(tmp_path):
    model = jh.expression("lam * t^beta" + " + 0 * t" * 30, form="cumulative_hazard")
    data = jh.Lifetimes.progressive([0.19, 0.78, 0.96, 1.31, 2.78, 4.85, 6.5, 7.35], [0, 0, 3, 0, 3, 0, 0, 5])
    prior, few = (
        {"beta": "gamma(2, 2)", "lam": "gamma(1, 4)"},
        {"sizes": [20], "studies": 20, "bootstrap": 20, "tests": 0},
    )
    page = jh.study(model, data, tmp_path, prior=prior, methods="mle", rivals=["gamma"], **few).read_text()
    assert "0.915399" in page
    assert {"posterior", "losses", "plan", "plan_check", "schemes"} <= {
        path.stem for path in (tmp_path / "tables").iterdir()
    }
    assert ",bayes," in (tmp_path / "tables" / "simulation.csv").read_text()
    assert max(map(len, (tmp_path / "tables" / "comparison.tex").read_text().splitlines())) < 250
