"""From a problem to an estimate: search, polish on all the data, and choose among what was found."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, cast

import numpy as np

from jaxhaz._numerics import cost_model
from jaxhaz._numerics.deadlines import is_late
from jaxhaz.core.candidates import Candidate, distinct, noise, run_from
from jaxhaz.core.exploring import Search
from jaxhaz.core.problem import Kind, Problem
from jaxhaz.core.verdicts import STOPPED, Verdict, judge, stopped

# How many irregular candidates are examined in search of one to report, and how many maxima are listed.
_MOST_JUDGED, _MOST_OPTIMA = 12, 10
OUT_OF_TIME = "The fit reached its `time_limit`."


@dataclass(frozen=True)
class Estimate(Generic[Kind]):
    """What a fit found. `theta` and `covariance` are in the problem's terms, with covariates scaled and centred."""

    problem: Kind
    theta: np.ndarray
    covariance: np.ndarray
    value: float
    status: str
    message: str = ""
    optima: tuple[tuple[np.ndarray, float], ...] = ()
    misread: str = ""  # Where the graph and the model's own function disagree, if that is why it failed.


@cost_model.counted(apart=True)
def estimate(problem: Kind, starts: Sequence[Mapping[str, float]] = (), search: bool = True) -> Estimate[Kind]:
    """Maximise the problem: globally, or from `starts` alone."""
    problem.diagnosis.refuse_if_hopeless(starts if search else None)
    needed = {name for name, free in zip(problem.names[: problem.own], problem.free, strict=False) if free}
    explorer = Search(problem.sample, not search and all(set(each) >= needed for each in starts))
    if search:
        explorer.run(starts)
        tried = explorer.points[:64]
    elif problem.is_local and not problem.small:  # The sample might lead it to another maximum.
        tried = np.array(explorer.completed(starts))
        problem = problem.like(explorer.problem, tried[0])
        explorer.found = distinct(run_from(problem, tried))
    else:
        tried = np.array(explorer.completed(starts))
        finer = explorer.problem.refined(tried[0]) if len(tried) == 1 else None
        explorer.polish(tried, finer)
    found = explorer.found
    if found and not problem.small and found[0].problem.small:
        found = _on_all_rows(problem, found)
    if not found:
        raise problem.diagnosis.why_infeasible(tried)

    if not is_late():
        chosen, singular, curable = _choose(found)
    if is_late():  # A verdict that was hurried cannot be trusted.
        chosen, singular, curable = stopped(_highest(found), OUT_OF_TIME), "", False
    if curable and explorer.problem.diagnosis.cured() and (cured := problem.diagnosis.cured()):
        return estimate(cast(Kind, cured), starts, search)
    if fault := chosen.candidate.problem.diagnosis.invalidity(chosen.candidate.theta):
        chosen, singular = Verdict(chosen.candidate, "failed", fault, problem.free), ""
    status, message = chosen.status, chosen.message
    if explorer.infinite:
        singular = problem.diagnosis.why_infinite
    if singular:
        regular = chosen.status in ("converged", "boundary", "unidentified")
        if regular:
            worth = f"The estimates shown are the best regular maximum, which is the usual estimate. {message}"
        else:
            worth = 'The estimates shown are where the search stopped, and errors are NaN. Fix a parameter from experience, as in fixed={"name": value}, or use method="spacing".'
        status, message = "unbounded", f"{singular} {worth}".strip()

    best = chosen.candidate
    rivals = (
        [c for c in found if c.regular and c.value < best.value - 1e-5][: _MOST_OPTIMA - 1]
        if chosen.status not in ("failed", STOPPED)
        else []
    )
    rivals = [c for c in distinct([c.resolved() for c in rivals]) if c.regular and c.value < best.value - 1e-5]
    rivals = [c for c in rivals if not c.problem.diagnosis.flaw(c.theta) and noise(c) < 1e-6]
    listed = [best] * (chosen.status not in ("unbounded", "failed", STOPPED)) + rivals
    optima = tuple((c.theta, float(c.solution.value)) for c in listed)
    return Estimate(
        cast(Kind, best.problem),
        best.theta,
        chosen.covariance(),
        float(best.solution.value),
        status,
        message,
        optima,
        chosen.misread,
    )


def _highest(found: list[Candidate]) -> Candidate:
    """The best run, with its value on a rule that holds there."""
    finer = found[0].problem.refined(found[0].theta) or found[0].problem
    return Candidate(finer, found[0].solution, found[0].free).again(iterations=0)


def unconfirmed(fault: str) -> str:
    """The message of a fit whose best point the model's own function does not confirm."""
    return (
        f"The best point found is not confirmed by the model's own function, so errors are NaN. {fault} Write that part "
        "of the formula another way, list any jumps as `breaks`, or narrow the domains."
    )


def _confirmed(verdict: Verdict) -> Verdict:
    """The verdict, if the model's own function bears it out."""
    candidate, problem = verdict.candidate, verdict.candidate.problem
    if verdict.spurious or verdict.status == "unbounded" or is_late():
        return verdict
    value, error = float(candidate.solution.value), float(candidate.solution.error)
    if not (fault := problem.diagnosis.disagreement(candidate.theta, value, error)):
        return verdict
    return Verdict(candidate, "failed", unconfirmed(fault), problem.free, spurious=True, misread=fault)


@cost_model.counted(apart=False)
def _on_all_rows(problem: Problem, found: list[Candidate]) -> list[Candidate]:
    """Polish on the whole data set the sample's maxima that are close enough to its best to be in contention."""
    settled = [c for c in found if c.converged] or found
    contenders = [c for c in settled if c.value > settled[0].value - 10][:4]
    contenders += [c for c in found[:1] if not any(c is other for other in contenders)]
    runs = [run for c in contenders for run in run_from(problem.like(c.problem, c.theta), c.theta[None])]
    return distinct(runs)


def _choose(found: list[Candidate]) -> tuple[Verdict, str, bool]:
    """The verdict to report, why the likelihood is unbounded if it is, and whether a better point had a curable flaw."""
    rejected: list[Verdict] = []
    singular: Verdict | None = None
    accepted: Verdict | None = None
    for candidate in found:
        # A run that was drawn back out of rounding noise may have fallen behind others.
        if accepted and (accepted.candidate.value > candidate.value - 1e-4 or is_late()):
            break
        if (singular and not candidate.converged) or (len(rejected) >= _MOST_JUDGED and not candidate.regular):
            continue
        verdict = _confirmed(judge(candidate))
        if verdict.status == "unbounded":
            singular = singular or verdict
        elif verdict.spurious:
            rejected.append(verdict)
        elif not accepted or verdict.candidate.value > accepted.candidate.value:
            accepted = verdict
    if accepted:
        return accepted, singular.message if singular else "", any(other.curable for other in rejected)
    if singular:
        return dataclasses.replace(singular, message=""), singular.message, False
    return rejected[0], "", any(other.curable for other in rejected)
