"""Limits of a family: ridges along which the likelihood levels off as parameters run away."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import Literal, NamedTuple

import numpy as np

from jaxhaz._numerics.newton import CONVERGED, STALLED
from jaxhaz.core.candidates import NOISY, SAME_VALUE, Candidate, noise
from jaxhaz.core.divergence import FAR, at_edge, displaced, displacement
from jaxhaz.core.ridge_walks import STRIDE, Path, errors_of, gains, walk

# A walk that has fallen this far below a maximum is not expected to rise back over it.
_DIP = 2.0
# With a standard error under this on the log scale, a parameter's first stride would fall much further than that.
_FIRM = 0.35
# A run that has met rounding noise is drawn back to this far, on the log scale, from a typical point.
_WITHDRAWN = 7.0
# The most log-likelihood by which a point in rounding noise may seem to beat the end of a path that is taken for the limit.
_NOISE_GAIN = 1e-3


class Limit(NamedTuple):
    """The direction (1, -1 or 0) in which each parameter leaves, and which are caught at an edge that gets sharper."""

    heading: np.ndarray
    sharp: np.ndarray
    short: float = 0.0  # The log-likelihood that is still to gain, where rounding noise bars the way.


def limit_along(path: Path) -> Limit:
    """What the last stride of a path shows."""
    before, after = (displacement(each.problem, each.theta) for each in path[-2:])
    heading = np.sign(after - before) * (np.abs(after - before) > np.abs(after - before)[~path[-1].free].max() / 5)
    earlier, later = (np.abs(np.diagonal(each.solution.hessian)) for each in path[-2:])
    return Limit(heading, (heading == 0) & path[-1].free & (later > 2 * earlier) & (later > 1))


def _is_level(path: Path, slack: float) -> bool:
    return len(path) > 2 and path[-1].converged and path[-2].converged and abs(gains(path)[-1]) < slack


def _is_steady(path: Path) -> bool:
    rises = gains(path)
    return len(rises) > 3 and bool(np.all((rises[-2:] > 0.1) & (np.abs(rises[-2:] / rises[-3:-1] - 1) < 0.25)))


def beyond(best: Candidate) -> list[np.ndarray]:
    """Higher points that lie past a dip from a maximum or a limit, on the way to another limit. Spikes are not among them."""
    problem, origin = best.problem, best.value
    if not best.regular:  # Far out along a ridge nothing has a slope, so the walks start from where it begins.
        away = displacement(problem, best.theta) * best.free
        has_faded = (away < 0) & [domain.reaches_zero for domain in problem.domains]
        if has_faded[np.argmax(np.abs(away))] or np.abs(away).max() < FAR:
            return []
        best = withdrawn(best, FAR / 2)
    loose = np.flatnonzero((best.free & (errors_of(best) > _FIRM))[: problem.own])
    moves = [(int(i), stride) for i in loose for stride in (-STRIDE, STRIDE)]

    def goes_on(path: Path) -> bool:
        rises, height = gains(path), path[-1].value - origin
        if height > 1e-3:
            return rises[-1] > 0.02 and not _is_steady(path)
        # Its pace must be able to bring it back, or else still be changing.
        quickens = len(rises) < 2 or (rises[-1] > rises[-2] + 0.02 and (len(rises) < 3 or rises[-1] > 0))
        turning = quickens or rises[-1] > -height / 4
        return height > -_DIP and abs(rises[-1]) > 1e-3 and turning

    paths = [
        path
        for path in walk(best, moves, lambda path, stride: stride * goes_on(path), 8, 1e-4)
        if len(path) > 1 and gains(path)[-1] <= 0.02
    ]
    tops = (max(path, key=lambda each: each.value) for path in paths)
    return [top.theta for top in tops if top.value > origin + 1e-3]


def withdrawn(candidate: Candidate, reach: float = _WITHDRAWN) -> Candidate:
    """The best point with the furthest parameter held nearer in."""
    problem, away = candidate.problem, displacement(candidate.problem, candidate.theta) * candidate.free
    share, start = reach / np.abs(away).max(), candidate.theta.copy()
    for i in np.flatnonzero(np.abs(away) > reach):
        start[i] = displaced(problem, int(i), away[i] * share)
    held = candidate.again(start, candidate.free & (np.abs(away) < np.abs(away).max()), 60)
    return Candidate(problem, held.solution, candidate.free, held.verified)


def approach(candidate: Candidate) -> tuple[Candidate, Limit | None] | None:
    """Follow a run's far parameters: to a limit, or over a maximum, which is then returned. None if it is neither."""
    is_far = np.abs(displacement(candidate.problem, candidate.theta) * candidate.free).max() > _WITHDRAWN
    if not (is_far and noise(candidate) > NOISY / 100):
        with contextlib.suppress(_NoiseAheadError):
            return _followed(candidate, "stop" if is_far else "ignore")
    return _followed(candidate, "withdraw")


