"""The special functions, as users import them, with two derivatives in every argument, against mpmath."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.scipy import special
from jax.scipy.stats import norm
from oracles.mpmath_formulas import FUNCTIONS
from support import censored_weibull, weibull_by_scipy

import jaxhaz as jh
from jaxhaz._compiler import ops, smooth
from jaxhaz._compiler.derivatives import slope
from jaxhaz._compiler.nodes import POSITIVE, leaf
from jaxhaz._compiler.programs import program
from jaxhaz._compiler.special import log1mexp
from jaxhaz._compiler.stable import Stabiliser
from jaxhaz._compiler.tracing import trace
from jaxhaz._numerics.kernels import kernel


def lower_beta(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True)


SHAPES = (0.003, 0.7, 4.0, 300.0)
GAMMAS = list(itertools.product(SHAPES, (1e-30, 0.01, 3.0, 280.0, 2000.0)))
BETAS = list(itertools.product((0.02, 1.5, 80.0), (0.3, 200.0), (1e-20, 0.05, 0.6, 0.999)))
NORMALS = [(x,) for x in (1e-3, 0.6, 6.5, 7.9, 30.0, 200.0)]
CASES = {
    "gammainc": (special.gammainc, lambda a, x: mp.gammainc(a, 0, x, regularized=True), GAMMAS),
    "gammaincc": (special.gammaincc, FUNCTIONS["gammaincc"], GAMMAS),
    "1 - gammainc": (lambda a, x: 1 - special.gammainc(a, x), FUNCTIONS["gammaincc"], GAMMAS[::3]),
    "betainc": (special.betainc, lower_beta, BETAS),
    "1 - betainc": (lambda *x: 1 - special.betainc(*x), lambda a, b, x: lower_beta(b, a, 1 - x), BETAS[1::2]),
    "beta": (special.beta, mp.beta, [(0.01, 3.0), (2.0, 1e12), (500.0, 700.0)]),
    "gamma": (special.gamma, mp.gamma, [(0.01,), (3.3,), (400.0,)]),
    "exp1": (special.exp1, mp.e1, [(x,) for x in (1e-200, 0.3, 0.999, 1.001, 9.0, 5000.0)]),
    "norm.sf": (norm.sf, lambda x: mp.ncdf(-x), NORMALS),
    "1 - norm.cdf": (lambda x: 1 - norm.cdf(x), lambda x: mp.ncdf(-x), NORMALS),
    "-log_ndtr": (lambda x: -special.log_ndtr(x), lambda x: -mp.log1p(-mp.ncdf(-x)), NORMALS),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_log_and_its_derivatives_in_the_logs_of_the_arguments(name):
    ours, theirs, points = CASES[name]
    leaves = [leaf(f"x{i}", POSITIVE) for i in range(len(points[0]))]
    log = Stabiliser("t", {}).value(trace(lambda *args: [jnp.log(ours(*args))], leaves)[0])
    for order in range(3):
        for among in itertools.combinations_with_replacement(range(len(leaves)), order):
            node = log
            for i in among:
                node = slope(node, leaves[i], leaves[i])
            with np.errstate(all="ignore"):
                found = program(node)({f"x{i}": x for i, x in enumerate(np.transpose(points))}, np)[0]
            with mp.workdps(30):
                orders = [among.count(i) for i in range(len(leaves))]
                exact = [
                    float(mp.diff(lambda *u: mp.log(theirs(*map(mp.exp, u))), list(map(mp.log, point)), orders))
                    for point in points
                ]
            # Each derivative in a log brings down a factor as large as the shape.
            scale = np.max(np.array(points)[:, :-1], axis=1, initial=1.0) ** order
            assert found / scale == pytest.approx(exact / scale, rel=1e-9, abs=1e-11), among


@pytest.mark.parametrize(
    ("ours", "exact"),
    [
        (lambda z: log1mexp(ops.exp(z)), lambda z: mp.log(-mp.expm1(-mp.exp(z)))),
        (smooth.log1mexp_exp, lambda z: mp.log(-mp.expm1(-mp.exp(z)))),
        (smooth.complement, lambda z: mp.log(-mp.log(-mp.expm1(-mp.exp(z))))),
    ],
)
def test_the_log_of_a_complement_keeps_its_digits_in_both_tails(ours, exact):
    z, points = leaf("z"), np.array([-300.0, -38, -30, -5, -0.37, -0.36, 1, 3, 3.59, 3.62, 3.7, 5, 6.5])
    node = ours(z)
    for order in range(3):
        steps, node = program(node), slope(node, z)
        with mp.workdps(400):
            right = np.array([float(mp.diff(exact, mp.mpf(x), order)) for x in points])
        compiled = kernel()(lambda x, steps=steps: steps({"z": x}, jnp)[0])(points)
        with np.errstate(all="ignore"):
            plain = steps({"z": points}, np)[0]
        # The second derivative is a difference of numbers near 1 in the lower tail.
        allowed = 1e-12 * np.abs(right) + 1e-15 * (order == 2) * (points < 0)
        assert np.all(np.abs([plain - right, np.asarray(compiled) - right]) <= allowed), order


@pytest.mark.slow
def test_a_gamma_generated_family_survives_pickling_and_reverse_mode():
    model = jh.cdf(a=jh.positive, k=jh.positive)(lambda t, a, k: special.gammainc(a, t**k))
    life = pickle.loads(pickle.dumps(model(a=2.5, k=0.8)))
    assert life.cdf(3.0) == pytest.approx(float(FUNCTIONS["gammainc"](2.5, 3**0.8)), rel=1e-12)
    with jax.enable_x64(True):
        gradient = float(jax.grad(lambda a: model(a=a, k=0.8).cdf(3.0))(2.5))
    assert gradient == pytest.approx(float(mp.diff(lambda a: FUNCTIONS["gammainc"](a, 3**0.8), 2.5)), rel=1e-9)


@jax.custom_vjp
def power(x, k):
    return x**k


power.defvjp(
    lambda x, k: (x**k, (x, k)),
    lambda kept, g: (g * kept[1] * kept[0] ** (kept[1] - 1), g * kept[0] ** kept[1] * jnp.log(kept[0])),
)


def test_a_function_with_a_custom_vjp_is_fitted_and_checked():
    data = censored_weibull()
    fit = jh.fit(jh.cdf(k=jh.positive, s=jh.positive)(lambda t, k, s: 1 - jnp.exp(-power(t / s, k))), data)
    assert [*fit.params.values(), fit.loglik] == pytest.approx(weibull_by_scipy(data.lower, data.event), rel=1e-8)
    assert list(fit.se.values()) == pytest.approx(list(jh.fit("weibull", data).se.values()), rel=1e-5)
    assert fit.check().ok


def test_a_beta_shape_near_the_end_of_floating_point_gives_the_gamma_limit():
    life = jh.expression("betainc(a, b, 1 - exp(-t))", form="cdf")(a=1e303, b=0.01)
    for t in (695.0, 699.0, 705.0, 900.0):
        exact = mp.gammainc(0.01, 0, mp.mpf(1e303) * mp.exp(-t), regularized=True)
        assert life.survival(t) == pytest.approx(float(exact), rel=1e-10)
