"""Profile intervals of fits that lie in a limit of their family, against SciPy's maxima at the ends."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxhaz as jh

pytestmark = pytest.mark.filterwarnings("ignore::jaxhaz.JaxhazWarning")
DROP = stats.chi2.ppf(0.95, 1) / 2


def highest(loglik, start):
    options = {"xatol": 1e-9, "fatol": 1e-11, "maxiter": 4000}
    with np.errstate(all="ignore"):
        return -optimize.minimize(
            lambda z: -loglik(*np.exp(z)), np.log(start), method="Nelder-Mead", options=options
        ).fun


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 3600])
def test_a_limit_with_a_sharp_edge_has_intervals_that_are_open_towards_it(unit):
    t = jh.datasets.makeham30().lower * unit
    fit = jh.fit("exponentiated_weibull", t)
    ends = fit.ci(method="profile")
    assert fit.status == "boundary" and ends["alpha"][0] == 0 and ends["shape"][1] == np.inf

    def loglik(alpha, shape, scale):
        return stats.exponweib.logpdf(t, alpha, shape, scale=scale).sum()

    at_alpha = highest(lambda *rest: loglik(ends["alpha"][1], *rest), [12, 13 * unit])
    at_shape = highest(lambda alpha, scale: loglik(alpha, ends["shape"][0], scale), [0.1, 13 * unit])
    assert [at_alpha, at_shape] == pytest.approx([fit.loglik - DROP] * 2, abs=1e-5)


def test_the_end_away_from_a_distant_limit_is_found():
    data = jh.datasets.floyd()
    fit = jh.fit(jh.expression("a/((1+t/s)^c-(1-a))", form="survival"), data)
    low, s = fit.ci(method="profile")["s"]

    def loglik(a, c):
        base = 1 + data.lower / s
        return data.weights() @ np.log(a * c / s * base ** (c - 1) / (base**c - 1 + a) ** 2)

    assert low == 0 and highest(loglik, [3, 3]) == pytest.approx(fit.loglik - DROP, abs=1e-5)
