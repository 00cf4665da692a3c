"""`loglik` and `solve`: the likelihood and its maximum as pure functions, which JAX can transform."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._numerics.arrays import Array, Scalar, is_traced
from jaxhaz.api.result import Fit
from jaxhaz.core.implicit import Maximiser
from jaxhaz.data.coded import rows_of
from jaxhaz.errors import DataError, JaxhazError, ModelError, briefly, listing, require_choice, require_name, unknown
from jaxhaz.estimation.pure_inputs import ReportedLikelihood, layout_of
from jaxhaz.estimation.record import Record
from jaxhaz.estimation.setups import NO_SAMPLED_FRAILTY, SHAPING, data_for
from jaxhaz.models.catalogue import find
from jaxhaz.models.model import Model, checked_values, require_all
from jaxhaz.optimize.loglik_function import row_terms
from jaxhaz.optimize.pure_runs import PureGraph
from jaxhaz.optimize.traced_rules import on_levels
from jaxhaz.parameter_trees import arguments_of, as_vector, by_argument, initial_values, names_in

# These keywords of `fit` change only its errors, and so only the `cov` of a solution.
_OF_ERRORS = ("cluster", "robust")


def _entries(domains: Mapping[str, Any], values: Any, keyword: str) -> set[str]:
    """The names of all the numbers that some values give."""
    if not isinstance(values, Mapping):
        raise ModelError(
            f"`{keyword}` must be a dict by name, with keys among {listing(arguments_of(domains))}; got {briefly(values)}."
        )
    arguments = arguments_of(domains)
    return {entry for name in values for entry in (names_in(name, arguments[name]) if name in arguments else [name])}


def _layout(
    verb: str, model: Any, data: Any, event: Any, fixed: Any, options: Mapping[str, Any]
) -> tuple[ReportedLikelihood, dict[str, Any], Record | None]:
    """The likelihood, all the values that are held, and the fit if it is that of one."""
    record = model._record if isinstance(model, Fit) else None
    for name in options:
        require_choice(
            f"keyword of `{verb}`" + " with a fit" * bool(record),
            name,
            ["penalty"] if record else [*SHAPING, *_OF_ERRORS],
        )
    if data is None and record is None:
        raise JaxhazError(f"jh.{verb} takes a model and data, or a fit.")
    data = (
        data_for(record.given_model, record.recorded)
        if record and data is None
        else data_for(record.given_model if record else model, data, event, traced=True)
    )
    given = record.given_model if record else find(model, data)
    fixed = {} if fixed is None else fixed
    names = _entries(given.domains, fixed, "fixed") | set(record.fixed if record else ())
    layout = layout_of(record or given, data, names, {k: v for k, v in options.items() if k not in _OF_ERRORS})
    checked_values(layout.domains, {name: value for name, value in fixed.items() if not is_traced(value)}, layout.name)
    own = _entries(layout.domains, fixed, "fixed")
    held = {
        name: value for name, value in {**layout.held, **(record.fixed if record else {})}.items() if name not in own
    }
    return layout, {**held, **fixed}, record


def _theta(layout: ReportedLikelihood, values: Mapping[str, Any]) -> Array:
    require_all(layout.domains, _entries(layout.domains, values, "params"), layout.name)
    return as_vector(layout.domains, values, jnp if is_traced(values) else np) * layout.scale


def loglik(
    model: Model | str | Fit,
    data: Any = None,
    event: Any = None,
    *,
    by_row: bool = False,
    fixed: Mapping[str, Any] | None = None,
    **options: Any,
) -> Callable[[Mapping[str, Any]], Scalar]:
    """The log-likelihood as a pure function of a dict of parameters, for jax.grad, an optimiser or a sampler.

    It is -inf where the parameters do not give a distribution, and leaves out any penalty. The data may be traced.

    Parameters
    ----------
    model : Model, its name, or a Fit
        A fit brings its options, and its data unless others are given.
    by_row : bool
        Give each row's weighted term. The rows of a frailty's group share its term by their weights.
    fixed : dict, optional
        Values that the dict of parameters may then leave out.
    **options
        As in `fit`: `ph`, `aft`, `formula`, `varying`, `frailty`, `repair`, `background`, `structure` and the like.

    Examples
    --------
    >>> import jaxhaz as jh
    >>> float(jh.loglik(jh.models.exponential, [1.0, 2.0])({"rate": 1.0}))
    -3.0
    """
    layout, held, record = _layout("loglik", model, data, event, fixed, options)
    level = (record.objective.family.level or 0) if record and record.events else 0

    def function(params: Mapping[str, Any]) -> Scalar:
        given = _entries(layout.domains, params, "params")
        theta = _theta(layout, {**{name: value for name, value in held.items() if name not in given}, **params})
        terms = row_terms(layout.spec, theta, layout.inputs, level)
        xp: Any = jnp if is_traced(terms, layout.sound) else np
        terms = xp.where(layout.sound, terms, np.nan)
        if not by_row:
            return terms.sum()
        return terms if layout.order is None else rows_of(terms, layout.order.argsort())

    return function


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


def solve(
    model: Model | str | Fit,
    data: Any = None,
    start: Mapping[str, Any] | None = None,
    *,
    event: Any = None,
    fixed: Mapping[str, Any] | None = None,
    **options: Any,
) -> Solution:
    """The Newton's method of `fit`, from one start, as a pure function that works under jit, vmap and grad.

    Its derivatives, of any order, are in the data, the weights, the fixed values and whatever the hazard or the penalty
    closes over. They come from the implicit function theorem, so they do not depend on the start.

    Parameters
    ----------
    model : Model, its name, or a Fit
        A fit brings its options, its estimates as the start, and its data unless others are given.
    start : dict
        Every free parameter of the model. A regression's coefficients start at 0, and a tree at its initial values.
    fixed, **options
        As in `fit`, `penalty` included.

    Examples
    --------
    >>> import jax
    >>> import jaxhaz as jh
    >>> def rate(time):
    ...     return jh.solve("exponential", jh.Lifetimes(time), {"rate": 1.0}).params["rate"]
    >>> with jax.enable_x64(True):
    ...     jax.grad(rate)(jax.numpy.array([1.0, 3.0])).round(9).tolist()
    [-0.125, -0.125]
    """
    layout, held, record = _layout("solve", model, data, event, fixed, options)
    spec, domains, start = layout.spec, layout.domains, {} if start is None else start
    if record is not None:
        record.require_whole("`solve`")
        if not record.term.is_likelihood:
            raise JaxhazError(
                f'`solve` maximises a likelihood, and this fit used method="{record.method}". Give its model.'
            )
    if spec.term.penalty and spec.term.penalty.tuned:
        raise ModelError(
            "`solve` does not choose a penalty's weight. Give the weight, which may be traced, or give a fit that has chosen it."
        )
    cluster, robust = (
        (record.cluster, record.has_sandwich) if record else (options.get("cluster"), options.get("robust"))
    )
    require_name("cluster", cluster, "the name of a column, which goes in the data's `covariates`")
    factor: Any = 1.0
    if sampled := layout.data.weight is not None and (
        layout.is_sampled() or bool(record and record.given_data is not None)
    ):
        if layout.groups:
            raise DataError(NO_SAMPLED_FRAILTY)
        layout, factor = layout.on_effective_scale()
    given, pinned = _entries(domains, start, "start"), _entries(domains, held, "fixed")
    checked_values(domains, {name: value for name, value in start.items() if not is_traced(value)}, layout.name)
    defaults = (
        record.params
        if record
        else initial_values(domains) | dict.fromkeys(list(domains)[len(spec.family.domains) :], 0.0)
    )
    values = {k: v for k, v in defaults.items() if k not in given} | {k: v for k, v in start.items() if k not in pinned}
    theta = _theta(layout, {k: v for k, v in values.items() if k not in pinned} | held)
    levels = on_levels(spec, (record.objective.family.level or 0) if record and record.events else 0)
    free = np.array([name not in pinned for name in domains])
    xp: Any = jnp if is_traced(theta, layout.inputs, layout.sound) else np
    # The chart of a nonnegative parameter cannot leave 0.
    theta = xp.where((theta == 0) & free & np.array([domain.reaches_zero for domain in domains.values()]), 1e-4, theta)
    run = Maximiser(
        PureGraph(tuple(levels[:2]), tuple(free.tolist())), xp.where(layout.sound, theta, np.nan), layout.inputs
    )
    shown = {name: domain for name, domain in domains.items() if not domain.role}
    places = np.flatnonzero([name in shown for name in domains])
    params = by_argument(shown, (run.theta / layout.scale)[places], whole=xp is np)

    def covariance() -> Array:
        return run.sandwich(*layout.pieces(cluster, not sampled)) if cluster or robust or sampled else run.covariance

    fields = {
        "params": lambda: {
            name: float(value) if xp is np and name in shown else value for name, value in params.items()
        },
        "loglik": lambda: run.loglik / factor,
        "cov": lambda: (covariance() / np.outer(layout.scale, layout.scale))[np.ix_(places, places)],
        "converged": lambda: run.converged,
    }
    return Solution(tuple(shown), fields)
