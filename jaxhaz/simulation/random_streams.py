"""Random numbers by data set. Those of data set r depend on the seed and r alone, so chunk size, threads, devices
and workers cannot change them."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz._numerics.arrays import Array, Namespace

# One 64-bit draw per unit: 40 bits for its lifetime and 24 for its censoring.
_LIFE_BITS, _CENSOR_BITS = 40, 24


def _threefry(seed: int, numbers: np.ndarray) -> np.ndarray:
    """The bits of JAX's `fold_in(key(seed), number)`, which JAX would have to compile.

    The cipher is Threefry-2x32 with 20 rounds, of Salmon, Moraes, Dror and Shaw.
    """
    high, low = divmod(seed, 2**32)
    key = np.array([high, low, high ^ low ^ 0x1BD11BDA], np.uint32)
    x, y = np.full(len(numbers), key[0]), numbers.astype(np.uint32) + key[1]
    for i in range(1, 6):
        for turn in (13, 15, 26, 6) if i % 2 else (17, 29, 16, 24):
            x = x + y
            y = x ^ (y << turn | y >> 32 - turn)
        x, y = x + key[i % 3], y + key[(i + 1) % 3] + i
    return y.astype(np.uint64) << 32 | x


def uniforms(size: int, seed: Any, numbers: Any, xp: Namespace) -> tuple[Array, Array]:
    """Two arrays of uniforms (data sets, size): one for lifetimes and a coarser one for censoring."""
    if xp is np:
        first: Array = _threefry(seed, numbers)
    else:
        keys = jax.vmap(lambda number: jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), number))(numbers)
        first = lax.bitcast_convert_type(jax.random.key_data(keys), jnp.uint64)
    # The key starts a SplitMix64 stream. Threefry for every unit would take as long as the fit.
    bits = first[:, None] + np.arange(size, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> shift)) * np.uint64(multiplier)
    life, censoring = (bits >> _CENSOR_BITS).astype(np.int64), (bits & (2**_CENSOR_BITS - 1)).astype(np.int32)
    return (life + 0.5) / 2**_LIFE_BITS, (censoring.astype(float) + 0.5) / 2**_CENSOR_BITS


def generator(seed: int, number: int, *stream: int) -> np.random.Generator:
    """For what is drawn of one data set on the host. A `stream` is independent of the others."""
    return np.random.default_rng([seed, int(number), *stream])
