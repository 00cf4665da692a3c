"""Ways to make a new model from any others."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import Node, constant
from jaxhaz._compiler.special import log1mexp, log_add_exp, safe_log
from jaxhaz.distributions import transforms
from jaxhaz.distributions.births import MASS_AT_ZERO, birth_of_whole
from jaxhaz.distributions.competing_hazards import OUTLIVED, added, log_sum, together
from jaxhaz.distributions.curves import TIME, Curves, log_of_small
from jaxhaz.distributions.definitions import Degenerate, Mixture, Shifted, Tilted, Uniform
from jaxhaz.distributions.discrete_lives import WholePeriods
from jaxhaz.distributions.family import Family, name_of, no_starts, parameter
from jaxhaz.distributions.transforms import spare_name, with_curves
from jaxhaz.domains import Domain, nonnegative, positive, unit
from jaxhaz.errors import ModelError, briefly
from jaxhaz.models.model import Model, changed
from jaxhaz.parameter_trees import arguments_of

COMBINATORS: dict[str, Callable[..., Model]] = {}


def _combinator(function: Callable[..., Model]) -> Callable[..., Model]:
    """Check the arguments, name the result, and return the same model for the same parts."""

    @functools.lru_cache(maxsize=256)
    def cached(*models: Model) -> Model:
        name = f"{function.__name__}({', '.join(model.name for model in models)})"
        recipes = [model.recipe for model in models]
        recipe = {"combinator": function.__name__, "parts": recipes} if all(recipes) else None
        description = (function.__doc__ or "").split("\n")[0]
        return changed(function(*models), name=name, recipe=recipe, made_from=(call, models), description=description)

    @functools.wraps(function)
    def call(*models: Model) -> Model:
        for model in models:
            if type(model) is not Model:
                raise ModelError(
                    f"jh.{function.__name__} takes models, such as jh.models.weibull, not {briefly(model)}."
                )
            if model.discrete:
                raise ModelError(
                    f"{model.name} is discrete already. Combine continuous models, and apply jh.discrete last."
                )
            if model.parts and function.__name__ != "discrete":
                raise ModelError(
                    f"jh.{function.__name__} cannot take a model with labelled causes. Apply it to a cause's own model."
                )
        return cached(*models)

    COMBINATORS[function.__name__] = call
    return call


def _apart(models: Sequence[Model], taken: Sequence[str] = ()) -> list[Model]:
    """The models, with `_1`, `_2`, ... after each parameter name that occurs twice."""
    if len(models) < 2:
        raise ModelError("Give at least two models to combine.")
    counts = Counter([*taken, *(name for model in models for name in arguments_of(model.domains))])
    parts = []
    for i, model in enumerate(models, start=1):
        names = {}
        for name in (name for name in model._arguments if counts[name] > 1):
            names[name] = f"{name}_{i}"
            while counts[names[name]]:
                names[name] += f"_{i}"
            counts[names[name]] = 1
        parts.append(model.renamed(**names) if names else model)
    return parts


def joined(parts: Sequence[Model], own: Mapping[str, Domain], join: Callable[[list[Family]], Family]) -> Model:
    """The unnamed model whose family is `join` of the parts' families. Its parameters are its `own` and all of theirs."""
    birth = birth_of_whole(part.birth for part in parts)

    def trace() -> Family:
        families = [part._now() for part in parts]
        # Beside a mass at 0, the other parts' curves must take t = 0 too.
        return join([f if f.birth == birth else f.changed(curves=f.curves.within(0.0)) for f in families])

    return Model(
        "",
        {**own, **{name: domain for part in parts for name, domain in part.domains.items()}},
        trace,
        birth=birth,
        start=lambda time, event: [point for part in parts for point in part.start(time, event)],
        fixed={name: value for part in parts for name, value in part.fixed.items()},
        penalties=tuple(each for part in parts for each in part.penalties),
    )


