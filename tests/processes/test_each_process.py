"""Covariates inside a hazard, causes, frailties, repairs and excess hazards, against their own definitions."""

import json

import numpy as np
import pandas as pd
import pytest
from oracles.simulated_processes import PROCESSES, example, fit_rows, tilted
from scipy import integrate, stats
from support import bare_weibull, quiet_fit, slow

import jaxhaz as jh
from jaxhaz.cli.main import main

each = pytest.mark.parametrize("name", PROCESSES)


def weibull(t, p):
    return p["shape"] / p["scale"] * (t / p["scale"]) ** (p["shape"] - 1), (t / p["scale"]) ** p["shape"]


@pytest.mark.slow
@each
def test_the_truth_is_recovered_and_the_checks_pass(name):
    fit, truth = example(name)[2], PROCESSES[name](np.random.default_rng(1), 240)[2]
    assert (fit.status, fit.check().failed) == ("converged", ())
    assert all(abs(fit.params[key] - value) < 3 * fit.se[key] for key, value in truth.items())
    assert fit.cov.shape == (fit.df, fit.df) == (len(fit.ci()),) * 2


@pytest.mark.slow
@each
def test_order_counts_split_rows_units_and_saving_do_not_matter(name, tmp_path):
    rows, options, fit = example(name)

    def assert_same(other, own=fit):
        assert other.loglik == pytest.approx(own.loglik, abs=1e-6)
        assert other.params == pytest.approx(own.params, rel=1e-5)
        assert other.se == pytest.approx(own.se, rel=1e-4)

    rows = rows.assign(id=rows.get("id", np.arange(len(rows))), entry=rows.get("entry", 0.0))
    middle = (rows.entry + rows.time) / 2
    assert_same(
        fit_rows(
            pd.concat([rows.assign(entry=middle), rows.assign(time=middle, event=0)]).sample(frac=1, random_state=0),
            options,
        )
    )
    twice = rows.id % 2 == 0
    assert_same(
        fit_rows(rows.assign(weight=1 + twice), options),
        fit_rows(pd.concat([rows, rows[twice].assign(id=-1 - rows.id)]), options),
    )
    in_seconds = rows.assign(time=rows.time * 3600, entry=rows.entry * 3600, rate=rows.get("rate", 0) / 3600)
    assert fit_rows(in_seconds, options).loglik + fit.events * np.log(3600) == pytest.approx(fit.loglik, abs=1e-6)
    fit.save(tmp_path / "fit.json")
    assert_same(loaded := jh.load(tmp_path / "fit.json", tilted if name == "inside" else None))
    assert str(loaded) == str(fit)


@pytest.mark.slow
@each
@pytest.mark.filterwarnings("ignore:The best fit has")
def test_both_bootstraps_spread_as_the_curvature_says_and_profile_limits_are_at_the_cut_off(name):
    fit = example(name)[2]
    for kind in ("parametric", "cases")[name == "background" :]:
        replicates = fit.bootstrap(200, seed=0, kind=kind)
        assert replicates.ok.all()
        for key, values in replicates.params.items():
            assert abs(np.median(values) - fit.params[key]) < 0.4 * fit.se[key]
            assert stats.iqr(values, scale="normal") == pytest.approx(fit.se[key], rel=0.4)
    assert fit.bootstrap(7, seed=0, kind=kind).params[key] == pytest.approx(replicates.params[key][:7], rel=1e-4)
    for key, limits in fit.ci(method="profile").items():
        for end in set(limits) - {0.0, 1.0, np.inf}:  # A limit at the edge of its domain need not reach the cut-off.
            held = fit_rows(*example(name)[:2], fixed={key: end}, start=fit.params, search=False)
            assert 2 * (fit.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["varying", "gamma", "lognormal", "minimal", "renewal", "kijima1", "kijima2", "background"]
)
def test_a_bare_hazard_gives_the_same_fit_and_replicates(name):
    rows, options, fit = example(name)
    bare = fit_rows(rows, options, model=bare_weibull)
    assert (bare.loglik, bare.check().failed) == (pytest.approx(fit.loglik, abs=1e-6), ())
    assert bare.bootstrap(5, seed=0).params["shape"] == pytest.approx(
        fit.bootstrap(5, seed=0).params["shape"], rel=1e-4
    )


