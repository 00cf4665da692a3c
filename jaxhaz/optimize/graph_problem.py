"""The `Problem` of a term that is written as a graph: a family and a data set made ready for NumPy or for a kernel."""

from __future__ import annotations

import abc
import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from jaxhaz._compiler.kinks import ROUNDING, corner_leaves
from jaxhaz._compiler.programs import random_rounding
from jaxhaz._numerics import cost_model, quadrature
from jaxhaz._numerics.arrays import HUGE
from jaxhaz._numerics.batching import in_lanes
from jaxhaz._numerics.devices import devices
from jaxhaz._numerics.newton import GiveUp, Jet
from jaxhaz._numerics.progress_bars import count_step
from jaxhaz.core.problem import Problem
from jaxhaz.core.runs import Added, NewtonResult, Settings
from jaxhaz.data.lifetimes import Lifetimes, replaced
from jaxhaz.distributions.batch_curves import curves_at, hazards_at
from jaxhaz.distributions.family import Family, key_of
from jaxhaz.domains import Domain
from jaxhaz.errors import DataError
from jaxhaz.objectives.arrangement import cluster_numbers, in_plain_form, links
from jaxhaz.objectives.composition import composed
from jaxhaz.objectives.constraints import guard_times, is_constrained
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.objectives.penalties import penalised
from jaxhaz.objectives.ranking import refusal
from jaxhaz.objectives.rows import SMALL, Rows, columns_of, in_whole_units, range_of, thinned
from jaxhaz.objectives.spec import FIRST_FAILURE, LAST_ALIVE, ORIGIN, TOP, Inputs, Spec, Term, spec_of
from jaxhaz.optimize import padding, solver
from jaxhaz.optimize.stepping import Room, Stepper
from jaxhaz.parameter_trees import is_local
from jaxhaz.regression.design import Design
from jaxhaz.rules import panel_layout
from jaxhaz.rules.levels import level_errors
from jaxhaz.rules.panels import PanelRule, Range

# Where a formula has no derivative at t = 0, it is differentiated here. Any smaller, and t^-3 would overflow.
NEAR_ZERO = 1e-100
_MOST_AT_ONCE = 2**23
# With more coefficients than the first, a search's sample has at least the second number of rows for each.
_MANY_COEFFICIENTS, _ROWS_A_COEFFICIENT = 32, 48
# A rough problem's rows, times the operations on each and the parameters; and the fewest rows that it may have.
_ROUGH_WORK, _FEWEST_ROUGH = 2.5e5, 72


def require_failures(data: Lifetimes) -> None:
    """Refuse data whose likelihood can have no maximum."""
    if not data.events:
        raise DataError(
            "There are no failures in the data, so the likelihood only grows as the hazard falls to 0. Check that `event` "
            'is 1 for a failure and 0 for a suspension. If none failed, fix all parameters but one, as in fixed={"shape": 2}, for a bound, '
            "or use jh.posterior."
        )


def _weights_of(term: Term) -> dict[str, np.float64]:
    return {name: np.float64(weight) for name, weight in term.penalty.marks.items()} if term.penalty else {}


