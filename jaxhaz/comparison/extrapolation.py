"""What several models of the same data say of survival past the end of those data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz.comparison.model_averages import ModelAverage, averaged, own_settings
from jaxhaz.data.columns import rows_of_covariates
from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.data.nonparametric import best_estimate
from jaxhaz.display.axes import DATA, colour, finish, grid, text
from jaxhaz.display.tables import Table, Tabular, limit_headings
from jaxhaz.errors import JaxhazError, require_numbers
from jaxhaz.estimation.lifetime_record import LifetimeRecord
from jaxhaz.estimation.traits import has, of_lifetimes, require_provided
from jaxhaz.inference.derived import Derived
from jaxhaz.inference.expected_estimates import needs_pooling
from jaxhaz.inference.quantities import Quantity
from jaxhaz.inference.uncertainty import named_methods

AVERAGE = "model average"
_PARTS = ("estimate", "se", "lower", "upper")


def standardized(record: LifetimeRecord, setting: Any) -> Any:
    """The data's units at a setting, or None where they are all alike."""
    return record.mix_at(setting) if record.has_covariates or record.has_frailty else None


def contrasted(record: LifetimeRecord, function: Callable, at: Any, versus: Any, ratio: bool = False) -> Quantity:
    """The difference, or the `ratio`, of a function between one fit's standardized distributions at two settings.

    A fit that has no covariates has the same distribution at both.
    """
    return Quantity(
        record,
        function,
        [standardized(record, each) for each in (at, versus)],
        combine=np.divide if ratio else np.subtract,
    )


@dataclass(frozen=True, eq=False, repr=False)
class Extrapolation(Tabular):
    """`survival`, `restricted_mean` and its `difference`, each with limits, by `models` and then by the times `t`.

    The last of the models is their average by `weights`. `difference` is None unless two settings were compared.
    """

    models: tuple[str, ...]
    weights: np.ndarray
    t: np.ndarray
    survival: Derived
    restricted_mean: Derived
    difference: Derived | None
    _records: Mapping[str, LifetimeRecord]
    _settings: tuple[Any, ...]

    def _table(self) -> Table:
        """The table of survival, the restricted mean and any difference, with their limits, for each time and each model."""
        parts = {"survival": self.survival, "restricted mean": self.restricted_mean, "difference": self.difference}
        shown = {self._first.name_of(name): each for name, each in parts.items() if each is not None}
        limits = limit_headings(self.survival.level)
        rows = [
            (
                name,
                float(weight),
                t,
                *(
                    float(getattr(each, part)[i, k])
                    for each in shown.values()
                    for part in ("estimate", "lower", "upper")
                ),
            )
            for k, t in enumerate(self.t.tolist())
            for i, (name, weight) in enumerate(zip(self.models, self.weights, strict=True))
        ]
        headings = [heading for name in shown for heading in (name, *(f"{name} {side.split()[0]}" for side in limits))]
        notes = [
            f"Limits are at {100 * self.survival.level:g}%. The data end at {self._data.lower.max():g}; past that, only the models speak.",
            "The difference is that of the restricted means, `at` less `versus`." * (self.difference is not None),
            self._first.scope,
        ]
        return Table("Extrapolation", ("model", "weight", "t", *headings), rows, notes, ".4g")

    @property
    def _first(self) -> LifetimeRecord:
        return next(iter(self._records.values()))

    @property
    def _data(self) -> Lifetimes:
        return self._first.data

    def _observed(self, ax: Any, setting: Any, style: str) -> None:
        """Draw the nonparametric survival curve of the units whose covariates equal the setting's.

        Nothing is drawn if those units have fewer than five failures, or if their curve would not be that of whole
        lives from age 0.
        """
        data, kept = self._data, np.ones(len(self._data), bool)
        for name, value in ({} if setting is None else rows_of_covariates(setting)).items():
            kept &= name in data.covariates and data.covariates[name] == value[0]
        # These curves are of whole lives from age 0, so an estimate of anything else is left out.
        if any(
            has(each, "repairs", "states", "background", "limit") or needs_pooling(each)
            for each in self._records.values()
        ):
            return
        if data.take(kept).events < 5 or (data.entry is not None and data.entry[kept].min() > 0):
            return
        steps = best_estimate(data.take(kept))
        time = np.concatenate([[0.0], steps.time[steps.time < np.inf], [data.lower[kept].max()]])
        ax.step(time, steps(time), where="post", color=DATA, lw=1, ls=style, label="data" if style == "-" else None)

    def plot(self, axes: Any = None) -> Any:
        """Each model's survival over the data, beside its restricted mean or their difference at the last time. Returns both axes."""
        (left, right), t = grid(axes, 1, 2, (5.5, 4))[0], np.linspace(0, self.t.max(), 101)
        for setting, style in zip(self._settings, ("-", "--"), strict=False):
            for k, ((name, record), own) in enumerate(
                zip(self._records.items(), own_settings(self._records, setting), strict=True)
            ):
                curve = record.subject(record.theta, standardized(record, own)).survival(t)
                left.plot(t, curve, color=colour(k), ls=style, lw=1.4, label=text(name, 32) if style == "-" else None)
            self._observed(left, setting, style)
        if len(self._settings) > 1:
            left.plot([], [], color=DATA, ls="--", lw=1, label="versus")
        if self._data.lower.max() < t[-1]:
            left.axvspan(self._data.lower.max(), t[-1], color=DATA, alpha=0.06, lw=0)
        left.set(xlim=(0, t[-1]), ylim=(0, 1.02))
        finish(left, text(self._data.time_name), self._first.name_of("survival"))
        shown, last = self.difference or self.restricted_mean, np.argmax(self.t)
        for k, name in enumerate(self.models):
            shade = DATA if name == AVERAGE else colour(k)
            right.plot([shown.lower[k, last], shown.upper[k, last]], [k, k], color=shade, lw=1.4)
            right.plot(shown.estimate[k, last], k, "D" if name == AVERAGE else "o", color=shade)
        right.set_yticks(range(len(self.models)), [text(name, 32) for name in self.models])
        right.invert_yaxis()
        finish(
            right,
            f"{'difference in ' * (self.difference is not None)}{self._first.name_of('restricted mean')} to {t[-1]:g}",
            "",
            legend=False,
        )
        return np.array([left, right])


