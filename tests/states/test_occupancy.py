"""Transition probabilities and lengths of stay, against ODE solvers, convolutions, matrix exponentials and R."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats
from state_data import MOVES, TRUTH, generator, hazards_at, kolmogorov, model_of, named
from support import bare_weibull, slow

import jaxhaz as jh

STEEP = {(1, 2): (0.3, 4.0), (1, 3): (4.0, 6.0), (2, 1): (0.5, 1.0), (2, 3): (0.25, 30.0)}
ONE_WAY = [(1, 2), (1, 3), (2, 3)]


@pytest.mark.parametrize("weibulls", [TRUTH, STEEP], ids=["mild", "infinite at 0"])
@pytest.mark.parametrize("each", ["weibull", bare_weibull], ids=["named", "typed"])
@pytest.mark.parametrize("since", [0, 1.5])
def test_the_forward_clock_solves_kolmogorovs_equation(weibulls, each, since):
    life, t = model_of(each)(**named(weibulls)), [since + 1e-3, 3.0, 9.0]
    expected = np.array([kolmogorov(hazards_at(named(weibulls)), since, end) for end in t])
    np.testing.assert_allclose(life.transition_probabilities(t, since), expected[:, 0], atol=1e-7)
    np.testing.assert_allclose(life.length_of_stay(t, since=since), expected[:, 1], atol=1e-6)
    np.testing.assert_array_equal(life.transition_probabilities(since, since), np.eye(3))


def test_a_typed_hazard_that_jumps_and_waves():
    rough = jh.hazard(a=jh.positive)(lambda t, a: a * jnp.where(t < 2, 1.0, 3.0) * (1.2 + jnp.sin(4 * t)))
    life = model_of(rough)(**{f"{i}->{j}.a": 0.05 * (i + j) for i, j in MOVES})
    hazards = {(i, j): lambda t, a=0.05 * (i + j): a * (1 if t < 2 else 3) * (1.2 + np.sin(4 * t)) for i, j in MOVES}
    np.testing.assert_allclose(
        [life.transition_probabilities(7), life.length_of_stay(7)], kolmogorov(hazards, 0, 7, [2]), atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["forward", "reset"])
@pytest.mark.parametrize("rates", [(0.3, 0.1, 0.2, 0.4), (40.0, 0.01, 25.0, 0.2)], ids=["mild", "stiff"])
def test_constant_rates_give_a_matrix_exponential_on_either_clock(clock, rates):
    life = model_of("exponential", clock=clock)(
        **{f"{i}->{j}.rate": each for (i, j), each in zip(MOVES, rates, strict=True)}
    )
    q = generator({move: lambda _, each=each: each for move, each in zip(MOVES, rates, strict=True)}, 0)
    both = linalg.expm(4 * np.block([[q, np.eye(3)], [np.zeros((3, 6))]]))[:3]
    np.testing.assert_allclose(
        np.hstack([life.transition_probabilities(5, 1), life.length_of_stay(5, 1)]), both, atol=1e-6
    )
    assert life.survival(4) == pytest.approx(1 - both[0, 2], abs=1e-6)
    assert life.quantile([0, both[0, 2]]) == pytest.approx([0, 4], abs=1e-5)
    assert life.restricted_mean(4) == pytest.approx(4 - both[0, 5], abs=1e-6)


@pytest.mark.parametrize("weibulls", [TRUTH, STEEP], ids=["mild", "infinite at 0"])
def test_the_reset_clock_is_a_convolution(weibulls):
    falls, dies, ill = (stats.weibull_min(shape, 0, scale) for shape, scale in map(weibulls.get, ONE_WAY))
    life = model_of(moves=ONE_WAY, clock="reset")(**named({move: weibulls[move] for move in ONE_WAY}))

    def after_falling_ill(function):
        return integrate.quad(lambda p: dies.sf(u := falls.ppf(p)) * function(6 - u), 0, falls.cdf(6), epsabs=1e-10)[0]

    def time_ill(t):
        return ill.mean() * stats.gamma.cdf(-ill.logsf(t), 1 / ill.args[0])

    assert life.transition_probabilities(6)[0, :2] == pytest.approx(
        [falls.sf(6) * dies.sf(6), after_falling_ill(ill.sf)], abs=1e-7
    )
    assert life.length_of_stay(6)[:2, 1] == pytest.approx([after_falling_ill(time_ill), time_ill(6)], abs=1e-6)


def test_returns_on_the_reset_clock_are_those_of_a_chain_of_phases():
    """A gamma stay of shape 2 is two exponential ones."""
    model = jh.multistate({(1, 2): "gamma", (2, 1): "exponential", (2, 3): "exponential"}, clock="reset")
    life = model(**{"1->2.shape": 2, "1->2.scale": 1.0, "2->1.rate": 0.7, "2->3.rate": 0.2})
    phases = linalg.expm(8 * np.array([[-1, 1, 0, 0], [0, -1, 1, 0], [0.7, 0, -0.9, 0.2], [0, 0, 0, 0]]))[0]
    np.testing.assert_allclose(life.transition_probabilities(8)[0], [phases[:2].sum(), *phases[2:]], atol=1e-7)


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_the_unit_of_time_does_not_matter(clock):
    years, seconds = (
        model_of(clock=clock)(**named({move: (a, b * unit) for move, (a, b) in TRUTH.items()})) for unit in (1, 3e7)
    )
    np.testing.assert_allclose(seconds.length_of_stay(5 * 3e7) / 3e7, years.length_of_stay(5), atol=1e-7)


def test_causes_are_states_that_are_never_left():
    life = model_of(moves=MOVES[:2])(**named({move: TRUTH[move] for move in MOVES[:2]}))
    causes = jh.causes({"a": "weibull", "b": "weibull"})(
        **{"a.shape": 1.4, "a.scale": 4, "b.shape": 0.8, "b.scale": 14}
    )
    assert life.transition_probabilities(3)[0] == pytest.approx(
        [causes.survival(3), causes.incidence(3, "a"), causes.incidence(3, "b")], abs=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_simulated_histories_have_the_chances_of_their_distribution(clock):
    life = model_of(clock=clock)(**named(TRUTH))
    data = life.sample(20_000, seed=1, until=6)
    shares = jh.aalen_johansen(data).to_frame().groupby("state").estimate.last()
    np.testing.assert_allclose(shares, life.transition_probabilities(6)[0], atol=0.011)
    assert data.n == 20_000 and data.lower.max() == 6


@pytest.mark.parametrize("clock", [slow("forward"), slow("reset")])
def test_jax_differentiates_a_length_of_stay(clock):
    def stay(scale):
        return model_of(clock=clock)(**named(TRUTH) | {"1->2.scale": scale}).length_of_stay(5.0)[0, 1]

    with jax.enable_x64():
        slope = float(jax.jit(jax.grad(stay))(4.0))
    assert slope == pytest.approx((stay(4.01) - stay(3.99)) / 0.02, rel=1e-4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jh.multistate({(1, 1): "weibull"}), "two different states"),
        (lambda: jh.multistate({(1, 2): "weibull", "1->2": "gamma"}), "twice"),
        (lambda: model_of(clock="backward"), "forward"),
        (lambda: model_of()(**named(TRUTH)).transition_probabilities(1, since=2), "no earlier"),
        (lambda: model_of()(**named(TRUTH)).mean(), "length_of_stay"),
        (lambda: model_of()(**named(TRUTH)).sample(5), "until"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(jh.JaxhazError, match=words):
        call()


def test_a_quantile_that_a_cured_share_never_reaches_is_infinite():
    life = jh.multistate({(1, 2): "gompertz", (2, 3): "exponential"})(
        **{"1->2.rate": 0.5, "1->2.growth": -1, "2->3.rate": 1}
    )
    assert life.quantile(0.3) < life.quantile(0.5) == np.inf


def two_moves(count, seed, frailty=False):
    """Stays of units that go from well to ill to dead at a rate of 0.5, times a frailty or times 4 where x is 1."""
    rng, unit = np.random.default_rng(seed), np.arange(count)
    times = rng.exponential(2 / (rng.gamma(1, 1, count) if frailty else 4.0 ** (unit % 2)), (2, count)).cumsum(0)
    columns = {"from": ["well"] * count + ["ill"] * count, "to": ["ill"] * count + ["dead"] * count}
    columns |= {
        "id": np.tile(unit, 2),
        "start": np.append(0 * unit, times[0]),
        "stop": times.ravel(),
        "x": np.tile(unit % 2, 2),
    }
    return jh.Lifetimes.transitions(columns, status=None)


TWO_MOVES = {("well", "ill"): "exponential", ("ill", "dead"): "exponential"}
HALVES = {"well->ill.rate": 0.5, "ill->dead.rate": 0.5}


def test_an_average_over_a_frailty_is_among_the_units_in_the_state():
    """A gamma of variance 1 has E[exp(-z H)] = 1 / (1 + H), and E[z exp(-z H)] is its square."""
    fit = jh.fit(jh.multistate(TWO_MOVES), two_moves(50, 0, True), frailty="id", fixed=HALVES | {"frailty:variance": 1})
    life = fit.marginal().distribution
    assert np.diagonal(life.transition_probabilities(6, since=4))[:2] == pytest.approx([3 / 4, 9 / 16], abs=1e-6)
    assert life.length_of_stay(6, since=4)[0, 0] == pytest.approx(6 * np.log(4 / 3), abs=1e-5)


def test_an_average_over_covariates_is_too_and_on_the_reset_clock_is_refused():
    held = HALVES | {"well->ill.ph:x": np.log(4), "ill->dead.ph:x": np.log(4)}
    forward, reset = (
        jh.fit(jh.multistate(TWO_MOVES, clock), two_moves(50, 0), ph="x", fixed=held) for clock in ("forward", "reset")
    )
    well = np.exp(-np.outer([1, 2], [0.5, 2])).sum(1)
    assert forward.standardized().transition_probabilities(2, since=1)[0, 0] == pytest.approx(
        well[1] / well[0], abs=1e-6
    )
    with pytest.raises(jh.ModelError, match="does not provide for `since`"):
        reset.standardized().transition_probabilities(2, since=1)
    assert reset.predict({"x": 0})[0].transition_probabilities(2, since=1)[0, 0] == pytest.approx(
        np.exp(-0.5), abs=1e-6
    )


@pytest.mark.slow
def test_the_order_of_the_moves_does_not_choose_the_initial_state():
    backwards = dict(reversed(TWO_MOVES.items()))
    assert jh.multistate(backwards)(**HALVES).survival(5) == pytest.approx(3.5 * np.exp(-2.5), abs=1e-6)
    # With a way back, only the data show where the units start.
    histories = jh.multistate(TWO_MOVES | {("ill", "well"): "exponential"})(**HALVES, **{"ill->well.rate": 1}).sample(
        200, 0, until=8
    )
    moves = [TWO_MOVES | {("ill", "well"): "exponential"}, {("ill", "well"): "exponential"} | backwards]
    first, second = (jh.fit(jh.multistate(each), histories) for each in moves)
    assert second.distribution.initial_state == "well" and "Survival is from the state well" in " ".join(
        str(second).split()
    )
    assert second.band([5]).lower == pytest.approx(first.band([5]).lower, rel=1e-5)
    assert second.bootstrap(20, seed=0).band([5]).estimate == pytest.approx(first.distribution.survival(5), rel=1e-5)


def test_the_expected_prevalence_follows_covariates_that_change():
    """Every unit is treated from time 1 on, which cuts both rates to a fifth."""
    rng, count = np.random.default_rng(0), 4000
    spent = rng.exponential(2, (2, count)).cumsum(0)
    ill, dead = np.where(spent < 1, spent, 1 + 5 * (spent - 1))
    rows = []
    for origin, target, start, stop in (("well", "ill", 0 * ill, ill), ("ill", "dead", ill, dead)):
        stay = pd.DataFrame({"id": range(count), "from": origin, "to": target, "start": start, "stop": stop})
        rows += [stay.assign(stop=np.minimum(stop, 1), status=1 * (stop < 1), x=0)[start < 1]]
        rows += [stay.assign(start=np.maximum(start, 1), status=1, x=1)[stop > 1]]
    found = jh.fit(jh.multistate(TWO_MOVES), jh.Lifetimes.transitions(pd.concat(rows)), ph="x").prevalence([0.5, 6, 16])
    exposure = np.array([0.25, 1, 2])
    assert found.expected[:, :2] == pytest.approx(np.exp(-exposure)[:, None] * exposure[:, None] ** [0, 1], abs=0.015)
