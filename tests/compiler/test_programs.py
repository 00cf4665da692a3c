"""NumPy and XLA run the same graphs, and must give the same results."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import bare_hjorth, censored_weibull, slow

import jaxhaz as jh
from jaxhaz._compiler.nodes import in_order
from jaxhaz._numerics import blocks, cost_model
from jaxhaz._numerics.kernels import accepted_options, kernel
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.optimize.problems import problem_of

MODELS = {
    "closed": jh.models.exponentiated_weibull,
    "bare": bare_hjorth,
    "barrier": jh.models.quadratic,
    "special": jh.expression("betainc(a, 2, 1 - exp(-t / s))", form="cdf"),
    "density": jh.expression("a^2 * t * exp(-a * t)", form="density"),
}


@pytest.mark.parametrize("name", ["closed", "bare", *map(slow, list(MODELS)[2:])])
def test_a_compiled_run_ends_where_the_hosts_does(name, monkeypatch):
    record = jh.fit(MODELS[name], censored_weibull(), fixed={"gamma": 2.0} if name == "bare" else None)._record
    objective = record.problem
    starts = objective.moved(record.theta, np.outer([0.05, -0.1], objective.free))
    ends = []
    for route in (0, 1):
        monkeypatch.setattr(cost_model, "cheaper", lambda job, steps, *ways, route=route: ways[route]())
        ends.append((objective.values(starts)[0], objective.solve(starts)))
    (values, host), (others, compiled) = ends
    assert others == pytest.approx(values, rel=1e-12)
    assert compiled.theta == pytest.approx(host.theta, rel=1e-6)
    assert compiled.hessian == pytest.approx(host.hessian, rel=1e-5)


def test_xla_keeps_a_long_formulas_rows_in_one_loop(monkeypatch):
    """Unless the terms are written out on purpose, as they are for its newer emitters."""
    monkeypatch.setattr(blocks, "has_scalar_reductions", lambda: False)
    model = jh.expression("(1 - exp(c * (1 - exp(t^b))))^a", form="cdf")
    objective = problem_of(model._now(), jh.Lifetimes(np.linspace(0.1, 2, 37)), {})
    terms = sums_of(objective.spec)

    def total(inputs, thetas):
        return terms.total(2, terms.coordinates.at(thetas), inputs, jnp)

    kernel()(lambda x: x + 1)(1.0)  # It finds which options are refused.
    with jax.enable_x64(True):
        text = jax.jit(total).lower(objective.inputs, np.ones((4, 3))).compile(accepted_options()).as_text()
    # A split loop hands on an array with a number for each lane and row.
    assert "reduce(" in text
    assert not re.search(r"f64\[4,37\]\S* fusion\(", text)


@pytest.mark.slow
@pytest.mark.parametrize(("scalar", "steps", "count"), [(False, 10, 3), (True, 10, 3), (True, 999, 3), (True, 10, 401)])
@pytest.mark.parametrize("rows", [12, 13])
def test_each_arrangement_of_the_row_sums_adds_up(monkeypatch, x64, scalar, steps, count, rows):
    monkeypatch.setattr(blocks, "has_scalar_reductions", lambda: scalar)
    terms = np.random.default_rng(0).uniform(size=(count, 2, rows))
    found = jax.jit(lambda terms: list(blocks.row_totals(terms, steps)))(list(terms))
    assert np.array(found) == pytest.approx(terms.sum(-1), rel=1e-14)


def test_a_formula_that_calls_a_distribution_is_still_read_as_a_graph():
    inner = jh.models.exponentiated_weibull

    @jh.cdf(**inner.domains)
    def outer(t, **params):
        return inner(**params).cdf(t)

    assert "call" not in {node.op for node in in_order([outer._now().curves.cumulative])}
    params, t = dict(zip(inner.domains, [1.3, 0.7, 2.1], strict=True)), np.array([1e-9, 1, 30])
    assert outer(**params).cumulative_hazard(t) == pytest.approx(inner(**params).cumulative_hazard(t), rel=1e-13)
