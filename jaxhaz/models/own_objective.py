"""`objective`: a model that is a criterion of the whole table, as the user writes it."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

from jaxhaz._numerics.arrays import Scalar
from jaxhaz.errors import ModelError
from jaxhaz.models.model import Model, start_rule
from jaxhaz.models.own_likelihood import name_of, parameters_and_options, require_arguments

_OPTIONS = ("weight", "start", "name")


def _no_hazard() -> NoReturn:
    raise ModelError("A jh.objective has no hazard or distribution. It is for jh.fit, jh.loglik and jh.solve.")


def _no_baseline() -> NoReturn:
    raise ModelError(
        "The Cox model has no formula for its baseline hazard, so it is for jh.fit, jh.loglik and jh.solve alone. "
        'For a flexible baseline that has one, use "royston_parmar".'
    )


@dataclass(frozen=True, eq=False, repr=False)
class TableModel(Model):
    """A model that has a criterion of the whole table, and no hazard."""


@dataclass(frozen=True, eq=False, repr=False)
class Objective(TableModel):
    """A criterion of the user's own. Make one with `jh.objective`. `weight` names the column of the rows' weights."""

    function: Callable[..., Any] = _no_hazard
    weight: str | None = None


COX = TableModel(
    "cox",
    {},
    _no_baseline,
    "Cox's proportional hazards: h(t) = h0(t) exp(x b), with h0 left free.",
    recipe={"catalogue": "cox"},
    token="cox",
)


def objective(_function: None = None, /, **keywords: Any) -> Callable[[Callable[..., Scalar]], Objective]:
    """Make a model from f(data, weight, **parameters), a criterion of the whole table that `jh.fit` maximises.

    `data` maps each column's name to an array, and `weight` has an entry for each row. The bootstrap, the sandwich and
    influence all act through `weight`, so a row of weight 2 must count as two rows, and one of weight 0 as none.

    Parameters
    ----------
    **keywords
        Each parameter's domain. Any other keyword is one of these options.

        weight : str
            The column that says how many rows each stands for.
        start, name
            As in `hazard`. A `start` is a dict, or a list of them.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> import jaxhaz as jh
    >>> @jh.objective(slope=jh.real)
    ... def concentrated(data, weight, slope):  # a normal likelihood, with its variance maximised out
    ...     squares = weight @ (data["y"] - slope * data["x"]) ** 2
    ...     return -weight.sum() / 2 * jnp.log(squares / weight.sum())
    >>> round(jh.fit(concentrated, {"x": [1, 2, 3], "y": [2, 5, 6]}).params["slope"], 6)
    2.142857
    """
    arguments, domains, options = parameters_and_options("objective", _function, keywords, _OPTIONS)

    def decorate(function: Callable[..., Scalar]) -> Objective:
        require_arguments(function, "objective", ("data", "weight"), arguments)
        return Objective(
            options.get("name", name_of(function, "objective")),
            domains,
            _no_hazard,
            inspect.getdoc(function) or "",
            start=start_rule(domains, options.get("start")),
            function=function,
            weight=options.get("weight"),
        )

    return decorate
