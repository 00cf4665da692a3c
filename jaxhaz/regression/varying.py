"""Log hazard ratios that change with time: natural cubic splines in log t."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import Node, at, constant
from jaxhaz._compiler.programs import program
from jaxhaz._interpreter.arithmetic import Arithmetic, Params
from jaxhaz._numerics.weighted import quantiles
from jaxhaz.data.lifetimes import Lifetimes, typical_times
from jaxhaz.distributions.curves import TIME, Curves
from jaxhaz.distributions.definitions import Modulated
from jaxhaz.distributions.family import Family, parameter, values_of
from jaxhaz.distributions.fixed_quadrature import on_fixed_rule
from jaxhaz.distributions.integrands import integral_to
from jaxhaz.distributions.transforms import with_curves
from jaxhaz.domains import internal
from jaxhaz.errors import DataError, ModelError, listing, require_count
from jaxhaz.models.model import Model, changed
from jaxhaz.regression.design import Design
from jaxhaz.regression.effects import SPLINE

_MOST_DF, _INNER_NODES = 10, 128
# As a share of a covariate's range. A count that starts at 1 is nearer to 0 than this.
_FAR_ORIGIN = 0.25


def knots_for(data: Lifetimes, term: str, df: int) -> list[float]:
    """The median failure time, where each spline is 0, and then the df + 1 knots, at even quantiles of the failures."""
    if (df := require_count(f"varying[{term!r}]", df)) > _MOST_DF:
        raise ModelError(f"`varying` takes at most {_MOST_DF} degrees of freedom for a term, not {df}.")
    time, failed = typical_times(data)
    seen = failed & (time > 0) & (data.weights() > 0)
    if len(np.unique(time[seen])) > df:
        inner = quantiles(time[seen], data.weights()[seen], np.append(0.5, np.arange(1, df) / df))
        knots = [inner[0], time[seen].min(), *inner[1:], time[seen].max()]
        if np.all(np.diff(knots[1:]) > 0):
            return [float(knot) for knot in knots]
    raise DataError(f"The failure times are too few, or too tied, for `{term}` to vary with {df} degrees of freedom.")


def targets_for(term: str, knots: Sequence[float], prefix: str = "") -> list[str]:
    """The constants through which a term's columns act, one for each function of the spline."""
    return [f"{prefix}{SPLINE}{term}[{k}]" for k in range(1, len(knots) - 1)]


def _basis(knots: Sequence[float]) -> list[Node]:
    first, *inner, last = np.log(knots[1:]).tolist()
    x = ops.log(TIME)

    def cube(knot: float) -> Node:
        return ops.where(x > knot, x - knot, 0.0) ** 3 / (last - first) ** 2

    shares = [(last - knot) / (last - first) for knot in inner]
    bends = [cube(k) - share * cube(first) - (1 - share) * cube(last) for k, share in zip(inner, shares, strict=True)]
    return [each - at(each, TIME, knots[0]) for each in (x, *bends)]


def _log_ratio(varying: Mapping[str, Sequence[float]], prefix: str, xp: Arithmetic, params: Params, t: Any) -> Any:
    """The splines' sum, as the definition has it."""

    def spline(x: Any, coefficients: Sequence[Any], knots: Sequence[float]) -> Any:
        first, *inner, last = np.log(knots).tolist()
        cubes = [xp.maximum(x - knot, xp.array(0.0)) ** 3 / (last - first) ** 2 for knot in (first, *inner, last)]
        total = x * coefficients[0]
        for coefficient, knot, cube in zip(coefficients[1:], inner, cubes[1:], strict=False):
            total = (
                total + (cube - (cubes[0] * (last - knot) + cubes[-1] * (knot - first)) / (last - first)) * coefficient
            )
        return total

    total = 0.0
    for term, (median, *knots) in varying.items():
        own = [params[name] for name in targets_for(term, [median, *knots], prefix)]
        total = total + spline(xp.log(t), own, knots) - spline(xp.log(xp.array([median])), own, knots)
    return total


def with_varying(model: Model, varying: Mapping[str, Sequence[float]], prefix: str = "") -> Model:
    """The model with its hazard multiplied by the splines, whose coefficients are 0 until covariates move them."""
    names = [name for term, knots in varying.items() for name in targets_for(term, knots, prefix)]

    def trace() -> Family:
        """The family with the splines added to its log hazard, and with H as the integral of that hazard."""
        family = model.trace()
        if program(family.curves.log_hazard).integrals:  # An integrand can hold no integral of its own.
            family = on_fixed_rule(family, _INNER_NODES).changed(points=0, definition=family.definition)
        basis = [each for knots in varying.values() for each in _basis(knots)]
        shift = sum((parameter(name, internal) * each for name, each in zip(names, basis, strict=True)), constant(0.0))
        bends = sorted({knot for knots in varying.values() if len(knots) > 3 for knot in knots[1:]})
        kinks, rates = (*family.kinks, *map(constant, bends)), family.curves.multiplied(shift)
        curves = Curves.from_logs(rates.log_hazard, integral_to(rates.hazard, kinks, family.support))._replace(
            hazard=rates.hazard
        )
        curves = curves.within(family.support[0], family.support[1], from_zero=True) if family.support else curves
        # The spline has no value at 0, and leaves any mass there as it is.
        curves = model.birth.with_mass(curves, family.curves)
        edges = functools.partial(values_of, (*kinks, *family.support))
        definition = Modulated(family.definition, functools.partial(_log_ratio, varying, prefix), edges)
        return with_curves(family, curves, definition).changed(kinks=kinks)

    domains, fixed = {**model.domains, **dict.fromkeys(names, internal)}, {**model.fixed, **dict.fromkeys(names, 0.0)}
    return changed(model, domains=domains, fixed=fixed, trace=trace)


def far_origins(design: Design, varying: Mapping[str, Sequence[float]]) -> str:
    """A caution on the terms whose 0, at which the hazard keeps the model's own shape, lies well outside the data."""
    far = []
    for term, knots in varying.items():
        x = design.columns_of(*(target for target in design.formulas if target.endswith(targets_for(term, knots)[0])))
        far += [term] * bool(np.any(np.maximum(x.min(axis=0), -x.max(axis=0)) > _FAR_ORIGIN * np.ptp(x, axis=0)))
    if not far:
        return ""
    return (
        f"The hazard has the model's own shape where {listing(far)} is 0, which is outside the data. So the spline can "
        f"mend a misfit of that shape, and pass for a ratio that changes. To prevent that, use center({far[0]}) as the term."
    )
