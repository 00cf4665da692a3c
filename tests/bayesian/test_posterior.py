"""Posteriors, against closed forms, SciPy's quadrature, dense grids and a published example."""

import json
import pickle

import jax.numpy as jnp
import jax.scipy.stats as jstats
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats
from structured_data import question
from support import REFERENCE, bare_weibull, censored_weibull, reference, slow

import jaxhaz as jh
from jaxhaz.cli.main import main

TIMES, REMOVED = [0.19, 0.78, 0.96, 1.31, 2.78, 4.85, 6.5, 7.35], [0, 0, 3, 0, 3, 0, 0, 5]
FLUID = jh.Lifetimes.progressive(TIMES, REMOVED)
LIGHT = {"shape": "lognormal(0.3, 0.4)", "scale": "gamma(4, 0.4)"}


@jh.cumulative_hazard(beta=jh.positive, lam=jh.positive)
def power_law(t, beta, lam):
    return lam * t**beta


def on_grid(log_density, *axes):
    """The points of a grid, their weights, and the log integral."""
    points = np.meshgrid(*axes, indexing="ij")
    logs = np.array(log_density(*points))
    total = special.logsumexp(logs)
    return points, np.exp(logs - total), total + sum(np.log(axis[1] - axis[0]) for axis in axes)


def weibull_loglik(data, shape, scale):
    time, shape, scale = data.lower, shape[..., None], scale[..., None]
    terms = data.event * np.log(shape / time) + data.event * shape * np.log(time / scale) - (time / scale) ** shape
    return terms @ data.weights()


@pytest.mark.skipif(not REFERENCE.is_dir(), reason="the reference values are not here")
def test_the_insulating_fluid_has_its_reference_values():
    wanted = reference("research/values.json")["bayes"]
    found = jh.posterior(power_law, FLUID, {"beta": stats.gamma(2, scale=0.5), "lam": stats.gamma(1, scale=0.25)})
    assert found.log_evidence == pytest.approx(wanted["log_marginal_likelihood"], abs=1e-7)
    for name in ("beta", "lam"):
        own = wanted[name]
        ours = [found.mean, found.sd, found.median, found.linex(-1), found.linex(0.5), found.entropy_loss(0.5)]
        theirs = [own["mean"], own["sd"], own["median"], own["linex"]["-1"], own["linex"]["0.5"], own["entropy"]["0.5"]]
        assert [each[name] for each in ours] == pytest.approx(theirs, rel=1e-5)
        assert found.ci(method="equal")[name] == pytest.approx(own["equal_tail_95"], rel=3e-5)
        assert found.ci(method="hpd")[name] == pytest.approx(own["hpd_95"], rel=3e-5)
    assert found.derive(lambda life: life.survival(2.0)).mean == pytest.approx(wanted["mean_S(2)"], rel=1e-6)
    future = found.next_failure(n=5, age=7.35)
    assert [future.lower, future.median, future.upper] == pytest.approx(
        list(wanted["next_failure_of_the_5_withdrawn_at_7.35"].values()), rel=1e-5
    )


@pytest.mark.parametrize("event", [[1, 1, 0, 1], [0, 0, 0, 0]])
@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_a_gamma_prior_on_a_rate_gives_a_gamma(event, unit):
    time = np.array([1.0, 2, 4, 0.5]) * unit
    found = jh.posterior("exponential", time, {"rate": f"gamma(2.5, rate={3 * unit})"}, event=event)
    a, b = 2.5 + sum(event), 10.5 * unit
    exact = stats.gamma(a, scale=1 / b)
    ours = [found.mean, found.sd, found.median, found.linex(40 * unit), found.linex(-5 * unit), found.entropy_loss(1)]
    theirs = [
        exact.mean(),
        exact.std(),
        exact.median(),
        *(a * np.log1p(c / 10.5) / c / unit for c in (40, -5)),
        (a - 1) / b,
    ]
    assert [each["rate"] for each in ours] == pytest.approx(theirs, rel=1e-5, abs=0)
    assert found.log_evidence == pytest.approx(
        2.5 * np.log(3 * unit) - a * np.log(b) + special.gammaln(a) - special.gammaln(2.5)
    )
    low, high = found.ci(0.9)["rate"]
    assert (exact.cdf(high) - exact.cdf(low), exact.pdf(high) / exact.pdf(low)) == pytest.approx((0.9, 1), rel=1e-4)
    assert stats.kstest(found.sample(20_000, seed=1)["rate"], exact.cdf).pvalue > 0.01
    band = found.band([0, 3 * unit], level=0.8)
    assert [band.lower[1], band.estimate[1], band.upper[1]] == pytest.approx(
        np.exp(-3 * unit * exact.ppf([0.9, 0.5, 0.1])), rel=1e-5
    )
    assert (band.lower[0], band.upper[0]) == (1, 1)
    # A new life is a Lomax.
    assert found.next_failure(0.9).upper == pytest.approx(stats.lomax(a, scale=b).ppf(0.95), rel=1e-5)


