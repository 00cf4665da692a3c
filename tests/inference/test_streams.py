import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhaz as jh
from jaxhaz._numerics.kernels import kernel
from jaxhaz.api.simulating import designed
from jaxhaz.simulation.parametric import Parametric
from jaxhaz.simulation.random_streams import uniforms
from jaxhaz.simulation.truth import truth_of_model

WEIBULL = jh.models.weibull(shape=1.5, scale=2.0)
DESIGNS = [
    {},
    {"censor_time": 2.0, "censor_count": 8, "whichever": "last"},
    {"censor_random": jh.models.exponential(rate=0.3)},
    {"removals": [2, 0, 0, 5, 0]},
]
NUMBERS = np.array([0, 1, 2, 77, 2**31 + 5])


@pytest.mark.parametrize("seed", [0, 12345, 2**32 - 1, 2**63 - 1])
def test_numpy_has_the_bits_of_jaxs_own_keys(seed):
    compiled = kernel(0, 3)(uniforms)(9, seed, NUMBERS, jnp)
    np.testing.assert_array_equal(uniforms(9, seed, NUMBERS, np), compiled)


@pytest.mark.parametrize("design", DESIGNS)
def test_numpy_draws_the_data_sets_that_the_kernel_does(design):
    study, theta = designed(WEIBULL, 12, **design), np.array([1.5, 2.0])
    plain, compiled = (
        Parametric(truth_of_model(WEIBULL._family, theta), study, 4, compiled=c).draw(NUMBERS) for c in (False, True)
    )
    assert isinstance(plain.time, np.ndarray)
    assert isinstance(compiled.time, jax.Array)
    jax.tree.map(lambda one, other: np.testing.assert_allclose(one, other, rtol=1e-13), plain, compiled)
