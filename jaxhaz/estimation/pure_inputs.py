"""From the arguments of `jh.loglik` or `jh.solve`, any of which may be traced, to a spec and its inputs.

What shapes the likelihood is worked out as for a fit, on a stand-in that has ordinary values in place of each tracer.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz._compiler.closures import capturing
from jaxhaz._compiler.nodes import substitute
from jaxhaz._numerics.arrays import Array, Namespace, epsilon, frozen, is_traced, namespace_of
from jaxhaz._numerics.batching import bucket
from jaxhaz.core.implicit import Maximiser
from jaxhaz.data.coded import Coded, coded, is_known, rows_of
from jaxhaz.data.lifetimes import Lifetimes, is_recurrent, replaced, typical_times
from jaxhaz.data.traced_columns import INTERVALS, NUMBERS, ZERO_FAILURES, traits_of
from jaxhaz.data.units import group_codes, ranks
from jaxhaz.data.weights import is_sampled
from jaxhaz.distributions.family import Family, key_of
from jaxhaz.distributions.time_units import Typical
from jaxhaz.domains import Domain
from jaxhaz.errors import DataError, ModelError
from jaxhaz.estimation.graph_record import GraphRecord
from jaxhaz.estimation.setups import Setup, domains_of, prepared, setup_of
from jaxhaz.models.model import Model
from jaxhaz.models.own_likelihood import read_column
from jaxhaz.models.roughness import penalties_of
from jaxhaz.objectives import arrangement
from jaxhaz.objectives.penalties import penalised
from jaxhaz.objectives.rows import Rows, columns_of
from jaxhaz.objectives.spec import ORIGIN, TOP, Inputs, Spec, Term, marks_of, spec_of
from jaxhaz.optimize.graph_problem import NEAR_ZERO
from jaxhaz.optimize.loglik_function import row_terms
from jaxhaz.optimize.pure_runs import PureGraph
from jaxhaz.processes.intensity import term_column
from jaxhaz.processes.plus import BACKGROUND
from jaxhaz.regression.baseline import reporting_for
from jaxhaz.regression.design import Design, row_weights
from jaxhaz.regression.effects import BEGAN, group_column
from jaxhaz.regression.random_effects import random_terms
from jaxhaz.regression.traced_terms import numbers_in, require_traceable, traced_matrix
from jaxhaz.rules.levels import on_levels


class ReportedLikelihood(NamedTuple):
    """The `PureLikelihood` of a graph: a likelihood in the parameters that a fit reports, but for each coefficient, which is multiplied by its `scale`."""

    spec: Spec
    inputs: Inputs
    domains: Mapping[str, Domain]
    scale: np.ndarray
    held: Mapping[str, Any]  # The values that need not be given.
    order: Array | None  # The data's row in each place, unless they are as they were.
    sound: Array  # Whether the data's values are possible.
    name: str
    data: Lifetimes
    groups: tuple[str, ...]  # The columns of a frailty's widest groups.
    level: int = 0  # The least level of any fixed rule.

    @property
    def own(self) -> int:
        return len(self.spec.family.domains)

    def _terms(self, theta: Array) -> Array:
        terms = row_terms(self.spec, theta, self.inputs, self.level)
        return namespace_of(terms, self.sound).where(self.sound, terms, np.nan)

    def total(self, theta: Array) -> Array:
        return self._terms(theta).sum()

    def by_row(self, theta: Array) -> Array:
        terms = self._terms(theta)
        return terms if self.order is None else rows_of(terms, self.order.argsort())

    def maximiser(self, start: Array, free: np.ndarray, factor: Any) -> Maximiser:
        if self.spec.term.penalty and self.spec.term.penalty.tuned:
            raise ModelError(
                "`solve` does not choose a penalty's weight. Give the weight, which may be traced, or give a fit that has chosen it."
            )
        rows = {**self.inputs.rows, **{name: self.inputs.rows[name] * factor for name in ("weight", "failed")}}
        problem = PureGraph(tuple(on_levels(self.spec, self.level)[:2]), tuple(free.tolist()))
        start = namespace_of(start, self.sound).where(self.sound, start, np.nan)
        return Maximiser(problem, start, self.inputs._replace(rows=rows))


def has_sampling_weights(data: Lifetimes, groups: tuple[str, ...]) -> bool:
    """Whether the data are said to have sampling weights, or have weights that can be seen not to be whole."""
    return is_sampled(data) if is_known(data.weight) and not groups else data.weight_kind == "sampling"


def effective_factor(data: Lifetimes) -> Array:
    """What makes sampling weights add up to the effective number of units, as they do in a fit."""
    units = data.weight[np.unique(_units(data), return_index=True)[1]]  # type: ignore[index]
    return units.sum() / (units @ units)


def piece_numbers(data: Lifetimes, names: tuple[str, ...]) -> Array:
    """The number of the group that each row lies in by some columns, or with none, that of its unit."""
    keys = list[Any]()
    for name in names:
        if is_known(column := data.covariates.get(name)):
            keys.append(group_codes(stand_in(data), name, "cluster"))
        else:
            keys.append(column.codes if isinstance(column, Coded) else column)
    if is_traced(keys):
        return jnp.unique(jnp.column_stack(keys), return_inverse=True, axis=0, size=len(data))[1].ravel()
    return np.unique(np.column_stack(keys or [_units(data)]), return_inverse=True, axis=0)[1].ravel()


def _groupings(setup: Setup, data: Lifetimes) -> list[tuple[str, ...]]:
    texts = setup.frailty.values() if isinstance(setup.frailty, Mapping) else filter(None, [setup.frailty])
    return list(dict.fromkeys(term.grouping for text in texts for term in random_terms(text, data.covariates)))


def _units(data: Lifetimes) -> np.ndarray:
    return np.arange(len(data)) if data.id is None else np.unique(data.id, return_inverse=True)[1]


def _has_known_times(data: Lifetimes) -> bool:
    return all(is_known(getattr(data, name)) for name in NUMBERS if name != "weight")


def _with_ordinary_times(data: Lifetimes) -> Lifetimes:
    """Times that need the most general form of the likelihood: each unit's rows follow on, and only the last fails."""
    unit = _units(data)
    order, entry = np.argsort(unit, kind="stable"), np.empty(len(data))
    entry[order] = ranks(replaced(data, lower=entry, id=unit[order]))
    lower = entry + 1 + (last := entry + 1 == np.bincount(unit)[unit]) * np.linspace(0, 1, len(data))
    return replaced(
        data,
        lower=lower,
        upper=np.where(last, lower + (INTERVALS in traits_of(vars(data))), np.inf),
        entry=None if data.entry is None else entry,
        limit=None if data.limit is None else lower + 2,
    )