class _NoiseAheadError(Exception):
    """A stride stalled in rounding noise, so the gains from there on would tell nothing."""


def _followed(
    candidate: Candidate, on_noise: Literal["ignore", "stop", "withdraw"]
) -> tuple[Candidate, Limit | None] | None:
    """The walks of `approach`. To "withdraw" is to begin them nearer in, and to end them where the noise begins."""
    away = displacement(candidate.problem, candidate.theta) * candidate.free
    if noisy := on_noise == "withdraw":
        candidate = withdrawn(candidate)
    moves = [(int(i), STRIDE * np.sign(away[i])) for i in np.argsort(-np.abs(away))[:3] if abs(away[i]) > FAR / 2]
    if not moves or not np.isfinite(candidate.value):
        return None

    def next_stride(path: Path, stride: float) -> float:
        """0 once the path has met noise, fallen, become level or shown steady gains."""
        rises = gains(path)
        if on_noise == "stop" and path[-1].solution.outcome == STALLED and noise(path[-1]) > NOISY / 100:
            raise _NoiseAheadError
        if (
            (noisy and noise(path[-1]) > NOISY)
            or rises[-1] < -SAME_VALUE
            or _is_level(path, 2 * SAME_VALUE)
            or _is_steady(path)
        ):
            return 0.0
        # Some limits are neared only as the log of the parameter grows.
        slow = len(rises) > 2 and 0.8 * rises[-2] < rises[-1] < 0.05 * abs(stride)
        return float(np.clip(stride * (2.5 if slow else 1.0), -150, 150))

    paths = walk(candidate, moves, next_stride, 30)
    if noisy:
        paths = [path[: len(path) - (noise(path[-1]) > NOISY)] or path for path in paths]
    top = max((each for path in paths for each in path), key=lambda each: each.value)
    for path in paths:
        if _is_level(path, 2 * SAME_VALUE) and path[-1].value > top.value - 1e-4:
            return path[-1].resolved(), limit_along(path)
    # The last strides may have gained only noise, so each path is also tried without them.
    clean = (
        path[:end] for path in paths for end in range(len(path), 3, -1) if path[end - 1].value > top.value - _NOISE_GAIN
    )
    for path in clean if noisy else ():
        rises = gains(path)[-3:]
        if np.all((rises[1:] > 0) & (rises[1:] < 0.6 * rises[:-1])):
            # Noise can stall a run that has no more to gain.
            end = dataclasses.replace(path[-1], solution=path[-1].solution._replace(outcome=CONVERGED))
            return end, limit_along(path)._replace(short=rises[2] ** 2 / (rises[1] - rises[2]))
    if noisy or top is candidate or any(_is_steady(path) for path in paths):
        return None
    return candidate.again(top.theta, iterations=60).resolved(), None


def way_to_edge(candidate: Candidate) -> tuple[str, int, Path]:
    """How a run came to the end of floating point, the parameter that did, and the path back from there.

    It was "level", or on the way to a "limit" or a "spike", or else "rising" to no end that can be told.
    """
    i = int(np.argmax(at_edge(candidate)))
    away = displacement(candidate.problem, candidate.theta)[i]

    def is_level(path: Path) -> bool:
        return len(path) > 1 and abs(gains(path)[0]) < 2e-5

    def next_stride(path: Path, stride: float) -> float:
        # The first strides are short, to learn the way. Then every four take a quarter off the parameter's log.
        here = displacement(candidate.problem, path[-1].theta)[i]
        return 0.0 if is_level(path) else 2.5 * stride if len(path) < 4 else -0.07 * here

    path = walk(candidate, [(i, -away / 200)], next_stride, 15, outwards=False)[0]
    if is_level(path):
        return "level", i, path
    path = [path[0], *path[3::4]]
    if len(path) < 5 or not all(each.converged for each in path[1:]):
        return "rising", i, path
    outer, middle, inner = -gains(path)[1:]
    if outer > 0.1 and candidate.problem.diagnosis.gains_at_one_place(np.array([path[2].theta, path[1].theta])):
        return "spike", i, path
    # Towards a limit the gains shrink by a steady factor. Towards a maximum that factor's log grows by a third or more.
    dying = 0 < outer < 0.95 * middle and np.log(middle / outer) < 1.15 * np.log(inner / middle)
    return "limit" if dying else "rising", i, path
