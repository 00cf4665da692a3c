"""JAX's special functions, read in many digits, where a float would overflow or underflow."""

import jax
import mpmath as mp
import pytest
from jax.scipy import special

import jaxhaz as jh
from jaxhaz._interpreter.digits import Digits
from jaxhaz._interpreter.reader import read


@pytest.mark.parametrize(
    ("function", "right", "points"),
    [
        pytest.param(special.gamma, mp.gamma, [-200.5, -1.5, -0.5, 2.5, 500], id="gamma"),
        pytest.param(special.factorial, mp.factorial, [3, 500], id="factorial"),
        pytest.param(lambda x: special.poch(x, 1.5), lambda x: mp.rf(x, 1.5), [3, 500], id="poch"),
        pytest.param(lambda x: special.beta(x, x), lambda x: mp.beta(x, x), [2.5, 2000], id="beta"),
        pytest.param(special.ndtr, mp.ncdf, [-100, -3, 10], id="ndtr"),
        pytest.param(special.log_ndtr, lambda x: mp.log(mp.ncdf(x)), [-100, -3, 10], id="log_ndtr"),
        pytest.param(special.erfcx, lambda x: mp.exp(x * x) * mp.erfc(x), [-40, 3, 100, 1000], id="erfcx"),
        pytest.param(special.exp1, mp.e1, [0.1, 2, 1000], id="exp1"),
        pytest.param(lambda x: special.expn(3, x), lambda x: mp.expint(3, x), [0.1, 2, 1000], id="expn"),
    ],
)
def test_a_special_function_is_not_cut_off_at_the_range_of_a_float(function, right, points):
    digits = Digits(50)
    with jax.enable_x64(True):
        (values,) = read(jax.make_jaxpr(function)(1.0), [digits.exact([float(x) for x in points])], digits)
    with mp.workdps(60):
        ratios = [float(mp.mpf(value) / right(mp.mpf(x))) for value, x in zip(values, points, strict=True)]
    assert ratios == pytest.approx([1] * len(points), rel=1e-13)


@pytest.mark.parametrize("b", [100, 1e3, 1e6])
def test_a_hazard_with_a_ratio_of_gammas_that_overflow(b):
    hazard = jh.expression("gamma(a + b) / gamma(b)")(a=1.75, b=b).hazard(1.0)
    assert hazard == pytest.approx(float(mp.rf(b, 1.75)), rel=1e-11)
