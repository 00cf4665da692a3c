"""A life test that is planned: the precision that it is expected to have, and the same by simulation."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._numerics.seeds import Seed, checked_seed
from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.data.plans import plan_of
from jaxhaz.display.tables import Table, Tabular
from jaxhaz.distributions.distribution import Distribution
from jaxhaz.errors import JaxhazError, ModelError, require_replicates, unknown, warn
from jaxhaz.estimation.record_kinds import record_of
from jaxhaz.estimation.setups import Setup, prepared
from jaxhaz.inference.bootstrap import bootstrap
from jaxhaz.inference.percentiles import two_sided
from jaxhaz.inference.quantities import Quantity, percent_in, record_at
from jaxhaz.planning.optimal_designs import log_criterion
from jaxhaz.simulation.replicating import shortfall
from jaxhaz.studies.designs import theta_of
from jaxhaz.studies.single_cell import simulate


class Goal(NamedTuple):
    """What a plan is to make precise: a function of the distribution, or else all the parameters."""

    name: str
    function: Callable[[Distribution], Any] | None = None
    is_logged: bool = False

    @property
    def words(self) -> str:
        return (
            f"variance of {'log ' * self.is_logged}{self.name}" if self.function else f"{self.name} of the covariance"
        )


def goal_of(life: Distribution, criterion: Any) -> Goal:
    """The `Goal` that a criterion names, checked. A positive quantity is judged on the log scale."""
    if criterion in ("determinant", "trace"):
        return Goal(criterion)
    function: Callable[[Distribution], Any]
    if callable(criterion):
        name, function = getattr(criterion, "__name__", "").replace("<lambda>", "") or "the quantity", criterion
    elif criterion in life.model.parameters:
        name, function = criterion, lambda each: each._values[criterion]
    elif percent := percent_in(criterion):
        name, function = criterion, operator.methodcaller("b_life", percent)
    else:
        raise JaxhazError(unknown("criterion", criterion, ["determinant", "trace", "B10", *life.model.parameters]))
    if np.size(value := function(life)) != 1 or not np.isfinite(value):
        raise JaxhazError(f"A plan is for one finite number, and {name} is {value} under {life!r}.")
    is_real = isinstance(criterion, str) and criterion in life.model.domains and life.model.domains[criterion].is_real
    return Goal(name, function, bool(value > 0) and not is_real)


def slopes_of(life: Distribution, held: Mapping[str, float], goal: Goal) -> np.ndarray | None:
    """The `slopes` (quantities, free parameters) that make `log_criterion` measure a goal.

    They are None for the determinant, the identity for the trace, and otherwise the gradient of the quantity or its
    log.
    """
    free = [name not in held for name in life.model.domains]
    if goal.function is None:
        return None if goal.name == "determinant" else np.eye(sum(free))
    quantity = Quantity(record := record_at(life, held), goal.function, [None]).smooth
    return quantity.jacobians(record.theta[None])[0][:, free] / (quantity.centre if goal.is_logged else 1.0)


class Stresses(NamedTuple):
    """The levels of an accelerated test. `terms` holds the term's value at each, less that in use."""

    name: str
    label: str
    coefficient: float
    levels: tuple[float, ...]
    units: tuple[int, ...]
    terms: np.ndarray
    failing: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Checked(Tabular):
    """A plan's large-sample errors beside the spread of simulated estimates: dicts `expected` and `simulated`."""

    expected: dict[str, float]
    simulated: dict[str, float]
    _shown: Table

    def _table(self) -> Table:
        return self._shown