class GraphProblem(Problem):
    """One term of one family on one data set. `problem_of` makes one of the right kind.

    Attributes
    ----------
    names : tuple of str
        The model's `own` parameters, then the regression coefficients.
    typical
        The sizes that the data suggest for the model's parameters: their `centre` and their `scale`.
    low, top : float
        The least and greatest of the positive, finite times; `times` holds many between.
    room : Room or None
        The shape of a study's kernel. It is compiled anyway, and so may as well serve this problem's runs.
    """

    typical: Any
    times: np.ndarray
    room: Room | None = None
    _stepper: Stepper | None = None

    def __init__(
        self,
        family: Family,
        data: Lifetimes,
        fixed: Mapping[str, float],
        design: Design | None = None,
        term: Term | None = None,
        thin: bool = True,
    ) -> None:
        """Lay out the data and the first quadrature panels.

        If `thin`, large data also get a `sample` of rows for the search.
        """
        self.events = data.events
        term = term or composed(family, data, design)
        if (
            design is not None or not family.is_one_hazard or family.repair or family.structural
        ) and not term.is_likelihood:
            raise refusal(term.name)
        self.given = data
        data, design = in_plain_form(family, term, data, design)
        self.family, self.data, self.fixed, self.design, self.term = family, data, dict(fixed), design, term
        self.names, self.own = (*family.parameters, *(design.names if design else ())), len(family.domains)
        self.free = np.array([name not in fixed for name in self.names])
        self.is_local = is_local(domain for name, domain in family.domains.items() if name not in fixed)
        rows = term.rows(data)
        self._sample: Any = None
        self.is_likelihood, self.is_exact = term.is_likelihood, family.closed
        fewest = self._fewest_in_a_sample
        if thin and len(rows.time) > max(SMALL if family.level is None else SMALL // 2, fewest):
            few, index = self.thinned(max(SMALL if family.level is None else SMALL // 4, fewest))
            self._sample = self.on_rows(few, index)
            self.typical, self.times = self._sample.typical, self._sample.times
        else:
            self.typical = self._typical()
            self.times = rows.time if rows.upper is None else np.concatenate([rows.time, rows.upper])
            self.times = self.times[(self.times > 0) & (self.times < np.inf)]
        self.low, self.top = range_of(rows)
        if term.intensity.has("start") and rows.entry is not None:  # A repair may set the age back to 0.
            gaps = (rows.time - rows.entry)[rows.time > rows.entry]
            self.low, self.times = min(self.low, gaps.min()), np.append(self.times, gaps[:: len(gaps) // SMALL + 1])
        self.spec = self._spec_of(term, rows)
        floor = min((self.events or 1) / data.weights().sum(), 1.0) if self.spec.shared else 0.0
        marks = {FIRST_FAILURE: data.upper.min(), LAST_ALIVE: rows.time.max(), TOP: self.top, ORIGIN: 0.0}
        marks |= {ROUNDING: 0.0} if self.spec.creased else {}
        self.inputs = Inputs(
            columns_of(rows, design and design.x),
            {mark.detail: np.float64(value) for mark, value in marks.items()} | _weights_of(term),
            np.concatenate([self.typical.scale, design.steps(family, self.typical.scale) if design else ()]),
            probes=design.corners().T[:, None] if design and self.spec.varies else None,
        )
        # What a compiled kernel is given. Copies share the rows.
        self._padded: dict[Any, Any] = {}
        self._padded_rule: dict[Any, Any] = {}
        self.panels = PanelRule.first(
            family,
            self.spec.from_zero,
            floor,
            np.append(self.times, [self.low, self.top]),
            self.typical.centre,
            has_waves=bool(self.waves),
            is_accelerated=term.intensity.has("log_pace"),
        )
        if self.small and not self.is_exact:
            self.inputs = self.with_panels(self.panels).inputs

    @property
    def _fewest_in_a_sample(self) -> int:
        """With fewer rows, a sample would leave some of a factor's many levels with no failure, and so have no maximum."""
        count = len(self.names) - self.own
        return _ROWS_A_COEFFICIENT * count if count > _MANY_COEFFICIENTS else 0

    @abc.abstractmethod
    def _typical(self) -> Any:
        """The sizes that its own data suggest."""

    @abc.abstractmethod
    def misreading(self, theta: np.ndarray, rows: np.ndarray) -> tuple[str, str]:
        """For some rows that the graph gets wrong: words that name them, and a sentence on the step at fault, if one is."""

    def on_rows(self, data: Lifetimes, index: np.ndarray) -> Self:
        """This problem on a few of its rows, which may have other weights. `index` says which rows they are."""
        return type(self)(self.family, data, self.fixed, self.design and self.design.take(index), self.term, thin=False)

    def spec_for(self, term: Term) -> Spec:
        """The spec of another term on the same data."""
        return self._spec_of(term, term.rows(self.data))

    def _spec_of(self, term: Term, rows: Rows) -> Spec:
        """The spec of a term on some rows, from the columns that they have and whether any ends at 0 or starts there."""
        family, design, zero = self.family, self.design, rows.time == 0
        return spec_of(
            family,
            term,
            rows.present,
            design.targets if design else (),
            (bool(zero.any()), bool(zero.any() and rows.failed[zero].any())),
            rows.entry is not None and bool(rows.entry.all()),
            creased=term.is_likelihood and self._moves_a_corner() and bool(rows.failed.any()),
            **links(term, rows.rank, design),
        )

    def _moves_a_corner(self) -> bool:
        if not (leaves := corner_leaves(self.family.principal)):
            return False
        intensity, free = self.term.intensity, [name for name in self.family.domains if name not in self.fixed]
        clocks = intensity.has("start") and any(
            name in self.family.structural for name in set(free) - self.frailty_names
        )
        moving = free + [name for name in intensity.moved if self.family.domains[name].role != "covariate"]
        return intensity.has("log_pace") or clocks or any(key_of(name) in leaves for name in moving)

    @property
    def waves(self) -> tuple[str, ...]:
        """The free parameters in each of which there are very many maxima."""
        return ()

    @property
    def frailty_names(self) -> set[str]:
        """The parameters of the latent variables."""
        return {name for part in self.term.intensity.structures if part.latents() for name in part.domains()}

    @property
    def clusters(self) -> np.ndarray:
        """The number of the independent cluster that each row lies in."""
        return cluster_numbers(self.data, self.design)

    def thinned(self, rows: int, fewest: int = 16) -> tuple[Lifetimes, np.ndarray]:
        """About so many of its rows, weighted to stand for all, and their index."""
        data, grouped = self.data, bool(self.design and self.design.levels)
        data = replaced(data, _copies=np.ones(len(data))) if grouped and data._copies is None else data
        few, index = thinned(data, self.clusters if grouped or data.id is not None else None, rows, fewest)
        return few if self.term.is_likelihood else in_whole_units(few), index

    def _work(self) -> tuple[float, float]:
        """About how many operations a Newton step takes for each row, and how many besides."""
        sums, size = sums_of(self.spec), max(self.free.sum(), 2)
        steps, nodes = sums.rows.plan(0)[0], quadrature.ORDER * len(self.edges)
        if steps.integrals and self.spec.varies:
            return steps.cost * size * nodes, 0.0
        return steps.cost * size, steps.cost * size * nodes * len(steps.integrals)

    @property
    def is_costly(self) -> bool:  # type: ignore[override]
        each, besides = self._work()
        return not self.room and each * len(self.data) + besides > 2 * _ROUGH_WORK

    def rough(self) -> Self | None:
        """If it is costly, this problem for the first steps of many runs: on fewer rows, if they are what costs."""
        if not self.is_costly or self.waves or self.spec.creased or self.is_local:
            return None
        room = int(max(_ROUGH_WORK / self._work()[0], _FEWEST_ROUGH, 12 * self.free.sum(), self._fewest_in_a_sample))
        if len(self.data) < 2 * room:
            return self
        return self.on_rows(*self.thinned(room)).like(self)

    @property
    def sample(self) -> Self:
        return self._sample or self

    @property
    def domains(self) -> tuple[Domain, ...]:  # type: ignore[override]
        return self.spec.domains

    @property
    def constrained(self) -> bool:  # type: ignore[override]
        return is_constrained(self.spec)

    @property
    def creased(self) -> bool:  # type: ignore[override]
        return self.spec.creased

    @property
    def scale(self) -> np.ndarray:  # type: ignore[override]
        return np.asarray(self.inputs.scale)

    @functools.cached_property
    def centre(self) -> np.ndarray:  # type: ignore[override]
        return self.completed(self.typical.centre[None])[0]

    @property
    def edges(self) -> np.ndarray:
        return self.panels.edges

    @functools.cached_property
    def exact_times(self) -> np.ndarray:
        """The distinct times at which a density enters the problem."""
        exact = (self.data.upper == self.data.lower) & self.term.is_likelihood
        return np.unique(self.data.lower[exact])

    def completed(self, thetas: np.ndarray) -> np.ndarray:
        """Points for the model's own parameters, with the coefficients added at 0 or as fixed."""
        if self.design is None or not self.design.names:
            return thetas
        coefficients = np.array([self.fixed.get(name, 0.0) for name in self.design.names]) * self.design.scale
        return np.column_stack([thetas, np.tile(coefficients, (len(thetas), 1))])

    def _with(self, spec: Spec | None = None, **changes: Any) -> Self:
        result = copy.copy(self)
        result.spec, result.inputs = spec or self.spec, self.inputs._replace(**changes)
        return result

    def on_host(self) -> Self:
        """A copy without what it has put on a device, which a pickle would bring back as float32."""
        result = self._with()
        result._padded, result._padded_rule, result._sample = {}, {}, self._sample and self._sample.on_host()
        return result

    def with_scale(self, scale: np.ndarray) -> Self:
        return self._with(scale=scale)

    def with_weights(self, weights: Any) -> Self:
        """The problem with other weights on its penalty."""
        term = penalised(self.term, self.term.penalty.weighted(weights))
        result = self._with(marks={**self.inputs.marks, **_weights_of(term)})
        result.term, result._sample = term, self._sample and self._sample.with_weights(weights)
        return result

    def penalty_jet(self, theta: np.ndarray, weights: Any = None) -> Jet:
        """The penalty, or that with other weights, and its derivatives in the parameters themselves."""
        terms, own = sums_of(self.spec), self if weights is None else self.with_weights(weights)
        with np.errstate(all="ignore"):
            flat = terms.penalty(2, terms.coordinates.at(theta[None]), own.inputs.marks, np)
        return Jet(*(-part[0] for part in terms.coordinates.jet(flat, np)))

    def with_origin(self, origin: float) -> Self:
        return self._with(marks={**self.inputs.marks, ORIGIN.detail: np.float64(origin)})

    def with_panels(self, panels: PanelRule) -> Self:
        with np.errstate(all="ignore"):
            result = self._with(rule=panel_layout.rule_on(panels.edges, self.inputs.rows, self.spec.shared))
        result.panels, result._padded_rule = panels, {}
        return result

    def with_guard(self) -> Self:
        """The problem with the hazard held nonnegative over the data's range."""
        result = self._with(
            self.spec.changed(guarded=True), guard=guard_times(self.top, self.low, bool(self.family.waves))
        )
        result._sample = self._sample and self._sample.with_guard()
        return result

    def widened(self, rows: Rows) -> Self:
        """A template for batches of other data: the same problem, but with their range of times."""
        result = self._with(self.spec.changed(from_zero=self.spec.from_zero or not rows.entry.all()))
        result.low = min(self.low, range_of(rows)[0])
        result.panels = dataclasses.replace(self.panels, from_zero=result.spec.from_zero)
        return result

    def like(self, other: Self, theta: np.ndarray | None = None) -> Self:
        result = self.with_origin(other.inputs.marks[ORIGIN.detail]).with_scale(other.scale)
        result = result.with_guard() if other.spec.guarded and not result.spec.guarded else result
        if self.is_exact or (theta is None and self.inputs.rule is not None):
            return result
        finer = None if theta is None else self.panels.refined(self.ranges(theta))
        return result.with_panels(self.panels if finer is None else finer)

    def ranges(self, theta: np.ndarray) -> list[Range]:
        """The model's parameters at the most extreme rows, each with the range of ages that the baseline sees."""
        if self.design is None and not self.term.intensity.has("log_pace", "start"):
            return [Range(theta, self.low, self.top)]
        params = theta[None, : self.own]
        if self.design is not None and self.spec.varies:
            few = not (
                self.small or self.inputs.probes is None or self.family.effort.needs_every_row(len(self.design.names))
            )
            moved = self.design.effects(self.family, theta, self.inputs.probes[:, 0].T if few else self.design.x)[0]  # type: ignore[index,arg-type]
            names = self.term.intensity.moved
            params = np.where([name in names for name in self.family.domains], moved, params)
        terms = sums_of(self.spec)
        ages = np.minimum(terms.by_row(terms.ages, 0, theta[None], self.inputs)[0, 0], self.top * 1e130)
        ages = np.maximum(ages[ages > 0], self.low * 1e-130) if np.any(ages > 0) else np.array([self.top])
        extremes = {int(pick(column)) for column in params.T for pick in (np.argmin, np.argmax)}
        return [Range(params[i], min(ages.min(), self.low), ages.max()) for i in sorted(extremes)]

    @property
    def resolution(self) -> int:
        return len(self.panels)

    def refined(self, theta: np.ndarray) -> Self | None:
        if self.is_exact:
            return self
        if (finer := self.panels.refined(self.ranges(theta))) is None:
            return None
        return self if len(finer) == len(self.panels) and self.inputs.rule is not None else self.with_panels(finer)

    def refined_for(self, thetas: np.ndarray) -> Self:
        panels = self.panels
        for theta in () if self.is_exact else thetas:
            panels = panels if (finer := panels.refined(self.ranges(theta))) is None else finer
        return self if len(panels) == len(self.panels) else self.with_panels(panels)

    def sufficient(
        self, levels: Sequence[Family], theta: np.ndarray, allowed: float | None = None
    ) -> tuple[Family | None, float]:
        """The first level of fixed rules that is fine enough at theta, if any is; and its own level's error for each failure."""
        sample = self.sample.like(self, theta)
        error, failures = level_errors(sample.spec, sample.inputs, levels, theta), sample.data.events or 1
        allowed = failures * (allowed or self.family.effort.rule_error)
        chosen = next((level for i, level in enumerate(levels[:-1]) if error(i) < allowed), None)
        return chosen, error(self.family.level or 0) / failures

    def reaching(self, theta: np.ndarray, top: float) -> PanelRule:
        """The panels, lengthened to serve other data whose times go up to `top`."""
        if self.is_exact or not top > self.top:
            return self.panels
        ranges = (each._replace(top=min(each.top / self.top * top, HUGE)) for each in self.ranges(theta))
        return self.panels.refined(ranges) or self.panels

    def needs_verifying(self, error: float) -> bool:
        """A regression's runs report no error, since its rule is verified at its extreme rows instead."""
        return not self.is_exact and not (error < 1e-7 and self.design is None)

    def hazards(self, thetas: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The baseline h at each point and time."""
        return hazards_at(self.family, thetas, t, self.edges)

    def curves(self, thetas: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The baseline h and H at each point and time."""
        return curves_at(self.family, thetas, t, self.edges)

    def _for_kernel(self) -> Inputs:
        """The inputs in a shape that is compiled, which are put on each device once."""
        if (device := repr(devices()[0])) not in self._padded:
            self._padded[device] = padding.padded_rows(self.spec, self.inputs)
        if device not in self._padded_rule:
            self._padded_rule[device] = padding.padded_rule(self.spec, self.inputs)
        rows, filled = self._padded[device]
        return self.inputs._replace(rows=rows, filled=filled, rule=self._padded_rule[device])

    def _cheaper(self, order: int, on_host: Callable[[], Any], compiled: Callable[[], Any]) -> Any:
        count_step()
        with np.errstate(all="ignore"):
            # A kernel takes linked rows all at once, with all their nodes.
            if self.spec.groups and len(self.data) * sums_of(self.spec).rows.plan(0)[0].width > _MOST_AT_ONCE:
                return on_host()
            job = (order, padding.shape_of(self.spec, self.inputs))
            return cost_model.cheaper(job, sums_of(self.spec).length(order), on_host, compiled, not self.small)

    def values(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spec = self.spec
        lanes = 1 if not self.small else 8 if spec.varies and not self.is_exact else 64
        return self._cheaper(
            0,
            lambda: solver.values(spec, self.inputs, thetas, np),
            lambda: in_lanes(functools.partial(solver.compiled_values, spec, self._for_kernel()), lanes, thetas),
        )

    def rounding(self, theta: np.ndarray, trials: int = 3) -> float:
        """The largest change in some evaluations that round every step at random."""
        terms = sums_of(self.spec)

        def value() -> float:
            return float(terms.total(0, terms.coordinates.at(theta[None]), self.inputs, np)[0, 0])

        with np.errstate(all="ignore"):
            plain = value()
            with random_rounding(np.random.default_rng(0)):
                gaps = np.abs([value() - plain for _ in range(trials)])
        return float(np.max(np.where(np.isnan(gaps), np.inf, gaps)))

    def newton(
        self,
        starts: np.ndarray,
        free: np.ndarray,
        settings: Settings,
        give_up: GiveUp | None = None,
        added: Added | None = None,
    ) -> NewtonResult:
        """Newton runs from the starts: by a study's kernel if there is one, and else in NumPy or compiled, whichever is cheaper."""
        spec, lanes = self.spec, 4 if self.small and self.design is None else 1

        def on_host() -> NewtonResult:
            return solver.solve(spec, self.inputs, starts, free, settings, np, give_up=give_up, added=added)

        def compiled(some: np.ndarray, freed: np.ndarray) -> NewtonResult:
            return solver.compiled_solve(spec, self._for_kernel(), some, freed, settings)

        if added is not None:
            return on_host()
        if self.room and self.small and self.is_exact and not (spec.guarded or spec.creased):
            if self._stepper is None or self._stepper.given is not self.inputs:
                self._stepper = Stepper(spec, self.inputs, self.room)
            return self._stepper.solve(starts, free, settings, give_up)
        return self._cheaper(2, on_host, lambda: in_lanes(compiled, lanes, starts, free))

    def natural_jet(self, theta: np.ndarray) -> Jet:
        """The derivatives at one point, in the parameters as the model names them."""
        terms = sums_of(self.spec)
        with np.errstate(all="ignore"):
            flat = terms.total(2, terms.coordinates.at(theta[None]), self.inputs, np)
        return Jet(*(part[0] for part in terms.coordinates.jet(flat, np)))

    def quasi_newton(self, start: np.ndarray, free: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return solver.quasi_newton(self.spec, self.inputs, start, free)
