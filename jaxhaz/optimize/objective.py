"""A family and a data set made ready for the solver. This is all that a search sees of either."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxhaz._compiler.kinks import ROUNDING, corner_leaves
from jaxhaz._compiler.programs import random_rounding
from jaxhaz._numerics import cost_model, quadrature
from jaxhaz._numerics.batching import in_lanes
from jaxhaz._numerics.newton import GiveUp, Jet
from jaxhaz._numerics.progress_bars import count_step
from jaxhaz.data.lifetimes import Lifetimes, replaced, typical_times
from jaxhaz.distributions.batch_curves import curves_at, hazards_at, kinks_at
from jaxhaz.distributions.family import Family, key_of
from jaxhaz.distributions.time_units import Typical, TypicalOfColumns, sensitivities
from jaxhaz.domains import magnitudes
from jaxhaz.errors import DataError
from jaxhaz.objectives import panel_rules
from jaxhaz.objectives.arrangement import cluster_numbers, in_plain_form, links
from jaxhaz.objectives.composition import composed
from jaxhaz.objectives.constraints import guard_times, is_constrained
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.objectives.penalties import penalised
from jaxhaz.objectives.ranking import refusal
from jaxhaz.objectives.rows import SMALL, Rows, columns_of, in_whole_units, range_of, thinned
from jaxhaz.objectives.spec import FIRST_FAILURE, LAST_ALIVE, ORIGIN, TOP, Inputs, Spec, Term, spec_of
from jaxhaz.optimize import padding, solver
from jaxhaz.optimize.solver import NewtonResult, Settings
from jaxhaz.optimize.stepping import Room, Stepper
from jaxhaz.parameter_trees import is_local
from jaxhaz.regression.design import Design

# The weights through which a barrier is lowered. An optimum on the edge ends 1e-8 of log-likelihood short of it.
BARRIER = tuple(1e-8 * solver.BARRIER_FALL**power for power in (4, 3, 2, 1, 0))
# Where a formula has no derivative at t = 0, it is differentiated here. Any smaller, and t^-3 would overflow.
NEAR_ZERO = 1e-100
# How far past the data, in log time, the rule of an accelerated-life model reaches at first.
_AFT_REACH = 8.0
_MOST_AT_ONCE = 2**23
# A rough objective's rows, times the operations on each and the parameters; and the fewest rows that it may have.
_ROUGH_WORK, _FEWEST_ROUGH = 2.5e5, 72


def through_barrier(
    solve: Callable[[Any, float], NewtonResult], starts: Any, constrained: bool, path: Sequence[float] = BARRIER
) -> NewtonResult:
    """Call solve(starts, barrier weight) down the barrier's path, or once if there is no constraint."""
    for weight in path if constrained else (0.0,):
        result = solve(starts, weight)
        starts = result.theta
    return result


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


