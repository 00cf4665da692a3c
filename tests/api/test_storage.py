import json
import os
from pathlib import Path

import numpy as np
import pytest
from support import bare_weibull, censored_weibull, quiet_fit

import jaxhaz as jh

pytestmark = pytest.mark.xdist_group("regression")
SAVED = Path(__file__).parent / "saved"


def test_format_version_1_opens_whole():
    stored = json.loads((SAVED / "version1.json").read_text())
    fit = jh.load(SAVED / "version1.json")
    assert (fit.params, fit.se) == (pytest.approx(stored["params"]), pytest.approx(stored["se"]))
    assert (fit.loglik, fit.status, fit.n) == (stored["loglik"], "converged", 24)
    assert jh.fit(fit.model, fit.data, aft="load + C(site)").params == pytest.approx(fit.params)
    assert fit.predict({"load": 0, "site": "north"})[0].quantile(0.5) == pytest.approx(fit.distribution.quantile(0.5))


def test_format_version_2_opens_whole():
    stored = json.loads((SAVED / "version2.json").read_text())
    fit = jh.load(SAVED / "version2.json")
    assert (fit.params, fit.se) == (pytest.approx(stored["params"]), pytest.approx(stored["se"]))
    assert (stored["version"], fit.loglik, fit.n, len(fit.data)) == (2, stored["loglik"], 12, 29)
    assert jh.fit(fit.model, fit.data, aft="stress").params == pytest.approx(fit.params)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [jh.models.weibull, jh.expression("a * t + b * t^2", {"b": jh.nonnegative}, form="cumulative_hazard")]
)
def test_a_loaded_fit_is_the_saved_one(model, tmp_path):
    fit = jh.fit(model, censored_weibull())
    fit.save(tmp_path / "fit.json")
    loaded = jh.load(tmp_path / "fit.json")
    assert (str(loaded), loaded.params, loaded.optima) == (str(fit), fit.params, fit.optima)
    assert loaded.bootstrap(20, seed=0).ci() == fit.bootstrap(20, seed=0).ci()


def test_combined_models_are_rebuilt_from_their_recipes():
    from jaxhaz.api.loading import _leaf
    from jaxhaz.models.combinators import rebuild

    model = jh.mixture(
        jh.cure(jh.models.piecewise_constant([1, 2])),
        jh.competing(jh.models.royston_parmar([1, 2, 3]), jh.models.chen.renamed(lam="rate0")),
    )
    assert repr(rebuild(json.loads(json.dumps(model.recipe)), _leaf)) == repr(model)


def test_nan_errors_survive_as_strict_json(tmp_path):
    quiet_fit("weibull", [5.0, 4.0], [1, 0]).save(tmp_path / "fit.json")
    json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    loaded = jh.load(tmp_path / "fit.json")
    assert (loaded.status, np.isnan(loaded.se["shape"]), loaded.data.upper[1]) == ("unbounded", True, np.inf)


def test_a_python_model_is_passed_in_and_must_be_the_same(tmp_path):
    fit = jh.fit(bare_weibull, censored_weibull())
    fit.save(tmp_path / "fit.json")
    with pytest.raises(jh.ModelError, match="model=..."):
        jh.load(tmp_path / "fit.json")
    with pytest.raises(jh.ModelError, match="not the model that was fitted"):
        jh.load(tmp_path / "fit.json", jh.models.loglogistic)
    assert jh.load(tmp_path / "fit.json", bare_weibull).distribution.quantile(0.1) == fit.distribution.quantile(0.1)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    (tmp_path / "fit.json").write_text("old")
    fit = jh.load(SAVED / "version1.json")

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="fit.json"):
        fit.save(tmp_path / "fit.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s[:200], "damaged"),
        (lambda s: "[]", "not a saved"),
        (lambda s: s.replace('"version": 1', '"version": 9'), "Upgrade"),
        (lambda s: s.replace("load + ", "open(load) + "), "not allowed"),
    ],
)
def test_a_damaged_file_is_refused(change, message, tmp_path):
    (tmp_path / "fit.json").write_text(change((SAVED / "version1.json").read_text()))
    with pytest.raises(ValueError, match=message):
        jh.load(tmp_path / "fit.json")


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(SAVED.glob("version*_*.json")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore:This fit was made when exp10")
def test_the_samples_of_each_structure_keep_opening(path, tmp_path):
    fit, stored = jh.load(path), json.loads(path.read_text())
    entries = fit.to_frame().estimate.to_dict() if "c" in fit.params else fit.params
    assert entries == pytest.approx({key: stored["params"][key] for key in entries}, rel=1e-9)
    assert (fit.loglik, stored["version"]) == (stored["loglik"], int(path.name[7]))
    assert fit.check().ok
    fit.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text())["version"] == 6
    assert str(jh.load(tmp_path / "again.json")) == str(fit)