def _varied(rng: np.random.Generator, count: int, dtype: np.dtype) -> np.ndarray:
    """Values of that type that are not all the same, and at which a log or a root has a value."""
    if dtype.kind == "f":
        return (2 * rng.uniform(0.5, 1.0, count)).astype(dtype)
    return rng.permutation(np.resize([0, 1] if dtype.kind == "b" else np.arange(1, 101), count)).astype(dtype)


def stand_in(data: Lifetimes, grouping: tuple[str, ...] = ()) -> Lifetimes:
    """Data of the same form, with no tracer. Each unit is a group of its own in any traced column of the `grouping`."""
    if data._traits is None:
        return data
    rng, known = np.random.default_rng(0), data if _has_known_times(data) else _with_ordinary_times(data)

    def column(name: str | None, values: Any) -> np.ndarray:
        if is_known(values):
            return np.asarray(values)
        if name in grouping:
            return _units(data)
        return (
            rng.permutation(np.resize(values.labels.values, len(data)))
            if isinstance(values, Coded)
            else _varied(rng, len(data), values.dtype)
        )

    numbers = {
        name: None if (c := getattr(known, name)) is None or not is_known(c) else np.asarray(c, float)
        for name in NUMBERS
    }
    covariates = {name: column(name, values) for name, values in data.covariates.items()}
    return replaced(
        data,
        **numbers,
        covariates=covariates,
        cause=None if data.cause is None else column(None, data.cause),
        _traits=None,
    )


