"""Where a release was right, no later version refuses the call, reaches a lower maximum or changes the number."""

import json
from pathlib import Path

import pytest
from recorded_calls import CALLS, result_of

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in (Path(__file__).parent / "saved").glob("results_*.json")
}
# The calls whose results under a release need not stand, each with the reason. The changelog tells users of them.
CORRECTED = {
    ("results_0.2.0", "profile of cluster on censored"): "it was not adjusted for the clusters",
    ("results_0.2.0", "parametric of frailty on censored"): "a seed gave other replicates, which were as good",
    ("results_0.2.0", "goodness of cluster on censored"): "it took the units of a cluster to be independent",
    ("results_0.3.0", "goodness of cluster on censored"): "it took the units of a cluster to be independent",
    ("results_0.2.0", "forecast of cluster on censored"): "it took the units of a cluster to be independent",
    ("results_0.3.0", "forecast of cluster on censored"): "it took the units of a cluster to be independent",
    ("results_0.3.0", "concordance of plain on truncated"): "it paired units that could not both have been in the data",
    ("results_0.3.0", "gurvich on inspected"): "its errors, from before the last step, were 1e-4 off",
}
# A search follows a limit of the family until this little is left to gain.
SHORT_OF_LIMIT = 1e-4


def right_results(name):
    return [
        results[name] for release, results in RELEASES.items() if results[name] and (release, name) not in CORRECTED
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * bool(k % 12))
        for k, name in enumerate(CALLS)
        if right_results(name)
    ],
)
def test_a_result_of_a_release_stands(name):
    found = result_of(name)
    for old in right_results(name):
        if old.get("status") in ("unbounded", "failed"):  # It has no maximum to hold.
            continue
        if "maximum" in old:
            assert found["maximum"] > old["maximum"] - (1e-6 if old["status"] == "converged" else SHORT_OF_LIMIT)
            if found["maximum"] > old["maximum"] + SHORT_OF_LIMIT:
                continue
            assert found["status"] == old["status"]
        assert found["numbers"] == pytest.approx(old["numbers"], rel=1e-4, abs=1e-7, nan_ok=True)


def test_both_releases_are_recorded_for_every_call():
    assert [set(results) for results in RELEASES.values()] == [set(CALLS)] * 2
    assert sum(map(bool, map(right_results, CALLS))) > 300
