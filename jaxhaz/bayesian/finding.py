"""From a likelihood and a prior to the posterior's modes, and then to a lattice or to chains."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhaz.bayesian import markov_chains
from jaxhaz.bayesian.density import Chart
from jaxhaz.bayesian.expectations import MOST_CLIMBED, Draws, Measure, far_tails
from jaxhaz.bayesian.lattices import Effort, Lattice, integrated
from jaxhaz.bayesian.modes import LogDensity, Modes, modes_from
from jaxhaz.bayesian.priors import Prior
from jaxhaz.bayesian.sandwich_likelihood import stretch_of
from jaxhaz.core.candidates import NOISY
from jaxhaz.core.choosing import estimate
from jaxhaz.core.runs import UNRESOLVED
from jaxhaz.distributions.family import Family
from jaxhaz.errors import JaxhazError, ModelError, warn
from jaxhaz.estimation.graph_record import GraphRecord, anchored
from jaxhaz.estimation.traits import has
from jaxhaz.optimize.confirmation import confirm
from jaxhaz.optimize.graph_problem import GraphProblem
from jaxhaz.optimize.infeasibility import require_claims

MOST_INTEGRATED = 4
# Both are errors of a rule twice as coarse. A lattice whose error is above `_HOPELESS` has not found the density's shape.
TOLERANCE, _HOPELESS = 1e-4, 2e-2
# Differences cannot follow a crest that is thinner than this.
_THINNEST = 1e-6
# A lattice's first step in 1 to 4 dimensions. The last is fine enough for means. Quantiles gain from the finer ones,
# which are cheap in so few dimensions.
_STEPS, _DEPTH, _MOST_NODES = (0.125, 0.25, 0.3, 0.4), 19.0, 2**21
# The most nodes times rows, and the nodes that are allowed however many rows there are.
_MOST_WORK, _LEAST_NODES = 1e9, 2**14


class Found(NamedTuple):
    """A posterior, with its chains if it was sampled."""

    chart: Chart
    measure: Measure
    chains: markov_chains.Chains | None = None


@dataclasses.dataclass(frozen=True)
class _Loglik:
    """A problem's log-likelihood as a `LogDensity`. It is minus infinity where quadrature has not resolved it."""

    problem: GraphProblem

    def __call__(self, thetas: np.ndarray, _: np.ndarray) -> np.ndarray:
        value, error = self.problem.values(thetas)
        return np.where(error > UNRESOLVED, -np.inf, value)

    def __getstate__(self) -> dict[str, Any]:
        return {"problem": self.problem.on_host()}