def _require_traceable(data: Lifetimes, setup: Setup, knots_are_given: bool) -> None:
    """Refuse formulas, knots and groups that would need the values of columns that JAX is tracing."""
    for formula in (*setup.formulas.values(), *setup.varying):
        require_traceable(formula, data.covariates)
    if setup.varying and not knots_are_given and not _has_known_times(data):
        raise DataError(
            "`varying` places its knots among the times, which are being traced. Give a fit in place of the model, and its knots are used."
        )
    groupings = sorted(_groupings(setup, data), key=len)
    traced = [name for each in groupings for name in each if not is_known(data.covariates.get(name))]
    if traced and any(each != groupings[-1][: len(each)] for each in groupings):
        raise DataError(
            f'`{traced[0]}` is being traced, so its groups cannot be seen to nest. Write the frailty as "(1 | centre/ward)".'
        )


def can_move(family: Family, design: Design, data: Lifetimes, captured: Mapping[str, Any]) -> bool:
    """Whether the family holds the baseline at covariates of 0, where a fit would then report it."""
    if any(np.ndim(value) for value in captured.values()):
        return False
    own = {name: getattr(family, name) for name in ("name", "definition")}
    family = family.mapped(lambda nodes: substitute(nodes, dict.fromkeys(map(key_of, captured), 0.9))).changed(**own)
    (time, failed), size = typical_times(data), len(family.domains)
    typical = Typical(family, time, failed, np.ones(len(data)), {})
    theta = typical.place(
        0.3 * np.cos(np.arange(1.0, size + 1))[None] * [not d.role for d in family.domains.values()], typical.log_time
    )[0]
    effects = 0.2 * np.cos(np.arange(len(design.names))) / (1 + np.abs(design.centre / design.scale).sum())
    ages = np.exp(typical.ages)
    return reporting_for(family, design, np.append(theta, effects), ages.min(), ages.max()).moves


def _centres(raw: Array, design: Design, data: Lifetimes, outline: Lifetimes) -> Array:
    """The centre of each column, as a fit would find it. A term that the stand-in data leave uncentred has a centre of 0."""
    weight = jnp.ones(len(data)) if data.weight is None else jnp.asarray(data.weight)
    weight = weight * row_weights(replaced(outline, weight=None))
    low, high = (
        pick(raw, axis=0, where=weight[:, None] > 0, initial=end)
        for pick, end in ((jnp.min, np.inf), (jnp.max, -np.inf))
    )
    binary = jnp.all((raw == low) | (raw == high) | (weight[:, None] == 0), axis=0)
    return jnp.where(design.centre == 0, 0.0, jnp.where(binary, low, weight @ raw / weight.sum()))


def _covariates(
    design: Design, data: Lifetimes, outline: Lifetimes, setup: Setup, centres_are_given: bool
) -> dict[str, Any]:
    """Each column of x by name, with the tracers that the stand-in lacks. Those of the groups wait for the rows' order."""
    found: dict[str, Any] = dict(zip((*design.names, *design.given), design.x.T, strict=True))
    columns, recentred = data.covariates, design.centre.any() and not centres_are_given
    if data._traits is None:
        return found
    read = [name for each in design.encodings.values() for name in each.variables]
    if read and not (all(is_known(columns[name]) for name in read) and (is_known(data.weight) or not recentred)):
        raw = jnp.column_stack([traced_matrix(each, columns) for each in design.encodings.values()])
        x = (raw - (_centres(raw, design, data, outline) if recentred else design.centre)) / design.scale
        found |= dict(zip(design.names, x.T, strict=True))
    for each in design.computed:
        require_traceable(each.formula, columns)
        found |= dict(zip(map(term_column, each.names), traced_matrix(each, columns).T, strict=True))
    sources = (
        {name: name for name in design.inside}
        | {read_column(name): name for name in columns}
        | {BACKGROUND: setup.background}
    )
    traced = {key: name for key, name in sources.items() if key in design.given and not is_known(columns[name])}
    return found | {key: numbers_in(name, columns[name]) for key, name in traced.items()}


def _cause_numbers(family: Family, data: Lifetimes, outline: Lifetimes) -> Array | None:
    """The number of each row's cause. Labels that are known are checked, and a traced one that has no model gets NaN."""
    if data.cause is None or (is_known(data.cause) and _has_known_times(data)):
        return family.ending.column(arrangement.coded(family, outline).cause)
    return family.ending.traced_numbers(data)


