"""Printed formulas whose tails cancel, from H = 1e-8 to 200, against the same text in mpmath."""

import mpmath as mp
import numpy as np
import pytest
from support import quiet_fit, slow

import jaxhaz as jh

G = "(1-exp(-t^k))"
NAMES = {name: getattr(mp, name) for name in "exp log sqrt sin cos tan atan asin acos sinh tanh erf erfc pi".split()}  # noqa: SIM905


def exact(text, form, t, **params):
    """H and h."""

    def cumulative(t):
        values = {name: mp.mpf(value) for name, value in params.items()}
        value = eval(text.replace("^", "**"), {**NAMES, **values, "t": t})
        return -mp.log(1 - value if form == "cdf" else value)

    with mp.workdps(250):
        t = mp.mpf(float(t))
        return float(cumulative(t)), float(mp.diff(cumulative, t, h=t / 10**30))


def assert_right(text, form, domains=None, **params):
    life = jh.expression(text, domains, form=form)(**params)
    times = np.geomspace(1e-12, 1e3, 61)
    right = np.array(
        [exact(text, form, t, **params) if life.cumulative_hazard(t) < 250 else (np.inf, 0) for t in times]
    )
    kept = (right[:, 0] > 1e-9) & (right[:, 0] < 250)
    assert right[kept, 0].max() > 100
    times, (cumulative, hazard) = times[kept], right[kept].T
    assert life.cumulative_hazard(times) == pytest.approx(cumulative, rel=1e-7, abs=0)
    assert life.hazard(times) == pytest.approx(hazard, rel=1e-7, abs=0)
    assert life.pdf(times) == pytest.approx(hazard * np.exp(-cumulative), rel=1e-6, abs=0)
    early = cumulative < 10
    assert life.quantile(-np.expm1(-cumulative[early])) == pytest.approx(times[early], rel=1e-6, abs=0)
    return life


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        (f"sin(pi/2*{G})", 0.6162211),
        (f"tan(pi/4*{G})", 1.0329903),
        (f"4/pi*atan({G})", 0.7836719),
        (f"log(1+{G})/log(2)", 0.7923944),
        (f"(exp({G})-1)/(exp(1)-1)", 1.0726442),
    ],
)
def test_a_generated_family_has_its_tail_and_its_mean(text, mean):
    """The means are mpmath's integrals of 1 - F."""
    assert assert_right(text, "cdf", k=1.5).mean() == pytest.approx(mean, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "text",
    [
        f"1-cos(pi/2*{G})",
        f"2/pi*asin({G})",
        f"sinh({G})/sinh(1)",
        f"tanh({G})/tanh(1)",
        f"erf({G})/erf(1)",
        f"sin(pi/2*{G}^a)",
        f"sin(pi/2*sin(pi/2*{G}))",
        f"sin(pi/4*{G}*({G}+1))",
        f"1/cos(pi/3*{G})-1",
        f"(a^{G}-1)/(a-1)",
        f"log(1+a*{G})/log(1+a)",
        f"(1-exp(-a*{G}))/(1-exp(-a))",
        f"{G}*exp(1-{G})",
        f"{G}*(1-log({G}))",
        f"(1+a/4)*{G}-a/4*{G}^2",
        f"{G}^a/({G}^a+(1-{G})^a)",
        f"(sqrt(1+{G})-1)/(sqrt(2)-1)",
        f"2^{G}-1",
    ],
)
def test_other_generators_of_the_same_kind(text):
    assert_right(text, "cdf", k=1.5, **{"a": 2.5} if "a" in jh.expression(text, form="cdf").parameters else {})


@pytest.mark.slow
def test_the_sine_family_typed_as_a_density():
    life = jh.expression(f"pi/2*k*t^(k-1)*exp(-t^k)*cos(pi/2*{G})", form="density")(k=1.5)
    for t in (1e-5, 1.0, 8.0, 20.0):
        assert (life.cumulative_hazard(t), life.hazard(t)) == pytest.approx(
            exact(f"sin(pi/2*{G})", "cdf", t, k=1.5), rel=1e-7
        )
    assert life.mean() == pytest.approx(0.6162211, abs=1e-7)


def test_a_survival_function_that_is_a_power_of_a_probability():
    assert assert_right("q^t", "survival", {"q": jh.unit}, q=0.5).mean() == pytest.approx(1 / np.log(2), rel=1e-9)
    assert_right("q^(t^k)", "survival", {"q": jh.unit}, q=0.9, k=1.5)


@pytest.mark.parametrize("function", ["erf", "tanh"])
def test_a_power_of_something_that_underflows(function):
    with mp.workdps(30):
        right = float(NAMES[function](mp.mpf("0.01") ** 200) ** mp.mpf("0.003"))
    assert jh.expression(f"{function}(t^a)^b", form="cdf")(a=200, b=0.003).cdf(0.01) == pytest.approx(right, rel=1e-10)


class TestRemovableSingularity:
    text = f"(a^{G}-1)/(a-1)"
    model = jh.expression(text, form="cdf")
    times = np.random.default_rng(3).weibull(1.5, 60)

    def test_the_null_is_the_limit(self):
        null, weibull = (
            jh.fit(self.model, self.times, fixed={"a": 1}),
            jh.fit("weibull", self.times, fixed={"scale": 1}),
        )
        assert (null.status, null.loglik) == ("converged", pytest.approx(weibull.loglik, abs=1e-8))
        assert null.se["k"] == pytest.approx(weibull.se["shape"], rel=1e-6)
        assert null.check().ok

    @pytest.mark.parametrize("a", [1.0, 1 + 1e-9, 1 - 1e-6, 1.001, slow(1.05)])
    def test_the_second_derivative_near_it(self, a):
        def loglik(u):
            b = a * mp.exp(u) + mp.mpf(10) ** -40
            return sum(mp.log(mp.log(b) / (b - 1)) - mp.log(b) * mp.expm1(-(mp.mpf(t) ** 1.5)) for t in self.times)

        objective = quiet_fit(self.model, self.times)._record.problem
        theta = np.array([{"a": a, "k": 1.5}[name] for name in objective.names])
        i = objective.names.index("a")
        with mp.workdps(120):
            right = [float(mp.diff(loglik, 0, order, h=mp.mpf(10) ** -15)) for order in (1, 2)]
        jet = objective.jet(theta)
        assert [jet.gradient[i], jet.hessian[i, i]] == pytest.approx(right, rel=1e-7)
