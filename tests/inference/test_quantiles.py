import numpy as np
import pytest
from scipy import stats
from support import bare_weibull

import jaxhaz as jh
from jaxhaz.simulation.quantile_table import RAREST, look_up, outlived_by, quantile_table

pytestmark = pytest.mark.xdist_group("bootstrap")
TAILS = np.geomspace(2 * RAREST, 0.5, 5000)


@pytest.mark.parametrize("model", [jh.models.weibull, bare_weibull])
@pytest.mark.parametrize("shape", [0.4, 1.5, 30.0])
def test_the_table_gives_scipys_quantiles_in_both_tails(model, shape):
    table, exact = quantile_table(model._now(), (shape, 10.0)), stats.weibull_min(shape, scale=10)
    early, late = look_up(table, TAILS, 1 - TAILS), look_up(table, 1 - TAILS, TAILS)
    np.testing.assert_allclose(exact.cdf(early), TAILS, rtol=0, atol=1e-8)
    np.testing.assert_allclose(exact.sf(late), TAILS, rtol=0, atol=1e-8)
    np.testing.assert_allclose([early, late], [exact.ppf(TAILS), exact.isf(TAILS)], rtol=1e-6)
    assert 0.5e-6 <= exact.sf(outlived_by(table, 1e-6)) <= 1e-6


def test_there_is_no_table_where_some_units_never_fail():
    life = jh.cure(jh.models.exponential)(rate=1, cured=0.2)
    assert quantile_table(life._family, tuple(life.params[name] for name in life.model.parameters)) is None
