"""A marginal likelihood as a textbook writes it: one integral inside another, each by the trapezoid rule on its own range."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxhaz._interpreter.arithmetic import Arithmetic, spread
from jaxhaz.objectives.events_definition import PlainData, PlainEvents, sums_by
from jaxhaz.processes.intensity import Intensity
from jaxhaz.regression.effects import group_column

# A range is narrowed, on grids of this many points, to where the integrand is within this much of its greatest log.
_COARSE, _DEPTH, _MOST_ROUNDS = 12, 24.0, 40
# The rule is then good to 1e-9 with this many points, by the number of variables, and at most this step in the log frailty.
_FINE, _STEP = {1: 40, 2: 34, 3: 28}, 0.3
# From an arithmetic and nodes (groups, outer nodes, own nodes), the log of the integrand there.
_Integrand = Callable[[Arithmetic, np.ndarray], Any]


def _grid(low: np.ndarray, high: np.ndarray, count: int) -> np.ndarray:
    return low[..., None] + (high - low)[..., None] * np.linspace(0, 1, count)


def _range(f: _Integrand, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.full(shape, -8.0), np.full(shape, 8.0)
    for _ in range(_MOST_ROUNDS):
        logs = np.nan_to_num(f(Arithmetic(), _grid(low, high, _COARSE)), nan=-np.inf, neginf=-np.inf)
        kept, width = logs > logs.max(-1, keepdims=True) - _DEPTH, high - low
        first, last = np.argmax(kept, -1), np.argmax(kept[..., ::-1], -1)
        low = low + np.where(kept[..., 0], -0.5, np.maximum(first - 1, 0) / (_COARSE - 1)) * width
        high = high - np.where(kept[..., -1], -0.5, np.maximum(last - 1, 0) / (_COARSE - 1)) * width
        if not kept[..., [0, -1]].any() and np.all(high - low > 0.6 * width):
            break
    return low, high


def _log_integral(
    xp: Arithmetic, f: _Integrand, shape: tuple[int, int], points: int, reach: Callable[[], float]
) -> Any:
    def rule() -> np.ndarray:
        low, high = _range(f, shape)
        return _grid(low, high, int(np.nan_to_num(np.max(high - low) * reach() / _STEP).clip(points, 50 * points)))

    u = xp.choose(rule)
    logs = f(xp, u)
    top = xp.choose(lambda: np.nan_to_num(xp.rounded(logs).max(-1), posinf=0, neginf=0))
    return xp.log(xp.exp(logs - top[..., None]).sum(-1) * (u[..., 1] - u[..., 0])) + top


def plain_marginal(given: PlainData, intensity: Intensity, events: PlainEvents) -> Any:
    """Each row's term. What a group shares is in its first row."""
    xp, data, design, latents = given.xp, given.data, given.design, intensity.all_latents
    assert design is not None
    copies = np.ones(len(data)) if data._copies is None else data._copies
    codes = [design.column(group_column(latent.level)) for latent in latents]
    groups = [np.cumsum(np.append(False, each[1:] != each[:-1])) for each in codes]
    firsts = [np.flatnonzero(np.diff(each, prepend=-1)) for each in groups]
    loadings = [{name: spread(xp, v, len(data)) for name, v in rate.rate.loadings.items()} for rate in events.rates]
    sds = [latent.sd(events.params[latent.variance], xp) for latent in latents]
    # The ranges are found in floats, whatever the arithmetic of the result.
    exact = events, loadings, sds
    floats = xp.choose(
        lambda: (
            events.rounded(xp),
            [{k: xp.rounded(v) for k, v in each.items()} for each in loadings],
            xp.rounded(sds),
        )
    )

    def log_mean(own: Arithmetic, selection: bool, outer: Sequence[np.ndarray]) -> Any:
        """For each group of the variable before, and each of the nodes (groups, nodes) of the variables before."""
        (events, loadings, _), k = exact if own is xp else floats, len(outer)
        if k == len(latents):
            values = {latent.variance: u[group] for latent, u, group in zip(latents, outer, groups, strict=True)}
            blank = own.array(np.zeros((len(data), outer[0].shape[1])))
            z = [own.exp(sum((v[:, None] * values[name] for name, v in each.items()), blank)) for each in loadings]
            logs = events.log_selection(own, z) if selection else events.log_chances(own, z, from_birth=True)
            return sums_by(own, logs * (data.weights() / copies)[:, None], groups[-1], len(firsts[-1]))

        def prior(inner: Arithmetic, u: np.ndarray) -> Any:
            return latents[k].law.plain_log_density(inner, u, (exact if inner is xp else floats)[2][k])

        def joint(inner: Arithmetic, u: np.ndarray) -> Any:
            nodes = [*(each.repeat(u.shape[-1], axis=1) for each in outer), u.reshape(len(u), -1)]
            return log_mean(inner, selection, nodes).reshape(u.shape) + prior(inner, u)

        def reach() -> float:
            return max(np.abs(each.get(latents[k].variance, 0.0)).max() for each in floats[1])

        shape = len(firsts[k]), outer[0].shape[1] if outer else 1
        logs = _log_integral(own, joint, shape, _FINE[len(latents)], reach)
        logs = logs - (
            _log_integral(own, prior, (1, 1), _FINE[1], reach) if latents[k].law.is_exact else np.log(2 * np.pi) / 2
        )
        return sums_by(own, logs, groups[k - 1][firsts[k]], len(firsts[k - 1])) if k else logs[:, 0]

    value = log_mean(xp, False, []) - (log_mean(xp, True, []) if events.is_selected else 0.0)
    return xp.sums(value * copies[firsts[0]], firsts[0], len(data))