def test_an_interval_reaches_the_end_at_which_the_density_is_highest():
    found = jh.posterior("exponential", [5.0], {"rate": "exponential(1)"}, event=[0])
    assert found.ci()["rate"] == (0, pytest.approx(-np.log(0.05) / 6, rel=1e-4))


def test_what_does_not_exist_is_said_not_to():
    found = jh.posterior("exponential", [2.0], {"rate": "log_flat"})
    with pytest.warns(jh.JaxhazWarning, match="linex.* does not exist"):
        assert found.linex(-3)["rate"] == np.inf
    with pytest.warns(jh.JaxhazWarning, match="does not exist"):
        assert np.isnan(found.entropy_loss(1)["rate"])
    with pytest.warns(jh.JaxhazWarning, match="mean of the quantity does not exist"):
        life = found.derive(lambda life: 1 / life.params["rate"])
    assert (life.mean, life.median) == (np.inf, pytest.approx(2 / np.log(2), rel=1e-5))
    with pytest.warns(jh.JaxhazWarning, match="no normalising constant"):
        assert found.log_evidence == pytest.approx(-np.log(2))
    # As the shape falls to 0 the scale's tail is heavier than any power, however many failures there are.
    with pytest.warns(jh.JaxhazWarning, match="mean of `scale` does not exist, strictly"):
        means = jh.posterior("weibull", censored_weibull(200), {"shape": "gamma(1, 1)", "scale": "log_flat"}).mean
    assert means == pytest.approx(jh.fit("weibull", censored_weibull(200)).params, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "data", "prior", "name"),
    [
        ("exponential", jh.Lifetimes([1.0], [0]), {"rate": "log_flat"}, "`rate` goes to 0"),
        ("weibull", FLUID, {"shape": "log_flat", "scale": "flat"}, "`scale` goes to inf"),
        ("weibull", [3.0], {"shape": "flat", "scale": "log_flat"}, "improper"),
        ("loglogistic", [7.0, 7.0], {"shape": "log_flat", "scale": "log_flat"}, "improper"),
        ("gamma", [0.013], {"shape": "flat", "scale": "log_flat"}, "improper"),
        ("lognormal", [5.0] * 3, {"mu": "normal(0, 10)", "sigma": "gamma(0.5, 1)"}, "improper"),
        ("lognormal", jh.Lifetimes([1.0, 2], [0, 0]), lambda p: jstats.expon.logpdf(p["sigma"]), "`mu` goes to inf"),
        ("exponential", jh.Lifetimes([1.0], [0]), {"rate": "gamma(0.001, 0.001)"}, "too vague"),
    ],
)
def test_an_improper_posterior_is_refused(model, data, prior, name):
    with pytest.raises(jh.ModelError, match=name):
        jh.posterior(model, data, prior)


def test_a_huge_loglik_costs_the_weights_no_digits():
    found = jh.posterior("exponential", jh.Lifetimes([1.0, 2, 3], weight=[1e12] * 3), {"rate": "flat"})
    exact = stats.gamma(3e12 + 1, scale=1 / 6e12)
    assert found.mean["rate"] == pytest.approx(exact.mean(), abs=exact.std() / 100)
    assert found.sd["rate"] == pytest.approx(exact.std(), rel=1e-3)


def test_a_very_narrow_prior_is_no_pole():
    found = jh.posterior("weibull", [3.0, 5.0, 4.0], {"shape": "lognormal(0, 1e-7)", "scale": "log_flat"})
    assert found.median["scale"] == pytest.approx(stats.invgamma(3, scale=12).median(), rel=1e-4)