class Objective:
    """One term of one family on one data set. Methods that change it return a new one.

    Attributes
    ----------
    names : tuple of str
        The model's parameters, then the regression coefficients.
    free : ndarray of bool
        Which of them are estimated.
    own : int
        How many are the model's.
    is_local : bool
        Whether a search keeps to a few starts, and looks for no limit of the family.
    low, top : float
        The least and greatest of the positive, finite times; `times` holds many between.
    room : Room or None
        That of a `Stepper` which is compiled anyway, and so may as well serve here.
    """

    typical: Typical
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
        self.events = data.events
        term = term or composed(family, data, design)
        if (design is not None or family.causes or family.repair or family.structural) and not term.is_likelihood:
            raise refusal(term.name)
        self.given = data
        data, design = in_plain_form(family, term, data, design)
        self.family, self.data, self.fixed, self.design, self.term = family, data, dict(fixed), design, term
        self.names, self.own = (*family.parameters, *(design.names if design else ())), len(family.domains)
        self.free = np.array([name not in fixed for name in self.names])
        self.waves = tuple(name for name in family.waves if name not in fixed)
        self.is_local = is_local(domain for name, domain in family.domains.items() if name not in fixed)
        rows = term.rows(data)
        self._sample = None
        if thin and len(rows.time) > (SMALL if family.level is None else SMALL // 2):
            few, index = self.thinned(SMALL if family.level is None else SMALL // 4)
            self._sample = Objective(family, few, fixed, design and design.take(index), term, thin=False)
            self.typical, self.times = self._sample.typical, self._sample.times
        else:
            sizes = {latent.variance: latent.typical for latent in term.intensity.all_latents}
            sizes |= {name: float(np.abs(design.column(name)).max()) for name in design.inside} if design else {}
            if design is not None and not family.of_lifetimes:
                self.typical = TypicalOfColumns(family, design.x, data.weights(), fixed)
            else:
                self.typical = Typical(family, *typical_times(data), data.weights(), fixed, sizes)
            self.times = rows.time if rows.upper is None else np.concatenate([rows.time, rows.upper])
            self.times = self.times[(self.times > 0) & (self.times < np.inf)]
        self.low, self.top = range_of(rows)
        if term.intensity.has("start") and rows.entry is not None:  # A repair may set the age back to 0.
            gaps = (rows.time - rows.entry)[rows.time > rows.entry]
            self.low, self.times = min(self.low, gaps.min()), np.append(self.times, gaps[:: len(gaps) // SMALL + 1])
        self.spec = self._spec_of(term, rows)
        self.floor = min((self.events or 1) / data.weights().sum(), 1.0) if self.spec.shared else 0.0
        marks = {FIRST_FAILURE: data.upper.min(), LAST_ALIVE: rows.time.max(), TOP: self.top, ORIGIN: 0.0}
        marks |= {ROUNDING: 0.0} if self.spec.creased else {}
        self.inputs = Inputs(
            columns_of(rows, design and design.x),
            {mark.detail: np.float64(value) for mark, value in marks.items()} | _weights_of(term),
            np.concatenate([self.typical.scale, design.steps(family, self.typical.scale) if design else ()]),
            probes=design.corners().T[:, None] if design and self.spec.varies else None,
        )
        # What a compiled kernel is given. Copies share the rows.
        self._padded: dict[str, Any] = {}
        self._padded_rule: Any = None
        self.edges = np.empty(0)
        if not family.closed:
            reach = _AFT_REACH if term.intensity.has("log_pace") else 0.0
            times, kinks = np.append(self.times, [self.low, self.top]), kinks_at(family, self.typical.centre)
            self.edges = panel_rules.first_edges(times, kinks, bool(self.waves), self.spec.from_zero, reach)
            self.edges = panel_rules.with_upper_tail(self.edges) if family.has_upper_tail else self.edges
            if self.small:
                self.inputs = self.with_edges(self.edges).inputs

    def spec_for(self, term: Term) -> Spec:
        """That of another term on the same data."""
        return self._spec_of(term, term.rows(self.data))

    def _spec_of(self, term: Term, rows: Rows) -> Spec:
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
        if not (leaves := corner_leaves(self.family.curves.log_hazard)):
            return False
        intensity, free = self.term.intensity, [name for name in self.family.domains if name not in self.fixed]
        clocks = intensity.has("start") and any(
            name in self.family.structural for name in set(free) - self.frailty_names
        )
        moving = free + [name for name in intensity.moved if self.family.domains[name].role != "covariate"]
        return intensity.has("log_pace") or clocks or any(key_of(name) in leaves for name in moving)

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
    def is_costly(self) -> bool:
        """Whether one step of one run takes about a millisecond or more."""
        each, besides = self._work()
        return not self.room and each * len(self.data) + besides > 2 * _ROUGH_WORK

    def rough(self) -> Objective | None:
        """If it is costly, this objective for the first steps of many runs: on fewer rows, if they are what costs."""
        if not self.is_costly or self.waves or self.spec.creased or self.is_local:
            return None
        room = int(max(_ROUGH_WORK / self._work()[0], _FEWEST_ROUGH, 12 * self.free.sum()))
        if len(self.data) < 2 * room:
            return self
        few, index = self.thinned(room)
        design = self.design and self.design.take(index)
        return Objective(self.family, few, self.fixed, design, self.term, thin=False).like(self)

    @property
    def small(self) -> bool:
        return self._sample is None

    @property
    def sample(self) -> Objective:
        """A small stand-in for a large data set, or the objective itself."""
        return self._sample or self

    @property
    def constrained(self) -> bool:
        return is_constrained(self.spec)

    @property
    def scale(self) -> np.ndarray:
        """The size of a unit step in each real parameter."""
        return np.asarray(self.inputs.scale)

    @functools.cached_property
    def centre(self) -> np.ndarray:
        """A typical value of every parameter."""
        return self.completed(self.typical.centre[None])[0]

    @functools.cached_property
    def exact_times(self) -> np.ndarray:
        """The distinct times at which a density enters the objective."""
        exact = (self.data.upper == self.data.lower) & self.term.is_likelihood
        return np.unique(self.data.lower[exact])

    @property
    def sees_birth(self) -> bool:
        """Whether some unit is observed from age 0."""
        return self.data.entry is None or not self.data.entry.all()

    @property
    def fails_last(self) -> bool:
        """Whether no unit is known to have outlived the first failure."""
        return self.family.of_lifetimes and bool(self.inputs.marks[FIRST_FAILURE.detail] >= self.data.lower.max())

    def completed(self, thetas: np.ndarray) -> np.ndarray:
        """Points for the model's own parameters, with the coefficients added at 0 or as fixed."""
        if self.design is None or not self.design.names:
            return thetas
        coefficients = np.array([self.fixed.get(name, 0.0) for name in self.design.names]) * self.design.scale
        return np.column_stack([thetas, np.tile(coefficients, (len(thetas), 1))])

    def _with(self, spec: Spec | None = None, **changes: Any) -> Objective:
        result = copy.copy(self)
        result.spec, result.inputs = spec or self.spec, self.inputs._replace(**changes)
        return result

    def on_host(self) -> Objective:
        """Without what it has put on a device, which a pickle would bring back as float32."""
        result = self._with()
        result._padded, result._padded_rule, result._sample = {}, None, self._sample and self._sample.on_host()
        return result

    def with_scale(self, scale: np.ndarray) -> Objective:
        return self._with(scale=scale)

    def with_weights(self, weights: Any) -> Objective:
        """Those of its penalty."""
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

    def with_origin(self, origin: float) -> Objective:
        return self._with(marks={**self.inputs.marks, ORIGIN.detail: np.float64(origin)})

    def with_edges(self, edges: np.ndarray, shared: bool | None = None) -> Objective:
        spec = self.spec if shared is None else self.spec.changed(shared=shared)
        with np.errstate(all="ignore"):
            result = self._with(spec, rule=panel_rules.rule_on(edges, self.inputs.rows, spec.shared))
        result.edges, result._padded_rule = edges, None
        return result

    def with_guard(self) -> Objective:
        """The objective with the hazard held nonnegative over the data's range."""
        result = self._with(
            self.spec.changed(guarded=True), guard=guard_times(self.top, self.low, bool(self.family.waves))
        )
        result._sample = self._sample and self._sample.with_guard()
        return result

    def widened(self, rows: Rows) -> Objective:
        """A template for batches of other data: the same objective, but with their range of times."""
        result = self._with(self.spec.changed(from_zero=self.spec.from_zero or not rows.entry.all()))
        result.low = min(self.low, range_of(rows)[0])
        return result

    def like(self, other: Objective, theta: np.ndarray | None = None) -> Objective:
        """This objective with the settings that a search arrived at on another, and its rule verified at `theta`."""
        result = self.with_origin(other.inputs.marks[ORIGIN.detail]).with_scale(other.scale)
        result = result.with_guard() if other.spec.guarded and not result.spec.guarded else result
        if self.family.closed or (theta is None and self.inputs.rule is not None):
            return result
        edges = None if theta is None else self._finer_edges(theta, self.edges)
        return result.with_edges(self.edges if edges is None else edges)

    def ranges(self, theta: np.ndarray) -> list[tuple[np.ndarray, float, float]]:
        """The model's parameters at the most extreme rows, each with the range of ages that the baseline sees."""
        if self.design is None and not self.term.intensity.has("log_pace", "start"):
            return [(theta, self.low, self.top)]
        params = theta[None, : self.own]
        if self.design is not None and self.spec.varies:
            few = not (self.small or self.inputs.probes is None or (self.design.names and not self.family.is_large))
            moved = self.design.effects(self.family, theta, self.inputs.probes[:, 0].T if few else self.design.x)[0]  # type: ignore[index,arg-type]
            names = self.term.intensity.moved
            params = np.where([name in names for name in self.family.domains], moved, params)
        terms = sums_of(self.spec)
        ages = np.minimum(terms.by_row(terms.ages, 0, theta[None], self.inputs)[0, 0], self.top * 1e130)
        ages = np.maximum(ages[ages > 0], self.low * 1e-130) if np.any(ages > 0) else np.array([self.top])
        extremes = {int(pick(column)) for column in params.T for pick in (np.argmin, np.argmax)}
        return [(params[i], min(ages.min(), self.low), ages.max()) for i in sorted(extremes)]

    def _finer_edges(self, theta: np.ndarray, edges: np.ndarray | None) -> np.ndarray | None:
        for params, low, top in self.ranges(theta):
            if edges is not None:
                ends = (np.log(low), np.log(top), self.floor)
                edges = panel_rules.refined(self.family, params, edges, ends, self.spec.from_zero)
        return edges

    def refined(self, theta: np.ndarray) -> Objective | None:
        """The objective with a rule that is verified at `theta`: itself if it is already, None if none can be."""
        if self.family.closed:
            return self
        edges = self._finer_edges(theta, self.edges)
        if edges is None:
            return None
        return self if len(edges) == len(self.edges) and self.inputs.rule is not None else self.with_edges(edges)

    def refined_for(self, thetas: np.ndarray) -> Objective:
        """As `refined`, for each of some points at which a rule can be verified."""
        edges = self.edges
        for theta in () if self.family.closed else thetas:
            edges = edges if (finer := self._finer_edges(theta, edges)) is None else finer
        return self if len(edges) == len(self.edges) else self.with_edges(edges)

    def hazards(self, thetas: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The baseline h at each point and time."""
        return hazards_at(self.family, thetas, t, self.edges)

    def curves(self, thetas: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The baseline h and H at each point and time."""
        return curves_at(self.family, thetas, t, self.edges)

    def sensitivities(self, thetas: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The slopes (points, entries, own) of all that the data can show: each cause's log h, at several rows' covariates."""
        family, settings = self.family, [thetas]
        if not family.of_lifetimes:  # Then they are each row's score.
            terms = sums_of(self.spec)
            scores = (
                terms.by_row(terms.rows, 1, thetas, self.sample.inputs)[1:].transpose(1, 2, 0)
                * self.slopes(thetas)[:, None]
            )
            return np.where(np.isfinite(scores).all(axis=2, keepdims=True), scores, 0.0)
        if self.design is not None and self.design.inside:
            settings = [self.design.effects(family, self.completed(thetas), x)[0] for x in self.design.probes()[:8]]
        parts = [family.changed(curves=part.curves) for _, part in family.causes] or [family]
        slopes = [sensitivities(part, points, t, self.scale) for part in parts for points in settings]
        if family.atom:  # A mass at 0 shows in H alone.
            slopes += [
                sensitivities(family, each, t, self.scale, lambda _, *at: self.curves(*at)[1]) for each in settings
            ]
        # These show in how failures follow one another, and not in the hazard.
        apart = np.diag([name in family.structural for name in family.domains]) * 1.0
        return np.concatenate([*slopes, np.tile(apart, (len(thetas), 1, 1))], axis=1)

    def _for_kernel(self) -> Inputs:
        if not self._padded:
            self._padded.update(zip(("rows", "filled"), padding.padded_rows(self.spec, self.inputs), strict=True))
        if self._padded_rule is None:
            self._padded_rule = padding.padded_rule(self.spec, self.inputs)
        return self.inputs._replace(**self._padded, rule=self._padded_rule)

    def _cheaper(self, order: int, on_host: Callable[[], Any], compiled: Callable[[], Any]) -> Any:
        count_step()
        with np.errstate(all="ignore"):
            # A kernel takes linked rows all at once, with all their nodes.
            if self.spec.groups and len(self.data) * sums_of(self.spec).rows.plan(0)[0].width > _MOST_AT_ONCE:
                return on_host()
            job = (order, padding.shape_of(self.spec, self.inputs))
            return cost_model.cheaper(job, sums_of(self.spec).length(order), on_host, compiled)

    def values(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective at each point, and its quadrature error."""
        spec = self.spec
        lanes = 1 if not self.small else 8 if spec.varies and not self.family.closed else 64
        return self._cheaper(
            0,
            lambda: solver.values(spec, self.inputs, thetas, np),
            lambda: in_lanes(functools.partial(solver.compiled_values, spec, self._for_kernel()), lanes, thetas),
        )

    def rounding(self, theta: np.ndarray, trials: int = 3) -> float:
        """About the most by which rounding may have moved the objective, from evaluations that round at random."""
        terms = sums_of(self.spec)

        def value() -> float:
            return float(terms.total(0, terms.coordinates.at(theta[None]), self.inputs, np)[0, 0])

        with np.errstate(all="ignore"):
            plain = value()
            with random_rounding(np.random.default_rng(0)):
                gaps = np.abs([value() - plain for _ in range(trials)])
        return float(np.max(np.where(np.isnan(gaps), np.inf, gaps)))

    def solve(
        self,
        starts: np.ndarray,
        free: np.ndarray | None = None,
        iterations: int = 100,
        path: Sequence[float] = BARRIER,
        tolerance: float = solver.TOLERANCE,
        give_up: GiveUp | None = None,
    ) -> NewtonResult:
        """Newton runs from each start, over the `free` parameters, which may differ by start.

        A constrained objective lowers its barrier through the weights of `path`.
        """
        spec, mask = self.spec, np.broadcast_to(self.free if free is None else free, starts.shape)
        lanes = 4 if self.small and self.design is None else 1
        # The chart of a nonnegative parameter cannot leave 0.
        stuck = mask & (starts == 0) & [domain.reaches_zero for domain in spec.domains]
        starts = np.where(stuck, 1e-3 * self.centre, starts) if stuck.any() else starts

        def run(points: np.ndarray, weight: float) -> NewtonResult:
            settings = Settings(weight, tolerance, iterations)
            if self.room and self.small and self.family.closed and not (spec.guarded or spec.creased):
                if self._stepper is None or self._stepper.given is not self.inputs:
                    self._stepper = Stepper(spec, self.inputs, self.room)
                return self._stepper.solve(points, mask, settings, give_up)

            def compiled(some: np.ndarray, freed: np.ndarray) -> NewtonResult:
                return solver.compiled_solve(spec, self._for_kernel(), some, freed, settings)

            return self._cheaper(
                2,
                lambda: solver.solve(spec, self.inputs, points, mask, settings, np, give_up=give_up),
                lambda: in_lanes(compiled, lanes, points, mask),
            )

        return through_barrier(run, starts, self.constrained, path)

    def jet(self, theta: np.ndarray) -> NewtonResult:
        """The derivatives at one point, in the links and without any barrier."""
        return self.solve(theta[None], iterations=0, path=[0.0]).lane(0)

    def natural_jet(self, theta: np.ndarray) -> Jet:
        """The derivatives at one point, in the parameters as the model names them."""
        terms = sums_of(self.spec)
        with np.errstate(all="ignore"):
            flat = terms.total(2, terms.coordinates.at(theta[None]), self.inputs, np)
        return Jet(*(part[0] for part in terms.coordinates.jet(flat, np)))

    def quasi_newton(self, start: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Where L-BFGS ends from `start`."""
        with np.errstate(all="ignore"):
            return solver.quasi_newton(self.spec, self.inputs, start, free)

    def moved(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The points at `steps` (points, p) from theta in the solver's chart."""
        with np.errstate(all="ignore"):
            columns = [d.move(theta[i], steps[:, i], self.scale[i]) for i, d in enumerate(self.spec.domains)]
        return np.where(steps == 0, theta, np.stack(columns, axis=1))

    def slopes(self, thetas: np.ndarray) -> np.ndarray:
        """Each parameter's change per unit of its link."""
        with np.errstate(all="ignore"):
            return np.stack([d.slope(thetas[..., i], self.scale[i]) for i, d in enumerate(self.spec.domains)], axis=-1)

    def spans(self, thetas: np.ndarray) -> np.ndarray:
        """The `slopes` in the units of a covariance."""
        return self.slopes(thetas) / magnitudes(thetas)
