"""Simulation studies of an estimator: bias, error and coverage."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz._numerics.seeds import Seed, checked_seed
from jaxhaz.data.plans import plan_of
from jaxhaz.display.tables import Table, Tabular
from jaxhaz.distributions.distribution import Distribution
from jaxhaz.domains import magnitudes
from jaxhaz.errors import JaxhazError, require_choice, require_level, require_replicates, warn
from jaxhaz.estimation.estimating import held_values
from jaxhaz.estimation.record import Record
from jaxhaz.estimation.setups import Setup, data_for, prepared, with_penalties
from jaxhaz.inference.intervals import wald_limits
from jaxhaz.models.model import Model
from jaxhaz.models.own_likelihood import Simulator
from jaxhaz.objectives.events import EVENTS
from jaxhaz.objectives.fixed_rules import on_usual_rule
from jaxhaz.objectives.methods import method_of
from jaxhaz.objectives.own_methods import Method
from jaxhaz.objectives.penalties import Penalty
from jaxhaz.simulation.censoring import Study, in_whole_periods, with_follow_up, with_plan
from jaxhaz.simulation.own_draws import SimulatedRows, design_of_lane
from jaxhaz.simulation.parametric import Parametric
from jaxhaz.simulation.replicate_verdicts import STATUS_NAMES
from jaxhaz.simulation.replicating import refitter_of, shortfall, starts_of
from jaxhaz.simulation.samplers import Sampler, lifetimes_of
from jaxhaz.simulation.study_sources import RowSource, Source
from jaxhaz.simulation.truth import truth_of_model

# Random censoring times are drawn from this many equally likely quantiles of their distribution.
_CENSORING_STEPS = 4096
PLAN_KEYWORDS = ("censor_random", *list(inspect.signature(plan_of).parameters)[1:])


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Tabular):
    """The fits of many simulated studies. Get one from `jh.simulate`.

    Attributes
    ----------
    truth : dict
    params, se : dict of ndarray
        Each study's estimates and standard errors; NaN where `ok` is False.
    ok, status : ndarray
        As in `Bootstrap`.
    bias, rmse, coverage : dict
        Over the studies with an estimate. Coverage is of the Wald interval, and a study with none counts as a miss.
    """

    truth: dict[str, float]
    params: dict[str, np.ndarray]
    se: dict[str, np.ndarray]
    ok: np.ndarray
    status: np.ndarray
    bias: dict[str, float]
    rmse: dict[str, float]
    coverage: dict[str, float]
    level: float
    seed: int

    def _table(self) -> Table:
        count = np.count_nonzero(self.ok)
        rows = [
            (
                name,
                self.truth[name],
                bias,
                np.sqrt(max(self.rmse[name] ** 2 - bias**2, 0.0) / count),
                self.rmse[name],
                self.coverage[name],
                np.sqrt(self.coverage[name] * (1 - self.coverage[name]) / count),
            )
            for name, bias in self.bias.items()
        ]
        title = f"{len(self.ok)} simulated studies, seed {self.seed}; coverage of the {self.level:.4g} Wald interval"
        return Table(
            title,
            ("parameter", "truth", "bias", "bias se", "rmse", "coverage", "coverage se"),
            rows,
            [shortfall(self.status, self.ok)],
        )


def require_truth(truth: Any) -> None:
    """Refuse what is not a distribution to simulate from."""
    if not isinstance(truth, Distribution | Simulator):
        raise JaxhazError(
            f"`truth` must be a distribution, such as jh.models.weibull(shape=2, scale=10), not {truth!r}."
        )


def theta_of(truth: Distribution | Simulator) -> np.ndarray:
    values = truth._values
    return np.array([values[name] for name in truth.model.domains], float)


def own_penalty(model: Any) -> Penalty | None:
    """That which every fit of the model has."""
    if any(each.weight is None for each in model.penalties):
        raise JaxhazError(
            f"A study refits in batches, which cannot choose a penalty's weight. Give {model.name} its `smoothing`, such as a fit's."
        )
    return with_penalties(EVENTS, model, None).penalty


def row_source(truth: Simulator, n: int, seed: int, censoring: Mapping[str, Any]) -> RowSource:
    """Data sets of n rows, all of whose columns the likelihood's `simulate` draws."""
    if given := [name for name, value in censoring.items() if value is not None]:
        raise JaxhazError(f"`{given[0]}` has no meaning for a jh.likelihood, whose `simulate` draws each row whole.")
    _, family, design, term = prepared(truth.model, data_for(truth.model, truth.sample(n, seed)), Setup())
    sampler = SimulatedRows(truth.model, theta_of(truth), family.definition.columns, {}, n, seed)  # type: ignore[attr-defined]
    assert design is not None
    return RowSource(on_usual_rule(family, term), theta_of(truth), sampler, design, own_penalty(truth.model))