def test_a_long_ridge_is_followed():
    time = 1e4 * np.random.default_rng(0).weibull(1.5, 6)
    found = jh.posterior(power_law, time, {"beta": "gamma(1, 0.1)", "lam": "gamma(0.01, 0.01)"})

    def marginal(beta, power):
        """With lam integrated out."""
        logs = (6 + power) * np.log(beta) + (beta - 1) * np.log(time).sum() - 0.1 * beta
        return np.exp(logs - 6.01 * np.logaddexp(np.log(0.01), special.logsumexp(beta * np.log(time))) + 60)

    mass, first = (integrate.quad(marginal, 0, 30, (power,), epsabs=0, points=[1, 3])[0] for power in (0, 1))
    assert found.mean["beta"] == pytest.approx(first / mass, rel=1e-5)
    assert integrate.quad(marginal, 0, found.median["beta"], (0,), epsabs=0)[0] / mass == pytest.approx(0.5, abs=1e-4)
    assert found.error < 1e-4


@pytest.mark.slow
def test_a_far_second_mode_has_its_share():
    @jh.hazard(a=jh.real)
    def squared(t, a):
        return a**2 + 0 * t

    time = np.random.default_rng(0).exponential(0.25, 3000)
    found = jh.posterior(squared, time, {"a": "normal(0.5, 2)"})
    (a,), weight, evidence = on_grid(
        lambda a: 3000 * np.log(a**2) - a**2 * time.sum() + stats.norm(0.5, 2).logpdf(a), np.linspace(-3, 3, 60_000)
    )
    assert (found.mean["a"], found.log_evidence) == pytest.approx((weight @ a, evidence), rel=1e-6)
    assert np.mean(found.sample(20_000, seed=0)["a"] < 0) == pytest.approx(weight[a < 0].sum(), abs=0.015)


@pytest.mark.slow
def test_the_parts_of_a_mixture_are_exchangeable():
    rng, model = np.random.default_rng(0), jh.mixture(jh.models.exponential, jh.models.exponential)
    time = np.append(rng.exponential(1, 60), rng.exponential(30, 120))
    means = jh.posterior(model, time, {"p": "beta(1, 1)", "rate_1": "gamma(1, 1)", "rate_2": "gamma(1, 1)"}).mean
    assert (means["p"], means["rate_1"]) == pytest.approx((0.5, means["rate_2"]), rel=1e-5)


@pytest.mark.slow
def test_a_prior_on_a_life_takes_the_place_of_the_scale():
    found = jh.posterior("weibull", FLUID, {"shape": "uniform(0.5, 3)", "B10": "lognormal(0, 0.5)"})

    def scale(shape, log_life):
        return np.exp(log_life) / (-np.log(0.9)) ** (1 / shape)

    points, weight, evidence = on_grid(
        lambda shape, life: (
            weibull_loglik(FLUID, shape, scale(shape, life)) + stats.norm(0, 0.5).logpdf(life) - np.log(2.5)
        ),
        0.5 + 2.5 * (np.arange(1500) + 0.5) / 1500,
        np.linspace(-3, 3, 100),
    )
    wanted = [np.sum(weight * each) for each in (points[0], scale(*points))]
    assert [*found.mean.values(), found.log_evidence] == pytest.approx([*wanted, evidence], rel=1e-5)
    assert "B10 ~ lognormal(meanlog=0, sdlog=0.5)" in repr(found)


def test_the_form_of_the_model_the_prior_and_the_rows_do_not_matter():
    def joint(p):
        return jstats.uniform.logpdf(p["shape"], 0.8, 0.4) + jstats.gamma.logpdf(p["scale"], 4, scale=2.5)

    def figures(found):
        return [*found.mean.values(), *found.ci(method="equal")["shape"], found.log_evidence]

    prior = {**LIGHT, "shape": stats.uniform(0.8, 0.4)}
    first, counts = jh.posterior("weibull", FLUID, prior), FLUID.weights().astype(int)
    repeated = jh.Lifetimes(FLUID.lower.repeat(counts)[::-1], FLUID.event.repeat(counts)[::-1])
    for other in ((bare_weibull, FLUID, prior), ("weibull", repeated, joint), (jh.fit("weibull", FLUID), FLUID, prior)):
        assert figures(jh.posterior(*other)) == pytest.approx(figures(first), rel=2e-5)


