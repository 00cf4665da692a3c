"""Walking along the profile of a parameter, which follows a curved ridge in a few long strides."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from jaxhaz._numerics.arrays import HUGE
from jaxhaz._numerics.deadlines import is_late
from jaxhaz.core.candidates import Candidate, crawls
from jaxhaz.core.divergence import FAR, displaced, displacement
from jaxhaz.optimize.objective import Objective
from jaxhaz.optimize.solver import UNRESOLVED, is_subnormal

# In the log of the parameter that is held.
STRIDE = 1.5
# The runs of one walk, starting with the point that it left from.
Path = list[Candidate]


def predicted(objective: Objective, points: Sequence[np.ndarray], i: int, value: float, hint: np.ndarray) -> np.ndarray:
    """Guesses at the best point with parameter i at `value`, from those already found, the nearest first.

    With only one of those, `hint` is the direction of the ridge in the links.
    """
    domains, start = objective.spec.domains, points[0]
    links = np.stack([d.link(column) for d, column in zip(domains, np.transpose(points[:3]), strict=True)], axis=1)
    target = np.where(np.arange(len(start)) == i, value, start)
    here, there = displacement(objective, start), displacement(objective, target)
    # The others' links may follow this parameter's link, its log or, as log c follows d in c t^d, its value.
    if len(points) == 1:
        path, slope = hint, objective.slopes(start)[i]
        ratios = [
            (value - start[i]) / domains[i].slope(start[i]),
            (there - here)[i] * slope / domains[i].slope(start[i]),
        ]
        steps = np.outer(ratios, path / path[i])
    else:
        path, before = links[0] - links[1], displacement(objective, points[1])
        ratios = [(value - start[i]) / (start[i] - points[1][i]), (there - here)[i] / (here - before)[i]]
        steps = np.outer(ratios, path)
    sizes = np.nan_to_num(
        np.abs(path) * [d.slope(x) for d, x in zip(domains, start, strict=True)] / objective.slopes(start)
    )
    # One that barely moves may be pressed against a wall, which a guess must not take it through.
    steps = np.vstack([steps, steps * (sizes > 0.1 * sizes.max()), np.zeros(len(start))])
    if len(points) > 2:  # Each may also close in on a limit, or move away, by a steady factor.
        steps = np.vstack([steps, path * np.clip(path / (links[1] - links[2]), 0, 10)])
        # Or it may follow a parabola in the log of this one's link, far out, where the two grow as powers of each other.
        x, *known = np.log(np.abs([there[i], *(displacement(objective, point)[i] for point in points[:3])]))
        weights = np.array([np.prod([(x - b) / (a - b) for b in known if b != a]) for a in known])
        logs = weights @ np.log(links / links[0])
        steps = np.vstack(
            [steps, np.where(np.abs(links[0]) > FAR, links[0] * np.expm1(logs), weights @ links - links[0])]
        )
    steps = np.nan_to_num(steps, posinf=0, neginf=0)
    guesses = np.stack([domain.shift(x, z) for domain, x, z in zip(domains, start, steps.T, strict=True)], axis=1)
    if len(points) == 1 and (far := np.flatnonzero(np.abs(here) > FAR / 2)).size:
        # Off the ridge the hint is poor. Parameters that have run away together may go on together.
        further = (np.abs(there) - np.abs(here))[i]
        for moved in (here + np.sign(here) * further, here * there[i] / here[i]):
            guesses = np.vstack([guesses, start])
            guesses[-1, far] = [displaced(objective, j, moved[j]) for j in far.tolist()]
    guesses[:, i] = value
    return np.where(np.isfinite(guesses), guesses, start)


def ranked(objective: Objective, groups: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Each group of points in order of their values, best first, from one evaluation of them all."""
    value, error = objective.values(points := np.concatenate(groups))
    scores = np.where(np.isfinite(value) & ~(error > UNRESOLVED) & ~is_subnormal(points).any(-1), value, -np.inf)
    parts = np.split(scores, np.cumsum([len(group) for group in groups])[:-1])
    return [group[np.argsort(-part, kind="stable")] for group, part in zip(groups, parts, strict=True)]


def walk(
    origin: Candidate,
    moves: Sequence[tuple[int, float]],
    next_stride: Callable[[Path, float], float],
    most: int,
    tolerance: float = 1e-9,
    outwards: bool = True,
) -> list[Path]:
    """For each parameter and signed first stride, up to `most` strides while there is a likelihood.

    next_stride(path, last stride) is 0 where the path should end. If `outwards`, it also ends at the edge of
    floating point, and a stride that has been lengthened and fails is tried again shorter.
    """
    objective, paths = origin.objective, [[origin] for _ in moves]
    strides = dict(enumerate(stride for _, stride in moves))
    units = np.where([domain.is_real for domain in objective.spec.domains], objective.scale, 1.0)
    for _ in range(most):
        if not strides or is_late():
            break
        guesses, masks = [], np.tile(origin.free, (len(strides), 1))
        for mask, (k, stride) in zip(masks, strides.items(), strict=True):
            i, points = moves[k][0], [each.theta for each in paths[k][::-1]]
            value, mask[i] = displaced(objective, i, displacement(objective, points[0])[i] + stride), False
            value = np.clip(value, 1 / HUGE if objective.spec.domains[i].low == 0 else -HUGE, HUGE)
            found = predicted(objective, points, i, value, origin.solution.covariance[i] * units)
            guesses.append(np.where(origin.free, found, origin.theta))
        starts = np.array([group[0] for group in ranked(objective, guesses)])
        ends, used = objective.solve(starts, masks, 50, tolerance=tolerance, give_up=crawls), objective
        for lane, (k, stride) in enumerate(list(strides.items())):
            run = Candidate(used, ends.lane(lane), masks[lane], objective.family.closed)
            if run.solution.error > 100 * tolerance and np.isfinite(run.value):
                run = run.resolved()
                objective = max(objective, run.objective, key=lambda each: len(each.edges))
            if (
                outwards
                and abs(stride) > max(STRIDE, abs(moves[k][1]))
                and not (run.converged and np.isfinite(run.theta).all())
            ):
                strides[k] = stride / 4
            elif np.isfinite(run.value):
                paths[k].append(run)
                strides[k] = (
                    0.0
                    if outwards and abs(np.log10(abs(run.theta[moves[k][0]]))) > 300
                    else next_stride(paths[k], stride)
                )
            else:
                strides[k] = 0.0
        strides = {k: stride for k, stride in strides.items() if stride}
    return paths


def errors_of(candidate: Candidate) -> np.ndarray:
    """The standard errors on the log scale."""
    objective = candidate.objective
    far = np.cosh(displacement(objective, candidate.theta) * [domain.is_real for domain in objective.spec.domains])
    return np.sqrt(np.abs(np.diagonal(candidate.solution.covariance))) / far


def gains(path: Path) -> np.ndarray:
    """The rise at each stride."""
    return np.diff([each.value for each in path])
