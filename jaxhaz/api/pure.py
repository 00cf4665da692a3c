"""`loglik` and `solve`: the likelihood and its maximum as pure functions, which JAX can transform."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np

from jaxhaz._numerics.arrays import Array, Scalar, is_traced, namespace_of
from jaxhaz.api.pure_tables import table_layout
from jaxhaz.api.result import Fit
from jaxhaz.api.solutions import Solution
from jaxhaz.core.implicit import Maximiser
from jaxhaz.data.coded import rows_of
from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.domains import Domain
from jaxhaz.errors import DataError, JaxhazError, ModelError, briefly, listing, require_choice, require_name
from jaxhaz.estimation.pure_inputs import effective_factor, has_sampling_weights, layout_of, piece_numbers
from jaxhaz.estimation.record import Record
from jaxhaz.estimation.setups import NO_SAMPLED_FRAILTY, SHAPING, data_for
from jaxhaz.estimation.traits import of_formula
from jaxhaz.models.catalogue import find
from jaxhaz.models.model import Model, checked_values, require_all
from jaxhaz.models.own_objective import TableModel
from jaxhaz.parameter_trees import arguments_of, as_vector, by_argument, initial_values, names_in
from jaxhaz.whole_table.table_record import TableRecord

# These keywords of `fit` change only its errors, and so only the `cov` of a solution.
_OF_ERRORS = ("cluster", "robust")


class PureLikelihood(Protocol):
    """A likelihood on data that may be traced. Its parameters are those that a fit reports, each times its `scale`."""

    @property
    def name(self) -> str: ...
    @property
    def domains(self) -> Mapping[str, Domain]: ...
    @property
    def scale(self) -> np.ndarray: ...
    @property
    def data(self) -> Lifetimes: ...
    @property
    def own(self) -> int:
        """How many of the first parameters need a start. The rest are coefficients."""

    @property
    def held(self) -> Mapping[str, Any]:
        """The values that need not be given."""

    @property
    def groups(self) -> tuple[str, ...]:
        """The columns of a frailty's widest groups."""

    @property
    def order(self) -> Array | None:
        """The data's row in each of the maximiser's places, unless they are as they were."""

    def total(self, theta: Array) -> Array:
        """The log-likelihood."""

    def by_row(self, theta: Array) -> Array:
        """Each row's weighted term, in the data's order."""

    def maximiser(self, start: Array, free: np.ndarray, factor: Any) -> Maximiser:
        """A Newton run, with the weights multiplied by a factor."""


def entries_given(domains: Mapping[str, Any], values: Any, keyword: str) -> set[str]:
    """The names of all the numbers that some values give."""
    if not isinstance(values, Mapping):
        raise ModelError(
            f"`{keyword}` must be a dict by name, with keys among {listing(arguments_of(domains))}; got {briefly(values)}."
        )
    arguments = arguments_of(domains)
    return {entry for name in values for entry in (names_in(name, arguments[name]) if name in arguments else [name])}


def _layout(
    verb: str, model: Any, data: Any, event: Any, fixed: Any, options: Mapping[str, Any]
) -> tuple[PureLikelihood, dict[str, Any], Record | None]:
    """The likelihood, all the values that are held, and the fit if it is that of one."""
    record = model._held if isinstance(model, Fit) else None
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
    names = entries_given(given.domains, fixed, "fixed") | set(record.fixed if record else ())
    shaping = {name: value for name, value in options.items() if name not in _OF_ERRORS}
    layout: PureLikelihood
    if isinstance(given, TableModel):
        layout = table_layout(given, record if isinstance(record, TableRecord) else None, data, shaping)
    else:
        layout = layout_of(of_formula(record, verb) if record else given, data, names, shaping)
    checked_values(layout.domains, {name: value for name, value in fixed.items() if not is_traced(value)}, layout.name)
    own = entries_given(layout.domains, fixed, "fixed")
    held = {
        name: value for name, value in {**layout.held, **(record.fixed if record else {})}.items() if name not in own
    }
    return layout, {**held, **fixed}, record


def _theta(layout: PureLikelihood, values: Mapping[str, Any]) -> Array:
    require_all(layout.domains, entries_given(layout.domains, values, "params"), layout.name)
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
    layout, held, _ = _layout("loglik", model, data, event, fixed, options)

    def function(params: Mapping[str, Any]) -> Scalar:
        given = entries_given(layout.domains, params, "params")
        theta = _theta(layout, {**{name: value for name, value in held.items() if name not in given}, **params})
        return layout.by_row(theta) if by_row else layout.total(theta)

    return function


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
    domains, data, start = layout.domains, layout.data, {} if start is None else start
    if record is not None:
        record.require_whole("`solve`")
        if record.method != "mle":
            raise JaxhazError(
                f'`solve` maximises a likelihood, and this fit used method="{record.method}". Give its model.'
            )
    cluster, robust = (
        (record.cluster, record.has_sandwich) if record else (options.get("cluster"), options.get("robust"))
    )
    require_name("cluster", cluster, "the name of a column, which goes in the data's `covariates`")
    was_sampled = record is not None and record.given_data is not None
    sampled = data.weight is not None and (was_sampled or has_sampling_weights(data, layout.groups))
    if sampled and layout.groups:
        raise DataError(NO_SAMPLED_FRAILTY)
    factor: Any = effective_factor(data) if sampled else 1.0
    given, pinned = entries_given(domains, start, "start"), entries_given(domains, held, "fixed")
    checked_values(domains, {name: value for name, value in start.items() if not is_traced(value)}, layout.name)
    defaults = record.params if record else initial_values(domains) | dict.fromkeys(list(domains)[layout.own :], 0.0)
    values = {k: v for k, v in defaults.items() if k not in given} | {k: v for k, v in start.items() if k not in pinned}
    theta = _theta(layout, {k: v for k, v in values.items() if k not in pinned} | held)
    free = np.array([name not in pinned for name in domains])
    xp: Any = namespace_of(theta)
    # The chart of a nonnegative parameter cannot leave 0.
    theta = xp.where((theta == 0) & free & np.array([domain.reaches_zero for domain in domains.values()]), 1e-4, theta)
    run = layout.maximiser(theta, free, factor)
    xp = namespace_of(run.theta)
    shown = {name: domain for name, domain in domains.items() if not domain.role}
    places = np.flatnonzero([name in shown for name in domains])
    params = by_argument(shown, (run.theta / layout.scale)[places], whole=xp is np)

    def covariance() -> Array:
        if not (cluster or robust or sampled):
            return run.covariance
        names = layout.groups if cluster is None else (cluster,)
        # A row that counts several units is that many independent pieces.
        count = np.ones(len(data)) if sampled or names or data.weight is None else data.weight
        pieces = piece_numbers(data, names), count
        return run.sandwich(*(each if layout.order is None else rows_of(each, layout.order) for each in pieces))

    fields = {
        "params": lambda: {
            name: float(value) if xp is np and name in shown else value for name, value in params.items()
        },
        "loglik": lambda: run.loglik / factor,
        "cov": lambda: (covariance() / np.outer(layout.scale, layout.scale))[np.ix_(places, places)],
        "converged": lambda: run.converged,
    }
    return Solution(tuple(shown), fields)
