"""The estimate of a quantity under each loss, and its credible intervals, with warnings where one does not exist."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxhaz.bayesian.expectations import Function, MarginalPosterior, Mean, Measure
from jaxhaz.bayesian.lattices import Lattice
from jaxhaz.errors import JaxhazError, briefly, require_choice, require_level, warn

_LOSSES = ("squared", "absolute", "linex", "entropy")


class Loss(NamedTuple):
    """One of the losses, with LINEX's c or entropy's q."""

    name: str
    constant: float = 0.0

    def __str__(self) -> str:
        return self.name + f"({self.constant:g})" * bool(self.constant)


def loss_of(given: Any) -> Loss:
    """From "squared", "absolute", "linex(c)", "entropy(q)", or a pair such as ("linex", c)."""
    found = re.fullmatch(r"(\w+)\((.*)\)", given.strip()) if isinstance(given, str) else None
    name, *rest = found.groups() if found else given if isinstance(given, tuple | list) and given else [given]
    name = {"mean": "squared", "median": "absolute"}.get(name, name) if isinstance(name, str) else name
    require_choice("loss", name, _LOSSES)
    try:
        constants = [float(each) for each in rest]
    except (TypeError, ValueError):
        constants = [np.nan]
    if len(constants) != (name in _LOSSES[2:]) or not all(0 < abs(each) < np.inf for each in constants):
        raise JaxhazError(
            f'"linex" and "entropy" take one number other than 0, as in "linex(0.5)", and the other losses none; got {briefly(given)}.'
        )
    return Loss(name, *constants)


class Estimand:
    """The posterior of one number, which is a `function` of the coordinates. Results have an entry for each posterior."""

    def __init__(
        self,
        name: str,
        measure: Measure,
        function: Function,
        values: np.ndarray,
        ends: tuple[float, float] | None = None,
        tell: Callable[[str], None] = warn,
    ) -> None:
        """`values` holds the function's values at the measure's points, and `ends` the ends of its support, if known.

        `name` stands for the quantity in cautions, each of which is passed to `tell`.
        """
        self.name, self.measure, self.function, self.values, self.ends, self.tell = (
            name,
            measure,
            function,
            values,
            ends,
            tell,
        )

        self._known: dict[str, Any] = {}

    def telling(self, tell: Callable[[str], None]) -> Estimand:
        """A copy that passes its cautions to `tell`. The two share all that either works out."""
        result = copy.copy(self)
        result.tell = tell
        return result

    def _once(self, name: str, work: Callable[[], Any]) -> Any:
        if name not in self._known:
            with np.errstate(all="ignore"):
                self._known[name] = work()
        return self._known[name]

    def _with_cautions(self, found: Mean, what: str) -> np.ndarray:
        """An expectation's value, after a caution if it diverges or is inaccurate. `what` names it, as in "mean"."""
        lacking, advice = (
            f"The posterior {what} of {self.name} does not exist",
            "Use the median, or a prior with lighter tails.",
        )
        tolerance = self.measure.points.effort.tolerance if isinstance(self.measure.points, Lattice) else np.inf
        if np.isinf(found.value).any() or (len(found.value) == 1 and np.isnan(found.value[0])):
            self.tell(f"{lacking}: its integral diverges. {advice}")
        elif found.diverges:
            self.tell(
                f"{lacking}, strictly: its integral diverges in a far tail of negligible probability. The value shown leaves that tail out. {advice}"
            )
        elif np.any(found.error > min(20 * tolerance, 0.2)):
            self.tell(
                f"The posterior {what} of {self.name} has a relative error of up to {np.nanmax(found.error):.1g}."
            )
        return found.value

    @property
    def marginal(self) -> MarginalPosterior:
        return self._once("marginal", lambda: MarginalPosterior(self.measure.points, self.values))

    @property
    def _mean(self) -> Mean:
        return self._once("mean", lambda: self.measure.mean(self.function, self.values))

    @property
    def _variance(self) -> Mean:
        mean = self._mean.value
        found = self._once(
            "variance", lambda: self.measure.mean(self.function, self.values, np.nan_to_num(mean, posinf=0, neginf=0))
        )
        return found._replace(value=np.where(np.isfinite(mean), found.value, np.inf))

    def sd(self) -> np.ndarray:
        return np.sqrt(self._with_cautions(self._variance, "standard deviation"))

    @np.errstate(all="ignore")
    def spread(self) -> np.ndarray:
        """The standard deviation over the points as they are, whatever lies beyond them."""
        points, values = self.measure.points, np.nan_to_num(self.values)
        gaps = values - points.total(points.weight * values)[points.owner]
        return np.sqrt(points.total(np.where(points.weight > 0, points.weight * gaps**2, 0.0)))

    @np.errstate(all="ignore")
    def estimate(self, loss: Loss) -> np.ndarray:
        """The Bayes estimate under a loss, for each posterior.

        That is the mean for squared error, the median for absolute error, -log E[exp(-c x)] / c for LINEX, and
        E[x^-q]^(-1/q) for entropy loss.
        """
        if loss.name == "squared":
            return self._with_cautions(self._mean, "mean")
        if loss.name == "absolute":
            return self.marginal.quantile(0.5)
        if loss.name == "entropy" and np.any(self.values < 0):
            self.tell(
                f"The entropy loss is for a positive quantity, and {self.name} can be negative, so its estimate is NaN."
            )
            return self._mean.value * np.nan

        def exponent(values: np.ndarray) -> np.ndarray:
            return -loss.constant * (values if loss.name == "linex" else np.log(values))

        logged = self.measure.log_mean(lambda z: exponent(self.function(z)), exponent(self.values))
        found = self._with_cautions(logged, f"expectation for the {loss} estimate") / -loss.constant
        return found if loss.name == "linex" else np.where(np.isfinite(found), np.exp(found), np.nan)

    @np.errstate(all="ignore")
    def interval(self, level: float, method: str) -> np.ndarray:
        """The credible limits (2, posteriors), by the method "hpd" or "equal"."""
        require_level(level)
        require_choice("method", method, ("hpd", "equal"))
        return self.marginal.shortest(level, self.ends) if method == "hpd" else self.marginal.equal_tailed(level)
