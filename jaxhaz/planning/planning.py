"""Planning a life test: its information, the best withdrawals, its size, and the levels of an accelerated one."""

from __future__ import annotations

import bisect
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.data.plans import plan_of
from jaxhaz.distributions.distribution import Distribution
from jaxhaz.errors import (
    MOST_REPLICATES,
    JaxhazError,
    briefly,
    require_between,
    require_count,
    require_level,
    require_replicates,
)
from jaxhaz.inference.percentiles import two_sided
from jaxhaz.planning.information import expected_information
from jaxhaz.planning.optimal_designs import best_levels, best_removals
from jaxhaz.planning.planned_tests import PlannedTest, Stresses, goal_of, slopes_of
from jaxhaz.regression.design import model_matrix
from jaxhaz.regression.formula_parser import terms_of
from jaxhaz.studies.designs import designed, held_in, require_truth

Criterion = str | Callable[[Distribution], Any]


def _held(life: Any, fixed: Mapping[str, float] | None) -> dict[str, float]:
    """The values that are held fixed in a plan, by name.

    They must equal those of `life`, which must be a `Distribution`.
    """
    require_truth(life)
    if not isinstance(life, Distribution):
        raise JaxhazError("A plan is for a distribution of lifetimes. For a jh.likelihood use jh.simulate.")
    held = held_in(life, fixed)
    for name, value in held.items():
        if not math.isclose(value, own := float(life._values[name]), rel_tol=1e-9):
            raise JaxhazError(
                f"`{name}` is fixed at {value:g}, but is {own:g} in the distribution, and a plan takes what is fixed to be true. "
                "Give both one value, or use jh.simulate to see what a wrong one does."
            )
    return held


def information(
    distribution: Distribution, n: int, *, fixed: Mapping[str, float] | None = None, **plan: Any
) -> np.ndarray:
    """The expected information of a test of n units, in the order of the parameters, less any that are `fixed`.

    `plan` is the censoring keywords of `simulate`.

    Examples
    --------
    >>> import jaxhaz as jh
    >>> jh.information(jh.models.exponential(rate=2), 10, censor_count=4).round(9).tolist()
    [[1.0]]
    """
    held, n = _held(distribution, fixed), require_replicates("n", n)
    designed(distribution, n, **plan)
    random = plan.pop("censor_random", None)
    return expected_information(distribution, held, n, plan_of(n, **plan), random)


def planned_test(
    distribution: Distribution,
    n: int,
    quantity: Criterion = "B10",
    *,
    fixed: Mapping[str, float] | None = None,
    **plan: Any,
) -> PlannedTest:
    """The precision that a test of n units will have, for the parameters and one `quantity`.

    That is a parameter's name, a life such as "B10", or a function of the distribution. `plan` is as in `information`.
    """
    found = information(distribution, n, fixed=fixed, **plan)
    return PlannedTest(distribution, n, plan, found, _held(distribution, fixed), goal_of(distribution, quantity))


def best_scheme(
    distribution: Distribution,
    n: int,
    failures: int,
    criterion: Criterion = "determinant",
    *,
    fixed: Mapping[str, float] | None = None,
    censor_time: float | None = None,
    group_size: int = 1,
) -> PlannedTest:
    """The progressive scheme for so many failures among n units that makes the estimates most precise.

    `criterion` is the "determinant" or the "trace" of their covariance, or a `quantity` of `planned_test`, for its variance.

    Examples
    --------
    >>> import jaxhaz as jh
    >>> jh.best_scheme(jh.models.weibull(shape=1.5, scale=2), 10, 4, "B10").removals
    (0, 0, 6, 0)
    """
    held, n = _held(distribution, fixed), require_replicates("n", n)
    if require_count("failures", failures) > n:
        raise JaxhazError(f"`failures` must be at most n, which is {n}, not {failures}.")
    plan = plan_of(n, censor_time, group_size=group_size)
    designed(distribution, n, censor_count=failures, **plan.keywords)
    goal = goal_of(distribution, criterion)
    removals, whole = best_removals(distribution, held, n, int(failures), plan, slopes_of(distribution, held, goal))
    result = planned_test(distribution, n, criterion, fixed=fixed, **plan.keywords, removals=removals.tolist())
    how = "of all the schemes" if whole else "that a local search found, since there are too many schemes to try"
    return dataclasses.replace(result, _note=f"This has the least {goal.words} {how}.")


