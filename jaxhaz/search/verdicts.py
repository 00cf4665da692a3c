"""Deciding what kind of point a run ended at, and saying so in plain words."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from jaxhaz.core.units import sensitivities
from jaxhaz.errors import listing
from jaxhaz.likelihood.objective import Objective
from jaxhaz.numerics import newton
from jaxhaz.search.candidates import SAME_VALUE, WEAK_VARIANCE, Candidate, inspect_hazard, noise
from jaxhaz.search.runaways import FAR, displaced, displacement, heading, profile, why_unbounded
from jaxhaz.search.starts import best_of, cloud

STATUSES = ("converged", "boundary", "unbounded", "unidentified", "failed")
# Rounding this large, in units of log-likelihood, could have made the maximum.
_NOISY = 1e-5


@dataclass(frozen=True)
class Verdict:
    """A candidate with its status, the reason, and which parameters have no meaningful error."""

    candidate: Candidate
    status: str
    message: str = ""
    silent: np.ndarray | None = None
    spurious: bool = False  # It rests on rounding noise or a hazard that is not one.
    negative: bool = False

    def covariance(self) -> np.ndarray:
        """On the natural scale: 0 for fixed parameters, NaN for silent ones, and for the rest given those."""
        candidate, objective = self.candidate, self.candidate.objective
        silent = np.zeros_like(objective.free) if self.silent is None else self.silent
        inverse = np.zeros((len(silent), len(silent)))
        if candidate.regular:
            inverse = np.where(np.outer(candidate.free, candidate.free), candidate.solution.covariance, 0.0)
        elif np.any(candidate.free & ~silent):
            sizes, directions = _spectrum(candidate)
            firm = sizes > (1 / WEAK_VARIANCE if silent.any() else 0)
            inverse[np.ix_(candidate.free, candidate.free)] = (directions[:, firm] / sizes[firm]) @ directions[
                :, firm
            ].T
        slopes = objective.slopes(candidate.theta)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(silent[:, None] | silent, np.nan, (inverse + inverse.T) / 2 * np.outer(slopes, slopes))


def _names(objective: Objective, mask: np.ndarray) -> str:
    return listing(name for name, chosen in zip(objective.names, mask, strict=True) if chosen)


def _spectrum(candidate: Candidate) -> tuple[np.ndarray, np.ndarray]:
    information = -candidate.solution.hessian[np.ix_(candidate.free, candidate.free)]
    return np.linalg.eigh(np.nan_to_num(information, posinf=1e300, neginf=-1e300))


def _weak(candidate: Candidate) -> np.ndarray:
    """The parameters that take part in a direction with no usable curvature."""
    sizes, directions = _spectrum(candidate)
    weak = np.zeros_like(candidate.free)
    # A pressed barrier's curvature is so large that rounding in it can pass for curvature elsewhere.
    flat = sizes < max(1 / WEAK_VARIANCE, 1e-14 * np.max(sizes, initial=0.0))
    weak[candidate.free] = np.sqrt(np.sum(directions[:, flat] ** 2, axis=1)) > 5e-3
    return weak


def _redundant(objective: Objective) -> np.ndarray:
    """The free parameters that some change leaves the hazard at the data unaffected by, wherever they stand."""
    own = objective.free[: objective.own]
    result = np.zeros_like(objective.free)
    if not own.any():
        return result
    points = best_of(objective, cloud(objective, 256))[:48:4, : objective.own]
    times = np.union1d(
        np.quantile(np.append(objective.times, objective.top), np.linspace(0, 1, 40)),
        np.geomspace(objective.low, objective.top, 24),
    )
    shares = []
    for slopes in sensitivities(objective.family, points, times, objective.scale)[:, :, own]:
        lengths = np.linalg.norm(slopes, axis=0)
        _, sizes, directions = np.linalg.svd(slopes / np.where(lengths > 0, lengths, 1.0))
        null = np.append(sizes, np.zeros(own.sum()))[: own.sum()] < 1e-7
        shares.append(np.linalg.norm(directions[null], axis=0) > 1e-3)
    result[np.flatnonzero(own)] = np.mean(shares, axis=0) > 0.9
    return result


def _singular(candidate: Candidate) -> Verdict | None:
    if not candidate.converged and (reason := why_unbounded(candidate)):
        return Verdict(candidate, "unbounded", f"The likelihood has no maximum: {reason}.", candidate.objective.free)
    return None


def _at_zero(candidate: Candidate) -> Candidate:
    """Put each nonnegative parameter that has faded at exactly 0, if the fit is no worse there."""
    zeroable = np.array([domain.reaches_zero for domain in candidate.objective.spec.domains])
    away = displacement(candidate.objective, candidate.theta)
    for i in np.argsort(away):
        faded = candidate.theta[i] == 0 or abs(candidate.solution.hessian[i, i]) < 1e-3 or away[i] < -12
        if zeroable[i] and candidate.free[i] and faded:
            trial = profile(candidate, i, [0.0])[0]
            if trial.value > candidate.value - SAME_VALUE / 10:
                candidate = trial.resolved()
    return candidate


def _against_wall(candidate: Candidate) -> np.ndarray:
    """The parameters that would gain from a step which the likelihood does not survive."""
    objective, gradient = candidate.objective, np.nan_to_num(candidate.solution.gradient)
    ahead = objective.values(objective.moved(candidate.theta, np.diag(1e-9 * np.sign(gradient))))[0]
    near = np.abs(displacement(objective, candidate.theta)) < 30
    return candidate.free & near & (np.abs(gradient) > 1e-3) & ~(ahead > candidate.solution.value - 1e-3)


def _flaw(candidate: Candidate) -> Verdict | None:
    """Why the candidate cannot be believed, if it cannot."""
    negative, mismatch = inspect_hazard(candidate.objective, candidate.theta)
    if negative is not None:
        reason = f"The hazard is negative near t = {negative:.6g}, so these estimates are not a distribution. Restrict the domains, or give the model a `valid` condition."
    elif mismatch is not None:
        reason = f"The cumulative hazard is not the integral of the hazard near t = {mismatch:.6g}. Check that H is 0 at t = 0 and, if the model gives both, that the formulas agree."
    elif (roughness := noise(candidate)) > _NOISY:
        reason = (
            f"The log-likelihood has rounding noise of {roughness:.1g} at the best point found. Look in the formula for a "
            "difference of nearly equal numbers; jnp.expm1 and jnp.log1p avoid the usual ones."
        )
    elif not candidate.verified and candidate.converged and not candidate.solution.error < SAME_VALUE:
        reason = "No quadrature rule could be verified at the best point found. Give the model `breaks` or a closed `cumulative_hazard`."
    else:
        return None
    return Verdict(candidate, "failed", reason, candidate.objective.free, spurious=True, negative=negative is not None)


def judge(candidate: Candidate) -> Verdict:
    """Finish a run and say what it found."""
    candidate = candidate.resolved()
    if not candidate.converged:
        longer = candidate.again().resolved()
        candidate = longer if longer.value >= candidate.value - SAME_VALUE else candidate
    if singular := _singular(candidate):
        return singular
    if not candidate.regular:
        candidate = _at_zero(candidate)
    if candidate.objective.family.closed:
        candidate = dataclasses.replace(candidate, verified=True)
    verdict = _flaw(candidate) or _describe(candidate)
    if verdict.candidate is candidate:
        return verdict
    # Describing it led on to a better point, which has passed no test yet.
    moved = verdict.candidate
    return _singular(moved) or (_flaw(moved) if verdict.status == "converged" else None) or verdict


def _describe(candidate: Candidate, attempts: int = 3) -> Verdict:
    objective = candidate.objective
    if candidate.solution.outcome == newton.INFEASIBLE and np.all(
        np.abs(displacement(objective, candidate.theta)) < 30
    ):
        return _after_stall(candidate, attempts)
    zeros = objective.free & ~candidate.free & (candidate.theta == 0)
    walls = objective.free & ~candidate.free & ~zeros
    weak = np.zeros_like(zeros) if candidate.regular or not candidate.free.any() else _weak(candidate)
    away = displacement(objective, candidate.theta)

    if not candidate.converged:
        blocked = _against_wall(candidate)
        if blocked.any() and attempts:
            return _describe(candidate.again(free=candidate.free & ~blocked).resolved(), attempts - 1)
        running = candidate.free & (np.abs(away) > 3 * FAR)
        if not running.any() and not np.any(weak & (np.abs(away) > FAR)):
            return _after_stall(candidate, attempts)
        weak |= running

    if weak.any() or zeros.any():
        redundant = _redundant(objective) | (objective.free & objective.has_too_few_times)
        if redundant.any():
            alone = redundant.sum() == 1
            fault = (
                "has no effect on the likelihood"
                if alone
                else "trade off: different values of them fit exactly as well"
            )
            advice = (
                "Fix it, or remove it from the model."
                if alone
                else "Fix one of them, or write the model with fewer parameters."
            )
            message = f"{_names(objective, redundant)} {fault}. The values shown are arbitrary and their errors are NaN. {advice}"
            return Verdict(candidate, "unidentified", message, redundant | weak | zeros)

    if weak.any() and candidate.converged:
        better, firm = _test_ridge(candidate, weak)
        if better is not None and attempts:
            return _describe(_at_zero(better), attempts - 1)
        weak &= not firm

    pressed = candidate.solution.pressed | walls
    idle = weak & (np.abs(np.diagonal(candidate.solution.hessian)) == 0) & zeros.any()
    running = weak & ~idle & (np.abs(away) > FAR)
    if running.any():
        running = weak & ~idle & (np.abs(away) > FAR / 2)
    idle = weak & ~running
    reasons = []
    if zeros.any():
        reasons.append(
            f"The best fit has {_names(objective, zeros)} at 0, the edge of the domain, so the data do not need that term."
        )
    if pressed.any():
        reasons.append(
            f"The best fit lies on the edge of the region where the model is a distribution for these data, which constrains {_names(objective, pressed)}."
        )
    if running.any():
        reasons.append(
            f"The fit is best in a limit of the family, as {heading(objective, candidate.theta, running)}; the values shown are where the search stopped."
        )
        if running[objective.own :].any():
            reasons.append(
                "This is separation: the covariates single out rows with no failures. Merge that level with another, or leave the term out."
            )
    silent = zeros | pressed | weak
    if reasons:
        reasons += [f"There the data do not determine {_names(objective, idle)}."] * bool(idle.any())
        reasons.append(
            f"Errors are NaN for {_names(objective, silent)}; use profile intervals, fix a parameter or try a simpler model."
        )
        return Verdict(candidate, "boundary", " ".join(reasons), silent)
    if weak.any():
        message = f"The information is singular: the data do not determine {_names(objective, weak)}. The values shown are one of many that fit as well, and their errors are NaN. Fix one, or try a simpler model."
        return Verdict(candidate, "unidentified", message, weak)
    return Verdict(candidate, "converged")


def _test_ridge(candidate: Candidate, weak: np.ndarray) -> tuple[Candidate | None, bool]:
    """Walk a flat direction both ways. Returns a better point if there is one, and whether it falls on both sides."""
    objective = candidate.objective
    sizes, directions = _spectrum(candidate)
    if sizes[0] < -1e-6:  # A saddle.
        steps = np.zeros((2, len(weak)))
        steps[:, candidate.free] = np.outer([0.3, -0.3], directions[:, 0])
        trials = [candidate.again(start) for start in objective.moved(candidate.theta, steps)]
    else:
        i = int(np.flatnonzero(candidate.free)[np.argmax(np.abs(directions[:, 0]))])
        away = displacement(objective, candidate.theta)[i]
        trials = [profile(candidate, i, [displaced(objective, i, away + step)])[0] for step in (1.0, -1.0)]
    best = max(trials, key=lambda trial: trial.value)
    if best.value > candidate.value + SAME_VALUE:
        return candidate.again(best.theta).resolved(), False
    # A true but shallow maximum loses about half its curvature over a unit step, on both sides.
    losses = np.array([candidate.value - trial.value for trial in trials])
    return None, bool(sizes[0] > 1e-7 and np.all((losses > sizes[0] / 8) & (losses < 8 * sizes[0])))


def _after_stall(candidate: Candidate, attempts: int) -> Verdict:
    """Newton stopped short for no reason that we can name. Try L-BFGS, which needs no Hessian."""
    if attempts:
        moved = candidate.again(candidate.objective.quasi_newton(candidate.theta, candidate.free)).resolved()
        if moved.value >= candidate.value - SAME_VALUE:
            return _describe(moved, 0)
    if candidate.solution.outcome == newton.INFEASIBLE:
        cause = "the likelihood's derivatives are not finite there. Look for sqrt, abs or a power at 0 in the formula"
    else:
        slope = np.abs(np.nan_to_num(candidate.solution.gradient))
        cause = (
            f"the likelihood is not smooth in {_names(candidate.objective, slope >= slope.max() / 10)} there, as when a "
            "parameter moves a jump. Fix such a parameter and compare fits over its values"
        )
    return Verdict(
        candidate,
        "failed",
        f"The search stopped at the best point it found, but {cause}. Errors are NaN.",
        candidate.objective.free,
    )
