"""JAX's primitives that move or add up the entries of arrays, in NumPy, for arrays of any kind of number.

Every array has one axis more than its jaxpr says: a last one, for the points at which the function is read at once.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

_Params = Mapping[str, Any]
_Shape = tuple[int, ...]


def _alike(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The arrays broadcast to one length along their last axis, that of the points."""
    points = max(array.shape[-1] for array in arrays)
    return [np.broadcast_to(array, (*array.shape[:-1], points)) for array in arrays]


def _broadcast(params: _Params, shape: _Shape, x: np.ndarray) -> np.ndarray:
    sizes = dict(zip(params["broadcast_dimensions"], x.shape, strict=False))
    lined_up = x.reshape(*(sizes.get(axis, 1) for axis in range(len(shape))), x.shape[-1])
    return np.broadcast_to(lined_up, (*shape, x.shape[-1]))


def _reshape(params: _Params, shape: _Shape, x: np.ndarray) -> np.ndarray:
    order = params.get("dimensions") or range(x.ndim - 1)
    return x.transpose(*order, -1).reshape(*shape, x.shape[-1])


def _slice(params: _Params, shape: _Shape, x: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * len(shape)
    return x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _pad(params: _Params, shape: _Shape, x: np.ndarray, fill: np.ndarray) -> np.ndarray:
    x, fill = _alike([x, fill])
    places = [
        low + (gap + 1) * np.arange(n) for (low, _, gap), n in zip(params["padding_config"], x.shape, strict=False)
    ]
    kept = [(place >= 0) & (place < n) for place, n in zip(places, shape, strict=True)]
    result = np.broadcast_to(fill, (*shape, len(fill))).copy()
    result[np.ix_(*(place[keep] for place, keep in zip(places, kept, strict=True)))] = x[np.ix_(*kept)]
    return result


def _dot(params: _Params, shape: _Shape, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    (summed_a, summed_b), (shared_a, shared_b) = params["dimension_numbers"]
    last = a.ndim + b.ndim
    first, second = list(range(a.ndim - 1)), list(range(a.ndim, last - 1))
    for i, j in zip((*summed_a, *shared_a), (*summed_b, *shared_b), strict=True):
        second[j] = i
    kept = [*shared_a, *(i for i in first if i not in second), *(i for i in second if i not in first)]
    a, b = _alike([a, b])
    return np.einsum(a, [*first, last], b, [*second, last], [*kept, last])


def _window(x: np.ndarray, shape: _Shape, starts: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    """The index into x of a block of that shape at `starts`, which are moved into range as JAX moves them."""
    grid = np.indices((*shape, x.shape[-1]), sparse=True)
    corner = (np.clip(start, 0, n - size) for start, n, size in zip(starts, x.shape, shape, strict=False))
    return (*(offset + start for offset, start in zip(grid, corner, strict=False)), grid[-1])


def _dynamic_slice(params: _Params, shape: _Shape, *args: np.ndarray) -> np.ndarray:
    x, *starts = _alike(args)
    return x[_window(x, shape, starts)]


def _dynamic_update(params: _Params, shape: _Shape, *args: np.ndarray) -> np.ndarray:
    x, update, *starts = _alike(args)
    result = x.copy()
    result[_window(x, update.shape[:-1], starts)] = update
    return result


def _places(
    x: np.ndarray, starts: np.ndarray, shape: _Shape, numbers: Sequence[Sequence[int]]
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Where in x each entry of a gather's result, or of a scatter's updates, lies, and whether that is in range."""
    window, collapsed, indexed, shared, shared_in_starts = numbers
    *grid, points = np.indices((*shape, x.shape[-1]), sparse=True)
    outer = [index for axis, index in enumerate(grid) if axis not in window]
    inner = dict(zip((axis for axis in range(x.ndim - 1) if axis not in (*collapsed, *shared)), window, strict=True))
    places, inside = [], np.array(True)
    for axis, n in enumerate(x.shape[:-1]):
        place = (
            grid[inner[axis]] if axis in inner else outer[shared_in_starts[shared.index(axis)]] if axis in shared else 0
        )
        if axis in indexed:
            start = starts[(*outer, indexed.index(axis), points)]
            allowed = np.clip(start, 0, n - (shape[inner[axis]] if axis in inner else 1))
            place, inside = place + allowed, inside & (allowed == start)
        places.append(place)
    return tuple(np.broadcast_arrays(*places, points, *grid)[: x.ndim]), inside


def _gather(params: _Params, shape: _Shape, *args: np.ndarray) -> np.ndarray:
    x, starts = _alike(args)
    places, inside = _places(x, starts, shape, params["dimension_numbers"])
    fills = params["mode"].name == "FILL_OR_DROP" and not inside.all()
    return np.where(inside, x[places], params["fill_value"]) if fills else x[places]


def _scatter(add: bool) -> Callable[..., np.ndarray]:
    """The reading of JAX's `scatter-add` if `add`, and otherwise of `scatter`."""

    def scatter(params: _Params, shape: _Shape, *args: np.ndarray) -> np.ndarray:
        """A copy of the operand with the updates applied.

        One that is out of range is dropped, unless the mode clips it.
        """
        x, starts, updates = _alike(args)
        places, inside = _places(x, starts, updates.shape[:-1], params["dimension_numbers"])
        result = x.copy()
        if params["mode"].name != "CLIP" and not inside.all():
            inside = np.broadcast_to(inside, updates.shape)
            places, updates = tuple(place[inside] for place in places), updates[inside]
        if add:
            np.add.at(result, places, updates)
        else:
            result[places] = updates
        return result

    return scatter


def _running(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    def running(params: _Params, shape: _Shape, x: np.ndarray) -> np.ndarray:
        axis = params["axis"]
        return np.flip(function(np.flip(x, axis), axis), axis) if params["reverse"] else function(x, axis)

    return running


def _reduced(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    return lambda params, shape, x: function(x, tuple(params["axes"]))


# Each takes the primitive's parameters, the shape of its first result, and its arguments.
INDEXING: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda params, shape, x: x.reshape(*shape, x.shape[-1]),
    "transpose": lambda params, shape, x: x.transpose(*params["permutation"], -1),
    "rev": lambda params, shape, x: np.flip(x, params["dimensions"]),
    "slice": _slice,
    "pad": _pad,
    "concatenate": lambda params, shape, *parts: np.concatenate(_alike(parts), params["dimension"]),
    "stack": lambda params, shape, *parts: np.stack(_alike(parts), params["axis"]),
    "unstack": lambda params, shape, x: list(np.moveaxis(x, params["axis"], 0)),
    "split": lambda params, shape, x: np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"]),
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": _scatter(add=False),
    "scatter-add": _scatter(add=True),
    "cumsum": _running(np.cumsum),
    "cumprod": _running(np.cumprod),
    **{f"reduce_{name}": _reduced(getattr(np, name)) for name in ("sum", "prod", "max", "min")},
    "reduce_and": _reduced(np.all),
    "reduce_or": _reduced(np.any),
}