@dataclass(frozen=True, eq=False, repr=False)
class PlannedTest(Tabular):
    """A test, and the precision that it is expected to have if `distribution` is the truth.

    Attributes
    ----------
    n : int
    plan : dict
        Its keywords for `jh.simulate`.
    information : ndarray
        In the order of the parameters that are estimated. An accelerated test's coefficient comes last.
    """

    distribution: Distribution
    n: int
    plan: Mapping[str, Any]
    information: np.ndarray
    _held: Mapping[str, float]
    _goal: Goal
    level: float = 0.95
    _stresses: Stresses | None = None
    _note: str = ""

    def __post_init__(self) -> None:
        size = np.sqrt(np.diagonal(self.information))
        if not size.all() or np.linalg.eigvalsh(self.information / np.outer(size, size))[0] < 1e-12:
            raise ModelError(
                f"Such a test could not tell all the parameters of {self.distribution!r} apart. Fix one, or let more units fail."
            )

    @property
    def removals(self) -> tuple[int, ...]:
        """The survivors to withdraw at each failure, if any."""
        return tuple(self.plan.get("removals", ()))

    @property
    def stresses(self) -> tuple[float, ...]:
        """An accelerated test's levels."""
        return self._stresses.levels if self._stresses else ()

    @property
    def units(self) -> tuple[int, ...]:
        """How many are tested at each level."""
        return self._stresses.units if self._stresses else (self.n,)

    @property
    def cov(self) -> np.ndarray:
        """The inverse of the information."""
        sizes = np.outer(*[np.sqrt(np.diagonal(self.information))] * 2)
        return np.linalg.inv(self.information / sizes) / sizes

    @property
    def value(self) -> float:
        """The criterion: the determinant or trace of `cov`, or the variance of the quantity, or if that is positive of its log."""
        slopes = slopes_of(self.distribution, self._held, self._goal)
        if slopes is not None and self._stresses:
            slopes = np.pad(slopes, ((0, 0), (0, 1))) if self._goal.function else np.eye(len(self.information))
        return float(np.exp(log_criterion(self.information, slopes)))

    @property
    def _truth(self) -> dict[str, float]:
        own = {name: float(value) for name, value in self.distribution._values.items() if name not in self._held}
        return own | ({self._stresses.label: self._stresses.coefficient} if self._stresses else {})

    @property
    def se(self) -> dict[str, float]:
        """The errors to expect. That of a positive quantity is of its log, under such a name as "log B10"."""
        errors, goal = dict(zip(self._truth, np.sqrt(np.diagonal(self.cov)).tolist(), strict=True)), self._goal
        return errors | ({"log " * goal.is_logged + goal.name: self.value**0.5} if goal.function else {})

    def _accelerated_fits(self, studies: int, seed: int, executor: Any) -> np.ndarray:
        """The estimates (fits, parameters + 1) from simulated runs of an accelerated test, with the coefficient last.

        They are a parametric bootstrap of a record that holds the truth, on stand-in data with the planned stresses.
        Runs that have no estimate are left out, with a warning.
        """
        life, stresses, time = self.distribution, self._stresses, self.plan["censor_time"]
        assert stresses is not None
        x = np.repeat(stresses.terms, stresses.units)
        shares = np.concatenate([(np.arange(count) + 0.5) / count for count in stresses.units])
        ages = np.minimum(life.quantile(shares) * np.exp(stresses.coefficient * x), time)
        data = Lifetimes(ages, ages < time, covariates={"x": x}).planned(censor_time=time)
        model, family, design, term = prepared(life.model, data, Setup({"aft": "x"}))  # type: ignore[arg-type]
        assert design is not None
        theta = np.append(theta_of(life), stresses.coefficient * design.scale)
        answer = (theta, np.zeros((len(theta),) * 2), 0.0, "converged", "", ((theta, 0.0),))
        record = record_of(model, family, data, self._held, design.uncentred(), "mle", *answer, term=term)
        replicates = bootstrap(record, studies, seed, "parametric", executor=executor)
        if not replicates.ok.all():
            warn(shortfall(replicates.status, replicates.ok))
        return replicates._reported[replicates.ok]

    def simulate(self, studies: int = 1000, *, seed: Seed = None, executor: Any = None) -> Checked:
        """Run and fit the test so many times, and set the standard deviation of each estimate beside its expected error."""
        life, goal, studies, seed = (
            self.distribution,
            self._goal,
            require_replicates("studies", studies, 2),
            checked_seed(seed),
        )
        if self._stresses:
            thetas = self._accelerated_fits(studies, seed, executor)
        else:
            fixed = {name: value for name, value in self._held.items() if name in life.model.parameters}
            found = simulate(life, self.n, studies, fixed=fixed, seed=seed, executor=executor, **self.plan)
            thetas = np.column_stack(list(found.params.values()))[found.ok]
        own = len(life.model.domains)
        columns = thetas[:, [name not in self._held for name in life.model.domains] + [True] * (thetas.shape[1] - own)]
        if goal.function:
            values = Quantity(record_at(life, self._held), goal.function, [None]).values(thetas[:, :own])
            columns = np.column_stack([columns, np.log(values) if goal.is_logged else values])
        names = [*self._truth, *["log " * goal.is_logged + goal.name] * bool(goal.function)]
        with np.errstate(all="ignore"):
            spreads, expected = dict(zip(names, columns.std(axis=0, ddof=1).tolist(), strict=True)), self.se
        rows = [(name, error, spreads[name], spreads[name] / error) for name, error in expected.items()]
        note = "A ratio far from 1 means that the test has too few failures for large-sample errors. Go by the simulation then."
        title = f"The errors of {len(thetas)} simulated tests, seed {seed}"
        return Checked(
            expected, spreads, Table(title, ("estimate", "expected", "simulated", "ratio"), rows, [note], ".4g")
        )

    def _table(self) -> Table:
        """The summary: each estimate's true value and expected error, with the plan in the title and the notes."""
        own = {name: value for name, value in self.plan.items() if name != "censor_random" and value is not None}
        words = plan_of(self.n, **own).describe() + ", and censoring at random" * (
            self.plan.get("censor_random") is not None
        )
        truth, goal, notes = (
            self._truth,
            self._goal,
            [f"Withdraw at each failure: {' '.join(map(str, self.removals))}." * bool(self.removals)],
        )
        if stresses := self._stresses:
            lines = zip(stresses.units, stresses.levels, stresses.failing, strict=True)
            notes += [
                f"Test {count} units at {stresses.name} = {level:.4g}, of which {share:.1%} will fail."
                for count, level, share in lines
            ]
        if goal.function and goal.is_logged:
            factor, value = np.exp(two_sided(self.level) * self.value**0.5), float(goal.function(self.distribution))
            notes.append(
                f"{goal.name} is {value:.6g}, and its {100 * self.level:g}% interval will reach a factor of {factor:.3g} to either side."
            )
        rows = [(name, truth.get(name), error) for name, error in self.se.items()]
        title = f"A test of {self.n} {'groups' if own.get('group_size', 1) > 1 else 'values' if own.get('records') else 'units'} of {self.distribution!r}\n{words[0].upper()}{words[1:]}"
        return Table(title, ("estimate", "truth", "expected se"), rows, [*notes, self._note], ".4g")
