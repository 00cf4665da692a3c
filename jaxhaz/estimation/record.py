"""The plain record of a finished fit, from which all inference starts."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz.core import transforms
from jaxhaz.core.distribution import Distribution
from jaxhaz.core.domains import Domain, real
from jaxhaz.core.model import Model, checked_values
from jaxhaz.data import columns
from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.errors import DataError, ModelError, listing, unknown
from jaxhaz.estimation import likelihood
from jaxhaz.estimation.baseline import Reporting, propagated, reporting_for
from jaxhaz.estimation.estimate import Estimate, estimate
from jaxhaz.estimation.problem import Problem
from jaxhaz.estimation.regression import Design
from jaxhaz.estimation.rows import counts_units
from jaxhaz.estimation.search import Search


@dataclass(frozen=True, eq=False)
class Record:
    """A fit's question and answer. `theta` and `covariance` are the likelihood's; `reported` ones are the user's."""

    model: Model
    data: Lifetimes
    fixed: Mapping[str, float]
    design: Design | None
    method: str
    theta: np.ndarray
    covariance: np.ndarray
    loglik: float
    status: str
    message: str = ""
    optima: tuple[tuple[np.ndarray, float], ...] = ()
    errors: str = "observed information"
    cluster: str | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.model.parameters, *(self.design.names if self.design else ()))

    @property
    def domains(self) -> dict[str, Domain]:
        return domains_of(self.model, self.design)

    @property
    def usable(self) -> bool:
        """Whether `theta` is a maximum, so that inference from it means something."""
        return bool(self.optima)

    @functools.cached_property
    def problem(self) -> Problem:
        """The problem with its rule verified at `theta`. A fresh fit has it already; a loaded one rebuilds it."""
        problem = Problem(self.model, self.data, self.fixed, self.design, self.method)
        return problem.like(Search(problem.sample).problem, self.theta)

    @functools.cached_property
    def reporting(self) -> Reporting:
        if self.design is None:
            return Reporting(self.model)
        ages = self.design.last_ages[self.design.last_ages > 0]
        return reporting_for(self.model, self.design, self.theta, ages.min(), ages.max())

    @functools.cached_property
    def reported(self) -> np.ndarray:
        values = self.reporting(self.theta[None])[0]
        return np.array([self.fixed.get(name, value) for name, value in zip(self.names, values, strict=True)])

    @functools.cached_property
    def jacobian(self) -> np.ndarray:
        """Of the reported parameters in the likelihood's."""
        return self.reporting.jacobian(self.theta, self.problem.slopes(self.theta) if self.design else self.theta)

    @functools.cached_property
    def reported_covariance(self) -> np.ndarray:
        return self.covariance if self.design is None else propagated(self.jacobian, self.covariance)

    def __getstate__(self) -> dict[str, Any]:
        # The problem holds device arrays, which would come back as float32.
        return {key: value for key, value in vars(self).items() if key != "problem"}

    def changed(self, **changes: Any) -> Record:
        """A copy with other errors or notes, which keeps the problem."""
        result = dataclasses.replace(self, **changes)
        vars(result).update({key: value for key, value in vars(self).items() if key == "problem"})
        return result

    def rows_at(self, at: Any) -> np.ndarray | None:
        """The scaled covariates of new rows, or of the baseline if `at` is None. None if there are no covariates."""
        if self.design is None:
            if at is not None:
                raise DataError("This fit has no covariates, so it cannot be evaluated at any.")
            return None
        if at is None:
            return (-self.design.centre / self.design.scale * self.reporting.moves)[None]
        found = columns.table(at.to_dict() if hasattr(at, "to_dict") and not hasattr(at, "columns") else at)
        try:
            return self.design.encode(dict(zip(found, np.broadcast_arrays(*found.values()), strict=True)))
        except ValueError as error:
            if type(error) is not ValueError:
                raise
            raise DataError(f"The columns {listing(found)} differ in length.") from None

    def row_at(self, at: Any) -> np.ndarray | None:
        """As `rows_at`, for exactly one row."""
        rows = self.rows_at(at)
        if rows is not None and len(rows) != 1:
            raise DataError(f"`at` must hold one row of covariates, not {len(rows)}.")
        return None if rows is None else rows[0]

    @functools.cached_property
    def _row_model(self) -> Model:
        """The model with a further parameter for a row's time ratio and for its hazard ratio, as the fit has them."""
        model, targets = self.model, self.design.formulas if self.design else ()
        for target, transform, label in (
            ("aft", transforms.stretched, "time_ratio"),
            ("ph", transforms.multiplied, "hazard_ratio"),
        ):
            model = transform(model, transforms.spare_name(model, label)) if target in targets else model
        return model

    def row_params(
        self, thetas: np.ndarray, x: np.ndarray | None
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The parameters (points,) of a row's distribution, and their derivatives (points, p) in the likelihood's."""
        size, slopes = len(self.model.domains), np.tile(np.eye(thetas.shape[1]), (len(thetas), 1, 1))
        if self.design is None or x is None:
            return dict(zip(self.names, thetas.T, strict=True)), dict(
                zip(self.names, slopes.transpose(1, 0, 2), strict=True)
            )
        own, ph, aft = self.design.effects(self.model, thetas, x)
        owners = np.array([target for target, width in self.design.widths for _ in range(width)])
        ratios = [(target, np.exp(shift)) for target, shift in (("aft", aft), ("ph", ph)) if target in owners]

        def through(target: str, slope: np.ndarray) -> np.ndarray:
            return slope[:, None] * np.append(np.zeros(size), x * (owners == target))

        columns, tangents = [*own.T, *(ratio for _, ratio in ratios)], []
        for i, (name, domain) in enumerate(self.model.domains.items()):
            direct = domain.slope(own[:, i]) / domain.slope(thetas[:, i]) if name in owners else np.ones(len(thetas))
            tangents.append(slopes[:, i] * direct[:, None] + through(name, domain.slope(own[:, i])))
        tangents += [through(target, ratio) for target, ratio in ratios]
        names = self._row_model.parameters
        return dict(zip(names, columns, strict=True)), dict(zip(names, tangents, strict=True))

    def distribution(self, theta: np.ndarray, x: np.ndarray | None = None) -> Distribution:
        """The distribution at the likelihood's parameters, for one row of scaled covariates."""
        return Distribution(
            self._row_model, {name: float(value[0]) for name, value in self.row_params(theta[None], x)[0].items()}
        )


def domains_of(model: Model, design: Design | None) -> dict[str, Domain]:
    """The domain of every parameter and coefficient."""
    return {**model.domains, **dict.fromkeys(design.names if design else (), real)}


def held_values(model: Model, design: Design | None, fixed: Mapping[str, float] | None) -> dict[str, float]:
    """The user's fixed values, checked, with those that the model never estimates."""
    given = {**model.fixed, **checked_values(domains_of(model, design), fixed, model.name)}
    if missing := [name for name, value in given.items() if value is None]:
        raise ModelError(
            f'{model.name} cannot estimate {listing(missing)}. Give a value, as in fixed={{"{missing[0]}": 0.01}}.'
        )
    return {name: value for name, value in given.items() if value is not None}


def record_of(found: Estimate) -> Record:
    """The record of an estimate."""
    problem = found.problem
    loglik = found.value
    if problem.method != "mle":
        plain = Problem(problem.model, problem.data, problem.fixed).like(problem, found.theta)
        loglik = float(plain.values(found.theta[None])[0][0])
    result = Record(
        problem.model,
        problem.data,
        problem.fixed,
        problem.design,
        problem.method,
        found.theta,
        found.covariance,
        loglik,
        found.status,
        found.message,
        found.optima,
    )
    vars(result)["problem"] = problem
    return result


def fitted(
    model: Model,
    data: Lifetimes,
    fixed: Mapping[str, float],
    design: Design | None = None,
    method: str = "mle",
    start: Mapping[str, float] | None = None,
    search: bool = True,
) -> Record:
    """Fit checked arguments."""
    starts = [dict(start)] if start else []
    if design is not None and start:
        starts = [
            {
                **start,
                **{
                    name: start[name] * size
                    for name, size in zip(design.names, design.scale, strict=True)
                    if name in start
                },
            }
        ]
        if not search and design.centre.any():
            design = design.uncentred()  # The start is a baseline at 0.
    result = record_of(estimate(Problem(model, data, fixed, design, method), starts, search))
    held = np.array([name in fixed for name in model.parameters])
    if (
        design is not None
        and held.any()
        and not np.allclose(
            result.reporting(result.theta[None])[0, : len(held)][held], result.theta[: len(held)][held], 1e-7, 0
        )
    ):
        # A fixed value describes the baseline at 0, and centring would have moved it.
        return fitted(model, data, fixed, design.uncentred(), method, start, search)
    return result


def cluster_codes(data: Lifetimes, cluster: str) -> np.ndarray:
    """Each row's cluster, numbered from 0."""
    import pandas as pd

    if not isinstance(cluster, str) or cluster not in data.covariates:
        raise DataError(unknown("column for `cluster`", cluster, data.covariates))
    codes = pd.factorize(data.covariates[cluster])[0]
    if codes.min() < 0:
        raise DataError(f"the cluster `{cluster}` is missing.", int(np.argmin(codes)))
    if codes.max() < 1:
        raise DataError(f"`{cluster}` has one value only, and errors by cluster need several clusters.")
    return codes


def with_sandwich(record: Record, cluster: str | None) -> Record:
    """The record with Huber and White's errors, which hold if the model is wrong or rows of a cluster are dependent."""
    problem, data = record.problem, record.data
    codes = None if cluster is None else cluster_codes(data, cluster)[data.weights() > 0]
    weights = data.weights()[data.weights() > 0]
    table = problem if record.model.closed else problem.with_edges(problem.edges, shared=False)
    scores = np.asarray(likelihood.row_scores(table.spec, table.inputs, record.theta)).reshape(-1, len(record.theta))[
        : len(weights)
    ]
    silent = np.isnan(np.diagonal(record.covariance))
    scores = np.where(problem.free & ~silent, scores, 0.0)
    if codes is not None:
        scores = np.stack([np.bincount(codes, column) for column in scores.T], axis=1)
    elif counts_units(data):
        scores = scores / np.sqrt(weights)[:, None]  # A row of w units is w independent terms.
    bread = np.nan_to_num(record.covariance)
    covariance = np.where(np.isnan(record.covariance), np.nan, (scores @ bread).T @ (scores @ bread))
    return record.changed(
        covariance=covariance, errors="sandwich" + (f" by {cluster}" if cluster else ""), cluster=cluster
    )
