"""Reporting a regression's baseline at covariates of 0, though it is fitted at their centre."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxhaz.distributions.batch_curves import hazards_at
from jaxhaz.distributions.family import Family
from jaxhaz.distributions.time_units import sensitivities, units_of
from jaxhaz.regression.design import Design

# The variance of a larger parameter would overflow in `Fit.cov`.
_LARGEST_REPORTED = 1e150


@dataclass(frozen=True)
class Reporting:
    """The map from the likelihood's parameters to the reported ones.

    Moving the baseline is possible when the family is closed under the effect: a Weibull hazard times a constant is
    a Weibull hazard, but a lognormal one is not lognormal. Otherwise the baseline stays at the centre.
    """

    family: Family
    design: Design | None = None
    moves: bool = False
    times: np.ndarray | None = None

    def __call__(self, thetas: np.ndarray) -> np.ndarray:
        """The reported parameters for each row of thetas; NaN where the baseline cannot be moved."""
        if self.design is None:
            return thetas
        size = len(self.family.domains)
        own = thetas[:, :size]
        if self.moves:
            with np.errstate(all="ignore"):
                own, ph, aft = self.design.effects(self.family, thetas, -self.design.centre / self.design.scale)
                own = self._multiplied(own, ph) if ph.any() else own
                if aft.any():
                    units = units_of(self.family)
                    own = units.convert(self.family, own, aft[:, None]) if units.exact else own * np.nan
        return np.column_stack([own, thetas[:, size:] / self.design.scale])

    def _multiplied(self, own: np.ndarray, log_ratio: np.ndarray) -> np.ndarray:
        """The parameters whose hazard is exp(log_ratio) times that at `own`, by Gauss–Newton on log h."""
        assert self.times is not None
        family, times, domains = self.family, self.times, list(self.family.domains.values())
        hidden = [bool(domain.role) for domain in domains]

        def everywhere(function: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
            """The move must hold for all values of the model's own covariates."""
            design, settings = self.design, [points]
            if design is not None and design.inside:
                for x in design.probes()[:4]:
                    settings.append(points.copy())
                    for name in design.inside:
                        settings[-1][:, family.parameters.index(name)] = design.column(name, x)
            return np.concatenate([function(each) for each in settings], axis=1)

        def log_hazards(points: np.ndarray) -> np.ndarray:
            return everywhere(lambda each: np.log(hazards_at(family, each, times)), points)

        target = log_hazards(own) + log_ratio[:, None]
        usable = np.isfinite(target)
        best = np.full_like(own, np.nan)
        # A real parameter either shifts with log h or, like a coefficient of h itself, scales with h.
        for scales in (False, True)[: 1 + any(domain.is_real for domain in domains)]:
            point = own
            for _ in range(5):
                misfit = np.where(usable, target - log_hazards(point), 0.0)
                # A fit's own estimate gets one more step, which gives it its last digits.
                polished = len(own) > 1 or not np.isnan(best).any() or np.all(np.abs(misfit) < 1e-14)
                best = np.where(np.all(np.abs(misfit) < 1e-10, axis=1, keepdims=True), point, best)
                if polished and not np.isnan(best).any():
                    return best
                size = np.abs(own).mean(axis=0) if scales else np.exp(units_of(family).power * np.log(np.median(times)))
                ratios = np.abs(point / own)
                grown = np.nansum(ratios, axis=0) / np.maximum(np.sum(~np.isnan(ratios), axis=0), 1)
                reach = np.where(hidden, 0.0, size * grown if scales else size)
                slopes = everywhere(functools.partial(sensitivities, family, t=times, scale=reach), point)
                steps = (
                    np.linalg.pinv(np.nan_to_num(slopes), 1e-8) @ np.nan_to_num(misfit, posinf=0, neginf=0)[:, :, None]
                )[:, :, 0]
                growth = steps * size * grown / point
                columns = [
                    point[:, i] * np.exp(growth[:, i])
                    if d.is_real and scales
                    else d.shift(point[:, i], steps[:, i] * (size[i] if d.is_real else 1))
                    for i, d in enumerate(domains)
                ]
                point = np.where(hidden, own, np.stack(columns, axis=1))
            if not np.isnan(best).any():
                break
        return best

    def holds_for_rows(self, theta: np.ndarray) -> bool:
        """Whether the moved baseline gives rows their hazards. A ratio that a scale absorbs may depend on a row's shape."""
        assert self.design is not None and self.times is not None
        design, family, times, size = self.design, self.family, self.times, len(self.family.domains)
        origin = np.zeros(design.x.shape[1])
        origin[: len(design.names)] = -design.centre / design.scale
        if family.birth.atom and design.effects(family, theta, origin)[1] != 0:  # The ratio acts on the mass at 0 too.
            return False
        if all(target in ("ph", "aft") for target, _ in design.widths):
            return True

        def log_hazard(point: np.ndarray, x: np.ndarray) -> np.ndarray:
            params, ph, aft = design.effects(family, point, x)
            return ph - aft + np.log(hazards_at(family, params[None], times * np.exp(-aft)))

        moved = np.append(self(theta[None])[0, :size], theta[size:])
        rows = design.x[np.union1d(design.x.argmin(axis=0), design.x.argmax(axis=0))]
        with np.errstate(all="ignore"):
            return not any(np.any(np.abs(log_hazard(theta, x) - log_hazard(moved, x - origin)) > 1e-7) for x in rows)

    def jacobian(self, theta: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The map's derivative at one point, by central differences of its links, in which it is nearly linear."""
        if self.design is None:
            return np.eye(len(theta))
        size = len(self.family.domains)
        result = np.diag(np.concatenate([np.ones(size), 1 / self.design.scale]))
        if self.moves:
            steps = (
                1e-5
                * np.where(slopes > 0, slopes, np.inf)
                / np.concatenate([np.ones(size), 1 + np.abs(self.design.centre / self.design.scale) / 100])
            )
            moved = self(
                np.concatenate(
                    [
                        theta[None],
                        theta + np.diag(np.nan_to_num(steps, posinf=0)),
                        theta - np.diag(np.nan_to_num(steps, posinf=0)),
                    ]
                )
            )
            with np.errstate(all="ignore"):
                for i, domain in enumerate(self.family.domains.values()):
                    ahead, behind = np.split(domain.link(moved[1:, i]), 2)
                    result[i] = np.nan_to_num((ahead - behind) / (2 * steps)) * domain.slope(moved[0, i])
            # An entry that is rounding noise must not carry a NaN error over to a parameter that has none.
            effect = np.abs(result[:size] * slopes)
            result[:size] *= effect > 1e-7 * effect.max(axis=1, keepdims=True)
            # One at the edge of its domain stays there, and keeps its NaN error.
            edge = np.flatnonzero(~(slopes[:size] > 0))
            result[edge, edge] = 1.0
        return result


def reporting_for(
    family: Family, design: Design | None, theta: np.ndarray, low: float, top: float, by_rows: bool = True
) -> Reporting:
    """The map that moves the baseline to 0 if that can be done at `theta`, and else leaves it."""
    if design is None or not design.centre.any() or not family.effort.moves_baseline:
        return Reporting(family, design)
    times = np.geomspace(min(low, top / 2), top, 32)
    if any(domain.entry for domain in family.domains.values()):  # An entry may act on a short stretch of time only.
        times = np.append(times, np.linspace(0, top, 4 * len(family.domains) + 1)[1:])
    moving = Reporting(family, design, True, times)
    before, after = np.abs(theta[: len(family.domains)]), np.abs(moving(theta[None])[0, : len(family.domains)])
    hidden = [bool(domain.role) for domain in family.domains.values()]
    return (
        moving
        if np.array_equal(after[hidden], before[hidden])
        and np.all((after < _LARGEST_REPORTED) & ((after > 1 / _LARGEST_REPORTED) | (after == before)))
        and (not by_rows or moving.holds_for_rows(theta))
        else Reporting(family, design)
    )


def holds_multiples(family: Family, theta: np.ndarray, times: np.ndarray) -> bool:
    """Whether a multiple of the hazard at theta is, at those times, another of the family's hazards."""
    with np.errstate(all="ignore"):
        return not np.isnan(Reporting(family, None, True, times)._multiplied(theta[None], np.array([0.1]))).any()


def propagated(jacobian: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """jacobian @ covariance @ jacobian.T, NaN only where a parameter with a NaN variance takes part."""
    silent = np.isnan(np.diagonal(covariance, axis1=-2, axis2=-1))
    touched = np.any((jacobian != 0) & silent[..., None, :], axis=-1)
    with np.errstate(over="ignore", invalid="ignore"):
        result = jacobian @ np.nan_to_num(covariance) @ np.swapaxes(jacobian, -1, -2)
    return np.where(touched[..., None] | touched[..., None, :], np.nan, result)
