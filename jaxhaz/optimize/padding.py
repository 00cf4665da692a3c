"""An objective's inputs in the few shapes that are compiled. A kernel loops over as many blocks as are filled."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxhaz._numerics import quadrature
from jaxhaz._numerics.batching import bucket, pad
from jaxhaz._numerics.blocks import Columns, Filled
from jaxhaz._numerics.devices import budget, has_accelerator
from jaxhaz._numerics.kernels import own_settings
from jaxhaz.distributions.integrals import nodes_per_row
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.objectives.rows import SMALL
from jaxhaz.objectives.spec import Inputs, Spec
from jaxhaz.rules.panel_layout import MOST_PANELS

_SMALL_BLOCK, _LARGE_BLOCK, _PANEL_BLOCK = 128, 4096, 8
# A table is rebuilt at every step for all its panels, used or not, so it comes in sizes.
_TABLE_SIZES = (48, 96, 384, MOST_PANELS)
# At most about this share of a program's steps have an array alive at one time.
_LIVE_SHARE = 0.5
_WEIGHTS = ("weight", "failed", "risk", "rank")


def _sizes(spec: Spec, inputs: Inputs) -> tuple[int, int, int]:
    """The rows in a block and in all, and the panels of a table."""
    count = inputs.rows["weight"].shape[-1]
    panels = 1 if inputs.rule is None or spec.shared else len(inputs.rule.edges) - 1
    panels = next((size for size in (1, *_TABLE_SIZES) if size >= panels), panels)
    if spec.depth is not None or spec.groups:
        return bucket(count), bucket(count), panels
    if count <= SMALL:
        return _SMALL_BLOCK, SMALL, panels
    return _LARGE_BLOCK, _LARGE_BLOCK * bucket(-(-count // _LARGE_BLOCK), steps=2, least=4), panels


def shape_of(spec: Spec, inputs: Inputs) -> Hashable:
    """A key that is equal for all the inputs that one compiled kernel serves."""
    return spec, _sizes(spec, inputs), *(getattr(each, "shape", ()) for each in (inputs.guard, inputs.probes))


def fill(target: np.ndarray, name: str, column: np.ndarray, count: int) -> np.ndarray:
    """The target, with a column in its first `count` rows, and after them rows that add nothing."""
    target[..., :count], target[..., count:] = column, 0.0 if name in _WEIGHTS else column[..., -1:]
    return target


def lengthened(columns: Columns, block: int, size: int) -> tuple[Columns, Filled]:
    """The columns padded to `size` rows, with the number of blocks that hold any of their own."""
    count = max(column.shape[-1] for column in columns.values())
    longer = {name: fill(np.empty((*column.shape[:-1], size)), name, column, count) for name, column in columns.items()}
    return longer, Filled(-(-count // block), block)


def on_device(arrays: Any) -> Any:
    """Copy to the device in use once, in float64, rather than at every call."""
    with own_settings():
        return jax.device_put(arrays)


def padded_rows(spec: Spec, inputs: Inputs) -> tuple[Columns, Filled]:
    """The rows of the inputs, ready for a kernel."""
    block, size, panels = _sizes(spec, inputs)
    if has_accelerator() and block < size:  # A few blocks as large as memory allows, in a loop of known length.
        steps = sums_of(spec).rows.plan(2)[0]
        numbers = _LIVE_SHARE * steps.length * nodes_per_row(steps, np.empty(panels + 1), spec.varies) + 16
        count = -(-int(8 * numbers * size) // budget())
        block = -(-size // count)
        return on_device((lengthened(inputs.rows, block, count * block)[0], Filled(None, block)))
    rows = lengthened(inputs.rows, block, size)
    return on_device(rows) if size > SMALL else rows


def padded_rule(spec: Spec, inputs: Inputs) -> Any:
    """The rule of the inputs, ready for a kernel."""
    if (rule := inputs.rule) is None:
        return None
    block = MOST_PANELS if has_accelerator() else _PANEL_BLOCK
    panels, filled = lengthened(rule.panels, block, MOST_PANELS)
    if rule.nodes is None:
        return on_device(
            rule._replace(
                edges=pad(np.asarray(rule.edges), _sizes(spec, inputs)[2] + 1), panels=panels, filled=(filled, None)
            )
        )
    nodes, used = lengthened(rule.nodes, block * quadrature.ORDER, MOST_PANELS * quadrature.ORDER)
    return on_device(rule._replace(edges=rule.edges[:2], panels=panels, nodes=nodes, filled=(filled, used)))