def _mix(weights: Sequence[Node], parts: Sequence[Curves]) -> Curves:
    """The curves of a mixture.

    They are computed in logs, relative to the part that survives best, so that a far tail keeps its digits.
    """
    log_weights, totals = [safe_log(weight) for weight in weights], [part.cumulative for part in parts]
    least = ops.stop_gradient(ops.least(ops.where(w > 0, H, math.inf) for w, H in zip(weights, totals, strict=True)))
    totals = [ops.where(least + OUTLIVED < H, math.inf, ops.where(H == 0, 0.0, H)) for H in totals]
    least = ops.where(least < math.inf, least, 0.0)
    # The log of each part's survivors, relative to exp(-least).
    logs = [w - (H - least) for w, H in zip(log_weights, totals, strict=True)]
    alive = log_sum(logs)

    failed = sum(-w * ops.expm1(-H) for w, H in zip(weights, totals, strict=True))
    cumulative = ops.where(failed < 0.5, -ops.log1p(-ops.where(failed < 0.5, failed, 0.0)), least - alive)
    log_failed = log_sum([w + part.log_cumulative for w, part in zip(log_weights, parts, strict=True)])
    log_cumulative = log_of_small(cumulative, log_failed)
    if len(living := [part for part in parts if part.cumulative.number != math.inf]) == 1:
        return Curves.from_logs(living[0].log_hazard, cumulative, log_cumulative)._replace(hazard=living[0].hazard)
    terms = [
        ops.where(log > -math.inf, log + part.log_hazard, -math.inf)
        if part.log_density is None
        else w + part.log_density + least
        for w, log, part in zip(log_weights, logs, parts, strict=True)
    ]
    curves = Curves.from_logs(
        ops.where(alive == -math.inf, math.inf, log_sum(terms) - alive), cumulative, log_cumulative
    )
    hazard = curves.hazard
    for part in parts:  # A part whose hazard is negative is not a distribution, whatever the others add.
        hazard = hazard if part.hazard.sign else ops.where(part.hazard < 0, part.hazard, hazard)
    return curves._replace(hazard=hazard)


def _mixture(parts: Sequence[Model], names: Sequence[str]) -> Model:
    """The mixture of some models. Each of the `names` is a part's share of the units that the earlier parts have left."""

    def join(families: list[Family]) -> Family:
        left, weights = constant(1.0), []
        for share in (parameter(name, unit) for name in names):
            weights.append(left * share)
            left = left * (1 - share)
        weights.append(left)
        definition = Mixture(tuple(part.definition for part in families), tuple(names))
        mixed = together(families, _mix(weights, [part.curves for part in families]), definition, ops.greatest)
        return mixed.changed(shares=tuple(zip(weights, families, strict=True)))

    return joined(parts, dict.fromkeys(names, unit), join)


@_combinator
def mixture(*models: Model) -> Model:
    """A share p of units follows the first model and the rest the second: S = p S1 + (1 - p) S2.

    With more models the weights are `p1`, `p2`, ..., each the share of what the earlier ones left. A parameter name
    that occurs twice gets `_1`, `_2`, ... for its model's position.

    Examples
    --------
    >>> import jaxhaz as jh
    >>> jh.mixture(jh.models.weibull, jh.models.weibull).parameters
    ('p', 'shape_1', 'scale_1', 'shape_2', 'scale_2')
    """
    names = ["p"] if len(models) == 2 else [f"p{i}" for i in range(1, len(models))]
    return _mixture(_apart(models, names), names)


@_combinator
def competing(*models: Model) -> Model:
    """A unit fails by whichever cause comes first, so the hazards add.

    Parameters are named as in `mixture`.
    """

    return joined(_apart(models), {}, added)


@_combinator
def exponentiated(model: Model) -> Model:
    """Lehmann's family F^alpha.

    The new parameter is `power` if the model has an `alpha` already.
    """
    return model._extended(transforms.powered, spare_name(model.domains, "alpha", "power"), first=True)


@_combinator
def scaled(model: Model) -> Model:
    """Lifetimes multiplied by `scale`, for a family with no time scale of its own.

    The new parameter is `time_scale` if the model has a `scale` already.
    """
    name = spare_name(model.domains, "scale", "time_scale")
    return changed(model._extended(transforms.stretched, name), start=no_starts)


@_combinator
def marshall_olkin(model: Model) -> Model:
    """The odds of survival multiplied by `tilt`: S = tilt S0 / (1 - (1 - tilt) S0)."""

    def tilted(family: Family, tilt: Node) -> Family:
        H = family.curves.cumulative
        log_hazard = family.curves.log_hazard - ops.log(tilt * ops.exp(-H) - ops.expm1(-H))
        log_odds = H + log1mexp(ops.where(H == 0, 1.0, H)) - ops.log(tilt)
        curves = Curves.from_logs(log_hazard, ops.where(H == 0, 0.0, log_add_exp(0.0, log_odds)))
        return with_curves(family, curves, Tilted(family.definition, name_of(tilt)))

    return model._extended(tilted, spare_name(model.domains, "tilt"), first=True)


