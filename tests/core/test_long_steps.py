"""A run on many rows does not differentiate at the end of a long step that has lost."""

import numpy as np
import pytest
from scipy import stats

import jaxhaz as jh
from jaxhaz._numerics import cost_model
from jaxhaz.objectives.objective_sums import Sums
from jaxhaz.optimize import solver


def test_the_run_takes_fewer_derivatives_to_the_same_maximum(monkeypatch):
    life = np.random.default_rng(0).lognormal(size=3000)
    objective, total, orders = jh.fit("loglogistic", life)._record.problem, Sums.total, []
    monkeypatch.setattr(cost_model, "cheaper", lambda job, steps, on_host, *_: on_host())
    monkeypatch.setattr(Sums, "total", lambda self, order, *rest: orders.append(order) or total(self, order, *rest))
    runs = []
    for length in (solver._LONG_STEP, np.inf):
        monkeypatch.setattr(solver, "_LONG_STEP", length)
        orders.clear()
        runs.append((objective.solve(np.array([[30.0, 1e8]])).theta[0], orders.count(2)))
    (theta, fewer), (plain, more) = runs
    assert np.array_equal(theta, plain) and fewer < more
    assert theta == pytest.approx(stats.fisk.fit(life, floc=0)[::2], rel=1e-3)
