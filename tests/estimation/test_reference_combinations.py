"""The fits of ../shared/reference/combinations, whose random effects were integrated on a fine grid."""

import json

import numpy as np
import pandas as pd
import pytest
from support import REFERENCE, bare_weibull, needs_reference, reference, slow

import jaxhaz as jh
from jaxhaz.cli.main import main

pytestmark = needs_reference
VALUES = reference("combinations/values.json")
OPTIONS = {
    "frailty_background": {"frailty": "centre", "frailty_family": "lognormal", "background": "rate"},
    "frailty_interval": {"frailty": "centre"},
    "causes_interval": {},
    "random_slope": {"frailty": "(1 + x || centre)"},
    "nested": {"frailty": "(1 | centre/ward)"},
}
OUR_NAMES = {
    "beta": "ph:x",
    "variance": "frailty:variance",
    "variance_intercept": "frailty:variance",
    "variance_slope": "frailty:variance[x]",
    "variance_centre": "frailty:variance[centre]",
    "variance_ward": "frailty:variance[ward]",
}


def fitted(name, model):
    rows = pd.read_csv(REFERENCE / "combinations" / f"{name}.csv")
    roles = {"time": "years", "event": "status"} if "years" in rows else {"lower": "lower", "upper": "upper"}
    data = jh.Lifetimes.from_frame(rows, **roles, cause="cause" if "cause" in rows else None)
    return jh.fit(jh.causes({"a": model, "b": model}) if "cause" in rows else model, data, ph="x", **OPTIONS[name])


@pytest.mark.slow
@pytest.mark.parametrize("model", [jh.models.weibull, bare_weibull], ids=["catalogue", "bare"])
@pytest.mark.parametrize("name", OPTIONS)
def test_the_estimates_and_errors_are_the_references(name, model):
    fit, values = fitted(name, model), VALUES[name]
    assert (fit.status, fit.loglik) == ("converged", pytest.approx(values["loglik"], abs=1e-6))
    for key, value in values["coef"].items():
        cause, dot, plain = key.replace("log_", "").rpartition(".")
        ours = cause + dot + OUR_NAMES.get(plain, plain)
        if cause and plain == "scale":  # Each cause's baseline is reported at the middle of the data.
            assert fit.baseline_at[f"{cause}.ph:x"] == 0
        size = fit.params[ours] if "log_" in key else 1.0
        assert (np.log(size) if "log_" in key else fit.params[ours]) == pytest.approx(value, abs=1e-4)
        assert fit.se[ours] / size == pytest.approx(values["se"][key], rel=1e-3)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("nested", ["--time", "years", "--frailty", "(1 | centre/ward)"]),
        ("causes_interval", ["--causes"]),
        slow("frailty_interval", ["--frailty", "centre", "--check"]),
    ],
)
def test_the_command_line_gives_them_too(name, flags, capsys):
    path = REFERENCE / "combinations" / f"{name}.csv"
    assert main(["fit", str(path), "--model", "weibull", "--ph", "x", *flags, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(VALUES[name]["loglik"], abs=1e-6)
