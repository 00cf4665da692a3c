"""Replicates, studies, `fit_many` and cross-validation give the estimate and the verdict that `jh.fit` gives on the same data."""

import warnings

import numpy as np
import pytest
from scipy import optimize
from support import bare_weibull, censored_weibull, quiet_fit, slow

import jaxhaz as jh
from jaxhaz.objectives.rows import SMALL
from jaxhaz.simulation.replicating import cases_of, parametric_of
from jaxhaz.simulation.samplers import lifetimes_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxhaz.errors.JaxhazWarning")
# A regular maximum far out along a real parameter, whose error is in the hundreds.
STEEP = jh.expression("k/s*(t/s)^(k-1)*(1+(t/s)^2)^(b/2)", {"b": jh.real})
TRUTHS = {
    "weibull": (jh.models.weibull(shape=1.5, scale=10), 20),
    "bare": (bare_weibull(shape=0.7, scale=1e4), 30),
    "steep": (STEEP(k=0.4, s=400, b=190), 50),
    "a real parameter in large units": (jh.expression("a*exp(b*t/100000)", {"b": jh.real})(a=1, b=1000), 40),
    "a term that may vanish": (
        jh.models.makeham(**dict(zip(jh.models.makeham.parameters, (0.05, 0.05, 0.4), strict=True))),
        60,
    ),
}
CASES = [name if name in ("weibull", "steep") else slow(name) for name in TRUTHS]


def agree(statuses, estimates, fits):
    assert list(statuses) == [each.status for each in fits]
    for k, fit in enumerate(fits):
        for name, error in fit.se.items() if fit.status == "converged" else ():
            assert estimates[name][k] == pytest.approx(fit.params[name], abs=2e-3 * error)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parametric", "cases"])
@pytest.mark.parametrize("name", CASES)
def test_a_replicate_is_the_fit_of_its_data(name, kind):
    truth, n = TRUTHS[name]
    fit, count = jh.fit(truth.model, truth.quantile((np.arange(n) + 0.5) / n)), 24
    found = fit.bootstrap(count, seed=0, kind=kind)
    rows = (parametric_of if kind == "parametric" else cases_of)(fit._record, 0)[0].draw(np.arange(count))
    fits = [jh.fit(truth.model, lifetimes_of(rows, k)) for k in range(count)]
    agree(found.status, found.params, fits)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_study_and_fit_many_are_the_fits_of_their_data(name):
    (truth, n), seen = TRUTHS[name], []

    def kept(data):
        seen.append(data)
        return truth.params

    cell = jh.simulation_study(truth, n, 24, methods={"mle": "mle", "kept": kept}, seed=0).cells[0]
    fits, many = [jh.fit(truth.model, data) for data in seen], jh.fit_many(truth.model, seen)
    agree(cell.status, cell.params, fits)
    agree([each.status for each in many], {key: [each.params[key] for each in many] for key in truth.params}, fits)


@pytest.mark.parametrize("method", ["mle", "least_squares"])
def test_simulate_is_one_cell_of_a_study(method):
    truth, n = TRUTHS["weibull"]
    one = jh.simulate(truth, n, 200, censor_time=12, method=method, seed=3)
    table = jh.simulation_study(truth, n, 200, censoring={"censor_time": 12}, methods=method, seed=3).to_frame()
    for measure in ("bias", "rmse", "coverage"):
        assert list(getattr(one, measure).values()) == table[measure].tolist()
    assert 0.85 < one.coverage["shape"] < 1


@pytest.mark.slow
def test_a_studentized_interval_of_a_large_real_parameter_holds_the_estimate():
    truth, n = TRUTHS["steep"]
    fit = jh.fit(STEEP, truth.quantile((np.arange(n) + 0.5) / n))
    low, high = fit.bootstrap(200, seed=0).ci(method="studentized")["b"]
    assert low < fit.params["b"] < high


