"""NumPy leaves out the branches that no entry takes. That must change no value."""

import numpy as np
import pytest

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import along, leaf
from jaxhaz._compiler.operations import OPERATIONS
from jaxhaz._compiler.programs import Program

A, T, GRID = leaf("a"), leaf("t"), np.array([0.5, 1.0, 4.0])
INPUTS = [
    {"a": np.array(a, float)[:, None], "t": np.array([t], float)}
    for a in ([0.2], [3], [0.2, 3])
    for t in ([0.1, 0.3], [2, 5], [0.1, 5])
]


def tangle(values, xp, seed):
    """Thirty steps, each on any of the earlier ones, so that branches nest and share their parts and conditions."""
    rng, tests = np.random.default_rng(seed), [each > 1 for each in values]
    for kind in rng.integers(0, 5, 30).tolist():
        x, y = (values[i] for i in rng.integers(0, len(values), 2))
        test = tests[rng.integers(len(tests))]
        values.append(
            [x + y, xp.sin(x) * y, xp.where(test, x, y), xp.where(test, 0.25, y), xp.where(test, xp.cos(x), y)][kind]
        )
        tests += [values[-1] > 0.71] * (kind == 1)
    return values[-2:]


@pytest.mark.parametrize("seed", range(40))
def test_any_tangle_of_branches_has_the_values_of_plain_numpy(seed):
    steps = Program([ops.total(each + 0.5 * along(GRID, 1)) for each in tangle([A, T, along(GRID, 1)], ops, seed)])
    for inputs in INPUTS:
        grid = GRID[:, None, None]
        for found, plain in zip(steps(inputs, np), tangle([*inputs.values(), grid], np, seed), strict=True):
            assert np.allclose(found, (plain + 0.5 * grid).sum(0), rtol=1e-14, atol=1e-14)


def test_a_sum_counts_every_entry_of_a_vector_that_is_not_taken():
    steps = Program([ops.total(ops.where(A > 1, along(GRID, 1), T))])
    assert steps(INPUTS[0], np)[0] == pytest.approx(3 * INPUTS[0]["t"])
    assert steps(INPUTS[3], np)[0] == pytest.approx(GRID.sum())


def test_a_branch_is_computed_only_if_some_entry_takes_it(monkeypatch):
    calls = []
    monkeypatch.setitem(OPERATIONS, "sin", (lambda x: calls.append(x) or np.sin(x), OPERATIONS["sin"][1]))
    steps = Program([ops.where(T > 1, A * ops.sin(T), A)])
    for inputs, count in zip(INPUTS, (0, 1, 2), strict=False):
        assert steps(inputs, np)[0].shape == (1, 2) and len(calls) == count