@pytest.mark.parametrize(
    ("name", "law"), [("gamma", lambda v: stats.gamma(1 / v, scale=v)), ("lognormal", lambda v: stats.lognorm(v**0.5))]
)
def test_a_frailty_with_late_entry_is_the_integral_that_defines_it(name, law):
    rows, _, fit = example(name)
    p, total, means = fit.params, 0.0, []
    u = np.exp(np.linspace(-40, 5, 4001))
    weights = law(p["frailty:variance"]).pdf(u) * u * 45 / 4000
    for _, group in rows.groupby("group"):
        ratio = np.exp(p["ph:x"] * group.x)
        (rate, spent), before = weibull(group.time, p), weibull(group.entry, p)[1]
        joint = weights * u ** group.event.sum() * np.exp(-u * (ratio @ spent))
        total += group.event @ np.log(rate * ratio) + np.log(joint.sum() / (weights @ np.exp(-u * (ratio @ before))))
        means.append(joint @ u / joint.sum())
    assert fit.loglik == pytest.approx(total, abs=1e-6)
    assert fit.frailties().mean == pytest.approx(means, rel=1e-7)
    spent = weibull(8.0, p)[1] * np.exp(p["ph:x"])
    assert fit.predict({"x": 1}, frailty="marginal").survival(8) == pytest.approx(
        weights @ np.exp(-u * spent), rel=1e-7
    )
    assert fit.predict({"x": 1}, frailty=2).survival(8) == pytest.approx(np.exp(-2 * spent))


