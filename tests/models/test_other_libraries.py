"""The docs' table of other libraries' parameters, against those libraries."""

import re

import numpy as np
import pytest
from scipy import stats
from support import ROOT, censored_weibull

import jaxhaz as jh

SECTION = (ROOT / "docs" / "models.md").read_text().split("### Coming from another library")[1].split("\n## ")[0]
ROWS = [
    [re.findall("`(.*?)`", cell) for cell in line.split("|")[1:-1]]
    for line in SECTION.splitlines()
    if line.startswith("| `")
]


def ours(cell, text, theirs):
    values = np.atleast_1d(eval(text, {**vars(np), **theirs}))
    return getattr(jh.models, cell[0])(**dict(zip(cell[1].split(", "), values, strict=True)))


@pytest.mark.parametrize("row", [row for row in ROWS if row[3]], ids=lambda row: row[0][0])
def test_the_converted_parameters_give_the_same_survival(row):
    t, family = np.array([0.5, 3.0, 9.0]), getattr(stats, row[3][0])
    values = {"scale": 4.0, **dict(zip(re.findall(r"\w+", family.shapes or ""), (1.7, 0.8), strict=False))}
    assert ours(row[0], row[3][1], values).survival(t) == pytest.approx(family.sf(t, **values))
    if row[2]:
        import lifelines

        data = censored_weibull()
        fitter = getattr(lifelines, row[2][0])().fit(data.time, data.event)
        assert ours(row[0], row[2][1], fitter.params_.to_dict()).survival(t) == pytest.approx(fitter.predict(t).values)
