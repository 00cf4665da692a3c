"""What each model means, written as a textbook would, in the user's own functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz._interpreter.arithmetic import Arithmetic, Params, cases, spread
from jaxhaz._interpreter.integration import from_end
from jaxhaz._interpreter.jaxprs import Formula

# From the parameters and an array namespace, the times at which a hazard is not smooth.
Kinks = Callable[[Params, Any], Sequence[Any]]
# With a larger share failed, a density's survival function is its upper tail.
_MOSTLY = 0.98


class Definition:
    """A family's curves at times t >= 0. `cumulative` includes any mass at 0."""

    def hazard(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return xp.divide(self.density(xp, params, t), xp.exp(-self.cumulative(xp, params, t)))

    def cumulative(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        raise NotImplementedError

    def density(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        left = xp.exp(-self.cumulative(xp, params, t))
        both = {**params, "(left)": left}
        return cases(xp, lambda: left == 0, 0.0, lambda p, t: self.hazard(xp, p, t) * p["(left)"], both, t)

    def typed(self, xp: Arithmetic, params: Params, t: Any) -> Iterator[tuple[Typed, Params, Any]]:
        """The user's functions in it, each with the parameters and the times at which it is called."""
        yield from ()


def _log_failed(xp: Arithmetic, spent: Any) -> Any:
    """log(1 - exp(-H))."""
    early, late = (lambda _, H: xp.log(-xp.expm1(-H))), (lambda _, H: xp.log1p(-xp.exp(-H)))
    return cases(xp, lambda: xp.rounded(spent) < 1, early, late, {}, spent)


@dataclass(frozen=True, eq=False)
class Typed(Definition):
    """The functions that a user gave, by their roles. Each takes the time, but for "support", and then the parameters.

    `found_support` gives the two ends of a support that was not given, if the formula has one.
    """

    formulas: Mapping[str, Formula]
    domains: Mapping[str, Any]
    kinks: Kinks
    found_support: Kinks | None = None

    def _args(self, params: Params) -> list[Any]:
        return [params[name] for name in self.domains]

    def value(self, xp: Arithmetic, role: str, params: Params, t: Any) -> Any:
        """One of the functions, just as it was typed."""
        return spread(xp, xp.run(self.formulas[role], t, *self._args(params))[0], len(t))

    def _slope(self, xp: Arithmetic, role: str, params: Params, t: Any) -> Any:
        return xp.slope(self.formulas[role], t, *self._args(params))

    def _ends(self, xp: Arithmetic, params: Params) -> Params:
        """The ends of the support, under the keys "(low)" and "(high)", if it has any."""
        if self.found_support is not None:
            ends = xp.hints(self.found_support, {name: params[name] for name in self.domains})
        elif "support" in self.formulas:
            ends = xp.run(self.formulas["support"], *self._args(params))
        else:
            return {}
        low, high = (xp.array(each).reshape(()) if np.size(each) == 1 else each for each in ends)
        return {"(low)": low, "(high)": high}

    def _supported(self, xp: Arithmetic, curve: Callable[..., Any], params: Params, t: Any, at_start: bool) -> Any:
        """A curve that is 0 before the support and infinite after it.

        `at_start` computes it at the very start too, if that is 0 or was found.
        """
        if not (ends := self._ends(xp, params)):
            return cases(xp, lambda: (t > 0) | at_start, lambda p, t: curve(xp, p, t), 0.0, params, t)
        low = ends["(low)"]

        def begun(p: Params, t: Any) -> Any:
            return cases(xp, lambda: t < p["(high)"], lambda p, t: curve(xp, p, t), math.inf, p, t)

        def has_begun() -> Any:
            return (t > low) | ((t == low) & ((low == 0) | (self.found_support is not None)) & at_start)

        return cases(xp, has_begun, begun, 0.0, {**params, **ends}, t)

    def total(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        """The integral of the density over its whole support, in two parts that meet at a time inside it."""
        params = {**params, **self._ends(xp, params)}
        return sum(self._integral(xp, self._density, params, t, upper) for upper in (False, True))

    def hazard(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        def with_limit(xp: Arithmetic, params: Params, t: Any) -> Any:
            if not xp.choose(lambda: (t == 0).any()):
                return self._hazard(xp, params, t)
            # At 0 a formula may be 0 * inf, and a slope has one side only.
            limit = xp.choose(lambda: (t == 0) & ((rate := self._hazard(xp, params, t)) != rate))
            return self._hazard(xp, params, t + xp.array(1.0 * limit) * xp.instant)

        return self._supported(xp, with_limit, params, t, True)

    def cumulative(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return self._supported(xp, self._cumulative, params, t, False)

    def density(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        if self.formulas.keys() <= {"density", "quantile", "breaks", "valid"}:
            return cases(
                xp,
                lambda: t > 0,
                lambda p, t: self._density(xp, p, t),
                lambda p, t: Definition.density(self, xp, p, t),
                params,
                t,
            )
        return super().density(xp, params, t)

    def _hazard(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        """h(t), from the most direct of the forms that the user gave."""
        given = self.formulas
        if "hazard" in given:
            return self.value(xp, "hazard", params, t)
        if "log_hazard" in given:
            return xp.exp(self.value(xp, "log_hazard", params, t))
        if "cumulative_hazard" in given:
            return self._slope(xp, "cumulative_hazard", params, t)
        if "log_cumulative_hazard" in given:
            return self._slope(xp, "log_cumulative_hazard", params, t) * self._cumulative(xp, params, t)
        if "survival" in given:
            return xp.divide(-self._slope(xp, "survival", params, t), self._share(xp, "survival", 1, params, t))
        if "cdf" in given:
            return xp.divide(self._slope(xp, "cdf", params, t), -self._share(xp, "cdf", 1, params, t))
        return self.value(xp, "density", params, t) * xp.exp(self.cumulative(xp, params, t))

    def _share(self, xp: Arithmetic, role: str, end: int, params: Params, t: Any) -> Any:
        """A cdf or survival function less its limit at 0 (`end` -1) or at infinity (1)."""
        limit = float((role == "cdf") == (end == 1))
        value = xp.subtract(self.value(xp, role, params, t), xp.array(limit))
        return value - xp.shortfall(self.formulas[role], end, limit, *self._args(params))

    def _cumulative(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        """H(t), from the most direct of the forms that the user gave.

        Once most units have failed, 1 - F is read as an upper tail.
        """
        given = self.formulas
        if "cumulative_hazard" in given:
            return self.value(xp, "cumulative_hazard", params, t)
        if "log_cumulative_hazard" in given:
            return xp.exp(self.value(xp, "log_cumulative_hazard", params, t))
        if "survival" in given:
            return -xp.log(self._share(xp, "survival", 1, params, t))
        if "cdf" in given:
            failed, late = self._share(xp, "cdf", -1, params, t), lambda p, t: -xp.log(-self._share(xp, "cdf", 1, p, t))
        elif "hazard" in given or "log_hazard" in given:
            return self._integral(xp, self._hazard, params, t)
        else:
            failed, late = (
                self._integral(xp, self._density, params, t),
                lambda p, t: -xp.log(self._integral(xp, self._density, p, t, upper=True)),
            )
        both = {**params, "(failed)": failed}
        return cases(xp, lambda: failed > _MOSTLY, late, lambda p, t: -xp.log1p(-p["(failed)"]), both, t)

    def _density(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        """Where a formula is NaN or negative, it is outside its support."""

        def value(params: Params, t: Any) -> Any:
            return self.value(xp, "density", params, t)

        return cases(xp, lambda: (value(params, t) > 0) & (t < params.get("(high)", math.inf)), value, 0.0, params, t)

    def _integral(self, xp: Arithmetic, curve: Callable[..., Any], params: Params, t: Any, upper: bool = False) -> Any:
        """In the age since the support began, which puts any singularity at 0."""
        params = {name: params[name] for name in (*self.domains, "(low)", "(high)") if name in params}
        low, ends = params.get("(low)", 0.0), [params["(high)"]] if upper and "(high)" in params else []
        kinks = [kink - low for kink in (*xp.hints(self.kinks, params), *ends)]
        return from_end(xp, lambda p, age: curve(xp, p, p.get("(low)", 0.0) + age), params, t - low, kinks, upper)

    def typed(self, xp: Arithmetic, params: Params, t: Any) -> Iterator[tuple[Typed, Params, Any]]:
        yield self, params, t


@dataclass(frozen=True, eq=False)
class Degenerate(Definition):
    """No unit ever fails, if H is 0, or all do at once, if it is infinite."""

    level: float

    def hazard(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return spread(xp, 0.0, len(t))

    def cumulative(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return spread(xp, self.level, len(t))


class Uniform(Definition):
    """Between `onset` and `onset + width`."""

    def cumulative(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        x = xp.maximum((t - params["onset"]) / params["width"], xp.array(0.0))
        return cases(xp, lambda: x < 1, lambda _, x: -xp.log1p(-x), math.inf, {}, x)

    def density(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        def inside() -> Any:
            onset, width, time = (xp.rounded(each) for each in (params["onset"], params["width"], t))
            return (time >= onset) & (time <= onset + width)

        return cases(xp, inside, lambda p, _: 1 / p["width"], 0.0, params, t)


@dataclass(frozen=True, eq=False)
class Transformed(Definition):
    """Made from one other, which it calls with `_params` at the times `_age`."""

    inner: Definition

    def _params(self, xp: Arithmetic, params: Params) -> Params:
        return params

    def _age(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return t

    def _inner(self, curve: str, xp: Arithmetic, params: Params, t: Any) -> Any:
        return getattr(self.inner, curve)(xp, self._params(xp, params), self._age(xp, params, t))

    def hazard(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return self._inner("hazard", xp, params, t)

    def cumulative(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return self._inner("cumulative", xp, params, t)

    def typed(self, xp: Arithmetic, params: Params, t: Any) -> Iterator[tuple[Typed, Params, Any]]:
        return self._inner("typed", xp, params, t)


@dataclass(frozen=True, eq=False)
class Renamed(Transformed):
    """`names` gives each parameter's new name. With `logged`, the new one is the log of the old."""

    names: Mapping[str, str]
    logged: bool = False

    def _params(self, xp: Arithmetic, params: Params) -> Params:
        return {
            **params,
            **{old: xp.exp(params[new]) if self.logged else params[new] for old, new in self.names.items()},
        }

    def density(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return self._inner("density", xp, params, t)


@dataclass(frozen=True, eq=False)
class _Extended(Transformed):
    """Made from another by one further parameter."""

    name: str


class Stretched(_Extended):
    """H(t / scale)."""

    def _age(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return t / params[self.name]

    def hazard(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return self._inner("hazard", xp, params, t) / params[self.name]


class Shifted(_Extended):
    """H(t - threshold)."""

    def _age(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return xp.maximum(t - params[self.name], xp.array(0.0))

    def hazard(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return cases(xp, lambda: t > params[self.name], lambda p, t: self._inner("hazard", xp, p, t), 0.0, params, t)


class Multiplied(_Extended):
    """ratio H(t)."""

    def hazard(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return self._inner("hazard", xp, params, t) * params[self.name]

    def cumulative(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return self._inner("cumulative", xp, params, t) * params[self.name]


class Exponentiated(_Extended):
    """F^power."""

    hazard = Definition.hazard

    def cumulative(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        def raised(params: Params, spent: Any) -> Any:
            return -_log_failed(xp, -_log_failed(xp, spent) * params[self.name])

        spent = self._inner("cumulative", xp, params, t)
        return cases(xp, lambda: spent == 0, 0.0, raised, params, spent)

    def density(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        def raised(params: Params, t: Any) -> Any:
            power, log_failed = params[self.name], _log_failed(xp, self._inner("cumulative", xp, params, t))
            return xp.exp(log_failed * (power - 1)) * self._inner("density", xp, params, t) * power

        t = t + xp.array(1.0 * xp.choose(lambda: t == 0)) * xp.instant
        return cases(xp, lambda: self._inner("density", xp, params, t) == 0, 0.0, raised, params, t)


class Tilted(_Extended):
    """Marshall and Olkin's S = tilt S0 / (1 - (1 - tilt) S0)."""

    def hazard(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        spent = self._inner("cumulative", xp, params, t)
        return xp.divide(self._inner("hazard", xp, params, t), xp.exp(-spent) * params[self.name] - xp.expm1(-spent))

    def cumulative(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return xp.log1p(xp.expm1(self._inner("cumulative", xp, params, t)) / params[self.name])


@dataclass(frozen=True, eq=False)
class Modulated(Transformed):
    """The hazard multiplied by exp(log_ratio(xp, params, t))."""

    log_ratio: Callable[[Arithmetic, Params, Any], Any]
    kinks: Kinks

    def hazard(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return self._inner("hazard", xp, params, t) * xp.exp(self.log_ratio(xp, params, t))

    def cumulative(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        def integral(params: Params, t: Any) -> Any:
            return from_end(xp, lambda p, t: self.hazard(xp, p, t), params, t, xp.hints(self.kinks, params))

        return cases(xp, lambda: t > 0, integral, 0.0, params, t) + self.inner.cumulative(xp, params, t * 0.0)


@dataclass(frozen=True, eq=False)
class Competing(Definition):
    """The hazards add."""

    parts: tuple[Definition, ...]

    def hazard(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return sum(part.hazard(xp, params, t) for part in self.parts)

    def cumulative(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return sum(part.cumulative(xp, params, t) for part in self.parts)

    def typed(self, xp: Arithmetic, params: Params, t: Any) -> Iterator[tuple[Typed, Params, Any]]:
        for part in self.parts:
            yield from part.typed(xp, params, t)


@dataclass(frozen=True, eq=False)
class Mixture(Competing):
    """The survival functions are averaged. Each of `shares` names a part's share of what the earlier ones left."""

    shares: tuple[str, ...]
    hazard = Definition.hazard

    def _mean(self, params: Params, values: Sequence[Any]) -> Any:
        result = values[-1]
        for name, value in zip(self.shares[::-1], values[-2::-1], strict=True):
            result = value * params[name] + result * (1 - params[name])
        return result

    def cumulative(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        spent = [part.cumulative(xp, params, t) for part in self.parts]
        shares = {
            "failed": self._mean(params, [-xp.expm1(-H) for H in spent]),
            "left": self._mean(params, [xp.exp(-H) for H in spent]),
        }
        early, late = (lambda p, _: -xp.log1p(-p["failed"])), (lambda p, _: -xp.log(p["left"]))
        return cases(xp, lambda: shares["failed"] < 0.5, early, late, shares, t)

    def density(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return self._mean(params, [part.density(xp, params, t) for part in self.parts])
