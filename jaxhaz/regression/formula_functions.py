"""All that a covariate formula can call."""

from __future__ import annotations

import copy
import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxhaz.distributions.acceleration import arrhenius

# No basis has more columns than this, so that a mistyped `df` is an error and not a wait.
_MOST_COLUMNS = 200

_SIGNS = "Add add, Sub subtract, Mult multiply, Div divide, FloorDiv floor_divide, Mod mod, Pow power, USub negative, "
_SIGNS += "UAdd positive, Eq equal, NotEq not_equal, Lt less, LtE less_equal, Gt greater, GtE greater_equal, "
_SIGNS += "BitAnd logical_and, BitOr logical_or, BitXor logical_xor, Invert logical_not"
# By the name of the syntax node.
OPERATORS: dict[str, Callable[..., Any]] = {sign: getattr(np, name) for sign, name in map(str.split, _SIGNS.split(","))}
_UNARY = ("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "abs", "sin", "cos", "tanh", "square")
# Each with the number of its arguments.
ARITHMETIC: dict[str, tuple[Callable[..., Any], int]] = {
    **{prefix + name: (getattr(np, name), 1) for name in _UNARY for prefix in ("", "np.")},
    **{f"np.{name}": (getattr(np, name), 2) for name in ("minimum", "maximum", "power")},
    "np.where": (np.where, 3),
    "arrhenius": (arrhenius, 1),
    "offset": (np.positive, 1),
    "exp10": (lambda x: np.power(10.0, x), 1),
}
# The transforms that learn from the data, and the contrasts, by their names in formulaic.
BASES = {
    "center": "scale.center",
    "scale": "scale.scale",
    "standardize": "patsy_compat.standardize",
    "poly": "poly.poly",
    "bs": "basis_spline.basis_spline",
    "cr": "cubic_spline.natural_cubic_spline",
    "cs": "cubic_spline.natural_cubic_spline",
    "cc": "cubic_spline.cyclic_cubic_spline",
}
CONTRASTS = {
    "Treatment": "patsy_compat.Treatment",
    **{name: f"contrasts.{name}Contrasts" for name in ("Sum", "Helmert", "Diff", "Poly")},
    **{
        f"contr.{name.lower()}": f"contrasts.{name}Contrasts"
        for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")
    },
    "contr.SAS": "contrasts.SASContrasts",
}


def from_formulaic(path: str) -> Any:
    """Imported at first use, since formulaic and pandas take longer to import than a fit."""
    module, name = path.split(".")
    return getattr(importlib.import_module(f"formulaic.transforms.{module}"), name)


def basis(
    name: str,
    x: np.ndarray,
    args: Sequence[Any],
    options: Mapping[str, Any],
    state: dict[str, Any],
    learn: bool = False,
) -> np.ndarray | dict[Any, np.ndarray]:
    """A transform of one column: another column, or several by name. Its `state` changes only if it is to `learn`."""
    sizes = [
        options.get("df"),
        options.get("degree"),
        *(args[:3:2] if name not in ("center", "scale", "standardize") else ()),
    ]
    if any(isinstance(size, int | float) and size > _MOST_COLUMNS for size in sizes):
        raise ValueError(f"`{name}` is limited to {_MOST_COLUMNS} columns")
    result = from_formulaic(BASES[name])(x, *args, **options, _state=state if learn else copy.deepcopy(state))
    fields = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        return {field: np.broadcast_to(column, x.shape).astype(float) for field, column in result.items()}
    return result if result.ndim == 1 else dict(zip(fields or range(result.shape[1]), result.T, strict=True))
