import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from support import censored_weibull, quiet_fit

import jaxhaz as jh

pytestmark = pytest.mark.xdist_group("cli")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_each_plot_draws_its_curve_on_the_axes_given():
    fit = jh.fit("weibull", censored_weibull())
    k, s = fit.params.values()
    life = stats.weibull_min(k, scale=s)
    curves = {
        "survival": life.sf,
        "density": life.pdf,
        "hazard": lambda t: k / s * (t / s) ** (k - 1),
        "probability": lambda t: k * np.log(t / s),
        "residuals": lambda r: r,
    }
    for kind, curve in curves.items():
        ax = plt.subplots()[1]
        assert fit.plot(kind, ax) is ax
        x, y = ax.lines[0].get_data()
        np.testing.assert_allclose(y, curve(np.asarray(x)), rtol=1e-8)
    assert fit.plot("ttt").lines[1].get_ydata()[[0, -1]] == pytest.approx([0, 1])
    x, drop = fit.plot("profile", parameter="scale").lines[0].get_data()
    assert np.interp(fit.ci(method="profile")["scale"], x, drop) == pytest.approx([-1.92] * 2, abs=0.01)
    assert fit.plot().shape == fit.bootstrap(200, seed=0).plot().shape == (2, 2)
    np.testing.assert_allclose(fit.residuals(), (fit.data.time / s) ** k)


def test_intervals_and_fits_with_no_errors_are_drawn_too():
    grouped = jh.fit("weibull", jh.Lifetimes.grouped([0, 1, 2, 4, np.inf], [5, 9, 12, 4]))
    assert "Turnbull" in grouped.plot()[0, 0].get_legend_handles_labels()[1]
    assert "no band" in quiet_fit("weibull", [5.0, 4.0], [1, 0]).plot("survival").get_legend_handles_labels()[1][0]
