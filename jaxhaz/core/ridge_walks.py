"""Walking along the profile of a parameter, which follows a curved ridge in a few long strides."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from jaxhaz._numerics.arrays import HUGE
from jaxhaz._numerics.deadlines import is_late
from jaxhaz.core.candidates import Candidate, crawls
from jaxhaz.core.divergence import displaced, displacement
from jaxhaz.core.problem import Problem
from jaxhaz.core.runs import UNRESOLVED
from jaxhaz.core.walks import Walk, Wanted, predicted, together

# In the log of the parameter that is held.
STRIDE = 1.5
# The runs of one walk, starting with the point that it left from.
Path = list[Candidate]


def walk(
    origin: Candidate,
    moves: Sequence[tuple[int, float]],
    next_stride: Callable[[Path, float], float],
    most: int,
    tolerance: float = 1e-9,
    outwards: bool = True,
) -> list[Path]:
    """A path for each of the `moves`, which is a parameter and its signed first stride. Each has up to `most` strides.

    next_stride(path, last stride) is 0 where the path should end. If `outwards`, it also ends at the edge of
    floating point, and a stride that has been lengthened and fails is tried again shorter.
    """
    problem = origin.problem  # All the paths go on with the finest rule that any has needed.
    units = np.where([domain.is_real for domain in problem.domains], problem.scale, 1.0)

    def strides(i: int, first: float) -> Walk[Path]:
        """The walk of parameter i."""
        nonlocal problem
        path, stride, free = [origin], first, origin.free & (np.arange(len(origin.free)) != i)
        for _ in range(most):
            if not stride or is_late():
                break
            points = [each.theta for each in path[::-1]]
            value = displaced(problem, i, displacement(problem, points[0])[i] + stride)
            value = np.clip(value, 1 / HUGE if problem.domains[i].low == 0 else -HUGE, HUGE)
            guesses = predicted(problem, points, i, value, origin.solution.covariance[i] * units)
            (run,) = yield Wanted(problem, np.where(origin.free, guesses, origin.theta), free)
            if run.solution.error > 100 * tolerance and np.isfinite(run.value):
                # A finer rule will not bring a run to rest unless the old one was holding it back.
                run = run.resolved(100 if run.converged or run.solution.error > UNRESOLVED / 10 else 0)
                problem = max(problem, run.problem, key=lambda each: each.resolution)
            has_failed = not (run.converged and np.isfinite(run.theta).all())
            if outwards and has_failed and abs(stride) > max(STRIDE, abs(first)):
                stride /= 4
            elif np.isfinite(run.value):
                path.append(run)
                stride = 0.0 if outwards and abs(np.log10(abs(run.theta[i]))) > 300 else next_stride(path, stride)
            else:
                break
        return path

    def briefly(problem: Problem, starts: np.ndarray, asked: Sequence[Wanted], walks: np.ndarray) -> list[Candidate]:
        masks = np.array([each.free for each in asked])
        ends = problem.solve(starts, masks, 50, tolerance=tolerance, give_up=crawls)
        return [Candidate(problem, ends.lane(k), mask, problem.is_exact) for k, mask in enumerate(masks)]

    return together([strides(*move) for move in moves], briefly)


def errors_of(candidate: Candidate) -> np.ndarray:
    """The standard errors on the log scale."""
    problem = candidate.problem
    far = np.cosh(displacement(problem, candidate.theta) * [domain.is_real for domain in problem.domains])
    return np.sqrt(np.abs(np.diagonal(candidate.solution.covariance))) / far


def gains(path: Path) -> np.ndarray:
    """The rise at each stride."""
    return np.diff([each.value for each in path])