def sample_size(
    distribution: Distribution,
    precision: float,
    quantity: Criterion = "B10",
    level: float = 0.95,
    *,
    fixed: Mapping[str, float] | None = None,
    **plan: Any,
) -> PlannedTest:
    """The least n at which a positive quantity's Wald interval is expected to run from estimate / precision to estimate * precision.

    `quantity` and `plan` are as in `planned_test`. A keyword of the plan may be a function of n.

    Examples
    --------
    >>> import jaxhaz as jh
    >>> jh.sample_size(jh.models.exponential(rate=1), 1.5, censor_count=lambda n: (n + 1) // 2).n
    47
    """
    require_level(level)
    require_between("precision", precision, np.inf)
    _held(distribution, fixed)
    if precision <= 1 or not goal_of(distribution, quantity).is_logged:
        raise JaxhazError("`precision` is a factor above 1, such as 1.5, by which a positive `quantity` may be out.")
    if plan.get("removals") is not None and not callable(plan["removals"]):
        raise JaxhazError("A list of `removals` fixes n. Give a function from n to the list.")
    allowed = (np.log(precision) / two_sided(level)) ** 2

    @functools.cache
    def at(n: int) -> PlannedTest:
        own = {name: value(n) if callable(value) else value for name, value in plan.items()}
        return planned_test(distribution, n, quantity, fixed=fixed, **own)

    count = plan.get("censor_count")
    low, high = (count, count) if isinstance(count, int) else (1, 16)
    low, per_unit = (
        low - 1,
        set(plan) <= {"censor_time", "censor_random", "group_size"} and not any(map(callable, plan.values())),
    )
    if per_unit:
        high = max(int(np.ceil(min(at(1).value / allowed, MOST_REPLICATES))), 1)
        low = high - 1
    while at(high).value > allowed:
        if high >= (MOST_REPLICATES if per_unit else 2**20):
            raise JaxhazError(
                f"Even {high:,} units would not give that precision under this plan. Let more of them fail, or ask for less."
            )
        low, high = high, 2 * high

    def is_enough(n: int) -> bool:
        try:
            return at(n).value <= allowed
        except JaxhazError:  # So few units cannot follow the plan.
            return False

    fewest = bisect.bisect_left(range(high), True, low + 1, key=is_enough)
    note = f"No fewer units are expected to give a factor of {precision:g}."
    return dataclasses.replace(at(fewest), level=level, _note=note)


def _term_of(aft: str) -> tuple[str, Callable[[Any], np.ndarray]]:
    """The stress that a term is of, and the term as a function of it."""
    names = {name for term in terms_of(aft) for factor in term for name in factor.variables}

    def term(stresses: Any) -> np.ndarray:
        columns = dict.fromkeys(names, np.asarray(stresses, float))
        return model_matrix(Lifetimes(np.ones(len(stresses)), covariates=columns), aft)[1]

    if len(names) != 1 or len(terms_of(aft)) != 1:
        raise JaxhazError(
            f'`aft` is one term of one stress, such as "arrhenius(celsius)" or "log(volts)", not {briefly(aft)}.'
        )
    return next(iter(names)), lambda stresses: term(stresses)[:, 0]


def accelerated_test(
    distribution: Distribution,
    n: int,
    *,
    aft: str,
    coefficient: float,
    use: float,
    highest: float,
    censor_time: float,
    levels: int = 2,
    between: float = 0.2,
    criterion: Criterion = "B10",
    fixed: Mapping[str, float] | None = None,
) -> PlannedTest:
    """The stresses at which to test n units, and how many at each, for the most precise estimate in use.

    Parameters
    ----------
    distribution : Distribution
        The life at the stress of `use`, as far as it is known.
    aft, coefficient
        A term of the stress, as in `fit`, and its coefficient in the log of life.
    highest : float
        The harshest stress that is allowed.
    levels, between
        Two levels are best, but cannot show that the term is wrong. Any more lie evenly between them in that term, and
        have the share `between` of the units.
    criterion : as in `best_scheme`
    """
    from scipy.optimize import brentq

    held, levels = _held(distribution, fixed), require_count("levels", levels, 2)
    n, (stress, term) = require_replicates("n", n, levels), _term_of(aft)
    require_between("between", between, 1)
    require_between("censor_time", censor_time, np.inf)
    if distribution._family.recording.discrete or not distribution._family.is_one_hazard:
        raise JaxhazError(
            "An accelerated test is planned for one continuous life. Each cause would need a coefficient of its own."
        )
    ends = term([use, highest])
    if not (log_speed := -coefficient * (ends[1] - ends[0])) > 0:
        raise JaxhazError(
            f"With a coefficient of {coefficient:g}, life is no shorter at {stress} = {highest:g} than at {use:g}. Check its sign."
        )
    goal, inner = goal_of(distribution, criterion), np.full(levels - 2, between / max(levels - 2, 1))
    slopes, span = slopes_of(distribution, held, goal), ends[1] - ends[0]
    if slopes is not None:  # A trace takes in the coefficient too.
        slopes = np.pad(slopes, ((0, int(goal.function is None)), (0, 1)))
        slopes[-1, -1] = (goal.function is None) / span
    places, shares, of_one = best_levels(distribution, held, log_speed, censor_time, inner, slopes)
    units = np.maximum(np.round(shares * n), 1).astype(int)
    units[np.argmax(units)] += n - units.sum()

    def stress_at(place: float) -> float:
        inside = 1e-12 < place < 1 - 1e-12
        return (
            brentq(lambda s: term([use, highest, s])[2] - ends[0] - place * span, use, highest)
            if inside
            else (use, highest)[round(place)]
        )

    factors = np.append(np.ones(len(of_one(places, shares)) - 1), span)
    table = Stresses(
        stress,
        f"aft:{aft}",
        coefficient,
        tuple(map(stress_at, places.tolist())),
        tuple(units.tolist()),
        places * span,
        distribution.cdf(censor_time * np.exp(log_speed * places)),
    )
    found = of_one(places, 1.0 * units) * np.outer(factors, factors)
    note = f"These levels give the least {goal.words} at {stress} = {use:g}, where the parameters are."
    return PlannedTest(distribution, n, {"censor_time": censor_time}, found, held, goal, _stresses=table, _note=note)