def held_in(truth: Distribution | Simulator, fixed: Mapping[str, float] | None) -> dict[str, float]:
    """The parameters to hold when the truth's model is fitted."""
    assert isinstance(truth.model, Model)
    if isinstance(truth, Distribution) and (
        not getattr(truth, "continuous", truth)._is_of_model or truth._family.structural or truth._family.repair
    ):
        raise JaxhazError(
            "A study draws independent lives from one distribution, which says nothing of groups, histories, parts or a mix of covariates. Use the fit's bootstrap."
        )
    known = {name: float(truth._values[name]) for name in (*truth.model.fixed, *truth.model.covariates)}
    return held_values(truth.model, None, {**known, **(fixed or {})})


def designed(truth: Distribution, n: int, censor_random: Distribution | None = None, **keywords: Any) -> Study:
    """The study of n units, groups or records that the keywords of `simulate` describe."""
    for name in keywords:
        require_choice("keyword of a plan", name, PLAN_KEYWORDS)
    plan, random, periods = plan_of(n, **keywords), censor_random, truth._family.discrete
    if periods and set(plan.keywords) - {"censor_time"}:
        raise JaxhazError(
            "A discrete model's failures tie, so a test cannot be steered by their order. Use `censor_time` or `censor_random`."
        )
    plan = plan._replace(time=np.floor(plan.time) + 1) if periods and plan.time else plan
    study, time = (
        with_plan(Study(np.array([float(n * plan.group_size)]), 0.0), plan),
        plan.time if plan.whichever == "first" else None,
    )
    study = in_whole_periods(study) if periods else study
    if set(plan.keywords) - {"censor_time"} and random is not None:
        raise JaxhazError(
            "`censor_random` cannot be combined with `censor_count`, `removals`, `group_size` or `records`."
        )
    if plan.records and truth._family.atom:
        raise JaxhazError(f"{truth.model.name} has a mass at 0, and `records` are for continuous distributions.")
    if random is not None:
        if not isinstance(random, Distribution):
            raise JaxhazError(
                f"`censor_random` must be a distribution, such as jh.models.exponential(rate=0.1), not {random!r}."
            )
        steps = np.arange(1, _CENSORING_STEPS + 1) / _CENSORING_STEPS
        times = random.quantile(steps - 0.5 / _CENSORING_STEPS)
        times = np.minimum(np.floor(times) + 1 if periods else times, np.inf if time is None else time)
        study = with_follow_up(study._replace(stop=None), times, steps)
    if time is None and truth.survival(np.inf) > 1e-12 and (random is None or study.follow_up[-1] == np.inf):
        raise JaxhazError(f"Under {truth!r} some units never fail, so the study needs a `censor_time` that ends it.")
    return study