@pytest.mark.parametrize("family", ["gamma", "lognormal"])
def test_groups_that_are_too_alike_put_the_variance_on_its_boundary(family):
    time = np.tile([1.0, 2, 4, 7], 8) * np.repeat(np.linspace(1, 1.05, 8), 4)
    fit = quiet_fit(
        "weibull", jh.Lifetimes(time, covariates={"g": np.arange(32) // 4}), frailty="g", frailty_family=family
    )
    assert (fit.status, fit.params["frailty:variance"]) == ("boundary", 0)
    assert fit.loglik == pytest.approx(jh.fit("weibull", time).loglik, abs=1e-7)
    assert fit.distribution.mean() == pytest.approx(fit.marginal().distribution.mean())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["minimal", "renewal", "kijima1", "kijima2"])
def test_a_history_has_the_likelihood_and_the_mean_count_of_its_recursion(name):
    rows, _, fit = example(name)
    p, q, total, age = fit.params, fit.params.get("repair:q"), 0.0, 0.0

    def repaired(age, gap):
        return (
            age + gap
            if name == "minimal"
            else 0 * gap
            if name == "renewal"
            else q * gap + age * (q if name == "kijima2" else 1)
        )

    for row in rows.itertuples():
        age, gap = age * (row.entry > 0), row.time - row.entry
        total += row.event * np.log(weibull(age + gap, p)[0]) - weibull(age + gap, p)[1] + weibull(age, p)[1]
        age = repaired(age, gap)
    assert fit.loglik == pytest.approx(total, abs=1e-7)
    rng, (now, age, count) = np.random.default_rng(0), np.zeros((3, 100_000))
    while (now < 25).any():
        gap = p["scale"] * (weibull(age, p)[1] + rng.exponential(size=len(now))) ** (1 / p["shape"]) - age
        now, age = now + gap, repaired(age, gap)
        count += now <= 25
    found, nelson = fit.expected_failures(25), jh.mean_cumulative(fit.data)
    assert found.estimate == pytest.approx(count.mean(), abs=4 * count.std() / np.sqrt(len(count)))
    counts = rows[(rows.time <= 25)].groupby("id").event.sum().reindex(rows.id.unique(), fill_value=0)
    assert (nelson(25), nelson.se[nelson.time <= 25][-1]) == pytest.approx(
        (counts.mean(), counts.std(ddof=0) / len(counts) ** 0.5)
    )


@pytest.mark.slow
def test_systems_may_share_a_frailty_and_end_at_a_failure():
    rows = example("minimal")[0]
    rows = rows[rows.event == 1].assign(time=lambda r: r.time / (1 + r.id % 3)).drop(columns="entry")
    fit = fit_rows(rows, {"repair": "minimal"}, frailty="id")
    p, counts = fit.params, rows.groupby("id").size()
    spent, size = weibull(rows.groupby("id").time.max(), p)[1], 1 / p["frailty:variance"]
    ordered = stats.nbinom.logpmf(counts, size, size / (size + spent)) - stats.poisson.logpmf(counts, spent) - spent
    assert fit.loglik == pytest.approx(np.log(weibull(rows.time, p)[0]).sum() + ordered.sum(), abs=1e-7)
    assert np.median(fit.bootstrap(40, seed=0).params["shape"]) == pytest.approx(p["shape"], abs=fit.se["shape"])


def test_incidences_add_up_and_a_cause_can_be_removed():
    fit = example("causes")[2]
    life, p = fit.predict({"x": 1})[0], fit.params
    wear = stats.weibull_min(p["wear.shape"], scale=p["wear.scale"] * np.exp(-p["wear.ph:x"] / p["wear.shape"]))
    exact = integrate.quad(lambda t: wear.pdf(t) * np.exp(-p["shock.rate"] * t), 0, 9)[0]
    assert life.incidence(9, "wear") == pytest.approx(exact)
    assert life.incidence([0, 9, np.inf], "wear") + life.incidence([0, 9, np.inf], "shock") == pytest.approx(
        life.cdf([0, 9, np.inf])
    )
    assert life.without("shock").mean() == pytest.approx(wear.mean())
    assert fit.standardized({"x": 1}).incidence(9, "wear") == pytest.approx(exact)
    band = fit.band([9], "incidence", at={"x": 1}, cause="wear")
    assert band.lower < exact == pytest.approx(band.estimate[0])
    assert list(fit.hazard_ratios()) == ["wear.x"]


def test_aalen_johansen_matches_lifelines():
    from lifelines import AalenJohansenFitter

    rows = example("causes")[0]
    theirs = AalenJohansenFitter().fit(rows.time, rows.event * (1 + (rows.cause != "wear")), 1)
    ours = jh.aalen_johansen(example("causes")[2].data)["wear"]
    assert ours.estimate == pytest.approx(theirs.cumulative_density_.loc[ours.time].values.ravel())
    assert ours.se**2 == pytest.approx(theirs.variance_.loc[ours.time].values)


@pytest.mark.parametrize("model", [jh.models.weibull, slow(bare_weibull)])
def test_a_standardized_distribution_is_the_mean_of_its_rows(model):
    rows = example("inside")[0].assign(arm=np.arange(240) % 2)
    fit = fit_rows(rows, {}, model=model, aft="arm", formula={"shape": "x"})
    mean, each_row, t = fit.standardized({"arm": 1}), fit.predict(rows.assign(arm=1)), np.array([2.0, 11.0])
    assert mean.survival(t) == pytest.approx(each_row.survival(t).mean(0))
    assert mean.hazard(t) == pytest.approx(each_row.pdf(t).mean(0) / mean.survival(t))
    assert mean.mean() == pytest.approx(each_row.mean().mean())
    assert mean.cdf(mean.quantile(0.3)) == pytest.approx(0.3)
    ratio = fit.contrast(lambda life: life.quantile(0.3), {"arm": 1}, {"arm": 0}, ratio=True, method="wald")
    assert (ratio.estimate, ratio.lower, ratio.upper) == pytest.approx(fit.time_ratios(method="wald")["arm"], rel=1e-5)


@pytest.mark.slow
def test_a_bootstrapped_contrast_is_that_of_its_replicates():
    replicates = fit_rows(example("inside")[0], {}, ph="x").bootstrap(41, seed=0)
    found = replicates.contrast(lambda life: life.hazard(3), {"x": 1}, {"x": 0}, ratio=True)
    assert (found.lower, found.upper) == pytest.approx(np.exp(replicates.ci(method="percentile")["ph:x"]))


def test_a_straight_varying_ratio_is_that_covariate_in_the_power_and_tests_proportionality():
    rows, _, fit = example("varying")
    test, plain = fit.proportional_hazards(), fit_rows(rows, {}, ph="x")
    assert fit.loglik == pytest.approx(fit_rows(rows, {}, model=tilted, ph="x").loglik, abs=1e-6)
    assert (test.statistic, test.df) == pytest.approx((2 * (fit.loglik - plain.loglik), 1))


@pytest.mark.slow
def test_a_spline_is_straight_past_its_knots_and_its_likelihood_is_the_integral():
    rows = example("varying")[0]
    fit = fit_rows(rows, {}, varying={"x": 3})
    lives, far = fit.predict(rows), np.log(np.divide(*fit.predict({"x": [1, 0]}).hazard([100, 200, 400])))
    total = sum(
        e * np.log(life.hazard(t)) - life.cumulative_hazard(t)
        for life, t, e in zip(lives, rows.time, rows.event, strict=True)
    )
    assert (fit.loglik, fit.df, np.diff(far, 2)[0], fit.check().ok) == (
        pytest.approx(total, abs=1e-6),
        6,
        pytest.approx(0, abs=1e-9),
        True,
    )


def test_a_models_covariate_is_supplied_like_a_parameter_but_never_estimated():
    fit = example("inside")[2]
    assert tuple(fit.params) == tilted.parameters == ("shape", "scale", "b")
    assert fit.predict({"x": [0.5]})[0].mean() == pytest.approx(tilted(**fit.params, x=0.5).mean())
    assert fit.derive(lambda life: life.hazard(2), at={"x": 0.5}).estimate == pytest.approx(
        tilted(**fit.params, x=0.5).hazard(2)
    )
    with pytest.raises(jh.DataError, match="needs a value for `x`"):
        fit.derive(lambda life: life.mean())
    with pytest.raises(jh.DataError, match="Unknown covariate `x`"):
        jh.fit(tilted, [1, 2, 3])


@pytest.mark.slow
def test_a_jump_that_no_fixed_rule_resolves_goes_to_the_adaptive_one():
    rows = example("inside")[0]
    inside = {"x": jh.covariate, "b": jh.real}
    bare, closed = (
        fit_rows(rows, {}, model=jh.expression(text, inside, form=form))
        for text, form in (
            ("a * where(t < 4, 1, exp(b * x))", "hazard"),
            ("a * (min(t, 4) + max(t - 4, 0) * exp(b * x))", "cumulative_hazard"),
        )
    )
    assert bare.loglik == pytest.approx(closed.loglik, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "action", "message"),
    [
        ("causes", {"model": jh.causes({"wear": "weibull", "shock": "weibull"})}, r"row \d+ .*unknown='\?'"),
        ("causes", {"method": "spacing", "ph": None}, "causes"),
        ("minimal", {"method": "least_squares"}, "repairs"),
        ("background", lambda fit: fit.bootstrap(kind="parametric"), "known only at each exit"),
        ("gamma", lambda fit: jh.simulate(fit.distribution, 20), "says nothing of groups"),
        ("minimal", lambda fit: jh.kaplan_meier(fit.data), "recurrent"),
        ("inside", lambda fit: jh.fit("weibull", fit.data, repair="renewal"), "recurrent data"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(name, action, message):
    rows, options, fit = example(name)
    with pytest.raises(jh.JaxhazError, match=message):
        action(fit) if callable(action) else fit_rows(rows, options | action)


@pytest.mark.parametrize("name", ["causes", "gamma", slow("kijima1"), "minimal", slow("inside"), slow("background")])
def test_each_overview_draws_the_fitted_curve(name):
    import matplotlib.pyplot as plt

    fit, at = example(name)[2], {"x": 1} if "x" in example(name)[0] else None
    t, drawn = max(fit.plot(at=at).flat[0].lines, key=lambda line: line.get_linewidth()).get_data()
    plt.close("all")
    if name in ("minimal", "kijima1"):
        assert drawn[1::8] == pytest.approx(fit.expected_failures(np.array(t[1::8])).estimate)
    else:
        assert drawn == pytest.approx(fit.predict(at)[0].survival(t))


# From what is printed under a key, and the same fit in Python: two numbers that must agree.
CONTENTS = {
    "lives": lambda rows, fit: (rows[0]["estimate"], tilted(**fit.params, x=0).b_life(float(rows[0]["life"][1:]))),
    "contrasts": lambda rows, fit: (
        rows[0]["lower"],
        fit.contrast(lambda life: life.restricted_mean(8), {"x": 1}, {"x": 0}).lower,
    ),
    "incidence": lambda rows, fit: (
        rows[-1]["estimate"],
        fit.standardized().incidence(rows[-1]["time"], rows[-1]["cause"]),
    ),
    "frailties": lambda rows, fit: ([row["mean"] for row in rows], fit.frailties().mean),
    "expected_failures": lambda rows, fit: (rows[0]["upper"], fit.expected_failures(rows[0]["age"]).upper),
    "params": lambda params, fit: (params, fit.params),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flags", "key"),
    [
        ("inside", "--hazard k/s*(t/s)^(k-1+b*x) --domain x=covariate --domain b=real --at x=0", "lives"),
        ("varying", "--model weibull --varying x=1 --contrast restricted_mean=8 --at x=1 --versus x=0", "contrasts"),
        ("causes", "--model weibull --causes shock=exponential --unknown ? --formula wear.scale=x", "incidence"),
        ("lognormal", "--model weibull --ph x --frailty group --frailty-family lognormal", "frailties"),
        ("kijima1", "--model weibull --repair kijima1", "expected_failures"),
        ("background", "--model weibull --background rate", "params"),
    ],
)
def test_the_command_line_fits_each_alike(name, flags, key, tmp_path, capsys):
    rows, _, fit = example(name)
    rows.to_csv(tmp_path / "rows.csv", index=False)
    assert main(["fit", str(tmp_path / "rows.csv"), *flags.split(), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["loglik"] == pytest.approx(fit.loglik, abs=1e-6)
    printed, exact = CONTENTS[key](found[key], fit)
    assert printed == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.3, 4, 1000])
def test_a_covariate_inside_a_density_gives_the_closed_forms_answers(shape):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 150)
    life = rng.gamma(shape, 3 * np.exp(0.5 * x))
    failed = life < (stop := np.quantile(life, 0.99))
    text = "(t / (s * exp(b * x)))^k * exp(-t / (s * exp(b * x))) / (t * gamma(k))"
    model = jh.expression(text, {"b": jh.real, "x": jh.covariate}, form="density")
    fit = jh.fit(model, jh.Lifetimes(life.clip(max=stop), failed, covariates={"x": x}))
    k, s, b = (fit.params[name] for name in "ksb")
    rows = stats.gamma(k, scale=s * np.exp(b * x))
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(np.where(failed, rows.logpdf(life), rows.logsf(stop)).sum(), abs=1e-6)
    assert fit.loglik == pytest.approx(jh.fit("gamma", fit.data, formula={"scale": "x"}).loglik, abs=1e-6)
    assert fit.check().ok
    assert fit.standardized({}).survival(np.array([stop, 1e4 * stop])) == pytest.approx([rows.sf(stop).mean(), 0])


@pytest.mark.slow
def test_a_varying_term_whose_zero_is_far_from_the_data_is_pointed_out():
    rows, _, fit = example("varying")
    aged = rows.assign(x=rows.x + 3)
    assert "center(x)" not in str(fit)
    assert "center(x)" in str(fit_rows(aged, {}, varying={"x": 1}))
    with pytest.warns(jh.JaxhazWarning, match=r"`x` is 0, which is outside the data.*center\(x\)"):
        fit_rows(aged, {}, varying={"x": 2})
    one, other = (fit_rows(each, {}, varying={"center(x)": 2}).loglik for each in (rows, aged))
    assert one == pytest.approx(other, abs=1e-6)


@pytest.mark.slow
def test_the_default_bootstrap_of_repairs_with_a_covariate():
    rows, options, _ = example("kijima2")
    fit = fit_rows(rows.assign(x=rows.id % 2), options, ph="x")
    assert fit.bootstrap(60, seed=0).se["ph:x"] == pytest.approx(fit.se["ph:x"], rel=0.35)


@pytest.mark.slow
def test_a_spline_with_a_varying_ratio_and_a_frailty():
    rows, options, _ = example("gamma")
    rows = rows[:80]
    fit = fit_rows(rows, options, model=jh.models.royston_parmar([1, 30]), varying={"x": 1})
    assert fit.loglik == pytest.approx(fit_rows(rows, options, varying={"x": 1}).loglik, abs=1e-6)


@pytest.mark.parametrize("family", ["gamma", "lognormal"])
def test_a_parameter_on_its_edge_in_a_regression_has_no_error(family):
    rows = pd.DataFrame({"time": np.tile([2.0, 5, 9, 14], 10), "event": 1, "x": np.tile([0, 1, 1, 0], 10)})
    with pytest.warns(jh.JaxhazWarning):
        fit = fit_rows(rows.assign(group=np.arange(40) // 4), {"ph": "x", "frailty": "group", "frailty_family": family})
    assert fit.params["frailty:variance"] == 0
    assert np.isnan([fit.se["frailty:variance"], fit.ci(method="wald")["frailty:variance"][1]]).all()
    assert fit.ci()["frailty:variance"][0] == 0 < fit.ci()["frailty:variance"][1] < np.inf
    assert fit.se["ph:x"] == pytest.approx(fit_rows(rows, {"ph": "x"}).se["ph:x"], rel=1e-6)


def test_moves_between_states_taken_for_late_entries_are_pointed_out():
    rng = np.random.default_rng(0)
    ill, dead = np.cumsum(rng.exponential(size=(2, 40)) / rng.gamma(2, 0.5, 40), axis=0)
    data = jh.Lifetimes(np.r_[ill, dead], entry=np.r_[0 * ill, ill], covariates={"patient": np.tile(np.arange(40), 2)})
    with pytest.warns(jh.JaxhazWarning, match="40 of the 40 late entries.*between states"):
        jh.fit("exponential", data, frailty="patient")


def test_incidence_survives_a_given_frailty():
    rows, options, _ = example("causes")
    fit = quiet_fit(
        data=jh.Lifetimes.from_frame(rows.assign(group=np.arange(240) // 8), "time", "event", cause="cause"),
        frailty="group",
        **options,
    )
    doubled = fit.predict({"x": 0}, frailty=2)[0]
    assert doubled.incidence(6.0, "wear") + doubled.incidence(6.0, "shock") == pytest.approx(
        1 - fit.predict({"x": 0})[0].survival(6.0) ** 2, rel=1e-8
    )
