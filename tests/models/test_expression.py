import numpy as np
import pytest

import jaxhaz as jh


def test_free_names_are_parameters_and_keywords_are_allowed():
    model = jh.expression("lambda * where(t < 2, 1, k) + -b * -t^2 / 2^2", {"b": jh.real})
    assert model.domains == {"lambda": jh.positive, "k": jh.positive, "b": jh.real}
    np.testing.assert_allclose(model(**{"lambda": 2, "k": 3, "b": 4}).hazard([1, 3]), [3, 15])


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "a.real",
        "a[0]",
        "'text'",
        "(lambda: 1)()",
        "a if t else b",
        "[a]",
        "open(a)",
        "exp(x=a)",
        "exp(a, t)",
        "a *",
        "2 * t",
        "",
        "a+" * 400 + "a",
        "1j * a",
    ],
)
def test_anything_off_the_whitelist_is_refused(text):
    with pytest.raises(jh.ModelError):
        jh.expression(text)


def test_a_tower_of_powers_is_not_computed_by_python():
    assert jh.expression("a + 0 * min(9^9^9^9, 1)")(a=2).hazard(1.0) == 2


def test_e_raised_to_a_power_is_eulers_number():
    fit = jh.fit(jh.expression("1-e^(l*(1-e^(t^b)))", form="cdf"), jh.datasets.floyd())
    assert fit.loglik == pytest.approx(jh.fit("chen", jh.datasets.floyd()).loglik, abs=1e-7)
    assert list(fit.params) == ["l", "b"]
    assert jh.expression("a*(pow(e, t) - 1)/(e - 1)")(a=2).hazard(1.0) == pytest.approx(2)
    assert jh.tied("weibull", scale="e^m", m=jh.real)(shape=1, m=2).mean() == pytest.approx(np.exp(2))


def test_any_other_e_is_a_parameter_and_stays_one_in_a_saved_fit(tmp_path):
    assert jh.expression("d + e*t + (t/e)^2").parameters == ("d", "e")
    fit = jh.fit(jh.expression("e^t", {"e": jh.unit}, form="survival"), [1.0, 2.0, 6.0])
    fit.save(tmp_path / "fit.json")
    assert jh.load(tmp_path / "fit.json").params == {"e": pytest.approx(np.exp(-1 / 3))}
