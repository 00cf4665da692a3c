"""The log-rank test."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz.data.intake import as_lifetimes
from jaxhaz.data.lifetimes import is_exact
from jaxhaz.data.nonparametric import risk_table
from jaxhaz.data.units import levels_by, require_counts
from jaxhaz.display.tables import Table, Tabular
from jaxhaz.errors import DataError
from jaxhaz.inference.goodness import against_chi_square


@dataclass(frozen=True, repr=False)
class LogRank(Tabular):
    """The test's `statistic`, `pvalue` and `df`, with each group's `observed` and `expected` failures in a dict."""

    statistic: float
    pvalue: float
    df: int
    observed: dict[Any, float]
    expected: dict[Any, float]

    def _table(self) -> Table:
        rows = [(str(group), count, self.expected[group]) for group, count in self.observed.items()]
        note = f"Chi-square {self.statistic:.6g} on {self.df} df, p = {self.pvalue:.3g}."
        return Table("Log-rank test that the groups have one hazard", ("group", "failures", "expected"), rows, [note])


def log_rank(data: Any, by: Any, *, event: Any = None) -> LogRank:
    """Test that groups have the same hazard. `by` is a covariate's name, or a label for each row.

    It honours counts and entry ages.

    Examples
    --------
    >>> round(log_rank([1, 2, 3, 4, 5, 6], list("aaabbb")).pvalue, 4)
    0.0246
    """
    data = as_lifetimes(data, event)
    if not is_exact(data):
        raise DataError(
            "The log-rank test needs exact failure times and no right truncation. Fit the groups with ph= instead."
        )
    require_counts(data, "The log-rank test")
    groups, (time, failing, at_risk) = levels_by(data, by), risk_table(data, "The log-rank test")
    tables = np.array([risk_table(data.take(rows), "", time)[1:] for rows in groups.values()])
    share = tables[:, 1] / at_risk
    observed, expected = tables[:, 0].sum(axis=1), share @ failing
    spread = failing * (at_risk - failing) / np.maximum(at_risk - 1, 1)
    covariance = np.diag(share @ spread) - (share * spread) @ share.T
    if not (df := int(np.linalg.matrix_rank(covariance, tol=1e-10 * spread.sum()))):
        raise DataError("The log-rank test needs a failure at a time when two groups have units at risk.")
    statistic = (observed - expected) @ np.linalg.pinv(covariance, 1e-10, hermitian=True) @ (observed - expected)
    test = against_chi_square("log_rank", statistic, df)
    return LogRank(
        test.statistic,
        test.pvalue,
        df,
        *(dict(zip(groups, each.tolist(), strict=True)) for each in (observed, expected)),
    )
