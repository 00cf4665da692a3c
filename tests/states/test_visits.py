"""Fits to panel data, against a forward filter over an ODE solver, and against msm."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special
from state_data import (
    MOVES,
    TRUTH,
    chance_of_visits,
    generator,
    hazards_at,
    histories,
    kolmogorov,
    model_of,
    named,
    panel,
    panel_loglik,
    rate,
    visits,
)
from support import REFERENCE, bare_weibull, needs_reference, quiet_fit, reference, slow

import jaxhaz as jh

ROWS = visits(histories(160))
FEW, CONSTANT = ROWS[ROWS.id < 14], model_of("exponential")
RATES = {"1->2.rate": 0.3, "1->3.rate": 0.05, "2->1.rate": 0.2, "2->3.rate": 0.25}
CAV = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]


@pytest.fixture(scope="module")
def fit():
    return jh.fit(CONSTANT, panel(ROWS), ph="arm")


def blurred(rows):
    """Two in three of the later visits to the living say only that they live."""
    unsure = (rows.time > 0) & (rows.state < 3) & (np.arange(len(rows)) % 3 > 0)
    return rows.assign(state=np.where(unsure, "1|2", rows.state.astype(str)))


def loglik_at(model, data, params, **options):
    return quiet_fit(model, data, fixed=params, **options).loglik


@pytest.mark.slow
@needs_reference
@pytest.mark.parametrize(
    ("key", "ph", "status"),
    [("constant", None, "converged"), ("sex_regular", "sex", "converged"), ("sex", "sex", "boundary")],
)
def test_cav_is_fitted_as_by_msm(key, ph, status):
    known, data = (
        reference("states/cav.json")[key],
        jh.read_panel(REFERENCE / "states" / "cav.csv", time="years", exact=4),
    )
    fit = quiet_fit(
        model_of("exponential", CAV), data, ph=ph, fixed={"2->4.ph:sex": 0} if key == "sex_regular" else None
    )
    assert fit.status == status and -1e-6 < fit.loglik - known["loglik"] < 1e-3
    assert status == "converged" or "`2->4.ph:sex` falls without limit" in fit.message
    for name in (name for name in known["coef"] if name.startswith("log_q") and status == "converged"):
        own = f"{name[6:]}.rate"
        assert (np.log(fit.params[own]), fit.se[own] / fit.params[own]) == pytest.approx(
            (known["coef"][name], known["se"][name]), abs=2e-3
        )
    life = fit.predict({"sex": [0]})[0] if ph else fit.distribution
    expected = known["predictions"]["sex=0" if ph else "none"]["t=5"]
    np.testing.assert_allclose(
        [life.transition_probabilities(5), life.length_of_stay(5)], [expected["P"], expected["los"]], atol=2e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("rows", [FEW, blurred(FEW)], ids=["known", "sets"])
@pytest.mark.parametrize(
    ("model", "params"),
    [
        (CONSTANT, RATES),
        (CONSTANT, RATES | {"1->2.rate": 90.0, "2->1.rate": 70.0}),
        (model_of(), named(TRUTH)),
        (model_of(bare_weibull), named(TRUTH | {(1, 3): (0.4, 50.0)})),
    ],
    ids=["constant", "stiff", "weibull", "typed and infinite at 0"],
)
def test_the_loglik_is_that_of_a_forward_filter(model, params, rows):
    params = params | {f"{i}->{j}.ph:arm": 0.2 * (i - j) for i, j in MOVES}
    rows = rows.assign(arm=np.arange(len(rows)) % 2)  # It changes from visit to visit.
    assert loglik_at(model, panel(rows), params, ph="arm") == pytest.approx(panel_loglik(params, rows), abs=1e-6)


def test_a_death_that_is_only_found_at_a_visit():
    assert loglik_at(CONSTANT, panel(FEW, exact=()), RATES) == pytest.approx(
        panel_loglik(RATES, FEW, exact=False), abs=1e-8
    )


@pytest.mark.slow
def test_a_typed_hazard_that_jumps():
    step = jh.hazard(a=jh.positive)(lambda t, a: a * jnp.where(t < 2.5, 1.0, 2 + jnp.sin(t)))
    hazards = {move: lambda t: 0.2 * (1 if t < 2.5 else 2 + np.sin(t)) for move in MOVES}
    expected = sum(np.log(chance_of_visits(own, lambda _: hazards, [2.5])) for _, own in FEW.groupby("id"))
    assert loglik_at(model_of(step), panel(FEW), {f"{i}->{j}.a": 0.2 for i, j in MOVES}) == pytest.approx(
        expected, abs=1e-6
    )


@pytest.mark.slow
def test_a_patients_frailty():
    rows, (nodes, weights) = FEW[FEW.id < 5], special.roots_hermitenorm(24)
    each = [
        [chance_of_visits(own, lambda _, z=z: hazards_at(RATES, 0, np.exp(0.5 * z))) for z in nodes]
        for _, own in rows.groupby("id")
    ]
    found = loglik_at(
        CONSTANT, panel(rows), RATES | {"frailty:variance": 0.25}, frailty="id", frailty_family="lognormal"
    )
    assert found == pytest.approx(np.log(np.dot(each, weights / weights.sum())).sum(), abs=1e-6)


@pytest.mark.parametrize("family", [slow("gamma"), slow("lognormal")])
def test_a_frailty_is_recovered(family):
    fit = jh.fit(CONSTANT, panel(visits(histories(200, 4, variance=1.0))), frailty="id", frailty_family=family)
    assert fit.status == "converged" and 0.2 < fit.params["frailty:variance"] < 2 and fit.check().ok


@pytest.mark.parametrize("rows", [slow(ROWS), slow(blurred(ROWS))], ids=["known", "sets"])
def test_a_hazard_that_changes_is_fitted_and_its_solver_is_checked(rows):
    fit = jh.fit(jh.multistate(dict.fromkeys(MOVES, "exponential") | {(1, 2): bare_weibull}), panel(rows))
    assert fit.status == "converged" and fit.loglik == pytest.approx(panel_loglik(fit.params, rows), abs=1e-6)
    assert abs(fit.params["1->2.shape"] - 1.4) < 3 * fit.se["1->2.shape"]
    check = fit.check()
    assert check.ok and "solver" in str(check)


@pytest.mark.slow
def test_counts_order_codes_and_the_unit_of_time_do_not_matter(fit):
    counted = ROWS.assign(count=1 + ROWS.id % 2)
    repeated = pd.concat([ROWS, ROWS[ROWS.id % 2 == 1].assign(id=lambda own: own.id + 1000)]).sample(
        frac=1, random_state=0
    )
    first, second = jh.fit(CONSTANT, panel(counted, weight="count")), jh.fit(CONSTANT, panel(repeated))
    assert (first.n, first.loglik, *first.se.values()) == pytest.approx(
        (second.n, second.loglik, *second.se.values()), rel=1e-7
    )
    days = jh.fit(CONSTANT, panel(ROWS.assign(time=ROWS.time * 365)), ph="arm")
    assert days.loglik + np.sum(ROWS.state == 3) * np.log(365) == pytest.approx(fit.loglik, abs=1e-7)
    coded = panel(blurred(FEW).replace("1|2", "99"), sets={99: (2, 1)})
    assert loglik_at(CONSTANT, coded, RATES) == pytest.approx(panel_loglik(RATES, blurred(FEW)), abs=1e-8)


@pytest.mark.slow
def test_scores_folds_and_a_bootstrap(fit):
    assert fit.score(panel(blurred(FEW))).loglik == pytest.approx(panel_loglik(fit.params, blurred(FEW)), abs=1e-7)
    plain, rest = jh.fit(CONSTANT, panel(ROWS)), jh.fit(CONSTANT, panel(ROWS[ROWS.arm == 1]))
    assert plain.cross_validate("arm").by_fold[0] == pytest.approx(
        rest.score(panel(ROWS[ROWS.arm == 0])).loglik, rel=1e-6
    )
    errors = [each.derive(lambda life: life.length_of_stay(5)[0]).se for each in (plain, plain.bootstrap(80, seed=0))]
    np.testing.assert_allclose(*errors, rtol=0.25)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxhaz is being traced")
@pytest.mark.parametrize("x64", [True, False])
def test_the_loglik_is_a_jax_function(x64):
    with jax.enable_x64(x64):
        value, slopes = jax.tree.map(float, jax.value_and_grad(jh.loglik(CONSTANT, panel(FEW)))(RATES))
    up, down = (panel_loglik(RATES | {"2->1.rate": 0.2 + step}, FEW) for step in (1e-4, -1e-4))
    assert (value, slopes["2->1.rate"]) == pytest.approx(
        (panel_loglik(RATES, FEW), (up - down) / 2e-4), rel=1e-5 if x64 else 1e-3
    )


@pytest.mark.slow
def test_check_passes(fit):
    assert fit.check().ok


def test_prevalence_counts_the_states_last_seen(fit):
    found = fit.prevalence([2.5])
    last = ROWS[ROWS.time <= 2.5].groupby("id").state.last()
    np.testing.assert_allclose(found.observed[0], np.bincount(last)[1:] / 160)
    np.testing.assert_allclose(
        found.expected[0], fit.predict({"arm": [0, 1]}).transition_probabilities(2.5)[:, 0].mean(0), atol=1e-7
    )


def test_the_reset_clock_is_refused():
    with pytest.raises(jh.JaxhazError, match="forward"):
        jh.fit(model_of(clock="reset"), panel(FEW))


@pytest.mark.slow
def test_a_change_point_does_no_worse_than_the_constant_rate_within_it():
    bent = jh.hazard(a=jh.positive, c=jh.positive)(lambda t, a, c: a * (1 + jnp.maximum(t - c, 0)))
    fit = quiet_fit(jh.multistate(dict.fromkeys(MOVES, "exponential") | {(1, 2): bent}), panel(ROWS))
    assert fit.loglik >= jh.fit(CONSTANT, panel(ROWS)).loglik


@pytest.mark.slow
def test_a_hazard_with_no_closed_integral_is_checked_scored_and_resampled():
    odd = jh.hazard(a=jh.positive, b=jh.real)(lambda t, a, b: a * jnp.exp(b * jnp.tanh(t / 3)))
    fit = jh.fit(jh.multistate(dict.fromkeys(MOVES, "exponential") | {(1, 2): odd}), panel(ROWS[ROWS.id < 60]))
    a, b = fit.params["1->2.a"], fit.params["1->2.b"]
    hazards = hazards_at(fit.params) | {(1, 2): lambda t: a * np.exp(b * np.tanh(t / 3))}
    expected = sum(np.log(chance_of_visits(own, lambda _: hazards)) for _, own in FEW.groupby("id"))
    assert fit.check().ok and fit.score(panel(FEW)).loglik == pytest.approx(expected, abs=1e-6)
    assert np.median(fit.bootstrap(20, seed=0).params["1->2.b"]) == pytest.approx(b, abs=fit.se["1->2.b"])


@pytest.mark.slow
def test_a_jump_that_cannot_be_found_is_not_passed_over():
    hidden = jh.hazard(a=jh.positive)(lambda t, a: a * jnp.where(t + jnp.log1p(t) < 2.5 + np.log(3.5), 1.0, 2.0))
    rows, hazards = FEW[FEW.id < 3], dict.fromkeys(MOVES, lambda t: 0.2 * (1 + (t > 2.5)))
    expected = sum(np.log(chance_of_visits(own, lambda _: hazards, [2.5])) for _, own in rows.groupby("id"))
    fit = quiet_fit(model_of(hidden), panel(rows), fixed={f"{i}->{j}.a": 0.2 for i, j in MOVES})
    assert fit.status == "failed" and "breaks" in fit.message and fit.loglik == pytest.approx(expected, abs=0.02)


def observed_in_three_ways(rows):
    """Each later row gets an obstype that its two states allow, whatever the true history was."""
    rng, changed = np.random.default_rng(1), (rows.state != rows.state.shift()).values
    obstype = np.where(changed | (rows.state < 3), rng.integers(1, 4, len(rows)), 1)
    return rows.assign(obstype=np.where(rows.time > 0, obstype, np.nan))


def msm_loglik(params, rows):
    """The three cases of Jackson's manual for msm, with the chances from an ODE solver."""
    hazards, total = hazards_at(params), 0.0
    for _, own in rows.groupby("id"):
        for before, now in itertools.pairwise(own.itertuples()):
            r, s, q = before.state - 1, now.state - 1, generator(hazards, now.time)
            chances, moves = kolmogorov(hazards, before.time, now.time)[0], q - np.diag(np.diag(q))
            spent = sum(
                rate(params, m, now.time)[1] - rate(params, m, np.float64(before.time))[1]
                for m in MOVES
                if m[0] == r + 1
            )
            by_obstype = {1: chances[r, s], 2: np.exp(-spent) * (q[r, s] if r != s else 1), 3: chances[r] @ moves[:, s]}
            total += np.log(by_obstype[now.obstype])
    return total


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize(
    ("each", "params"),
    [("exponential", RATES), ("exponential", RATES | {"1->2.rate": 50, "2->1.rate": 40}), ("weibull", named(TRUTH))],
)
def test_obstype_is_honoured_row_by_row(each, params):
    rows = observed_in_three_ways(ROWS[ROWS.id < 25])
    assert set(rows.obstype[rows.state == 3]) == set(rows.obstype[rows.state == 2]) == {1, 2, 3}
    data, expected = jh.Lifetimes.panel(rows.sample(frac=1, random_state=0)), msm_loglik(params, rows)
    assert loglik_at(model_of(each), data, params) == pytest.approx(expected, abs=1e-6)
    assert data.to_frame().obstype.tolist() == rows.obstype.fillna(1).tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("each", ["exponential", "weibull"])
