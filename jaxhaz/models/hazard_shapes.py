"""The shapes that a family's hazard can take, found by a search of its domain."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz._compiler.programs import program
from jaxhaz._compiler.pruning import pruned
from jaxhaz.display.axes import DATA, FIT, finish, grid, text
from jaxhaz.display.tables import Table, Tabular
from jaxhaz.distributions.batch_curves import hazards_at, parameter_inputs
from jaxhaz.distributions.curves import TIME
from jaxhaz.distributions.distribution import Distribution, ModelLike, require_valid
from jaxhaz.distributions.family import Family
from jaxhaz.errors import JaxhazError, JaxhazWarning, ModelError
from jaxhaz.models.parameter_grid import are_valid, at_links, round_points

# Parameters reach this far, on the log scale, from 1. Further out, a turn may lie beyond the times that a float can hold.
_REACH = 6.0
# Log times over nearly the whole range of a float, closest near t = 1.
_X = 2 * np.sinh(np.linspace(-1, 1, 901) * np.arcsinh(340))
# The screen counts a turn that changes h by this much, which rounding far out does not.
_PROMINENCE = 1e-6
_POINTS, _NEARBY, _UNSCREENED = 1500, 150, 120
# A family with waves takes shapes without number, so one example stands for all with more trends than this.
_MOST_TRENDS = 5


@dataclass(frozen=True, eq=False, repr=False)
class Shapes(Tabular, Mapping[str, Distribution]):
    """From the name of each shape found, as `hazard_shape()` gives it, to a `Distribution` that has it."""

    _name: str
    _found: Mapping[str, Distribution]
    _tried: int

    def __getitem__(self, name: str) -> Distribution:
        return self._found[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._found)

    def __len__(self) -> int:
        return len(self._found)

    def _table(self) -> Table:
        """A row for each shape, with the parameters of its example and the first turning points."""
        rows = []
        for life in self.values():
            shape = life.hazard_shape()
            turns = ", ".join(f"{t:.4g}" for t in shape.turning_points[:4]) + ", ..." * (len(shape.turning_points) > 4)
            rows.append((_label(life), *life._values.values(), turns))
        note = (
            f"Numerical evidence from {self._tried:,} points of the domain, not proof: a shape that needs a narrow "
            "region, or values beyond 400 or 1/400, may be missing."
        )
        columns = ("shape", *next(iter(self.values()))._values, "turning points")
        return Table(f"Hazard shapes of {self._name}", columns, rows, [note], ".4g")

    def plot(self, axes: Any = None) -> Any:
        """Each example's hazard, with its turning points marked. Returns the grid of axes."""
        columns = min(len(self), 3 if len(self) != 4 else 2)
        axes = grid(axes, -(-len(self) // columns), columns)
        for ax in axes.flat[len(self) :]:
            ax.set_visible(False)
        for ax, life in zip(axes.flat, self.values(), strict=False):
            _draw(ax, life)
        return axes


def _label(life: Distribution) -> str:
    shape = life.hazard_shape()
    return shape.name if len(shape.trends) <= _MOST_TRENDS else f"{len(shape.trends)} rises and falls"


def _draw(ax: Any, life: Distribution) -> None:
    """Plot one example's hazard with its turning points marked, on log axes if the first of those is very early."""
    turns, bulk = np.array(life.hazard_shape().turning_points[:12]), life.quantile([0.02, 0.3, 0.98])
    times = np.concatenate([bulk[(bulk > 0) & (bulk < np.inf)], turns / 3, turns * 2])
    low, high = (times.min(), min(times.max(), life.quantile(1.0) * 0.999)) if len(times) else (0.1, 10.0)
    logarithmic = bool(len(turns) and turns[0] < high / 40)
    t = np.geomspace(low, high, 400) if logarithmic else np.linspace(0, high, 401)[1:]
    hazard = life.hazard(t)
    ax.plot(t, hazard, color=FIT, lw=2)
    ax.plot(turns, life.hazard(turns), "o", color=DATA, ms=4)
    usual = np.quantile(hazard[np.isfinite(hazard)], [0.03, 0.97])
    if logarithmic:
        ax.set(xscale="log", yscale="log" if usual[0] > 0 else "linear")
    else:
        ax.set_ylim(0, 1.3 * max(usual[1], *life.hazard(turns), 1e-300))
    values = ", ".join(f"{name}={value:.3g}" for name, value in life._values.items())
    ax.set_title(f"{_label(life)}\n{text(values)}", fontsize="small")
    finish(ax, "time", "hazard", legend=False)


def _trends(log_hazard: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point: its number of rises and falls, signed as the first, and the least of their sizes."""
    direction, count, least = np.zeros(len(used)), np.zeros(len(used)), np.full(len(used), np.inf)
    start, extreme = np.full((2, len(used)), np.nan)
    for value in np.where(used, log_hazard, np.nan).T[used.any(axis=0)]:
        extreme = np.where(np.isnan(extreme), value, extreme)
        change = value - extreme
        turned = (np.abs(change) > _PROMINENCE * (1 + np.abs(extreme))) & (change * direction <= 0)
        least = np.where(turned, np.fmin(least, np.abs(extreme - start)), least)
        count, start = count + turned, np.where(turned, extreme, start)
        extreme = np.where(turned | (change * direction > 0), value, extreme)
        direction = np.where(turned, np.sign(change), direction)
    return count * direction * (-1) ** (count - 1), np.fmin(least, np.abs(extreme - start))


def _turns_ahead(log_hazard: np.ndarray, ends: list[int]) -> np.ndarray:
    """Whether the slope at an end of the grid closes on 0 at no slackening pace, and so crosses it past the last float."""
    x = np.abs(_X[ends])
    slopes = np.diff(log_hazard[:, ends]) / np.diff(x)
    earlier, later = (-np.sign(slopes[:, -1:]) * np.diff(slopes) / (x[2:] - x[:-2])).T
    return (later > 1e-10) & (later > 0.97 * earlier) & (np.abs(slopes[:, -1]) > 1e-3)


def _screened(family: Family, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point's trends, how plainly it shows them, and whether it makes no other turn where `hazard_shape` does not look."""
    steps, t = program(*pruned([family.curves.log_hazard, family.curves.hazard])), np.exp(_X)[None]
    parts = [
        steps({**parameter_inputs(family, some), TIME.detail: t}, np)
        for some in np.array_split(thetas, len(thetas) // 12 + 1)
    ]
    sizes = map(len, np.array_split(thetas, len(parts)))
    log_hazard, hazard = np.concatenate(
        [[np.broadcast_to(v, (n, len(_X))) for v in part] for part, n in zip(parts, sizes, strict=True)], axis=1
    )
    finite = np.abs(log_hazard) < 1e4
    spent = np.cumsum(np.where(np.isnan(log_hazard), 0.0, np.exp(log_hazard + _X)) * np.gradient(_X), axis=1)
    seen, size = _trends(log_hazard, finite & (spent > 1e-9) & (spent < 1e8))
    bulk, bulk_size = _trends(log_hazard, finite & (spent > 1e-3) & (spent < 7))
    whole = (
        (_trends(log_hazard, finite)[0] == seen)
        & ~_turns_ahead(log_hazard, [12, 8, 4, 0])
        & ~_turns_ahead(log_hazard, [-13, -9, -5, -1])
    )
    possible = are_valid(family, thetas) & ~np.any((hazard < 0) & (spent < 1e8), axis=1) & finite.any(axis=1)
    # A life that has hardly begun by t = 1e30 makes its later turns past the last float, and would pass for a simpler shape.
    whole &= spent[:, np.searchsorted(_X, 69.0)] > 0.01
    plain = np.where(bulk == seen, 3 + np.minimum(bulk_size, 0.5) * 6, np.minimum(size, 1.0))
    return np.where(possible, seen, np.nan), plain, whole


def _candidates(family: Family, fixed: Mapping[str, float]) -> tuple[list[tuple[float | None, np.ndarray]], int]:
    """Groups of points with the `_trends` that they seem to share, the best examples first, and how many were tried."""
    rng, size = np.random.default_rng(0), len(family.domains)
    links = rng.uniform(-1, 1, (_POINTS, size)) * rng.choice([1.0, 2.0, 3.5, _REACH], (_POINTS, 1))
    special = round_points(family, fixed, 300)
    if family.waves or program(family.curves.log_hazard).integrals:  # The screen's grid cannot follow these.
        count = _UNSCREENED // (3 if family.waves else 1)
        thetas = np.vstack(
            [special[: count // 4], _rounded(family, links[np.abs(links).max(1) < 2.5], fixed)[: 4 * count]]
        )
        possible = are_valid(family, thetas) & ~np.any(
            hazards_at(family, thetas, np.linspace(0, 50, 1001)[1:]) < 0, axis=1
        )
        thetas = thetas[possible][:count]
        return [(None, theta[None]) for theta in thetas], len(thetas)
    thetas = np.vstack([special, _rounded(family, links, fixed)])
    links = np.vstack([np.zeros(special.shape), links])
    found = _screened(family, thetas)
    for spread in (0.7, 0.25):  # Rare shapes lie beside others that are rare, or that turn often.
        kinds = [np.flatnonzero(found[0] == kind) for kind in np.unique(found[0][~np.isnan(found[0])])]
        seeds = [rng.choice(members, _NEARBY) for members in sorted(kinds, key=len)[:6]]
        if seeds:
            near = np.clip(
                links[np.concatenate(seeds)] + spread * rng.normal(size=(_NEARBY * len(seeds), size)), -_REACH, _REACH
            )
            links, thetas = np.vstack([links, near]), np.vstack([thetas, more := _rounded(family, near, fixed)])
            found = tuple(map(np.append, found, _screened(family, more)))  # type: ignore[assignment]
    trends, plain, whole = found
    whole |= not np.any(whole & ~np.isnan(trends))  # A formula that is noisy far out is judged where it is not.
    groups = defaultdict(list)
    for i in np.argsort(np.linalg.norm(links, axis=1) / 2 - np.nan_to_num(plain), kind="stable"):
        if whole[i] and not np.isnan(trends[i]):
            groups[trends[i]].append(thetas[i])
    return [(kind, np.array(members[:8])) for kind, members in groups.items()], len(thetas)


def _rounded(family: Family, links: np.ndarray, fixed: Mapping[str, float]) -> np.ndarray:
    """The points at those links, to two digits where that keeps them inside their domains."""
    thetas = at_links(family, links, fixed)
    short = np.array([float(f"{x:.2g}") for x in thetas.ravel()]).reshape(thetas.shape)
    low, high = np.transpose([(d.low, d.high) for d in family.domains.values()])
    return np.where((short > low) & (short < high) & [name not in fixed for name in family.domains], short, thetas)


def _is_confirmed(life: Distribution, trends: tuple[str, ...], screened: float | None) -> bool:
    """Whether the screen saw the same trends, or without one, whether they show before the far tail, which may be noisy."""
    require_valid(life)
    if screened is not None:
        return screened == len(trends) * (-1 if trends[:1] == ("decreasing",) else 1)
    return bool(life._family.waves) or life.hazard_shape(until=float(life.quantile(1 - 1e-15))).trends == trends


def shapes_of(model: ModelLike, fixed: Mapping[str, float]) -> Shapes:
    """Screen many points at once, and confirm an example of each shape with `hazard_shape`."""
    family, found, fault = model._now(), {}, "Check its domains, and that its hazard cannot be negative."
    with np.errstate(all="ignore"):
        groups, tried = _candidates(family, fixed)
    for screened, group in groups:
        for theta in group:
            life = Distribution(model, dict(zip(family.parameters, theta.tolist(), strict=True)), family)
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("error", JaxhazWarning)  # A noisy formula makes turns of its own.
                    trends = life.hazard_shape().trends
                    key = trends if len(trends) <= _MOST_TRENDS else ("many",) * (_MOST_TRENDS + 1)
                    if key not in found and _is_confirmed(life, trends, screened):
                        found[key] = life
                        break
            except (JaxhazError, JaxhazWarning) as error:
                fault = str(error)
    if not found:
        raise ModelError(f"{model.name} is not a distribution at any of the {tried:,} points tried. {fault}")
    ordered = (found[key] for key in sorted(found, key=lambda key: (len(key), key)))
    return Shapes(model.name, {life.hazard_shape().name: life for life in ordered}, tried)
