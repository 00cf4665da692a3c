"""Lifetime models from a hazard written once in jax.numpy.

Names are imported on first use, so that `jaxhaz --help` starts without JAX.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "api.comparing": ("compare",),
    "api.fitting": ("check_derivatives", "fit", "fit_many", "loglik"),
    "api.result": ("Fit",),
    "api.storage": ("load",),
    "api.studies": ("simulate",),
    "core.distribution": ("Distribution",),
    "core.domains": ("interval", "nonnegative", "positive", "real", "unit"),
    "core.model": ("Model", "cumulative_hazard", "hazard", "log_hazard"),
    "data.lifetimes": ("Lifetimes",),
    "data.nonparametric": ("kaplan_meier", "nelson_aalen", "ttt", "turnbull"),
    "data.reading": ("read_lifetimes",),
    "errors": ("DataError", "JaxhazError", "JaxhazWarning", "ModelError"),
    "inference.bootstrap": ("Bootstrap",),
    "models.combinators": (
        "competing",
        "cure",
        "early_failures",
        "exponentiated",
        "instantaneous",
        "marshall_olkin",
        "mixture",
        "scaled",
        "shifted",
    ),
    "models.expression": ("expression",),
}
_MODULES = {"datasets": "data.datasets", "models": "models"}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = sorted([*_HOME_OF, *_MODULES])  # noqa: PLE0605


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        value = importlib.import_module(f"jaxhaz.{_MODULES[name]}")
    elif name in _HOME_OF:
        value = getattr(importlib.import_module(f"jaxhaz.{_HOME_OF[name]}"), name)
    else:
        raise AttributeError(f"module 'jaxhaz' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return list(__all__)


if TYPE_CHECKING:
    pass