def test_a_fit_with_obstypes_is_checked_saved_and_traced(each, tmp_path):
    rows = observed_in_three_ways(ROWS[ROWS.id < 80])
    fit = jh.fit(model_of(each), jh.Lifetimes.panel(rows))
    assert fit.status == "converged" and fit.check().ok
    assert fit.loglik == pytest.approx(msm_loglik(fit.params, rows), abs=1e-5)
    fit.save(tmp_path / "fit.json")
    assert jh.load(tmp_path / "fit.json").score(fit.data).loglik == pytest.approx(fit.loglik)
    with jax.enable_x64():
        assert jax.jit(jh.loglik(fit))(fit.params) == pytest.approx(fit.loglik, abs=1e-4)


def test_deaths_marked_by_obstype_are_exact_deaths(fit):
    marked = jh.Lifetimes.panel(ROWS.assign(OBSTYPE=np.where(ROWS.state == 3, 3, 1)))
    assert jh.fit(CONSTANT, marked, ph="arm").params == pytest.approx(fit.params, rel=1e-6)


@pytest.mark.parametrize(
    ("obstype", "state", "options", "words"),
    [
        (4, 2, {}, "`obstype` is 4"),
        (None, 2, {}, "`obstype` is missing"),
        (2, "1|2", {}, "must be known"),
        (1, 3, {"exact": 3}, "named in `exact`"),
        (2, 3, {}, "straight from state 1 to 3"),
    ],
)
def test_an_obstype_that_cannot_hold_is_refused(obstype, state, options, words):
    rows = {"id": [1, 1], "time": [1.0, 0.0], "state": [state, 1], "obstype": [obstype, 1]}
    with pytest.raises(jh.DataError, match=words):
        jh.fit(model_of("exponential", [(1, 2), (2, 3)]), jh.Lifetimes.panel(rows, **options))


