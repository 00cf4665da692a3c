"""Newton's method on the host, over one compiled evaluation that serves data sets of many sizes.

A whole compiled solver is quicker once it is built, but is built for each size, and carries its finished lanes along.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxhaz.likelihood import climbing
from jaxhaz.likelihood.climbing import Measured
from jaxhaz.likelihood.padding import lengthened
from jaxhaz.likelihood.spec import Inputs, Spec
from jaxhaz.numerics.arrays import Array, Scalar
from jaxhaz.numerics.batching import in_lanes
from jaxhaz.numerics.kernels import kernel

_BLOCK = 16
# A call takes up to this many lanes, and about this many rows in all.
_LANES, _ROWS = 256, 2**16


@kernel(0)
def _measure(spec: Spec, inputs: Inputs, starts: Array, u: Array, free: Array, barrier: Scalar) -> Measured:
    return climbing.measure(spec, inputs, starts, u, free, barrier, jnp, False)


class Stepper:
    """A shortcut for `climbing.solve`, for lanes with data of their own in at most `room` rows."""

    def __init__(self, spec: Spec, inputs: Inputs, starts: np.ndarray, free: Array, barrier: Scalar, room: int) -> None:
        rows, filled = lengthened(inputs.rows, _BLOCK, -(-room // _BLOCK) * _BLOCK)
        self.spec, self.inputs = spec, inputs._replace(rows=rows, filled=filled)
        self.starts, self.free, self.barrier = starts, free, barrier
        self.lanes = int(np.clip(_ROWS // room, 8, _LANES))

    def __call__(self, u: Array, lanes: Any) -> Measured | None:
        if len(u) < self.lanes / 4:  # NumPy reads so few as quickly as a kernel runs their padding.
            return None

        def chunk(own: np.ndarray, u: np.ndarray) -> Measured:
            inputs = climbing.own_inputs(self.inputs, own)
            return _measure(self.spec, inputs, self.starts[own], u, self.free[own], self.barrier)

        return in_lanes(chunk, self.lanes, np.arange(len(self.starts))[lanes], np.asarray(u))
