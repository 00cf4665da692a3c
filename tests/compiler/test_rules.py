"""Every rule of the graph against plain JAX, and a wrong one planted in each to show that it would be seen."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special as sp
from planting import planted
from rule_cases import ALIASES, CASES, TRANSFORMS, by_graph, by_jax, differences, domains_of, points_of, typed
from scipy import special

import jaxhaz as jh
from jaxhaz._compiler import derivatives, kinks, library, stable, tracing
from jaxhaz._compiler.nodes import constant
from jaxhaz._compiler.operations import OPERATIONS
from jaxhaz._interpreter.digits import Digits
from jaxhaz._interpreter.floats import Floats
from jaxhaz._interpreter.jaxprs import Formula
from jaxhaz._interpreter.reader import read
from jaxhaz.estimation.autodiff import against_jax
from jaxhaz.optimize.confirmation import confirm
from jaxhaz.optimize.problems import problem_of

# The operations that the stabiliser rewrites.
REWRITTEN = (
    "add sub mul div neg pow square sqrt cbrt exp exp2 expm1 log1p log abs where max min tanh erf erfc betaln exp1 expn"
)
REWRITTEN = [*REWRITTEN.split(), "igamma", "igammac", "regularized_incomplete_beta"]


def test_every_entry_of_every_table_has_a_case():
    tables = (
        OPERATIONS,
        library.PRIMITIVES,
        library.LIBRARY,
        tracing._ARRANGEMENTS,
        tracing._MOVES,
        tracing._REDUCTIONS,
        stable._POWERS,
        stable._ODD,
    )
    assert {ALIASES.get(name, name) for table in tables for name in table} <= set(CASES)


@pytest.mark.slow
@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("name", CASES)
def test_a_rule_agrees_with_jax_whatever_its_arguments_are(name, transform):
    assert list(differences(name, transform)) == []


@pytest.mark.parametrize("name", CASES)
def test_the_plain_reader_agrees_with_jax_in_floats_and_in_mpmath(name):
    points = np.array(points_of(name))
    with jax.enable_x64(True):
        right = [float(CASES[name].function(*map(jnp.asarray, point))) for point in points]
    closed = Formula(lambda *args: [CASES[name].function(*args)], points.shape[1]).traced
    for numbers in (Floats(), Digits(40)):
        with np.errstate(all="ignore"):
            found = read(closed, list(numbers.exact(points.T)), numbers)[0]
        assert numbers.rounded(found) == pytest.approx(right, rel=1e-12)


@pytest.mark.parametrize("op", stable._ODD)
def test_an_odd_function_keeps_its_log_where_its_argument_underflows(op):
    function = CASES[op].function
    life = jh.log_hazard(k=jh.positive)(lambda t, k: jnp.log(function(t**k)) / k)(k=200)
    with jax.enable_x64(True):
        assert life.hazard(0.01) == pytest.approx(0.01 * float(jax.grad(function)(0.0)) ** (1 / 200), rel=1e-12)


@pytest.mark.parametrize(("op", "place"), [(op, i) for op, each in kinks._INVERSES.items() for i in range(len(each))])
def test_each_inverse_that_finds_a_kink_undoes_its_operation(op, place):
    args = [0.4, 0.7][: len(kinks._INVERSES[op])]
    with jax.enable_x64(True):
        result = float(getattr(jax.lax, op)(*args))
    others = args[:place] + args[place + 1 :]
    assert kinks._INVERSES[op][place](*map(constant, (result, *others))).number == pytest.approx(args[place], rel=1e-12)


# These have no derivative, or none that is left once the stabiliser has rewritten them.
UNDIFFERENTIATED = {
    *derivatives._FLAT,
    "exp2",
    "pow",
    "igamma",
    "igammac",
    "regularized_incomplete_beta",
    "betaln",
    "exp1",
    "expn",
}
PLANTS = [
    *(("operation", name, place) for name in OPERATIONS for place in (0, 1)),
    *(("primitive", name, 0) for name in library.PRIMITIVES),
    *(("library", name, place) for name, each in library.LIBRARY.items() for place in range(len(each))),
    *(("arrangement", name, 0) for name in tracing._ARRANGEMENTS),
    *(("reduction", name, 0) for name in tracing._REDUCTIONS),
    *(("power", name, 0) for name in stable._POWERS),
    *(("rewriting", name, 0) for name in REWRITTEN),
    *(("derivative", name, 0) for name in OPERATIONS if name not in UNDIFFERENTIATED),
]


def case_of(kind, name, place):
    return "cosine_integral" if (name, place) == ("sici", 1) else ALIASES.get(name, name)


def seen_by_a_fit(name):
    """For each point at which the graph is wrong, whether a fit's guard, or for a derivative its check, says so."""
    for point in points_of(name):
        setting = point, ("parameter",) * len(point), None
        if np.allclose(by_graph(name, "plain", *setting)[0][:3], by_jax(name, "plain", *setting), 1e-5, 0):
            continue
        formula, params = typed(CASES[name].function, *setting)
        model = jh.cumulative_hazard(**domains_of(params))(
            lambda t, formula=formula, **p: t * jnp.exp(jnp.sin(formula(t, **p)))
        )
        objective, theta = (
            problem_of(model._now(), jh.Lifetimes(np.linspace(0.2, 9, 20)), {}),
            np.array([*params.values()]),
        )
        with np.errstate(all="ignore"):
            yield bool(confirm(objective, theta).fault) or not all(
                finding.ok for finding in against_jax(objective, theta, np.arange(len(theta)), (1e-6, 1e-4))
            )


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "name", "place"), PLANTS)
def test_a_planted_rule_is_caught(kind, name, place, record_property):
    case = case_of(kind, name, place)
    assert not list(differences(case))
    with planted(kind, name, place):
        assert next(differences(case), None)
        seen = list(seen_by_a_fit(case))
    record_property("seen by a fit", seen)
    assert all(seen)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logaddexp", "logit", "xlogy", "sinc", "log_ndtr", "relu"])
def test_a_library_graph_with_other_values_than_the_function_is_not_used(name, monkeypatch):
    (right,) = library.LIBRARY[name]
    wrong = [lambda x: right(x) * 1.001, lambda x, y: right(x, y) * 1.001][right.__code__.co_argcount - 1]
    monkeypatch.setitem(library.LIBRARY, name, (wrong,))
    setting = (point := points_of(name)[0]), ("parameter",) * len(point), None
    assert by_graph(name, "plain", *setting)[0][0] == pytest.approx(by_jax(name, "plain", *setting)[0], rel=1e-12)


def test_a_function_that_only_borrows_a_name_keeps_its_own_values():
    @jax.jit
    @functools.wraps(sp.log_ndtr)
    def borrowed(x):
        return -x

    assert jh.log_hazard(a=jh.real)(lambda t, a: borrowed(a * t))(a=0.5).hazard(2.0) == pytest.approx(
        np.exp(-1), rel=1e-14
    )


@pytest.mark.parametrize("order", [1, 2])
def test_a_polygamma_far_below_0_is_quick_and_right(order):
    x = np.array([-1e12 - 0.25, -70.3, -3.5, 2.0])
    assert OPERATIONS["polygamma"][0](order, x)[1:] == pytest.approx(special.polygamma(order, x[1:]), rel=1e-10)