SIZES = [SMALL // 2 + 1, SMALL, SMALL + 1, slow(8 * SMALL + 1)]


@pytest.mark.slow
@pytest.mark.parametrize("n", SIZES)
def test_least_squares_on_either_side_of_each_size_at_which_the_route_changes(n):
    t = np.sort(censored_weibull(n, stop=np.inf).time)
    positions = np.arange(1, n + 1) / (n + 1)
    best = optimize.least_squares(
        lambda p: -np.expm1(-((t / p[1]) ** p[0])) - positions, [1, 9], xtol=1e-14, ftol=1e-14
    )
    assert list(jh.fit("weibull", t, method="least_squares").params.values()) == pytest.approx(best.x, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["spacing", *map(slow, ["weighted_least_squares", "cramer_von_mises", "anderson_darling"])]
)
def test_a_distance_takes_many_units_as_counts_or_as_rows(method):
    time, counts = np.linspace(1, 20, 100), np.resize([20, 35, 10], 100)
    counted = jh.fit("weibull", jh.Lifetimes(time, time < 15, weight=counts), method=method)
    rows = jh.fit("weibull", time.repeat(counts), time.repeat(counts) < 15, method=method)
    assert counted.status == "converged" and counted.params == pytest.approx(rows.params, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("model", [jh.models.weibull, bare_weibull])
def test_every_route_on_either_side_of_those_sizes(model, n):
    sets = [censored_weibull(n, seed) for seed in range(8)]
    fits, many = [jh.fit(model, data) for data in sets], jh.fit_many(model, sets)
    agree([each.status for each in many], {key: [each.params[key] for each in many] for key in fits[0].params}, fits)
    found, rows = fits[0].bootstrap(4, seed=0), parametric_of(fits[0]._record, 0)[0].draw(np.arange(4))
    agree(found.status, found.params, [jh.fit(model, lifetimes_of(rows, k)) for k in range(4)])


def folded(n=60):
    rng = np.random.default_rng(5)
    columns = {"fold": np.arange(n) % 3, "x": rng.normal(size=n), "site": np.array(list("abc"))[np.arange(n) % 3]}
    return jh.Lifetimes(rng.weibull(0.8, n), covariates=columns)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda data: jh.models.royston_parmar(data=data, df=4), {}),
        (lambda data: "penalised_spline", {}),
        (lambda data: "weibull", {"ph": "cr(x, df=3, constraints='center')"}),
        (lambda data: "weibull", {"ph": "x", "penalty": jh.tuned(lambda p: p["ph:x"] ** 2)}),
        (lambda data: "weibull", {"varying": {"x": 2}}),
        (lambda data: jh.scaled(jh.models.royston_parmar(data=data, df=2)), {"fixed": {"scale": 1}}),
    ],
)
def test_a_folds_fit_learns_its_knots_and_its_smoothing_from_the_other_rows(build, options):
    data = folded()
    parts = [(data.take(data.covariates["fold"] != k), data.take(data.covariates["fold"] == k)) for k in range(3)]
    expected = [quiet_fit(build(rest), rest, **options).score(own).loglik for rest, own in parts]
    assert quiet_fit(build(data), data, **options).cross_validate("fold").by_fold == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_loaded_fits_knots_are_placed_again_and_knots_that_were_given_are_kept(tmp_path):
    data = folded()
    fit = jh.fit("royston_parmar", data)
    fit.save(tmp_path / "fit.json")
    assert jh.load(tmp_path / "fit.json").cross_validate("fold").loglik == fit.cross_validate("fold").loglik
    given, rest = jh.models.royston_parmar([0.05, 0.5, 3]), data.covariates["fold"] > 0
    first = jh.fit(given, data.take(rest)).score(data.take(~rest)).loglik
    assert jh.fit(given, data).cross_validate("fold").by_fold[0] == pytest.approx(first, rel=1e-8)


def test_a_level_that_only_the_fold_has_cannot_be_predicted():
    with (
        warnings.catch_warnings(),
        pytest.raises(jh.DataError, match="cannot predict fold 0: .*'a', which is not among its levels"),
    ):
        jh.fit("weibull", folded(), ph="site").cross_validate("site")