def _order(data: Lifetimes, keys: list[Any]) -> Array | None:
    """By group, widest first, and within each by unit and by time."""
    if data.id is not None:
        keys = [
            *keys,
            _units(data),
            *([] if data.entry is None else [data.entry]),
            data.lower,
            (data.upper < np.inf) ^ is_recurrent(data),
        ]
    xp: Any = jnp if is_traced(keys) else np
    return xp.lexsort([xp.asarray(key, float) for key in keys[::-1]]) if keys else None


def _changes(keys: list[Any]) -> Array:
    """Whether each row differs from the one before in any of some columns."""
    xp = jnp if is_traced(keys) else np
    return xp.append(True, xp.any(xp.stack([key[1:] != key[:-1] for key in keys]), axis=0))


def _rows(data: Lifetimes, cause: Array | None, has_memory: bool, unit: Array, xp: Namespace) -> tuple[Rows, Array]:
    """The `Rows` of data that may be traced, and each row's number among those of its unit."""
    intervals, places = INTERVALS in traits_of(vars(data)), np.arange(len(data))
    weight = np.ones(len(data)) if data.weight is None else data.weight
    exact, firsts = (data.upper == data.lower) if intervals else (data.upper < np.inf), _changes([unit])
    rank = places - (
        lax.cummax(jnp.where(firsts, places, 0)) if is_traced(unit) else np.maximum.accumulate(places * firsts)
    )
    linked = has_memory and data.id is not None
    return Rows(
        data.lower,
        weight,
        weight * exact,
        None if data.entry is None or (is_known(data.entry) and not np.any(data.entry)) else data.entry,
        xp.where(exact, np.inf, data.upper) if intervals else None,
        None if data.limit is None or (is_known(data.limit) and np.all(np.isinf(data.limit))) else data.limit,
        rank=1.0 * rank if linked else None,
        since=xp.where(rank > 0, xp.roll(data.lower, 1), 0.0) if linked else None,
        cause=cause,
    ), rank


def _is_sound(data: Lifetimes, others: list[Any], xp: Namespace) -> Array:
    """Whether every row with any weight holds valid times and no NaN.

    Traced data cannot be refused, so this is computed with them.
    """
    holds = (
        (data.lower >= 0)
        & (data.lower < np.inf)
        & ((data.upper >= data.lower) | (INTERVALS not in traits_of(vars(data))))
        & (data.upper >= 0)
    )
    if data.entry is not None:
        holds &= (data.entry >= 0) & (data.entry <= data.lower)
    if data.limit is not None:
        holds &= data.limit >= xp.where(data.upper < np.inf, data.upper, data.lower)
    for column in others:
        holds &= ~xp.isnan(column)
    return xp.all(holds if data.weight is None else (data.weight >= 0) & (holds | (data.weight == 0)))