def test_a_baseline_that_one_scale_cannot_move_for_every_stratum_stays_at_the_centre(tmp_path):
    old = jh.load(SAVED / "version3_strata.json")
    fit = jh.fit(old.model, old.data, ph="x + offset(w) + strata(cause)")
    assert any(fit.baseline_at.values()) and fit.loglik == pytest.approx(old.loglik)
    assert jh.loglik(fit, fit.data)(fit.params) == pytest.approx(fit.loglik, abs=1e-9)
    fit.save(tmp_path / "fit.json")
    assert jh.load(tmp_path / "fit.json").params == pytest.approx(fit.params)


@pytest.mark.parametrize(("name", "terms"), [("sampling", {"ph": "x"}), ("spline", {})])
def test_format_version_6_opens_whole(name, terms):
    stored, fit = json.loads((SAVED / f"version6_{name}.json").read_text()), jh.load(SAVED / f"version6_{name}.json")
    again = jh.fit(fit.model, fit.data, **terms)
    assert (stored["version"], stored["loglik"]) == (6, fit.loglik)
    assert (again.loglik, again.aic) == pytest.approx((fit.loglik, fit.aic), rel=1e-6)
    assert np.sqrt(np.diagonal(fit.cov)) == pytest.approx(list(stored["se"].values()))


@pytest.mark.slow
def test_a_stored_cox_model_and_a_stored_objective_open_whole():
    @jh.objective(mean=jh.real)
    def squares(data, weight, mean):
        return -weight @ (data["y"] - mean) ** 2

    cox, own = jh.load(SAVED / "version6_cox.json"), jh.load(SAVED / "own_objective_version6.json", squares)
    again = jh.fit("cox", cox.data, ph="x + strata(s)", cluster="centre")
    assert (cox.params, cox.se) == (pytest.approx(again.params), pytest.approx(again.se))
    assert cox.predict({"x": 50, "s": "west"}).survival(5) == pytest.approx(
        again.predict({"x": 50, "s": "west"}).survival(5)
    )
    y = own.data.covariates["y"]
    assert own.ci(method="profile")["mean"] == pytest.approx(
        y.mean() + np.array([-1.959964, 1.959964]) * y.std() / len(y) ** 0.5
    )


def test_an_older_fit_with_sampling_weights_keeps_its_errors_and_says_what_they_are(tmp_path):
    stored, fit = json.loads((SAVED / "version1_sampling.json").read_text()), jh.load(SAVED / "version1_sampling.json")
    assert (fit.se, fit.loglik) == (pytest.approx(stored["se"]), stored["loglik"])
    assert "take them for counts" in " ".join(str(fit).split())
    fit.save(tmp_path / "again.json")
    assert str(jh.load(tmp_path / "again.json")) == str(fit)


def test_version_1_keeps_its_own_terms_when_it_is_opened_and_saved_again(tmp_path):
    """Its exp10(x) was x**10, and poly and center ignored the weights. The median is what that version predicted."""
    with pytest.warns(jh.JaxhazWarning, match="exp10"):
        old = jh.load(SAVED / "version1_terms.json")
    old.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text())["version"] == 6
    for fit in (old, jh.load(tmp_path / "again.json")):
        assert fit.params == pytest.approx(json.loads((SAVED / "version1_terms.json").read_text())["params"])
        assert fit.predict({"x": 0.9, "z": 0.3})[0].quantile(0.5) == pytest.approx(5.262193709938055)
        assert fit.check().ok


@pytest.mark.parametrize("loglik", ["nan", "inf"])
def test_a_maximum_whose_log_likelihood_is_no_number_is_refused(loglik, tmp_path):
    jh.fit("weibull", [1.0, 2.0, 3.0, 7.0]).save(path := tmp_path / "fit.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"loglik": loglik}))
    with pytest.raises(jh.JaxhazError, match=f"damaged.*{loglik}"):
        jh.load(path)