def starts_for(
    chart: Chart, f: LogDensity, objective: GraphProblem, count: int, known: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """Starting coordinates (starts, d) for the search for modes.

    They are the `known` parameter vectors, and about `count` more, taken equally from the better points of the
    likelihood's cloud and of draws from the prior.
    """
    points, rng = chart.coordinates(np.vstack([*known, objective.starts.cloud(32 * count)])), np.random.default_rng(0)
    drawn = points[len(known) :].copy()
    for k, each in enumerate(chart.prior.marginals.values()):
        if hasattr(each.distribution, "ppf"):
            link = each.support.link(each.distribution.ppf(rng.uniform(0.02, 0.98, len(drawn)))) / chart.units[k]
            drawn[:, k] = np.where(np.isfinite(link), link, drawn[:, k])
    best = [
        each[np.argsort(-f(each, np.zeros(len(each), int)))[: 2 * count : 4]] for each in (points[len(known) :], drawn)
    ]
    return np.vstack([points[: len(known)], *best])


def _improper(chart: Chart, k: int, side: float) -> ModelError:
    name, support = chart.prior.label(list(chart.prior.marginals)[k]), chart.supports[k]
    end = f"`{name}` goes to {support.high if side > 0 else support.low:g}"
    if chart.prior.is_proper:
        return ModelError(
            f"The posterior's mass does not fade as {end}, as far as floating-point numbers reach, so it is improper or as good as that. "
            f"The data say little there, and the prior is too vague. Give `{name}` a prior that keeps it to plausible values."
        )
    return ModelError(
        f"The posterior is improper: its mass does not fade as {end}, so it has no mean, interval or evidence. Give `{name}` a proper prior, or fix it."
    )


def _modes(chart: Chart, f: LogDensity, starts: np.ndarray) -> Modes:
    """The modes that the starts lead to. Above `MOST_CLIMBED` dimensions only the best start is run."""
    if starts.shape[1] > MOST_CLIMBED:
        starts = starts[[np.argmax(f(starts, np.zeros(len(starts), int)))]]
    modes = modes_from(f, starts, np.zeros(len(starts), int))
    if not len(modes.z):
        raise ModelError(
            f"No value that the prior allows gives these data a likelihood under {chart.record.model.name}. Check the prior's "
            f"range and its unit of time. {chart.prior.words}"
        )
    return modes


def _at_a_pole(family: Family, theta: np.ndarray) -> ModelError:
    at = ", ".join(f"{name} = {value:.3g}" for name, value in zip(family.parameters, theta, strict=False))
    return ModelError(
        f"The posterior has mass where arithmetic gives out, near {at}. It is improper, or has a pole. Give priors that keep away from there."
    )


def _is_a_top(f: LogDensity, mode: Modes) -> bool:
    """Whether the density falls by about 0.5 in its log at one width to each side, as a narrow prior's does."""
    points = mode.z + np.vstack([mode.factor[0].T, -mode.factor[0].T])
    falls = mode.value - f(points, mode.owner.repeat(len(points)))
    return bool(np.all((falls > 0.05) & (falls < 3)))


def require_proper(chart: Chart, f: LogDensity, modes: Modes) -> None:
    """Refuse a posterior whose best mode is a pole, or whose mass does not fade in some tail under an improper prior."""
    # A run that ends on so thin a mode has stopped only where differences give out, and no tail can be followed from there.
    if np.diagonal(modes.factor[0]).min() < _THINNEST and not _is_a_top(f, modes.some([0])):
        raise _at_a_pole(chart.record.family, chart.thetas(modes.z[:1])[0])
    if not chart.prior.is_proper:
        far = far_tails(f, modes, chart.is_real)
        if (rising := far.rising()).any():
            # Of several, the path with the most mass at its end names the fault best.
            path = int(np.argmax(np.where(rising, np.fmax.reduce(far.mass), -np.inf)))
            raise _improper(chart, path // 2 % len(chart.places), path % 2 - 0.5)


def _extreme_thetas(chart: Chart, z: np.ndarray) -> np.ndarray:
    """The likelihood's parameters at the extremes of some points."""
    return chart.for_likelihood(chart.values(z[np.union1d(z.argmin(0), z.argmax(0))[: 2 * MOST_INTEGRATED]]))


def _require_confirmed(objective: GraphProblem, thetas: np.ndarray) -> None:
    """Refuse the posterior if, at any of `thetas`, the graph's likelihood differs from that of the user's own function."""
    for theta in thetas:
        if not (fault := confirm(objective, theta, allowed=1e-3).fault):
            continue
        if objective.rounding(theta) > NOISY:
            raise _at_a_pole(objective.family, theta)
        raise ModelError(
            f"The posterior of {objective.family.name} cannot be trusted, because its formula was misread. {fault}"
        )


def _on_lattice(chart: Chart, objective: GraphProblem, modes: Modes) -> tuple[Lattice, GraphProblem]:
    """The posterior's lattice, and the problem with its quadrature made fine enough for all the nodes that hold mass."""
    nodes = int(np.clip(_MOST_WORK / len(objective.data), _LEAST_NODES, _MOST_NODES)) // len(modes.z)
    effort = Effort(_STEPS[len(chart.places) - 1], _DEPTH, TOLERANCE / 2, nodes)
    while True:
        lattice = integrated(chart.density(_Loglik(objective)), modes, 1, chart.limits, effort)
        if (sides := lattice.escapes[0]).any():
            raise _improper(chart, int(np.argmax(sides != 0)), sides[sides != 0][0])
        finer = objective.refined_for(_extreme_thetas(chart, lattice.z[lattice.height > lattice.peak[0] - 14]))
        if finer is objective:
            return lattice, objective
        objective = finer


def posterior_of(record: GraphRecord, prior: Prior, method: str, chains: int, draws: int, seed: int) -> Found:
    """The posterior under a prior: its modes are found, it is checked to be proper, and it is integrated or sampled.

    `record` holds the model and the data, and in `optima` any known maxima of the likelihood. The other arguments are
    those of `jh.posterior`.
    """
    objective, known = record.problem_at(None), [theta for theta, _ in record.optima]
    require_claims(objective)
    if not known and len(prior.marginals) > 2:
        with contextlib.suppress(JaxhazError):
            found = estimate(objective)
            known = [found.theta, *(theta for theta, _ in found.optima[1:])]
    stretch = stretch_of(record, known) if has(record, "clusters", "sampling") else None
    chart = Chart(anchored(record, objective.centre, objective), prior, objective.scale, stretch)
    size, f = len(prior.marginals), chart.density(_Loglik(objective))
    waves = 4 if objective.waves else 1
    modes = _modes(chart, f, starts_for(chart, f, objective, 8 * min(size, MOST_INTEGRATED) * waves, known))
    thetas, best = chart.thetas(modes.z), chart.thetas(modes.z[:1])[0]
    if not objective.family.closed or objective.family.level is not None:
        objective = record.problem_at(best).with_scale(objective.scale).refined_for(thetas)
    chart = Chart(anchored(record, best, objective), prior, objective.scale, stretch)
    for _ in range(3):  # A run that has stopped against one wall may not have come near another.
        if (walled := chart.within_walls(chart.density(_Loglik(objective)), modes)) is chart:
            break
        chart, starts = (
            walled,
            np.clip(walled.coordinates(thetas), *np.where(walled.is_real, np.inf, 30.0) * [[-1], [1]]),
        )
        modes = _modes(chart, chart.density(_Loglik(objective)), starts)
        thetas = chart.thetas(modes.z)
    require_proper(chart, f := chart.density(_Loglik(objective)), modes)
    _require_confirmed(objective, thetas[:1])
    if method == "integrate" or (method == "auto" and size <= MOST_INTEGRATED):
        lattice, objective = _on_lattice(chart, objective, modes)
        _require_confirmed(objective, _extreme_thetas(chart, lattice.z[lattice.height > lattice.peak[0] - 5])[:2])
        error = float(lattice.error(lattice.weight)[0])
        if error < _HOPELESS or method == "integrate":
            if error > TOLERANCE:
                warn(
                    f"The posterior has a thin ridge or a sharp edge, and was integrated with an error of up to {error:.1g}, not "
                    f'{TOLERANCE:g}. Tighter priors would help, and method="nuts" gives a second opinion.'
                )
            return Found(chart, Measure(lattice.f, modes, lattice, chart.is_real))
        warn(
            f"The posterior is too thin or too rough to integrate, with an error of {error:.1g}, so it was sampled instead."
        )
    spread = modes.z[0] + 4 * np.vstack([modes.factor[0].T, -modes.factor[0].T])
    f = chart.density(_Loglik(objective := objective.refined_for(_extreme_thetas(chart, spread))))
    run = markov_chains.sampled(chart, objective, f, modes, chains, draws, seed)
    z = run.z.reshape(-1, size)
    return Found(
        chart, Measure(f, modes, Draws(z, float(np.min(markov_chains.diagnosed(run.z)[1]))), chart.is_real), run
    )