def extrapolation(average: ModelAverage, t: Any, at: Any, versus: Any, level: float) -> Extrapolation:
    """Each curve is averaged over the data's units, with the covariates of a setting changed."""
    t = np.ravel(require_numbers("`t`", t))
    if not (len(t) and np.all((t > 0) & (t < np.inf))):
        raise JaxhazError("The times of an extrapolation must be positive and finite.")
    if at is None and versus is not None:
        raise JaxhazError("`versus` needs `at`, the setting to compare it with.")
    for record in average.records.values():
        require_provided(record, "extrapolation")
    records = {name: of_lifetimes(record, "`extrapolation`") for name, record in average.records.items()}
    weights = average.weights

    def table(curve: str, scale: str, differ: bool = False) -> Derived:
        """The named curve at the times t, with a row for each model and a last row for their average.

        With `differ` it is the curve at `at` less that at `versus`.
        """

        def quantity_of(record: LifetimeRecord, own: Any, other: Any) -> Quantity:
            def function(life: Any) -> Any:
                return getattr(life, curve)(t)

            return (
                contrasted(record, function, own, other)
                if differ
                else Quantity(record, function, [standardized(record, own)])
            )

        found = average.each_model(quantity_of, [at, versus], level, scale)
        found.append(averaged(list(records), weights, found, scale))
        estimate, se, lower, upper = (np.array([getattr(each, part) for each in found]) for part in _PARTS)
        return Derived(
            estimate, se, lower, upper, level, named_methods([each.method for each in found[:-1]]), _note=found[0]._note
        )

    return Extrapolation(
        (*records, AVERAGE),
        np.append(weights, 1.0),
        t,
        table("survival", "logit"),
        table("restricted_mean", "log"),
        None if versus is None else table("restricted_mean", "identity", differ=True),
        records,
        (at,) if versus is None else (at, versus),
    )
