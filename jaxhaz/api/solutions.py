"""The `Solution` that `jh.solve` returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax

from jaxhaz.errors import unknown


class Solution:
    """What `jh.solve` returns. It is a pytree, so under vmap each field has a further first axis.

    Attributes
    ----------
    params : dict
        The estimates, with the fixed values. Where `converged` is False they are where the run stopped.
    loglik : float
        Without any penalty.
    cov : array
        The inverse of the observed information, any penalty's included; or the sandwich, wherever a fit would have it.
        It is NaN unless `converged`.
    converged : bool
        Whether the run ended at an interior maximum with usable curvature. If not, all derivatives are NaN.
    names : tuple of str
        The order of `cov`, which is that of a fit. JAX sorts the keys of `params`.
    """

    _FIELDS = ("params", "loglik", "cov", "converged")

    def __init__(self, names: tuple[str, ...], fields: Mapping[str, Callable[[], Any]]) -> None:
        self.names, self._fields = names, fields

    def __getattr__(self, name: str) -> Any:
        if name not in self._FIELDS:
            raise AttributeError(unknown("field of a solution", name, self._FIELDS))
        return self._fields[name]()

    def __repr__(self) -> str:
        return f"Solution({', '.join(f'{name}={getattr(self, name)!r}' for name in self._FIELDS)})"

    def __reduce__(self) -> tuple:
        return _solution, (self.names, [getattr(self, name) for name in self._FIELDS])


def _solution(names: tuple[str, ...], values: Any) -> Solution:
    return Solution(
        names, {name: (lambda value=value: value) for name, value in zip(Solution._FIELDS, values, strict=True)}
    )  # type: ignore[misc]


jax.tree_util.register_pytree_with_keys(
    Solution,
    lambda each: ([(jax.tree_util.GetAttrKey(name), getattr(each, name)) for name in each._FIELDS], each.names),
    _solution,
)
