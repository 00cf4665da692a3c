"""The score test that a Cox model's hazard ratios are constant in time, as R's `cox.zph` makes it in log time.

Let a term's coefficient be b + c g(t), with g = log t. The test of c = 0 needs the score and the information in c at the
fit. Those are derivatives in b alone, of the partial likelihood with each failure's term multiplied by g or by g squared.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from jaxhaz.cox.cox_record import CoxRecord
from jaxhaz.display.tables import Table
from jaxhaz.errors import DataError, JaxhazError, require_choice
from jaxhaz.inference.goodness import TestResult, against_chi_square
from jaxhaz.simulation.replicating import require_maximum
from jaxhaz.whole_table.criteria import Criterion
from jaxhaz.whole_table.table_problem import TableProblem


@dataclass(frozen=True, repr=False)
class ProportionalityTest(TestResult):
    """The test of all the terms together, with that of each in `terms`. It prints as a table of them all."""

    terms: Mapping[str, TestResult] = field(default_factory=dict)

    def _table(self) -> Table:
        rows = [(name, each.statistic, each.df, each.pvalue) for name, each in (*self.terms.items(), ("all", self))]
        return Table(
            "Score tests that each hazard ratio is constant in log time", ("term", "statistic", "df", "pvalue"), rows
        )


def _emphasised(record: CoxRecord, emphasis: np.ndarray) -> TableProblem:
    problem = record.problem
    criterion = Criterion(problem.criterion.model, {**problem.criterion.columns, "emphasis": emphasis})
    return TableProblem(criterion, problem.weight, problem.fixed, is_concave=True)


def _efficient_score(record: CoxRecord) -> tuple[np.ndarray, np.ndarray]:
    """The score in each free coefficient's c, and its variance once b is estimated. That is a sandwich if the fit's errors are."""
    data, theta, free = record.data, record.theta, record.problem.free
    failed = data.event & (data.weights() > 0)
    if (at_zero := failed & (data.lower == 0)).any():
        raise DataError(
            "a unit failed at time 0, which has no log, and the test is in log time.", int(np.argmax(at_zero))
        )
    g = np.log(np.where(failed, data.lower, 1.0))
    g = np.where(failed, g - np.average(g[failed], weights=data.weights()[failed]), 0.0)
    problems = record.problem, _emphasised(record, g), _emphasised(record, g * g)
    plain, once, twice = (problem.jet(theta) for problem in problems)
    information, mixed, own = (-jet.hessian[np.ix_(free, free)] for jet in (plain, once, twice))
    regression = np.linalg.solve(information, mixed)
    if not record.has_sandwich:
        return once.gradient[free], own - mixed @ regression
    pieces, (in_b, in_c) = (
        record.pieces(record.cluster),
        (each.weight_slopes(theta)[1][:, free] for each in problems[:2]),
    )
    by_row = data.weights()[:, None] * (in_c - in_b @ regression)
    by_piece = np.stack([np.bincount(pieces.piece, column) for column in by_row.T]) / np.sqrt(pieces.counts)
    return once.gradient[free], by_piece @ by_piece.T


def proportional_hazards(record: CoxRecord, term: str | None) -> TestResult:
    """The test of one term, with all its columns, or else of them all."""
    design, free = record.terms.design, record.problem.free
    if design is None or not free.any():
        raise JaxhazError("This fit estimates no hazard ratio, so there is none to test.")
    require_maximum(record, "A test of proportional hazards")
    if record.status != "converged":
        raise JaxhazError(f"A test of proportional hazards needs every coefficient to have an error. {record.message}")
    owners = np.array(design.encodings["ph"].terms)[free]
    if term is not None:
        require_choice("term of `ph`", term, list(dict.fromkeys(owners.tolist())))
    score, variance = _efficient_score(record)

    def test(chosen: np.ndarray) -> TestResult:
        # A term that varies among those at risk at only one failure time can show no trend, and counts for no degree of freedom.
        sizes, directions = np.linalg.eigh(variance[np.ix_(chosen, chosen)])
        kept = sizes > 1e-9 * record.events
        if not kept.any():
            raise DataError(f"The failure times are too few to show a trend in the effect of `{owners[chosen][0]}`.")
        statistic = np.sum((score[chosen] @ directions[:, kept]) ** 2 / sizes[kept])
        return against_chi_square("proportional_hazards", statistic, int(kept.sum()))

    if term is not None:
        return test(owners == term)
    each = {name: test(owners == name) for name in dict.fromkeys(owners.tolist())}
    return ProportionalityTest(**vars(test(np.ones(len(owners), bool))), terms=each)
