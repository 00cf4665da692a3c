"""Random numbers by data set. Those of data set r depend on the seed and r alone, so chunk size, threads, devices
and workers cannot change them."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz.errors import require_count
from jaxhaz.numerics.arrays import Array, Scalar
from jaxhaz.numerics.kernels import kernel

# One 64-bit draw per unit: 40 bits for its lifetime and 24 for its censoring.
_LIFE_BITS, _CENSOR_BITS = 40, 24


def checked_seed(seed: int | None) -> int:
    """The seed as an int, or a fresh one."""
    return int(np.random.default_rng().integers(2**31)) if seed is None else require_count("seed", seed, 0) % 2**63


@kernel(0)
def uniforms(size: int, seed: Scalar, numbers: Array) -> tuple[Array, Array]:
    """Two arrays (data sets, size): one for lifetimes and a coarser one for censoring."""
    keys = jax.vmap(lambda number: jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), number))(numbers)
    # The key starts a SplitMix64 stream. Threefry for every unit would take as long as the fit.
    steps = np.arange(size, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits = lax.bitcast_convert_type(jax.random.key_data(keys), jnp.uint64)[:, None] + steps
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> shift)) * np.uint64(multiplier)
    life, censoring = (bits >> _CENSOR_BITS).astype(jnp.int64), (bits & (2**_CENSOR_BITS - 1)).astype(jnp.int32)
    return (life + 0.5) / 2**_LIFE_BITS, (censoring.astype(float) + 0.5) / 2**_CENSOR_BITS


def generator(seed: int, number: int, *stream: int) -> np.random.Generator:
    """For what is drawn of one data set on the host. A `stream` is independent of the others."""
    return np.random.default_rng([seed, int(number), *stream])
