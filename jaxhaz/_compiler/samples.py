"""A graph's values at a few parameter values that have nothing special about them, from which identities are inferred."""

from __future__ import annotations

import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhaz._compiler.monomials import Bounds
from jaxhaz._compiler.nodes import Node, in_order
from jaxhaz._compiler.operations import OPERATIONS
from jaxhaz._compiler.programs import program

_POINTS = 3
# If one of these overflows, later steps may turn it into an ordinary but false value, as in t / sqrt(1 + t^2).
_GROWING = frozenset(["square", "pow"])


def ordinary_values(name: str, bounds: Bounds) -> np.ndarray:
    """A column of values for a parameter: near 1 if they may be, none round, and the same for the same name."""
    shares = 0.2 + 0.6 * ((zlib.crc32(name.encode()) / 2**32 + 0.381966 * np.arange(_POINTS)[:, None]) % 1)
    low, high = bounds
    if math.isfinite(high - low) and (high < 2 or low > 0):
        return low + (high - low) * shares
    return high - 0.5 - shares if high < 2 else max(low, 0.0) + 0.5 + shares


class Samples:
    """Evaluates graphs at a few ordinary parameter values, giving arrays (points, times).

    `bounds` holds each parameter's range. `inputs` gives any other leaves, and may replace some parameters' values.
    """

    def __init__(self, bounds: Mapping[str, Bounds], inputs: Mapping[str, Any]) -> None:
        self.inputs = {name: ordinary_values(name, ends) for name, ends in bounds.items()} | dict(inputs)
        self._zeros = np.zeros(np.broadcast_shapes((_POINTS, 1), *map(np.shape, self.inputs.values())))
        self._known: dict[Node, np.ndarray] = {}

    def __call__(self, root: Node) -> np.ndarray:
        """The values (points, times) of a graph, which must hold no integral."""
        with np.errstate(all="ignore"):
            return np.asarray(program(root)(self.inputs, np)[0] + self._zeros)

    def of_step(self, root: Node) -> np.ndarray:
        """A graph's values at the samples, remembered for the next step of the formula.

        They are NaN past an overflow, a sum over nodes, or a step that JAX must run.
        """
        known = self._known
        with np.errstate(all="ignore"):
            for node in in_order([root], lambda node: () if node in known else node.args):
                if node in known:
                    continue
                if node.op == "through":
                    known[node] = known[node.args[0]]
                elif node.wide or (node.args and node.op not in OPERATIONS):
                    known[node] = np.asarray(np.nan)
                elif node.args:
                    value = OPERATIONS[node.op][0](*(known[arg] for arg in node.args))
                    known[node] = np.where(np.isinf(value), np.nan, value) if node.op in _GROWING else value
                else:
                    known[node] = np.asarray(self.inputs.get(node.detail, np.nan) if node.op == "leaf" else node.detail)
        return known[root]