def simulate(
    truth: Distribution | Simulator,
    n: int,
    studies: int = 1000,
    *,
    censor_time: float | None = None,
    censor_count: int | None = None,
    censor_random: Distribution | None = None,
    removals: Any = None,
    whichever: str = "first",
    fixed: Mapping[str, float] | None = None,
    method: str | Method = "mle",
    level: float = 0.95,
    seed: Seed = None,
    executor: Any = None,
    adapt_time: float | None = None,
    group_size: int = 1,
    records: str | None = None,
) -> Simulation:
    """Simulate and refit many studies of n units, to measure the estimator's bias, RMSE and coverage.

    Each fit starts from the true values, and is searched for afresh only if that fails. That flatters an
    estimator with several maxima; `simulation_study` gives what a user would get.

    Parameters
    ----------
    truth : Distribution
        As in jh.models.weibull(shape=2, scale=10). Its model is the one fitted. A `jh.likelihood` that can simulate, called
        with its parameters, is a truth too.
    censor_time, censor_count, censor_random : optional
        End each study at a time, or at a number of failures; or end each unit's at a time drawn from a distribution.
    removals : list of int, optional
        Progressive censoring: the survivors withdrawn at each failure. With the failures, they add up to n.
    whichever : "first" or "last"
        Which ends a study that has both a time and a count.
    adapt_time : float, optional
        Withdrawals that fall due after this wait for the last failure.
    group_size : int
        First-failure censoring: n counts groups of this size, and so do `removals`. Each ends at its first failure.
    records : "upper" or "lower", optional
        Each study is a sequence of n such records.
    fixed, method : as in `fit`
    seed, executor : as in `Fit.bootstrap`
    """
    require_truth(truth)
    require_level(level)
    criterion = method_of(method)
    assert isinstance(truth.model, Model)
    values = {name: float(value) for name, value in truth._values.items()}
    model, seed, numbers = truth.model, checked_seed(seed), np.arange(require_replicates("studies", studies))
    held = held_in(truth, fixed)
    theta, n = theta_of(truth), require_replicates("n", n)
    plan = {
        "censor_time": censor_time,
        "censor_count": censor_count,
        "censor_random": censor_random,
        "removals": removals,
        "adapt_time": adapt_time,
        "records": records,
        **({} if group_size == 1 else {"group_size": group_size}),
    }
    source: Source | RowSource
    sampler: Sampler
    if isinstance(truth, Simulator):
        sampler = (source := row_source(truth, n, seed, plan)).sampler
    else:
        study = designed(truth, n, whichever=whichever, **plan)
        source = Source(truth._family, theta, study, seed, 0, own_penalty(model))
        sampler = Parametric(truth_of_model(truth._family, theta), study, seed)
    # The objective is laid out on one of the data sets: any with a failure will do.
    pilots = (sampler.draw(np.full(8, number)) for number in range(200))
    drawn = next((rows for rows in pilots if lifetimes_of(rows, 0).events), None)
    if drawn is None:
        raise JaxhazError("Hardly any study of this design has a failure. Censor later, or use more units.")
    pilot = source.objective(drawn, 0, held, criterion)
    start = np.array([held.get(name, value) for name, value in zip(model.domains, theta, strict=True)])
    record = Record(
        model,
        source.family,
        pilot.given,
        held,
        design_of_lane(pilot.design, drawn, 0),
        criterion.name,
        start,
        np.zeros((len(start), len(start))),
        0.0,
        "converged",
        optima=((start, 0.0),),
        term=pilot.term,
    )
    refitter = refitter_of(record, sampler, executor=executor, label="simulate")
    refits = refitter.run(numbers, starts_of(record, refitter))
    ok, status = refits.ok, STATUS_NAMES[refits.status]
    if not ok.any():
        raise JaxhazError(shortfall(status, ok))
    if not ok.all():
        warn(shortfall(status, ok))

    errors = np.sqrt(np.abs(np.diagonal(refits.covariance, axis1=1, axis2=2))) * (
        1.0 if criterion.is_likelihood else np.nan
    )
    errors *= magnitudes(refits.theta)
    bias, rmse, coverage = {}, {}, {}
    for i, (name, domain) in enumerate(model.domains.items()):
        if name not in held:
            low, high = wald_limits(domain, refits.theta[ok, i], errors[ok, i], level)
            miss = refits.theta[ok, i] - theta[i]
            with np.errstate(over="ignore"):
                bias[name], rmse[name] = float(miss.mean()), float(np.sqrt(np.mean(miss**2)))
            coverage[name] = (
                float(np.mean((low <= theta[i]) & (theta[i] <= high))) if criterion.is_likelihood else np.nan
            )
    params, se = (dict(zip(model.domains, each.T, strict=True)) for each in (refits.theta, errors))
    return Simulation(values, params, se, ok, status, bias, rmse, coverage, level, seed)
