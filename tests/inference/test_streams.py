import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhaz as jh
from jaxhaz._numerics.kernels import kernel
from jaxhaz.simulation.parametric import Parametric
from jaxhaz.simulation.random_streams import _threefry, uniforms
from jaxhaz.simulation.truth import truth_of_model
from jaxhaz.studies.designs import designed

WEIBULL = jh.models.weibull(shape=1.5, scale=2.0)
DESIGNS = [
    {},
    {"censor_time": 2.0, "censor_count": 8, "whichever": "last"},
    {"censor_random": jh.models.exponential(rate=0.3)},
    {"removals": [2, 0, 0, 5, 0]},
]
NUMBERS = np.array([0, 1, 2, 77, 2**31 + 5])


@pytest.mark.parametrize("seed", [0, 7, 2**32 + 5, 2**63 - 1])
def test_a_data_sets_key_is_that_of_fold_in(seed, x64):
    numbers, key = np.array([0, 1, 999, 2**31 + 3]), jax.random.key(seed, impl="threefry2x32")
    words = np.array([jax.random.key_data(jax.random.fold_in(key, number)) for number in numbers.tolist()], np.uint64)
    right = words[:, 1] << 32 | words[:, 0]
    assert np.array_equal(_threefry(seed, numbers, np), right)
    assert np.array_equal(jax.jit(_threefry, static_argnums=2)(seed, numbers, jnp), right)


@pytest.mark.parametrize("seed", [0, 12345, 2**32 - 1, 2**63 - 1])
def test_numpy_has_the_bits_of_the_kernel(seed):
    compiled = kernel(0, 3)(uniforms)(9, seed, NUMBERS, jnp)
    np.testing.assert_array_equal(uniforms(9, seed, NUMBERS, np), compiled)


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_numpy_draws_the_data_sets_that_the_kernel_does(design):
    study, theta = designed(WEIBULL, 12, **design), np.array([1.5, 2.0])
    plain, compiled = (
        Parametric(truth_of_model(WEIBULL._family, theta), study, 4, compiled=c).draw(NUMBERS) for c in (False, True)
    )
    assert isinstance(plain.time, np.ndarray)
    assert isinstance(compiled.time, jax.Array)
    jax.tree.map(lambda one, other: np.testing.assert_allclose(one, other, rtol=1e-13), plain, compiled)