def test_a_regression_has_its_prior_on_the_baseline_that_a_fit_reports():
    rng = np.random.default_rng(0)
    x = rng.normal(5, 1, 40)
    data = jh.Lifetimes(time := rng.exponential(np.exp(-0.4 * x)), covariates={"x": x})
    prior = {"rate": "gamma(2, 1)", "ph:x": "normal(0, 0.3)"}

    def density(log_rate, b):
        linear = log_rate[..., None] + b[..., None] * x
        return (
            np.sum(linear - np.exp(linear) * time, -1) + 2 * log_rate - np.exp(log_rate) + stats.norm(0, 0.3).logpdf(b)
        )

    (log_rate, b), weight, evidence = on_grid(density, np.linspace(-6, 4, 300), np.linspace(-0.6, 1.6, 300))
    for found in (
        jh.posterior("exponential", data, prior, ph="x"),
        jh.posterior(jh.fit("exponential", data, ph="x"), data, prior),
    ):
        wanted = [np.sum(weight * each) for each in (np.exp(log_rate), b)]
        assert [*found.mean.values(), found.log_evidence] == pytest.approx([*wanted, evidence], rel=1e-5)
    rates = found.derive(lambda life: life.hazard(1.0), at={"x": [4, 6]})
    assert rates.mean == pytest.approx([np.sum(weight * np.exp(log_rate + b * each)) for each in (4, 6)], rel=1e-5)


def test_a_likelihood_of_rows_and_a_discrete_life_have_their_conjugate_posteriors():
    @jh.likelihood(mu=jh.array(2))
    def normal(row, mu):
        return jstats.norm.logpdf(row["x"], mu[0]) + jstats.norm.logpdf(row["y"], mu[1])

    found = jh.posterior(normal, {"x": [1.0, 2, 3], "y": [0.0, -1, -3]}, {"mu": "normal(0, 1)"})
    assert [*found.mean["mu"], *found.sd["mu"]] == pytest.approx([1.5, -1, 0.5, 0.5])
    assert found.sample(5, seed=0)["mu"].shape == (5, 2)
    assert found.derive(lambda p: p["mu"].sum(), method="equal").upper == pytest.approx(
        0.5 + 1.959964 * 0.5**0.5, rel=1e-5
    )
    # An exponential prior on the rate is a uniform one on the chance of surviving a period.
    geometric = jh.posterior(jh.discrete(jh.models.exponential), [0, 2, 5], {"rate": "exponential(1)"})
    assert geometric.derive(lambda life: life.pmf(0)).mean == pytest.approx(4 / 12, rel=1e-6)


def test_the_table_the_plot_and_a_pickle():
    found = jh.posterior("weibull", FLUID, {"scale": LIGHT["scale"]}, fixed={"shape": 2})
    assert "scale ~ gamma(shape=4, rate=0.4). Fixed: shape = 2." in repr(found)
    assert (found.mean["shape"], found.sd["shape"], found.ci()["shape"]) == (2, 0, (2, 2))
    ours, theirs = found.plot()[0, 0].lines
    assert np.trapezoid(ours.get_ydata(), ours.get_xdata()) == pytest.approx(0.994, abs=1e-3)
    assert theirs.get_ydata() == pytest.approx(stats.gamma(4, scale=2.5).pdf(theirs.get_xdata()))
    with pytest.raises(jh.JaxhazError, match="integrated, so it has no chains"):
        found.chains  # noqa: B018
    assert pickle.loads(pickle.dumps(found)).median == found.median


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ({"shape": "gamma(2, 2)"}, "lacks `scale`"),
        ({**LIGHT, "shap": "flat"}, "Did you mean `shape`"),
        ({**LIGHT, "shape": stats.norm(1, 1)}, "15.9% of its mass outside"),
        ({**LIGHT, "shape": stats.gamma}, "frozen"),
        ({**LIGHT, "shape": stats.poisson(2)}, "frozen continuous"),
        ({**LIGHT, "shape": 2.0}, "use `fixed`"),
        ({**LIGHT, "shape": "gamma(2)"}, r"gamma\(shape, rate\)"),
        ({**LIGHT, "shape": "gamma(2, scale=1)"}, r"gamma\(shape, rate\)"),
        ({**LIGHT, "shape": "gamma(-1, 2)"}, "`shape` must be positive"),
        ({**LIGHT, "shape": "uniform(3, 1)"}, "not one distribution"),
        ({**LIGHT, "shape": "__import__('os').getcwd()"}, "Unknown prior"),
        ({**LIGHT, "B10": "flat"}, "leave out exactly one"),
        (lambda p: p["rate"], "asks for 'rate'"),
        (lambda p: jnp.zeros(2), "one number"),
        (lambda p: stats.gamma(2).logpdf(p["shape"]), "written in jax.numpy"),
        (lambda p: -jnp.inf, "No value that the prior allows"),
        ("gamma(2, 2)", "is a dict by name"),
    ],
)
def test_a_bad_prior_is_named(prior, words):
    with pytest.raises(jh.JaxhazError, match=words):
        jh.posterior("weibull", FLUID, prior)


