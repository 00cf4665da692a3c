"""Bringing a saved fit of an earlier format up to the newest. Nothing else in the package knows of those formats.

Versions 2 to 6 only added keys, and gave each a meaning when it is absent. Version 1 also coded terms in another way.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from jaxhaz.errors import warn
from jaxhaz.regression.factors import QUOTED
from jaxhaz.regression.formula_parser import closing

_EXP10 = re.compile(rf"{QUOTED}|(?<![\w.])(?P<call>exp10\s*)\(")
_NEW_KEYS: Mapping[str, Any] = {"setup": {}, "penalty": None, "own_method": False, "history": None}
_NEW_IN_DATA: Mapping[str, Any] = {
    **dict.fromkeys(("id", "cause", "weight_kind", "plan", "states")),
    **{"recurrent": False, "time_name": "time", "dropped": 0},
}


def _with_tenth_powers(formula: str) -> str:
    """The formula with each exp10(x) written as the x**10 that it meant in version 1."""
    for found in _EXP10.finditer(formula):
        if found["call"]:
            end = closing(formula, found.end() - 1)
            inside, rest = (_with_tenth_powers(part) for part in (formula[found.end() : end - 1], formula[end:]))
            return f"{formula[: found.start()]}np.power({inside}, 10){rest}"
    return formula


def _regression_of_version_1(regression: Mapping[str, Any]) -> dict[str, Any]:
    """Migrate a regression of format 1, whose transforms, such as center(x), counted each row once whatever its weight."""
    formulas = {target: _with_tenth_powers(formula) for target, formula in regression["formulas"].items()}
    if formulas != regression["formulas"]:
        warn("This fit was made when exp10(x) wrongly meant x**10, and it keeps that meaning. Fit it again for 10**x.")
    kept = {"unweighted": True, "renamed": formulas != regression["formulas"]}
    return {**regression, "formulas": formulas, "migrated": kept}


def migrated(document: Mapping[str, Any]) -> dict[str, Any]:
    """The document as the newest format would hold it."""
    regression = document["regression"]
    if regression is not None and document["version"] == 1:
        regression = _regression_of_version_1(regression)
    return {
        **_NEW_KEYS,
        **document,
        "regression": regression and {"migrated": {}, **regression},
        "data": {**_NEW_IN_DATA, **document["data"]},
    }