@_combinator
def shifted(model: Model) -> Model:
    """No unit fails before `threshold`, and the model's clock starts there."""
    model.birth.require_no_mass(model.name, "which cannot be moved. Shift the model before adding the mass.")
    name = spare_name(model.domains, "threshold")

    def trace() -> Family:
        family, threshold = model.trace(), parameter(name, nonnegative)
        return family.changed(
            curves=family.curves.on_clock(TIME - threshold).within(threshold),
            definition=Shifted(family.definition, name),
            plain=False,
            kinks=tuple(threshold + time for time in family.kinks),
            support=tuple(threshold + end for end in family.ends),
            quantile=None if family.quantile is None else threshold + family.quantile,
            shares=(),
        )

    def start(time: np.ndarray, event: np.ndarray) -> list[Mapping[str, float]]:
        first, spread = np.min(time[event]), np.ptp(time[event])
        thresholds = [first - gap * spread for gap in (0.003, 0.03, 0.3) if first > gap * spread > 0]
        return [{name: threshold} for threshold in (*thresholds, first / 2)] if first > 0 else []

    return changed(model, domains={**model.domains, name: nonnegative}, trace=trace, start=start)


def _never_or_at_once(cumulative: float) -> Family:
    return Family(Curves.from_logs(constant(-math.inf), constant(cumulative)), Degenerate(cumulative))


def _uniform() -> Family:
    width, onset = parameter("width", positive), parameter("onset", nonnegative)
    log_density = ops.where((onset <= TIME) & (onset + width >= TIME), -ops.log(width), -math.inf)
    x = (TIME - onset) / width
    cumulative = ops.where(x >= 1, math.inf, -ops.log1p(-ops.where((x > 0) & (x < 1), x, 0.0)))
    curves = Curves.from_logs(log_density + cumulative, cumulative)
    return Family(curves._replace(log_density=log_density), Uniform(), kinks=(onset, onset + width))


_IMMORTAL = Model("immortal", {}, lambda: _never_or_at_once(0.0))
_DEAD = Model("dead on arrival", {}, lambda: _never_or_at_once(math.inf), birth=MASS_AT_ZERO)
_UNIFORM = Model("uniform", {"width": positive, "onset": nonnegative}, _uniform, fixed={"width": None, "onset": 0.0})


def _with_share(first: Model, model: Model, name: str) -> Model:
    """Mix in a built-in component, keeping the model's own parameter names and order."""
    first = first.renamed(**{old: spare_name(model.domains, old) for old in first.domains})
    result = _mixture([first, model], [name])
    return changed(result, domains={name: unit, **model.domains, **first.domains})


@_combinator
def early_failures(model: Model) -> Model:
    """A share p fails uniformly between `onset` and `onset + width`; the rest follow the model.

    The data cannot tell the width (Lai et al.), so a fit needs `fixed={"width": ...}`. `onset` is
    0 unless fixed otherwise.
    """
    return _with_share(_UNIFORM, model, spare_name(model.domains, "p", "p_early"))


@_combinator
def instantaneous(model: Model) -> Model:
    """A share p fails at exactly 0; the rest follow the model."""
    return _with_share(_DEAD, model, spare_name(model.domains, "p", "p_instant"))


@_combinator
def cure(model: Model) -> Model:
    """A share `cured` never fails; the rest follow the model."""
    return _with_share(_IMMORTAL, model, spare_name(model.domains, "cured"))


@_combinator
def discrete(model: Model) -> Model:
    """Whole numbers Y = 0, 1, ... with P(Y >= y) = S(y): the periods that a unit completes.

    A suspension at y says that Y > y.

    Examples
    --------
    >>> import jaxhaz as jh
    >>> jh.discrete(jh.models.exponential)(rate=0.6931471805599453).pmf([0, 1, 2]).round(9).tolist()
    [0.5, 0.25, 0.125]
    """
    return changed(model, recording=WholePeriods())


def rebuild(recipe: Mapping[str, Any], leaf: Callable[[Mapping[str, Any]], Model]) -> Model:
    """The model that a recipe describes. `leaf` builds the parts that are not combinations."""
    if "combinator" in recipe:
        return COMBINATORS[recipe["combinator"]](*(rebuild(part, leaf) for part in recipe["parts"]))
    if "renamed" in recipe:
        return rebuild(recipe["renamed"], leaf).renamed(**recipe["names"])
    return leaf(recipe)