def test_the_command_line_prints_the_posterior_with_its_parametrisation(tmp_path, capsys):
    (path := tmp_path / "lives.csv").write_text("time,event\n1,1\n2,1\n4,0\n")
    flags = ["fit", str(path), "--model", "exponential", "--prior", "rate=gamma(2,3)", "--b-lives", "50"]
    assert main(flags) == 0
    assert "rate ~ gamma(shape=2, rate=3)" in capsys.readouterr().out
    assert main([*flags, "--json", "--ci", "profile"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["posterior"][0]["mean"] == pytest.approx(0.4)
    assert found["posterior_lives"][0]["median"] == pytest.approx(
        np.log(2) / stats.gamma(4, scale=0.1).median(), rel=1e-5
    )
    rate = optimize.brentq(lambda r: 2 * np.log(r * 3.5) - 7 * r + 2 + stats.chi2(1).ppf(0.95) / 2, 0.3, 5)
    assert found["lives"][0]["lower"] == pytest.approx(np.log(2) / rate, rel=1e-5)
    path.write_text("time,event\n1,0\n2,0\n")
    assert (
        main(["fit", str(path), "--model", "weibull", "--prior", "shape=uniform(1,3)", "--prior", "scale=gamma(2,1)"])
        == 0
    )
    assert main(["fit", str(path), "--model", "weibull", "--prior", "shape=normal(0,1)", "--prior", "scale=flat"]) == 2
    assert "outside the parameter's domain" in capsys.readouterr().err


@pytest.mark.slow
def test_chains_agree_with_the_integral():
    prior = {"shape": stats.weibull_min(3, scale=1.2), "B10": "gamma(3, 3)"}
    exact, found = (
        jh.posterior("weibull", FLUID, prior, method=method, draws=1500) for method in ("integrate", "nuts")
    )
    assert found.median == pytest.approx(exact.median, rel=0.03)
    assert found.ci()["shape"] == pytest.approx(exact.ci()["shape"], rel=0.06)
    assert found.log_evidence == pytest.approx(exact.log_evidence, abs=0.03)
    assert (max(found.rhat.values()) < 1.01, min(found.ess.values()) > 1000, found.divergences) == (True, True, 0)
    assert found.chains["scale"].shape == (4, 1500)


@pytest.mark.slow
def test_many_parameters_are_sampled_and_short_chains_are_doubted():
    @jh.likelihood(mu=jh.array(6))
    def normal(row, mu):
        return jstats.norm.logpdf(row["y"], mu[row["k"].astype(int)])

    with pytest.warns(jh.JaxhazWarning, match="effective size is only"):
        found = jh.posterior(normal, {"y": np.arange(6.0), "k": np.arange(6.0)}, {"mu": "normal(0, 1)"}, draws=60)
    assert found.method == "nuts"
    assert found.mean["mu"] == pytest.approx(np.arange(6) / 2, abs=0.25)


@pytest.mark.parametrize(
    ("names", "censoring"),
    [
        (["`frailty`"], ["late entry"]),
        slow(["causes"], ["intervals"]),
        slow(["Kijima's repairs"], []),
        slow(["`background`", "`aft`"], []),
        slow(["`varying`"], ["right truncation"]),
        slow(["a mass at 0"], []),
    ],
)
def test_each_structure_has_the_posterior_of_its_own_log_likelihood(names, censoring):
    model, data, options = question(jh.models.weibull, names, censoring)
    params = jh.fit(model, data, **options).params
    name = next(name for name in params if name.endswith("shape"))
    fixed = {key: value for key, value in params.items() if key != name}
    found, loglik = (
        jh.posterior(model, data, {name: "gamma(2, 1)"}, fixed=fixed, **options),
        jh.loglik(jh.fit(model, data, fixed=fixed, **options), data),
    )
    (shape,), weight, evidence = on_grid(
        lambda shapes: [loglik({**fixed, name: each}) + np.log(each) - each for each in shapes],
        found.mean[name] + found.sd[name] * np.linspace(-6, 8, 25),
    )
    assert (found.mean[name], found.log_evidence) == pytest.approx((weight @ shape, evidence), rel=1e-5)
