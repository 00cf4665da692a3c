"""Random numbers by data set. Those of data set r depend on the seed and r alone, so chunk size, threads, devices
and workers cannot change them."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxhaz._numerics.arrays import Array, Namespace

# One 64-bit draw per unit: 40 bits for its lifetime and 24 for its censoring.
_LIFE_BITS, _CENSOR_BITS = 40, 24


def _threefry(seed: Any, numbers: Array, xp: Namespace) -> Array:
    """The bits of JAX's `fold_in(key(seed), number)`. That cannot run in NumPy, and on a CPU is a loop of many small steps.

    The cipher is Threefry-2x32 with 20 rounds, of Salmon, Moraes, Dror and Shaw.
    """
    high, low = (xp.asarray([part]).astype(np.uint32) for part in (seed >> 32, seed & 2**32 - 1))
    key = high, low, high ^ low ^ 0x1BD11BDA
    x, y = key[0], numbers.astype(np.uint32) + key[1]
    for i in range(1, 6):
        for turn in (13, 15, 26, 6) if i % 2 else (17, 29, 16, 24):
            x = x + y
            y = x ^ (y << turn | y >> 32 - turn)
        x, y = x + key[i % 3], y + key[(i + 1) % 3] + i
    # As a sum, XLA computes it once for each data set, and not again for each unit.
    return (xp.stack([x, y], axis=1).astype(np.uint64) << np.array([0, 32], np.uint64)).sum(-1)


def uniforms(size: int, seed: Any, numbers: Any, xp: Namespace) -> tuple[Array, Array]:
    """Two arrays of uniforms (data sets, size): one for lifetimes and a coarser one for censoring."""
    # The key starts a SplitMix64 stream. Threefry for every unit would take as long as the fit.
    bits = _threefry(seed, numbers, xp)[:, None] + np.arange(size, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> shift)) * np.uint64(multiplier)
    life, censoring = (bits >> _CENSOR_BITS).astype(np.int64), (bits & (2**_CENSOR_BITS - 1)).astype(np.int32)
    return (life + 0.5) / 2**_LIFE_BITS, (censoring.astype(float) + 0.5) / 2**_CENSOR_BITS


def generator(seed: int, number: int, *stream: int) -> np.random.Generator:
    """For what is drawn of one data set on the host. A `stream` is independent of the others."""
    return np.random.default_rng([seed, int(number), *stream])
