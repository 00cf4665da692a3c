"""What `seed=` takes: a whole number, a JAX key, or None for a fresh one."""

from __future__ import annotations

from typing import TypeAlias

import jax
import numpy as np

from jaxhaz._numerics.arrays import Array, is_traced
from jaxhaz._numerics.kernels import own_settings
from jaxhaz.errors import JaxhazError, require_count

Seed: TypeAlias = int | jax.Array | None


def _as_key(seed: object) -> jax.Array | None:
    """The seed as a typed key, if it is a key of either kind."""
    if not isinstance(seed, jax.Array | np.ndarray):
        return None
    if seed.dtype == np.uint32 and seed.shape[-1:] == (2,):
        seed = jax.random.wrap_key_data(seed, impl="threefry2x32")  # type: ignore[arg-type]
    if not (isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)):
        return None
    if seed.shape:
        raise JaxhazError(
            f"`seed` must be one key, not an array of them of shape {seed.shape}. Pick one, as in keys[0]."
        )
    return seed


def checked_seed(seed: Seed) -> int:
    """The seed as an int, or a fresh one. jax.random.key(n) gives n."""
    if is_traced(seed):
        raise JaxhazError(
            "`seed` is being traced, and only `sample` can be. For your own bootstrap, use vmap(jh.solve)."
        )
    if (key := _as_key(seed)) is not None:
        return int.from_bytes(np.asarray(jax.random.key_data(key)).astype(">u4").tobytes()) % 2**63
    return int(np.random.default_rng().integers(2**31)) if seed is None else require_count("seed", seed, 0) % 2**63


def uniform_draws(count: int, seed: Seed) -> Array:
    """So many uniform draws: by JAX if the seed is a key, so that tracing it changes nothing, and else by NumPy."""
    if (key := _as_key(seed)) is None:
        return np.random.default_rng(seed).random(count)  # type: ignore[arg-type]
    if is_traced(key):
        return jax.random.uniform(key, (count,))
    with own_settings():
        return np.asarray(jax.random.uniform(key, (count,)))
