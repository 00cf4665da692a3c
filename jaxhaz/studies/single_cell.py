"""`simulate`: a simulation study of one truth, size and method."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz._numerics.seeds import Seed
from jaxhaz.display.tables import Table, Tabular
from jaxhaz.distributions.distribution import Distribution
from jaxhaz.errors import JaxhazError, require_replicates
from jaxhaz.models.own_likelihood import Simulator
from jaxhaz.objectives.methods import method_of
from jaxhaz.objectives.own_methods import Method
from jaxhaz.studies.designs import require_truth
from jaxhaz.studies.grid import simulation_study
from jaxhaz.studies.results import SimulationStudy


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Tabular):
    """The fits of many simulated studies. Get one from `jh.simulate`.

    Attributes
    ----------
    truth : dict
    params, se : dict of ndarray
        Each study's estimates and standard errors; NaN where it has none.
    ok : ndarray of bool
        Which studies have an estimate that is not on its way to infinity.
    status : ndarray of str
        Each study's verdict, as `fit.status`, or "no failures".
    bias, rmse, coverage : dict
        Bias and RMSE are over the studies that are `ok`. Coverage is of the Wald interval, and a study with none is a miss.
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
    _study: SimulationStudy

    def _table(self) -> Table:
        keys = ("parameter", "value", "bias", "bias_se", "rmse", "coverage", "coverage_se")
        return Table(
            f"{len(self.ok)} simulated studies, seed {self.seed}; coverage of the {self.level:.4g} Wald interval",
            ("parameter", "truth", "bias", "bias se", "rmse", "coverage", "coverage se"),
            [[line[key] for key in keys] for line in self._study._lines],
            [self._study._shortfall()],
        )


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
    search: str = "checked",
) -> Simulation:
    """Simulate and refit many studies of n units, to measure the estimator's bias, RMSE and coverage.

    It is one cell of a `simulation_study`, and with the same seed gives the same numbers.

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
    search : as in `simulation_study`
    """
    require_truth(truth)
    plan = {
        "censor_time": censor_time,
        "censor_count": censor_count,
        "censor_random": censor_random,
        "removals": removals,
        "whichever": None if whichever == "first" else whichever,
        "adapt_time": adapt_time,
        "group_size": None if group_size == 1 else group_size,
        "records": records,
    }
    study = simulation_study(
        [truth],  # type: ignore[list-item]
        require_replicates("n", n),
        studies,
        methods=[method_of(method)],
        censoring={name: value for name, value in plan.items() if value is not None},
        fixed=fixed,
        level=level,
        search=search,
        seed=seed,
        executor=executor,
    )
    (cell,) = study.cells
    if not cell.used.any():
        raise JaxhazError(
            f"No study of this design has an estimate. The first is {cell.status[0]!r}. Censor later, or use more units."
        )
    bias, rmse, coverage = (
        {line["parameter"]: line[key] for line in study._lines} for key in ("bias", "rmse", "coverage")
    )
    return Simulation(
        cell._true, cell.params, cell.se, cell.used, cell.status, bias, rmse, coverage, level, study.seed, study
    )