def seen_at(schedule, exact, seed):
    """Units that are in state 1 until an exponential time, and in state 2 from then on."""
    rng, rows = np.random.default_rng(seed), []
    for unit in range(100):
        times, end = np.append(0, np.cumsum(schedule(rng))), rng.exponential(5)
        rows += [(unit, time, 1) for time in times[times < end]]
        rows += [(unit, end if exact else time, 2) for time in times[times >= end][:1]]
    return pd.DataFrame(rows, columns=["id", "time", "state"])


@pytest.mark.parametrize("unit", [1e-7, 1, 365.25])
@pytest.mark.parametrize(
    "schedule",
    [
        lambda rng: np.full(8, 0.7),
        lambda rng: rng.integers(1, 3, 8),
        lambda rng: rng.normal(1, 0.05, 8),
        lambda rng: rng.uniform(0.5, 2, 8),
    ],
)
def test_a_final_state_is_asked_about_if_its_times_are_not_those_of_visits(schedule, unit):
    exact, found = (seen_at(schedule, each, 0).eval(f"time = time * {unit}") for each in (True, False))
    with pytest.raises(jh.DataError, match=r'its times .* exact="2" \(--exact .2.\).* exact=\[\] \(--exact none\)'):
        jh.Lifetimes.panel(exact)
    assert jh.Lifetimes.panel(found).n == jh.Lifetimes.panel(exact, exact=[]).n == 100
    with pytest.raises(jh.DataError, match="`Dead`, and its name"):
        jh.Lifetimes.panel(found.replace({"state": {1: "well", 2: "Dead"}}))


@needs_reference
def test_the_deaths_of_the_heart_transplants_are_asked_about():
    with pytest.raises(jh.DataError, match="state `4`"):
        jh.read_panel(REFERENCE / "states" / "cav.csv", time="years")
