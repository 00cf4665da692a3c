"""A prediction uses exactly the transformation that was fitted."""

from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxhaz as jh
from jaxhaz.regression.matrices import Encoding

RNG = np.random.default_rng(0)
GRADE, AGE = RNG.integers(1, 4, 150), RNG.uniform(20, 80, 150)
TIME = RNG.weibull(1.5, 150) * np.exp(-0.3 * GRADE + 0.01 * AGE)


def fit_of(terms, **columns):
    return jh.fit("weibull", jh.Lifetimes.from_frame(pd.DataFrame({"time": TIME, **columns})), ph=terms)


def loglik_of(lives):
    return sum(np.log(life.pdf(time)) for life, time in zip(lives, TIME, strict=True))


def test_integer_categories_are_categories_in_a_prediction(tmp_path):
    expected = fit_of("C(grade)", grade=GRADE).predict({"grade": [1, 2, 3]}).survival(0.5)
    fit = fit_of("grade", grade=pd.Categorical(GRADE))
    fit.save(tmp_path / "fit.json")
    for each in (fit, jh.load(tmp_path / "fit.json")):
        for grade in ([1, 2, 3], [1.0, 2.0, 3.0], pd.Categorical([1, 2, 3], [3, 2, 1])):
            assert each.predict({"grade": grade}).survival(0.5) == pytest.approx(expected)


def test_a_cut_column_is_predicted_from_its_intervals_or_from_numbers(tmp_path):
    band = pd.cut(AGE, [0, 40, 60, 100])
    fit = fit_of("band", band=band)
    fit.save(tmp_path / "fit.json")
    for each in (fit, jh.load(tmp_path / "fit.json")):
        for values in (band, band.astype(str), AGE):
            assert loglik_of(each.predict({"band": values})) == pytest.approx(fit.loglik)


@pytest.mark.parametrize(
    "terms",
    [
        "I(center(age)*center(age))",
        "center(age):scale(log(age)) + I(scale(center(age)**2))",
        "poly(age, 2) + C(grade, Sum)",
        "bs(center(age), df=4)",
        "C(grade):center(age) + C(age > 50)",
    ],
)
def test_one_row_at_a_time_gives_the_fitted_likelihood(terms):
    fit = fit_of(terms, age=AGE, grade=GRADE)
    lives = [fit.predict({"age": age, "grade": grade})[0] for age, grade in zip(AGE, GRADE, strict=True)]
    assert loglik_of(lives) == pytest.approx(fit.loglik)


def test_an_unseen_category_is_refused_in_every_thread():
    fit = fit_of("C(grade)", grade=GRADE)

    def refused(_):
        with pytest.raises(jh.DataError, match="not among its levels"):
            fit.predict({"grade": [4]})
        return True

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(refused, range(400)))


@pytest.mark.parametrize(
    ("terms", "column", "values"),
    [
        ("I(x**2)", (AGE * 2000).astype(np.int32), np.floor(AGE * 2000) ** 2),
        ("I(x*x*x)", (AGE * 1e6).astype(np.int64), np.floor(AGE * 1e6) ** 3),
        ("I(-x)", GRADE.astype(np.uint8), -1.0 * GRADE),
        ("exp10(x)", AGE / 80, 10 ** (AGE / 80)),
        ("x", [Decimal(f"{age:.2f}") for age in AGE], AGE.round(2)),
    ],
)
def test_arithmetic_is_that_of_real_numbers(terms, column, values):
    assert fit_of(terms, x=column).loglik == pytest.approx(fit_of("x", x=values).loglik, abs=1e-8)


@pytest.mark.parametrize("name", ["class", "a.b", "scale", "C", "collect", "lambda", "np", "I", "µ", "a'", "a b", "a#"])
def test_any_column_name_will_do(name):
    word = name if name.replace(".", "").isalpha() else f"`{name}`"
    expected = fit_of("x + scale(log(x))", x=AGE).loglik
    columns = {"time": TIME, name: AGE}
    for frame in (columns, pd.DataFrame(columns), pl.DataFrame(columns).lazy()):
        fit = jh.fit("weibull", jh.Lifetimes.from_frame(frame), ph=f"{word} + scale(log({word}))")
        assert fit.loglik == pytest.approx(expected)
    assert loglik_of(fit.predict(frame)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "formula",
    [
        "x + y + g",
        "g * h",
        "g:h",
        "x * g - x",
        "g / x",
        "(x + y + g)**2",
        "x:g + h:y",
        "g:h:x + g",
        "log(x) + np.sqrt(y) + I(x/y) + {x * y}",
        "C(k) + C(g, Treatment('b'))",
        "C(g, contr.sum) * x",
        "C(g, contr.helmert) + C(k, contr.poly)",
        "C(g, levels=['c', 'a', 'b'])",
        "bs(x, df=5) + cr(y, df=3)",
        "poly(x, 3):h",
        "center(x) + scale(y) + standardize(k)",
        "I(x > 1.5) + 2:y",
    ],
)
def test_matrices_and_their_names_are_formulaics(formula):
    import formulaic

    rng = np.random.default_rng(1)
    columns = {"x": rng.uniform(1, 2, 40), "y": rng.uniform(1, 2, 40), "k": rng.integers(0, 3, 40)}
    columns |= {"g": rng.choice(["a", "b", "c"], 40).astype(object), "h": rng.choice(["u", "v"], 40).astype(object)}
    ours, theirs = Encoding(formula, columns, {}, np.ones(40)), formulaic.model_matrix(formula, pd.DataFrame(columns))
    assert ours.names == list(theirs.columns[1:])
    np.testing.assert_allclose(ours(columns), theirs.to_numpy(float)[:, 1:], atol=1e-12)
