"""matplotlib plots of a fit. Each draws on the axes it is given and returns them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator

from jaxhaz.data import nonparametric
from jaxhaz.data.lifetimes import Lifetimes, replaced, typical_times
from jaxhaz.data.units import tidied
from jaxhaz.display.axes import DATA, FIT, colour, few, finish, grid, one, text
from jaxhaz.errors import JaxhazError, JaxhazWarning, require_choice, require_level
from jaxhaz.estimation.record import Record
from jaxhaz.inference.bands import Band, band
from jaxhaz.inference.goodness import unit_residuals
from jaxhaz.inference.percentiles import two_sided
from jaxhaz.inference.profiles import Profile, together
from jaxhaz.numerics.weighted import quantiles

_POINTS = 256


def setting_of(covariates: Mapping[str, Any]) -> str:
    """One row of covariates in words."""
    return ", ".join(
        f"{name} = {value:.6g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in covariates.items()
    )


class _Plotter:
    """One fit, at one row of covariates, over the range of its data."""

    def __init__(
        self,
        record: Record,
        level: float = 0.95,
        simultaneous: bool = False,
        at: Any = None,
        parameter: str | None = None,
        rivals: Mapping[str, Record] | None = None,
    ) -> None:
        require_level(level)
        self.record, self.level, self.simultaneous, self.parameter = record, level, simultaneous, parameter
        self.rivals = rivals
        self.at = record.typical_covariates if at is None else at
        rows = record.asked_rows(self.at, "A plot")
        if len(rows) > 1:
            raise JaxhazError(
                f"A plot shows one row of covariates, and `at` has {len(rows)}. Draw each on the same `ax`."
            )
        self.life = record.distribution(record.theta, rows[0])
        self.name = text(record.model.name) + (
            text(f" at {setting_of(self.at)}") if self.at is not None and at is None else ""
        )
        # The pooled estimate is not what any one row of a regression should follow.
        self.steps = None if record.design else nonparametric.best_estimate(record.data)
        data = replaced(tidied(record.data, sort=False)[0], id=None)
        times, failed = typical_times(data)
        self.top = float(max(np.max(t, where=t < np.inf, initial=0.0) for t in (data.lower, data.upper))) or 1.0
        self.low = float(min(np.min(t, where=t > 0, initial=self.top) for t in (data.lower, data.upper)))
        self.start = 0.0 if data.entry is None else float(data.entry.min())
        self.logarithmic = self.top > 20 * quantiles(times[failed], data.weights()[failed], np.array(0.5)) > 0

    def times(self) -> np.ndarray:
        if self.logarithmic:
            return np.geomspace(self.low * 0.8, self.top, _POINTS)
        return np.linspace(self.start, self.top, _POINTS + 1)[1:]

    def curve(self, ax: Any, name: str, t: np.ndarray, shown: Callable[[np.ndarray], np.ndarray] = np.asarray) -> Band:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxhazWarning)  # The legend says when there is no band.
            result = band(self.record, t, name, self.level, self.simultaneous, self.at)
        banded = np.isfinite(result.lower).any() and not self.rivals
        for k, (label, rival) in enumerate((self.rivals or {}).items()):
            life = rival.distribution(rival.theta, rival.asked_rows(self.at, "A plot")[0])
            ax.plot(
                t,
                shown(getattr(life, name)(t)),
                color=colour(k),
                lw=1.3 if k else 2.2,
                zorder=2 - k / 10,
                label=text(label),
            )
        if not self.rivals:
            label = self.name + ("" if banded else f" ({self.record.status}: no band)")
            ax.plot(t, shown(result.estimate), color=FIT, lw=2, label=label)
        if banded:
            label = f"{self.level:.0%} {'simultaneous' if self.simultaneous else 'pointwise'} band"
            ax.fill_between(t, shown(result.lower), shown(result.upper), color=FIT, alpha=0.17, lw=0, label=label)
        if self.logarithmic:  # A curve with no finite point gives the axis no range.
            ax.update_datalim([(t[0], 0.0), (t[-1], 0.0)], updatey=False)
        ax.set_xscale("log" if self.logarithmic else "linear")
        return result

    def survival(self, ax: Any) -> Any:
        t = self.times()
        self.curve(ax, "survival", t)
        if self.steps:
            time, survival = few(np.maximum(self.steps.time, t[0] * self.logarithmic), self.steps.survival)
            ax.step(
                [t[0] if self.logarithmic else self.start, *time, self.top],
                [1, *survival, survival[-1]],
                where="post",
                color=DATA,
                lw=1,
                label=self.steps.method,
            )
        ax.set_ylim(0, 1.02)
        return finish(ax, "time", "survival")

    def _binned(self, ax: Any, name: str, rate: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Any:
        """A curve over the empirical rate in bins that hold about equal numbers of failures."""
        fitted = self.curve(ax, name, self.times())
        highest = np.quantile(np.nan_to_num(fitted.estimate, posinf=0.0), 0.97)
        if np.isfinite(fitted.upper).all():
            highest = min(np.quantile(fitted.upper, 0.97) / 1.2, 2 * highest)
        if self.steps and np.sum(self.steps.time > 0) > 1:
            time, survival = self.steps.time[self.steps.time > 0], self.steps.survival[self.steps.time > 0]
            count = int(np.clip(np.sqrt(self.record.data.events) * 0.7, 3, 40))
            picks = np.unique(
                np.searchsorted(-survival, -np.linspace(survival[0], survival[-1], count + 1)[1:] - 1e-12)
            )
            edges = np.append(self.low * 0.8 if self.logarithmic else self.start, time[picks])
            values = rate(np.append(self.steps(0.0), survival[picks]), np.diff(edges))
            ax.stairs(values, edges, baseline=None, color=DATA, lw=1, label=f"binned {self.steps.method}")
            highest = max(highest, min(np.nanmax(values), 3 * highest))
        ax.set_ylim(0, 1.3 * highest or 1)
        return finish(ax, "time", "density" if name == "pdf" else name)

    def hazard(self, ax: Any) -> Any:
        def rate(survival: np.ndarray, width: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):  # Failures over time at risk, as in a life table.
                return 2 * -np.diff(survival) / (survival[1:] + survival[:-1]) / width

        return self._binned(ax, "hazard", rate)

    def density(self, ax: Any) -> Any:
        return self._binned(ax, "pdf", lambda survival, width: -np.diff(survival) / width)

    def probability(self, ax: Any) -> Any:
        """Weibull paper, on which a Weibull is a straight line."""

        def paper(share: np.ndarray) -> np.ndarray:
            with np.errstate(divide="ignore"):
                return np.log(-np.log1p(-np.asarray(share)))

        first = self.steps.time[self.steps.time > 0].min(initial=self.top) if self.steps else self.low
        height = paper(self.curve(ax, "cdf", np.geomspace(first * 0.8, self.top, _POINTS), paper).estimate)
        if self.steps:
            # Exact failures are drawn at the middle of their step, and intervals at their end.
            survival = self.steps.survival
            middle = survival if self.steps.method == "Turnbull" else (survival + np.append(1.0, survival[:-1])) / 2
            time, height = few(self.steps.time[self.steps.time > 0], paper(1 - middle[self.steps.time > 0]))
            ax.plot(time, height, "o", color=DATA, ms=3.5, label=self.steps.method)
        height = np.append(height[np.isfinite(height)], -1.0)
        ax.set_xlim(first * 0.75, self.top * 1.07)
        ticks = np.array([1e-4, 1e-3, 0.01, 0.1, 1, 2, 5, 10, 20, 40, 63.2, 90, 99, 99.99]) / 100
        ax.set_yticks(paper(ticks), [f"{100 * tick:g}" for tick in ticks])
        ax.set(xscale="log", ylim=(max(height.min() - 1, -15), min(height.max() + 0.7, 2.5)))
        if self.top < 100 * first:
            ax.xaxis.set_major_locator(MaxNLocator(5) if self.top < 4 * first else LogLocator(subs=(1, 2, 5)))
            ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            ax.minorticks_off()
        return finish(ax, "time", "per cent failed (Weibull scale)")

    def ttt(self, ax: Any) -> Any:
        last = 1 - self.steps.survival[-1] if self.steps else float(self.life.cdf(self.top))
        last = last if last > 1e-12 else 0.5  # At these covariates no unit fails within the data's range.
        if last > 1 - 1e-9 and np.isfinite(self.life.mean()):
            u = np.linspace(0, 1, _POINTS)
            fitted = self.life.ttt(u)
        else:  # The data end early, so both curves are scaled to the share that had failed by then.
            end = self.life.quantile(last)
            t = np.linspace(0, end if end < np.inf else self.top, _POINTS)
            u, lived = self.life.cdf(t), self.life.restricted_mean(t)
            fitted = lived / lived[-1]
        ax.plot([0, last], [0, 1], color="#999999", lw=1, ls="--", label="constant hazard")
        ax.plot(u, fitted, color=FIT, lw=2, label=self.name)
        if self.steps:
            ax.plot(*few(*nonparametric.ttt(self.record.data)), "o", color=DATA, ms=3.5, label="data")
        return finish(ax, "share failed", "scaled total time on test")

    def residuals(self, ax: Any) -> Any:
        residuals, failed, weight = (column[0] for column in unit_residuals(self.record))
        steps = nonparametric.nelson_aalen(Lifetimes(residuals, failed, weight=weight))
        end = max(steps.time[-1], steps.cumulative_hazard[-1])
        ax.plot([0, end], [0, end], color=FIT, lw=2, label="a correct model")
        ax.plot(
            *few(steps.time, steps.cumulative_hazard), "o", color=DATA, ms=3.5, label="Nelson–Aalen of the residuals"
        )
        return finish(ax, "Cox–Snell residual", "cumulative hazard")

    def profile(self, ax: Any) -> Any:
        record = self.record
        free = [name for name in record.names if name not in record.fixed]
        name = self.parameter or next(iter(free), "")
        require_choice("parameter", name, free)
        if not record.usable:
            raise JaxhazError(f"This fit is {record.status}, so it has no maximum to profile.")
        domain, estimate = record.domains[name], record.reported[record.names.index(name)]
        ends = np.array(together([Profile(record, name).limit(1 - (1 - self.level) / 5, side) for side in (-1, 1)]))
        # An open end is drawn for a few decades.
        anchor = next((end for end in ends if domain.low < end < domain.high), estimate)
        middle = estimate if record.status == "converged" else anchor
        for i, side in enumerate((-1, 1)):
            if not domain.low < ends[i] < domain.high and not (domain.reaches_zero and ends[i] == 0):
                ends[i] = domain.shift(middle, side * (6 * max(abs(middle - anchor), 1.0) if domain.is_real else 6))
        wide = ends[0] > 0 and ends[1] > 30 * ends[0]
        values = (np.geomspace if wide else np.linspace)(ends[0], ends[1], 41)
        sides = (values[values < estimate][::-1], values[values >= estimate])
        left, right = together([Profile(record, name).along(side.tolist()) for side in sides])
        drop = np.array([*left[::-1], *right]) - record.loglik
        cut = two_sided(self.level) ** 2 / 2
        ax.plot(values, drop, color=FIT, lw=2, label="profile")
        ax.axhline(-cut, color=DATA, lw=1, ls="--", label=f"{self.level:.0%} cut-off")
        ax.set(xscale="log" if wide else "linear", ylim=(-2 * cut, 0.2 * cut))
        return finish(ax, text(name), "log-likelihood less its maximum")


KINDS = ("survival", "hazard", "density", "probability", "ttt", "residuals", "profile")


def plot(record: Record, kind: str | None, ax: Any, **options: Any) -> Any:
    """One kind of plot on `ax`, or the first four kinds on four axes."""
    if kind is not None:
        require_choice("kind of plot", kind, KINDS)
    plotter = _Plotter(record, **options)
    if ax is None or hasattr(ax, "set_size_inches"):
        ax = grid(ax, 2, 2, (5, 3.5)) if kind is None else one(ax)
    with np.errstate(all="ignore"):
        if np.ndim(ax) == 0:
            return getattr(plotter, kind or "survival")(ax)
        for name, each in zip(KINDS, np.ravel(ax), strict=False):
            getattr(plotter, name)(each)
    return ax


def overlay(records: Mapping[str, Record], kind: str | None, ax: Any) -> Any:
    """Several fits of the same data, by label, over those data."""
    if kind is not None:
        require_choice("kind of plot", kind, KINDS[:4])
    return plot(next(iter(records.values())), kind, ax, rivals=records)


def bootstrap_pairs(replicates: Mapping[str, np.ndarray], estimates: Mapping[str, float], axes: Any = None) -> Any:
    """Histograms on the diagonal and scatter plots below it, with the estimate marked."""
    names, size = list(replicates), len(replicates)
    axes = grid(axes, size, size, (2.9, 2.6))
    kept = {name: column[np.isfinite(column)] for name, column in replicates.items()}
    # Replicates in a limit of the family would flatten the rest against an axis.
    ranges = {name: np.quantile(column, [0.002, 0.998]) for name, column in kept.items()}
    wide = {name: low > 0 and high > 30 * low for name, (low, high) in ranges.items()}
    for (i, j), ax in np.ndenumerate(axes):
        x, y = names[j], names[i]
        if j > i:
            ax.set_visible(False)
            continue
        ax.set_xscale("log" if wide[x] else "linear")
        if i == j:
            ax.hist(
                kept[x],
                np.geomspace(ranges[x][0], ranges[x][1], 41) if wide[x] else 40,
                range=tuple(ranges[x]),
                color=FIT,
                alpha=0.6,
            )
            ax.axvline(estimates[x], color=DATA, lw=1)
            ax.set_yticks([])
        else:
            ax.plot(kept[x][:4000], kept[y][:4000], ".", color=FIT, ms=2, alpha=0.3, rasterized=True)
            ax.plot(estimates[x], estimates[y], "+", color=DATA, ms=10, mew=2)
            ax.set_yscale("log" if wide[y] else "linear")
            ax.set_ylim(*ranges[y] if np.ptp(ranges[y]) else (None, None))
        ax.set_xlim(*ranges[x] if np.ptp(ranges[x]) else (None, None))
        finish(ax, text(x) if i == size - 1 else "", text(y) if j == 0 and i else "", legend=False)
    return axes