def _laid_out(
    data: Lifetimes, outline: Lifetimes, family: Family, design: Design | None, term: Term, x: dict[str, Any]
) -> tuple[Spec, Inputs, Array | None, Array]:
    """The spec and the inputs of data that may be traced; the order into which the rows were put, if any; and whether they are valid.

    `outline` is a concrete stand-in for the data, and `x` holds the design's columns by name.
    """
    levels = design.levels if design else ()
    traced = not all(is_known(data.covariates.get(name)) for level in levels for name in level)

    def keys_of(k: int) -> list[Any]:
        if not traced:
            return [x[group_column(k)]]
        found = (data.covariates.get(name, data.id) for name in levels[k])
        return [coded(c).codes if isinstance(c, np.ndarray | Coded) else c for c in found]

    keys = [keys_of(k) for k in range(len(levels))]
    order, cause = _order(data, [key for own in keys for key in own]), _cause_numbers(family, data, outline)

    def arranged(column: Any) -> Any:
        return (
            column
            if order is None or column is None
            else rows_of(column * 1.0 if isinstance(column, np.ndarray) else column, order)
        )

    sorted_ = replaced(data, **{name: arranged(getattr(data, name)) for name in NUMBERS})
    x, cause, unit = {name: arranged(column) for name, column in x.items()}, arranged(cause), arranged(_units(data))
    xp = jnp if is_traced([getattr(sorted_, name) for name in NUMBERS], x, cause, unit) else np
    rows, rank = _rows(sorted_, cause, term.has_memory, unit, xp)
    starts = [_changes([arranged(key) for key in own]) for own in keys]
    x |= {group_column(k): 1.0 * each.cumsum() for k, each in enumerate(starts)}
    if levels and rows.entry is not None and not is_recurrent(data):
        x[BEGAN] = rows_of(rows.entry, np.arange(len(data)) - rank)
    sizes = tuple(bucket(int((_units(data) if traced else own[0]).max()) + 1) for own in keys)
    known = _has_known_times(data)
    if known:
        zeros = (not np.all(outline.lower), ZERO_FAILURES in traits_of(vars(outline)))
    else:
        zeros = family.birth.possible_zeros(times=True, failures=ZERO_FAILURES in traits_of(vars(data)))
    depth = int(max(np.bincount(_units(data)).max() - 2, 1)).bit_length() if rows.rank is not None else None
    spec = spec_of(
        family,
        term,
        rows.present,
        design.targets if design else (),
        zeros,
        known and outline.entry is not None and bool(outline.entry.all()),
        depth=depth,
        groups=sizes,
    )
    columns = columns_of(rows, xp.column_stack(list(x.values())) if x else None)
    marks: dict[str, Any] = marks_of(rows, xp)
    # Even a row of no weight is evaluated, for the derivative in its weight.
    marks[TOP.detail] = marks_of(rows._replace(weight=np.ones(len(data))), xp)[TOP.detail] * (1 + 4 * epsilon(xp))
    marks = frozen({name: mark.reshape(()) for name, mark in marks.items()}, xp) | {ORIGIN.detail: NEAR_ZERO}
    sound = _is_sound(sorted_, [*x.values(), *([] if cause is None else [cause])], xp)
    if not zeros[1]:
        sound &= xp.all((rows.time > 0) | (rows.failed == 0))
    return spec, Inputs(columns, marks, np.ones(len(spec.domains))), order, sound


def layout_of(
    source: Model | GraphRecord, data: Lifetimes, fixed: Container[str], options: Mapping[str, Any]
) -> ReportedLikelihood:
    """The likelihood of a model under some of `fit`'s keywords, or that of a fit, on data that need not be the fit's."""
    record = source if isinstance(source, GraphRecord) else None
    with capturing() as captured:
        if isinstance(source, GraphRecord):
            model, setup = (
                source.given_model,
                source.setup._replace(penalties=source.setup.penalties + penalties_of(options.get("penalty"))),
            )
        else:
            rows, setup = setup_of(model := source, stand_in(data), **options)
            if len(rows) < len(data) and data._traits is not None:
                raise DataError('missing="drop" cannot take rows out of traced data. Drop them first.')
            data = rows if data._traits is None else data
        _require_traceable(data, setup, record is not None)
        outline = stand_in(data, tuple(name for each in _groupings(setup, data) for name in each))
        model, family, design, term = prepared(model, outline, setup, fixed, like=record.design if record else None)
    if record is not None:  # Its family is what the model computed then.
        family = family if captured else record.family
        own = record.term.penalty
        if own and term.penalty:
            weights = (*own.weights, *term.penalty.weights[len(own.weights) :])
            term = penalised(
                term,
                dataclasses.replace(
                    term.penalty.weighted(weights), tuned=tuple(k for k in term.penalty.tuned if k >= len(own.weights))
                ),
            )
    if (
        design
        and design.centre.any()
        and (record.reporting.moves if record else can_move(family, design, outline, captured))
    ):
        design = design.uncentred()
    x = _covariates(design, data, outline, setup, record is not None) if design else {}
    spec, inputs, order, sound = _laid_out(data, outline, family, design, term, x)
    marks = {
        **inputs.marks,
        **{key_of(name): value for name, value in captured.items()},
        **(term.penalty.marks if term.penalty else {}),
    }
    held = {name: value for name, value in model.fixed.items() if value is not None} | dict.fromkeys(
        design.offsets if design else (), 1.0
    )
    scale = np.append(np.ones(len(family.domains)), design.scale if design else ())
    return ReportedLikelihood(
        spec,
        inputs._replace(marks=marks),
        domains_of(model, design),
        scale,
        held,
        order,
        sound,
        model.name,
        data,
        design.levels[0] if design and design.levels else (),
        (record.problem.family.level or 0) if record and record.events else 0,
    )
