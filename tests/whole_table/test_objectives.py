"""`jh.objective` against closed forms, SciPy and plain NumPy."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import quiet_fit, slow, weibull_by_scipy

import jaxhaz as jh

RNG = np.random.default_rng(1)
X = np.column_stack([np.ones(80), RNG.normal(size=80)])
TABLE = {"x": X, "y": X @ [2.0, 1.5] + RNG.normal(size=80) * (1 + 0.5 * np.abs(X[:, 1])), "site": np.arange(80) % 16}
BREAD = np.linalg.inv(X.T @ X)
BETA = BREAD @ X.T @ TABLE["y"]
RESIDUALS = TABLE["y"] - X @ BETA
PULLS = X * RESIDUALS[:, None] @ BREAD


@jh.objective(beta=jh.array(2))
def concentrated(data, weight, beta):
    """The normal log-likelihood with its variance maximised out, which is no sum over the rows."""
    return -weight.sum() / 2 * jnp.log(weight @ (data["y"] - data["x"] @ beta) ** 2 / weight.sum())


@jh.objective(beta=jh.array(2))
def least_squares(data, weight, beta):
    return -weight @ (data["y"] - data["x"] @ beta) ** 2


@functools.cache
def fitted(**options):
    return jh.fit(concentrated, TABLE, **options)


@pytest.mark.slow
def test_the_estimates_and_their_errors_are_those_of_least_squares():
    fit = fitted()
    assert (fit.status, fit.params["beta"]) == ("converged", pytest.approx(BETA))
    assert fit.cov == pytest.approx(BREAD * np.mean(RESIDUALS**2))
    assert fit.loglik == fit.optima[0].loglik == pytest.approx(-40 * np.log(np.mean(RESIDUALS**2)))
    assert fit.influence() == pytest.approx(PULLS)


def test_the_sandwich_is_whites_by_row_or_by_cluster():
    by_site = np.array([PULLS[TABLE["site"] == k].sum(0) for k in range(16)])
    assert fitted(robust=True).cov == pytest.approx(PULLS.T @ PULLS)
    assert fitted(cluster="site").cov == pytest.approx(by_site.T @ by_site)


def test_a_profile_interval_has_its_closed_form():
    reach = np.sqrt(np.expm1(stats.chi2.ppf(0.95, 1) / 80) * (RESIDUALS @ RESIDUALS) * BREAD[1, 1])
    right = pytest.approx([BETA[1] - reach, BETA[1] + reach], rel=1e-6)
    assert list(fitted().ci(method="profile")["beta[1]"]) == right
    slope = fitted().derive(lambda p: p["beta"][1], method="profile")
    assert [slope.lower, slope.upper] == right


@pytest.mark.slow
def test_the_bootstrap_spreads_as_a_plain_one_does():
    rng, boot = np.random.default_rng(0), fitted().bootstrap(10000, seed=0)
    drawn = [np.linalg.lstsq(X[rows], TABLE["y"][rows])[0] for rows in rng.integers(80, size=(10000, 80))]
    assert (boot.kind, boot.ok.all()) == ("cases", True)
    assert boot.se["beta"] == pytest.approx(np.std(drawn, axis=0), rel=0.03)
    for method in ("bca", "studentized"):
        assert boot.ci(method=method)["beta[1]"] == pytest.approx(
            BETA[1] + np.array([-2, 2]) * boot.se["beta"][1], abs=0.05
        )


@pytest.mark.slow
def test_a_replicate_that_empties_a_risk_set_takes_the_limit_of_0_log_0():
    @jh.objective(b=jh.real)
    def breslow(data, weight, b):
        at_risk = (data["time"] >= data["time"][:, None]) @ (weight * jnp.exp(b * data["x"]))
        return weight * data["event"] @ (b * data["x"] - jnp.log(at_risk))

    data = jh.Lifetimes(np.exp(RESIDUALS - X[:, 1]), covariates={"x": X[:, 1]})
    own, cox = jh.fit(breslow, data, cluster="x"), jh.fit("cox", data, ph="x", cluster="x")
    assert own.bootstrap(200, seed=0).params["b"] == pytest.approx(cox.bootstrap(200, seed=0).params["ph:x"], rel=1e-6)
    but_last = data.weighted(data.lower < data.lower.max())
    own, cox = jh.fit(breslow, but_last, robust=True), jh.fit("cox", but_last, ph="x", robust=True)
    assert (own.params["b"], own.se["b"]) == pytest.approx((cox.params["ph:x"], cox.se["ph:x"]))


@pytest.mark.slow
def test_a_mean_gets_the_sandwich_and_a_summary_doubts_a_sum_of_squares():
    mean = jh.objective(m=jh.real)(lambda d, w, m: -jnp.average((d["y"] - m) ** 2 / 2, weights=w))
    assert jh.fit(mean, {"y": RESIDUALS[:30]}).se["m"] == pytest.approx(RESIDUALS[:30].std() / 30**0.5)
    assert "robust=True" in str(jh.fit(least_squares, TABLE))
    assert "robust=True" not in str(fitted())


@pytest.mark.slow
def test_counts_are_repeated_rows_in_any_order():
    counts = np.arange(80) % 4
    rows = np.random.default_rng(0).permutation(np.repeat(np.arange(80), counts))
    counted = jh.objective(beta=jh.array(2), weight="n")(concentrated.function)
    with pytest.warns(jh.JaxhazWarning, match="whole numbers"):
        one = jh.fit(counted, {**TABLE, "n": counts}, robust=True)
    other = jh.fit(concentrated, {name: column[rows] for name, column in TABLE.items()}, robust=True)
    assert (one.loglik, one.n, one.cov) == (pytest.approx(other.loglik), other.n, pytest.approx(other.cov))
    assert one.bootstrap(30, seed=3).params["beta"] == pytest.approx(other.bootstrap(30, seed=3).params["beta"])


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1e4, 1e9])
def test_a_criterion_in_any_unit_is_maximised_and_gets_sandwich_errors(unit):
    fit = jh.fit(least_squares, {**TABLE, "y": TABLE["y"] * unit})
    assert (fit.status, fit.params["beta"] / unit) == ("converged", pytest.approx(BETA))
    assert fit.cov / unit**2 == pytest.approx(PULLS.T @ PULLS, rel=1e-6)
    assert fit.loglik / unit**2 == pytest.approx(-RESIDUALS @ RESIDUALS)
    # The criterion is quadratic, so its profile, adjusted for the sandwich, gives Wald's limits.
    assert np.divide(fit.ci(method="profile")["beta[1]"], unit) == pytest.approx(np.divide(fit.ci()["beta[1]"], unit))
    assert fit.bootstrap(50, seed=0).params["beta"] / unit == pytest.approx(
        fitted().bootstrap(50, seed=0).params["beta"]
    )
    assert jh.solve(least_squares, fit.data, {"beta": np.full(2, unit)}).params["beta"] / unit == pytest.approx(BETA)


@pytest.mark.slow
def test_the_search_finds_the_higher_of_several_maxima_with_no_start():
    @jh.objective(centre=jh.real)
    def cauchy(data, weight, centre):
        return -weight @ jnp.log1p((data["y"] - centre) ** 2)

    y = np.array([-20.0, -19.5, -19, 3, 3.2, 40, 40.3, 40.6, 41])
    right = optimize.minimize_scalar(lambda c: np.log1p((y - c) ** 2).sum(), bounds=(35, 45), options={"xatol": 1e-10})
    fit = jh.fit(cauchy, {"y": y})
    assert fit.params["centre"] == pytest.approx(right.x)
    assert len(fit.optima) == 3


@pytest.mark.slow
def test_lifetimes_are_its_table_and_keep_their_units():
    @jh.objective(shape=jh.positive)
    def profiled_weibull(data, weight, shape):
        failed, power = weight * data["event"], data["time"] ** shape - data["entry"] ** shape
        return failed @ jnp.log(shape * data["time"] ** (shape - 1)) - failed.sum() * jnp.log(weight @ power)

    time = 1e3 * np.random.default_rng(2).weibull(2.5, 60)
    failed, time = time < 1200, np.minimum(time, 1200)
    halves = jh.Lifetimes([*time / 2, *time], [*0 * failed, *failed], entry=[*0 * time, *time / 2], id=[*range(60)] * 2)
    fit, whole = jh.fit(profiled_weibull, halves, robust=True), jh.fit("weibull", time, failed, robust=True)
    assert fit.params["shape"] == pytest.approx(weibull_by_scipy(time, failed)[0])
    assert fit.se["shape"] == pytest.approx(whole.se["shape"], rel=1e-5)


@pytest.mark.slow
def test_the_function_may_use_numpy_masks_and_text_on_the_data():
    @jh.objective(noise=jh.positive)
    def within(data, weight, noise):
        group = np.unique(data["lot"], return_inverse=True)[1]
        y, group, weight = (each[data["kept"]] for each in (data["y"], jnp.asarray(group), weight))
        means = jax.ops.segment_sum(weight * y, group, 2) / jax.ops.segment_sum(weight, group, 2)
        return weight @ jax.scipy.stats.norm.logpdf(y, means[group], noise)

    frame = pd.DataFrame({"y": TABLE["y"], "lot": ["a", "b"] * 40, "kept": np.arange(80) > 4})
    kept = frame[frame.kept]
    assert jh.fit(within, frame).params["noise"] == pytest.approx(
        np.std(kept.y - kept.groupby("lot").y.transform("mean"))
    )


def logistic(data, weight, a, b):
    return weight @ jax.nn.log_sigmoid((2 * data["z"] - 1) * (a + b * data["x"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "status", "words"),
    [
        (jh.objective(a=jh.real, b=jh.real)(logistic), "boundary", "`b` grows"),
        (
            jh.objective(a=jh.real, b=jh.real)(lambda d, w, a, b: -w @ (d["x"] - a - b) ** 2),
            "unidentified",
            "trade off",
        ),
        (
            jh.objective(v=jh.nonnegative)(lambda d, w, v: -w @ (jnp.log(9 + v) + d["x"] ** 2 / (9 + v))),
            "boundary",
            "at 0",
        ),
        (jh.objective(s=jh.positive)(lambda d, w, s: -w @ (jnp.log(s) + 0 * d["x"])), "unbounded", "no maximum"),
    ],
)
def test_a_criterion_with_no_regular_maximum_says_why(model, status, words):
    fit = quiet_fit(model, {"x": X[:, 1], "z": X[:, 1] > 0})
    assert words in fit.message
    assert fit.status == status


@pytest.mark.slow
def test_the_check_finds_a_wrong_derivative_and_a_sum_that_forgot_its_weights():
    @jax.custom_jvp
    def square(x):
        return x * x

    square.defjvp(lambda primals, tangents: (primals[0] ** 2, 2.1 * primals[0] * tangents[0]))

    @jh.objective(m=jh.real)
    def wrong_slope(data, weight, m):
        return -weight @ square(data["y"] - m) / 2

    @jh.objective(b=jh.real)
    def unweighted_choices(data, weight, b):
        return weight @ (b * data["y"] * (data["y"] > 1)) - weight.sum() * jnp.log(jnp.exp(b * data["y"]).sum())

    assert fitted().check().ok
    assert "gradient" in quiet_fit(wrong_slope, TABLE).check().failed
    assert jh.fit(unweighted_choices, TABLE).check().failed == ("weights",)


@pytest.mark.slow
def test_a_changed_global_is_noticed_and_a_finished_fit_is_not_changed():
    shift = np.zeros(80)
    model = jh.objective(m=jh.real)(lambda data, weight, m: -weight @ (data["y"] + shift - m) ** 2 / 2)
    first = jh.fit(model, TABLE)
    shift += 5
    assert jh.fit(model, TABLE).params["m"] == pytest.approx(TABLE["y"].mean() + 5)
    assert np.mean(first.ci(method="profile")["m"]) == pytest.approx(TABLE["y"].mean())


@pytest.mark.parametrize(
    "make", [lambda: fitted(cluster="site"), slow(lambda: jh.fit(least_squares, {**TABLE, "y": TABLE["y"] * 1e6}))]
)
def test_a_saved_fit_opens_with_its_model_and_no_other(make, tmp_path):
    (fit := make()).save(path := tmp_path / "fit.json")
    for again in (jh.load(path, fit.model), pickle.loads(pickle.dumps(fit))):
        assert str(again) == str(fit)
        assert again.ci(method="profile")["beta[1]"] == pytest.approx(fit.ci(method="profile")["beta[1]"])
    with pytest.raises(jh.ModelError, match="Pass it in"):
        jh.load(path)
    with pytest.raises(jh.ModelError, match="not the model that was fitted"):
        jh.load(path, least_squares if fit.model == concentrated else concentrated)


@pytest.mark.slow
def test_solve_is_differentiable_in_the_data_the_weights_and_what_is_closed_over():
    start = {"beta": np.zeros(2)}

    def ridge(strength):
        model = jh.objective(beta=jh.array(2))(
            lambda d, w, beta: least_squares.function(d, w, beta) - strength * beta @ beta
        )
        return jh.solve(model, TABLE, start).params["beta"]

    def of_y(y):
        return jh.solve(concentrated, {**TABLE, "y": y}, start).params["beta"]

    with jax.enable_x64(True):
        assert np.asarray(jax.jit(jax.jacobian(of_y))(TABLE["y"])) == pytest.approx(BREAD @ X.T)
        assert np.asarray(jax.jit(jax.jacfwd(ridge))(0.0)) == pytest.approx(-BREAD @ BETA)
        in_weights = jax.jacobian(lambda w: jh.solve(fitted(), fitted().data.weighted(w)).params["beta"])(np.ones(80))
        assert pytest.approx(PULLS) == np.asarray(in_weights).T
        assert np.asarray(jax.vmap(of_y)(np.outer([1, 3], TABLE["y"]))) == pytest.approx(np.outer([1, 3], BETA))
    assert jh.solve(concentrated, TABLE, start, robust=True).cov == pytest.approx(PULLS.T @ PULLS)
    assert jh.loglik(fitted())(fitted().params) == pytest.approx(fitted().loglik)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxhaz is being traced")
def test_solve_runs_in_a_callers_float32():
    solution = jax.jit(lambda y: jh.solve(concentrated, {**TABLE, "y": y}, {"beta": np.zeros(2)}))(TABLE["y"])
    assert (bool(solution.converged), np.asarray(solution.params["beta"])) == (True, pytest.approx(BETA, rel=1e-4))


def looping(data, weight, m):
    return -jax.lax.while_loop(lambda x: x < 1, lambda x: 2 * x + 1, weight @ (data["y"] - m) ** 2)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda data, weight, m: -jnp.sum((data["y"] - m) ** 2), "does not use its weights"),
        (lambda data, weight, m: -weight * (data["y"] - m) ** 2, "one real number for the whole table"),
        (lambda data, weight, m: -weight @ (data["Y"] - m) ** 2, "column.*Y"),
        (lambda data, weight, m: -weight @ np.exp(data["y"] - m), "calls numpy"),
        (lambda data, weight, m: -weight @ (data["gap"] - m) ** 2, "`gap` is missing"),
        (lambda data, m: m, "first arguments of an objective are the data and the weight"),
        slow(lambda data, weight, m: weight @ jnp.log(-(data["y"] ** 2) - m * m), "is nan for every parameter value"),
        slow(looping, "while loop"),
    ],
)
def test_a_faulty_function_is_refused_with_its_cause(function, words):
    with pytest.raises(ValueError, match=words):
        jh.fit(jh.objective(m=jh.real)(function), {**TABLE, "gap": np.where(np.arange(80) == 7, np.nan, 1.0)})


@pytest.mark.parametrize(
    "call",
    [
        lambda: jh.fit(concentrated, TABLE, ph="site"),
        lambda: fitted().predict(),
        lambda: fitted().cross_validate(),
        lambda: fitted().simulate(),
        lambda: jh.posterior(concentrated, TABLE, "log_flat"),
        lambda: concentrated(beta=[0, 0]),
    ],
)
def test_what_needs_a_distribution_is_refused_by_name(call):
    with pytest.raises(ValueError, match="jh.objective"):
        call()


@pytest.mark.slow
def test_rows_that_lack_what_is_read_can_be_dropped():
    table = {**TABLE, "y": np.where(np.arange(80) < 3, np.nan, TABLE["y"]), "unread": np.full(80, np.nan)}
    with pytest.warns(jh.JaxhazWarning, match="3 of 80 rows"):
        fit = jh.fit(concentrated, table, missing="drop")
    assert fit.params["beta"] == pytest.approx(np.linalg.lstsq(X[3:], TABLE["y"][3:])[0])


@pytest.mark.slow
def test_its_plots_are_the_profile_and_the_influence():
    profile, influence = fitted().plot()[0]
    assert profile.lines[0].get_ydata().max() == pytest.approx(0, abs=0.01)
    assert influence.lines[1].get_ydata() == pytest.approx(PULLS[:, 1] / fitted().se["beta"][1])


def test_the_column_that_an_objective_names_weights_lifetimes_too():
    @jh.objective(rate=jh.positive, weight="copies")
    def exponential(data, weight, rate):
        return weight @ (data["event"] * jnp.log(rate) - rate * data["time"])

    data = jh.Lifetimes([1.0, 2.0, 4.0], [1, 1, 0], covariates={"copies": [3, 1, 2]})
    assert jh.fit(exponential, data).params["rate"] == pytest.approx(4 / 13)
    with pytest.raises(ValueError, match="copies"):
        jh.fit(exponential, jh.Lifetimes([1.0, 2.0]))
    with pytest.raises(ValueError, match="inside its function"):
        jh.tied(exponential, rate="1 / mean", mean=jh.positive)
