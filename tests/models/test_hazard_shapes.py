"""What a family can do, found without data."""

import pytest
from support import bare_hjorth

import jaxhaz as jh

CHEN = jh.expression("(1 - exp(lam * (1 - exp(t^beta))))^alpha", form="cdf")


@pytest.mark.slow
def test_the_extended_chen_has_the_shape_that_its_paper_misses_and_is_never_constant():
    shapes = CHEN.shapes({"lam": 1})
    assert list(shapes) == ["increasing", "bathtub", "increasing-decreasing-increasing"]
    assert all(life.hazard_shape() == name for name, life in shapes.items())


@pytest.mark.slow
def test_a_turn_past_the_last_float_makes_no_shape():
    # Chen's hazard always ends by rising, as t^(beta - 1) exp(t^beta) does.
    assert all(life.hazard_shape().trends[-1] == "increasing" for life in CHEN.shapes().values())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "names"),
    [
        # The signs of shape - 1 and alpha * shape - 1 give five. Hjorth's hazard is convex.
        (jh.models.exponentiated_weibull, {"constant", "increasing", "decreasing", "bathtub", "upside-down bathtub"}),
        (bare_hjorth, {"increasing", "decreasing", "bathtub"}),
    ],
)
def test_known_families_show_their_known_shapes(model, names):
    assert set(model.shapes()) == names


@pytest.mark.parametrize(
    ("formula", "form", "groups"),
    [
        ("a * (t / s)^k", "hazard", [["a", "s"]]),
        ("1 - exp(-a * b * t - (c + d) * t^2)", "cdf", [["a", "b"], ["c", "d"]]),
        ("a * t + 0 * b", "hazard", [["b"]]),
        ("1 - (1 - (1 - exp(-(t/s)^k))^a)^b", "cdf", []),
    ],
)
def test_redundant_parameters_are_found_without_data(formula, form, groups):
    assert sorted(map(sorted, jh.expression(formula, form=form).redundancy())) == groups
