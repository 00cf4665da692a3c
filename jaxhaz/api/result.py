"""The `Fit`."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz.api import saving
from jaxhaz.api.replicates import Bootstrap
from jaxhaz.core.claims import SLACK
from jaxhaz.core.distribution import Distribution
from jaxhaz.core.domains import in_plain_units
from jaxhaz.core.model import Model
from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.display.tables import Table, Tabular, limit_headings
from jaxhaz.errors import JaxhazError, ModelError, listing, require_choice, require_level, warn
from jaxhaz.estimation.checks import check_fit
from jaxhaz.estimation.findings import Check
from jaxhaz.estimation.record import Record
from jaxhaz.inference import bands, derived, goodness, intervals, profiles
from jaxhaz.inference.bootstrap import bootstrap
from jaxhaz.inference.replicating import require_maximum, shortfall
from jaxhaz.likelihood.criteria import METHODS


@dataclass(frozen=True)
class Optimum:
    """A local maximum: its `params`, and its `loglik` (the method's own objective, unless that is "mle")."""

    params: dict[str, float]
    loglik: float


class Predictions(Sequence[Distribution]):
    """One `Distribution` for each new row. Any of their methods can be called on all at once, and stacks the results."""

    def __init__(self, distributions: Sequence[Distribution]) -> None:
        self._distributions = list(distributions)

    def __getitem__(self, index: Any) -> Any:
        return self._distributions[index]

    def __len__(self) -> int:
        return len(self._distributions)

    def __getattr__(self, name: str) -> Callable[..., np.ndarray]:
        if name.startswith("_") or not callable(getattr(Distribution, name, None)):
            raise AttributeError(name)
        return lambda *args, **keywords: np.array([getattr(life, name)(*args, **keywords) for life in self])

    def __repr__(self) -> str:
        return f"<Predictions for {len(self)} rows>"


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Tabular):
    """A fitted model. Get one from `jh.fit`, `jh.fit_many` or `jh.load`, and print it for a summary."""

    _record: Record

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._record.model

    @property
    def data(self) -> Lifetimes:
        """The data it was fitted to."""
        return self._record.data

    @property
    def method(self) -> str:
        """The criterion that was used, as named to `jh.fit`."""
        return self._record.method

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that were held."""
        return dict(self._record.fixed)

    @property
    def params(self) -> dict[str, float]:
        """The estimates by name, fixed parameters and regression coefficients included."""
        return self._record.params

    @property
    def se(self) -> dict[str, float]:
        """Standard errors on the natural scale: 0 if fixed, NaN where they would mean nothing (see `message`)."""
        return self._record.se

    @property
    def cov(self) -> np.ndarray:
        """The covariance matrix, in the order of `params`."""
        return in_plain_units(self._record.reported_covariance, self._record.reported)

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates."""
        return self._record.loglik

    @property
    def status(self) -> str:
        """One of "converged", "boundary", "unbounded", "unidentified" and "failed"."""
        return self._record.status

    @property
    def message(self) -> str:
        """Why the status is not "converged", what the estimates are worth, and what to try. Empty if converged."""
        return self._record.message

    @property
    def optima(self) -> list[Optimum]:
        """The distinct local maxima found, best first. The first is the fit itself."""
        record = self._record
        return [
            Optimum(dict(zip(record.names, record.reporting(theta[None])[0].tolist(), strict=True)), value)
            for theta, value in record.optima
        ]

    @property
    def n(self) -> float:
        """The number of units."""
        return self.data.n

    @property
    def events(self) -> float:
        """The number of failures."""
        return self.data.events

    @property
    def df(self) -> int:
        """The number of parameters estimated."""
        return len(self._record.names) - len(self._record.fixed)

    @property
    def aic(self) -> float:
        """2 df - 2 loglik."""
        return 2 * self.df - 2 * self.loglik

    @property
    def aicc(self) -> float:
        """AIC with the small-sample correction; infinite if n <= df + 1."""
        return self.aic + 2 * self.df * (self.df + 1) / (self.n - self.df - 1) if self.n > self.df + 1 else math.inf

    @property
    def bic(self) -> float:
        """df log n - 2 loglik."""
        return self.df * math.log(self.n) - 2 * self.loglik

    @property
    def baseline_at(self) -> dict[str, float]:
        """The value of each covariate term at which the baseline is reported: 0, unless the family cannot be moved there."""
        design = self._record.design
        return (
            {}
            if design is None
            else dict(zip(design.names, (design.centre * (not self._record.reporting.moves)).tolist(), strict=True))
        )

    @property
    def distribution(self) -> Distribution:
        """The fitted distribution; in a regression, the baseline."""
        params = self.params
        return Distribution(self.model, {name: params[name] for name in self.model.parameters}, self._record.family)

    def predict(self, rows: Any) -> Predictions:
        """The distribution for each new row of covariates, given as a data frame or a dict."""
        found = self._record.rows_at(rows)
        return Predictions(
            [self._record.distribution(self._record.theta, x) for x in ([None] if found is None else found)]
        )

    def ci(self, level: float = 0.95, method: str = "wald") -> dict[str, tuple[float, float]]:
        """Intervals by name: "wald" (symmetric in the log or logit) or "profile" (likelihood ratio)."""
        require_level(level)
        require_choice("method", method, ("wald", "profile"))
        if method == "profile":
            require_maximum(self._record, "A profile interval")
        return (intervals.wald if method == "wald" else profiles.intervals)(self._record, level)

    def _ratios(self, target: str, level: float, method: str) -> dict[str, tuple[float, float, float]]:
        names = [name for name in self.params if name.startswith(f"{target}:")]
        if not names:
            raise JaxhazError(f"This fit has no {target}= terms.")
        design = self._record.design
        assert design is not None
        if shared := design.acting_elsewhere(target):
            warn(
                f"{listing(shared)} also enters the model through another formula, so the exponential of its `{target}` "
                f"coefficient is not its {'hazard' if target == 'ph' else 'time'} ratio. Compare two rows with `predict` instead."
            )
        limits, params = self.ci(level, method), self.params
        with np.errstate(over="ignore"):
            return {name.partition(":")[2]: tuple(np.exp([params[name], *limits[name]]).tolist()) for name in names}

    def hazard_ratios(self, level: float = 0.95, method: str = "wald") -> dict[str, tuple[float, float, float]]:
        """For each `ph` term: the hazard ratio per unit, and its lower and upper limits."""
        return self._ratios("ph", level, method)

    def time_ratios(self, level: float = 0.95, method: str = "wald") -> dict[str, tuple[float, float, float]]:
        """For each `aft` term: the factor on lifetime per unit, and its lower and upper limits."""
        return self._ratios("aft", level, method)

    def check(self) -> Check:
        """Check the derivatives, the rounding of the log-likelihood, the integrals, and that the fit is a distribution."""
        return check_fit(self._record)

    def bootstrap(
        self,
        n: int = 1000,
        *,
        seed: int | None = None,
        kind: str | None = None,
        censoring: str = "auto",
        executor: Any = None,
    ) -> Bootstrap:
        """Refit n new data sets.

        Parameters
        ----------
        seed : int, optional
            Replicate r depends on the seed and r alone. With none, one is drawn and kept in the result.
        kind : "parametric" or "cases"
            Rerun the study under the fitted model, or resample its units. The default is parametric, or cases by
            cluster if the fit has clusters.
        censoring : "auto", "time", "count", "progressive" or "random"
            How a parametric replicate is censored. "auto" takes the data's plan, or else reads it from their rows.
        executor : Dask client or concurrent.futures executor, optional
        """
        result = bootstrap(self._record, n, seed, kind, censoring, executor)
        if not result.ok.all():
            warn(shortfall(result.status, result.ok))
        return Bootstrap(result.kind, result.design, result.seed, self._record, result._refits)

    def derive(
        self, function: Callable[[Distribution], Any], level: float = 0.95, *, scale: str = "identity", at: Any = None
    ) -> derived.Derived:
        """A function of the distribution, with its delta-method error and interval.

        `scale="log"` keeps a positive quantity's interval positive, and "logit" a probability's within (0, 1). `at`
        holds one or more rows of covariates.
        """
        return derived.delta(self._record, function, level, scale, at)

    def band(
        self, t: Any, curve: str = "survival", level: float = 0.95, simultaneous: bool = False, *, at: Any = None
    ) -> bands.Band:
        """A delta-method band for "survival", "cdf", "cumulative_hazard", "hazard" or "pdf" at the times t."""
        return bands.band(self._record, t, curve, level, simultaneous, at)

    def residuals(self) -> np.ndarray:
        """Each row's Cox–Snell residual, H(time) - H(entry)."""
        return goodness.cox_snell(self._record)

    def goodness_of_fit(self, n: int = 999, *, seed: int | None = None, executor: Any = None) -> goodness.GoodnessOfFit:
        """Kolmogorov–Smirnov, Cramér–von Mises and Anderson–Darling tests, with p-values from n refitted replicates."""
        return goodness.goodness_of_fit(self._record, n, seed, executor)

    def chi_square(self, edges: Any = None) -> goodness.TestResult:
        """Pearson's test for grouped data, or for exact times grouped by `edges`."""
        return goodness.chi_square(self._record, edges)

    def likelihood_ratio(
        self, null: Fit, *, bootstrap: int | None = None, seed: int | None = None, executor: Any = None
    ) -> goodness.TestResult:
        """Test a special case of this model. For a null on a boundary or in a mixture, give a number of `bootstrap` replicates."""
        return goodness.likelihood_ratio(self._record, null._record, bootstrap, seed, executor)

    def plot(self, kind: str | None = None, ax: Any = None, **options: Any) -> Any:
        """Draw one plot on `ax` and return it, or with no `kind`, draw an overview and return its array of axes.

        Parameters
        ----------
        kind : "survival", "hazard", "density", "probability", "ttt", "residuals" or "profile"
        **options
            `level`, `simultaneous` and `at` as in `band`; `parameter` for a profile.
        """
        from jaxhaz.report.plots import plot

        return plot(self._record, kind, ax, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data as JSON, for `jh.load`. The file is replaced whole or not at all."""
        saving.save(self._record, path)

    def _cured(self) -> float:
        try:
            return float(self.distribution.survival(math.inf))
        except ModelError:  # The formula has no value past the end of its support.
            return 0.0

    def _table(self, level: float = 0.95, method: str = "wald") -> Table:
        record, limits, se = self._record, self.ci(level, method), self.se
        rows = [
            (name, value, None, None, None) if name in record.fixed else (name, value, se[name], *limits[name])
            for name, value in self.params.items()
        ]
        title = f"{self.model.name} by {METHODS[self.method].title}: {self.status}\n{self.data.describe()}"
        notes = [f"log-likelihood {self.loglik:.7f}, AIC {self.aic:.3f}, AICc {self.aicc:.3f}, BIC {self.bic:.3f}"]
        notes.append(
            f"Errors: {record.errors}. Intervals: {'Wald' if method == 'wald' else method}."
            + (f" Fixed: {', '.join(record.fixed)}." if record.fixed else "")
        )
        moved: Mapping[str, float] = {
            name.partition(":")[2]: value for name, value in self.baseline_at.items() if value
        }
        if moved:
            where = ", ".join(f"{name} = {value:.6g}" for name, value in moved.items())
            notes.append(
                f"The baseline is at {where}, because at 0 it would leave this family or the range of a float."
            )
        if any(not claim.tails for claim in record.family.claims) and (cured := self._cured()) > SLACK:
            whose = "of units at the baseline " * (record.design is not None)
            notes.append(
                f"The cdf rises only to {1 - cured:.6g}: a share of {cured:.6g} {whose}is cured, and never fails."
            )
        if len(record.optima) > 1:
            notes.append(
                f"Other local maxima: {len(record.optima) - 1}, the nearest {record.optima[0][1] - record.optima[1][1]:.3g} lower. See `optima`."
            )
        return Table(title, ("parameter", "estimate", "se", *limit_headings(level)), rows, [*notes, self.message])
