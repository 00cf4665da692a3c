"""Programs written against a release keep working."""

import json
import re
from pathlib import Path

import pytest
from surface import surface

# The defaults that have since been corrected to "auto", with their step to upgrade in the changelog.
CORRECTED = re.compile(r"""("method", "\w+", "'|"default": "')(?:wald|delta|percentile)""")


def breaks(old, new, place=""):
    """Each way in which `new` takes back what `old` offered."""
    if isinstance(old, dict):
        for name, value in old.items():
            yield from breaks(value, new[name], f"{place}/{name}") if name in new else [f"{place}/{name} is gone"]
    elif isinstance(old, list):
        needed = [each[:2] for each in old if each[2] is None]
        new = [[*each[:2], None] if each[:2] in needed else each for each in new]  # One may gain a default.
        by_place = [[each for each in arguments if "POSITIONAL" in each[1]] for arguments in (old, new)]
        required = [each for each in new if each not in old and each[2] is None and "VAR" not in each[1]]
        if by_place[1][: len(by_place[0])] != by_place[0] or required or any(each not in new for each in old):
            yield f"{place} took {old} and takes {new}"
    elif old and old != new:
        yield f"{place} was {old} and is {new}"


@pytest.mark.slow
def test_the_released_interface_is_still_offered(monkeypatch):
    monkeypatch.setenv("JAXHAZ_CACHE", "")
    text = json.dumps(json.loads((Path(__file__).parent / "saved" / "interface.json").read_text()))
    released = json.loads(CORRECTED.sub(lambda found: found[1] + "auto", text))
    assert list(breaks(released, surface())) == []


def test_a_break_would_be_seen():
    first, second = (["n", "POSITIONAL_OR_KEYWORD", None], ["level", "POSITIONAL_OR_KEYWORD", "0.95"])
    assert not list(breaks({"f": [first]}, {"f": [first, second], "g": None}))
    for changed in ({}, {"f": [second, first]}, {"f": [first]}, {"f": [first, second, ["k", "KEYWORD_ONLY", None]]}):
        assert list(breaks({"f": [first, second]}, changed))
