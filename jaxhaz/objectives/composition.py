"""The one place where a likelihood is put together from its parts."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes, in_intervals, in_unit_order, is_panel, is_right_truncated, replaced
from jaxhaz.data.units import ranks
from jaxhaz.distributions.family import Family
from jaxhaz.errors import ModelError, listing
from jaxhaz.objectives.events import EVENTS, Events
from jaxhaz.objectives.marginal import Marginal
from jaxhaz.objectives.panel import panel_of
from jaxhaz.objectives.spec import Term
from jaxhaz.objectives.sum_of_terms import SumOfTerms
from jaxhaz.processes.accelerated import Accelerated
from jaxhaz.processes.intensity import Baseline, Intensity
from jaxhaz.processes.on_parameter import OnParameter
from jaxhaz.processes.plus import BACKGROUND, Plus
from jaxhaz.processes.proportional_hazards import ProportionalHazards
from jaxhaz.processes.transitions import Transitions
from jaxhaz.processes.virtual_age import VirtualAge
from jaxhaz.regression.design import Design
from jaxhaz.regression.effects import is_spline, kind_of

Wrapper = Callable[[Intensity], Intensity]
# A rule over more latent variables at once would take thousands of nodes for each row.
MOST_LATENTS = 3


def _wrapped(intensity: Intensity, wrappers: Sequence[Wrapper]) -> Intensity:
    for wrapper in wrappers:
        intensity = wrapper(intensity)
    return intensity


def _branch(family: Family, cause: int | None, data: Lifetimes, design: Design | None, repair: str) -> Intensity:
    """The baseline of a cause, under its covariates and on its clock."""
    domains, intensity, paces = family.part(cause).domains, Baseline(cause), list[str]()
    result: Intensity = intensity
    # A spline is in the time itself, so under one the pace acts inside the formula.
    inside = any(map(is_spline, domains))
    for target in (*dict(design.widths), *design.inside) if design else ():
        if target not in domains and (cause is not None or target not in ("ph", "aft")):
            continue
        kind = kind_of(target) if target not in domains or domains[target].role == "internal" else ""
        paces += [target] * (kind == "aft")
        if kind == "ph" or (kind == "aft" and not inside):
            result = (ProportionalHazards if kind == "ph" else Accelerated)(result, target)
        else:
            result = OnParameter(result, target, domains[target])
    between, pace, resets = False, None, family.ending.resets_clock
    if data.id is not None and data.entry is not None:
        order, codes = in_unit_order(data)
        rank, goes_on = ranks(replaced(data, id=codes)), ~np.roll(data.event[order], 1)
        between = bool(np.any((rank > 0) & (goes_on | (resets & (data.entry[order] > np.roll(data.lower[order], 1))))))
        pace = paces[0] if design and paces and design.take(order).changes_within(rank, *paces) else None
        if pace and len(paces) > 1:
            raise ModelError(
                f"Terms of `aft` that change within a unit accumulate exposure, so they cannot be split between {listing(paces)}."
            )
    repair = "renewal" if resets else repair
    return (
        VirtualAge(result, repair or "minimal", pace, between, resets)
        if pace or repair not in ("", "minimal")
        else result
    )


def _scored(intensity: Intensity, family: Family, data: Lifetimes) -> Term:
    """The likelihood of the data under an intensity: of events or of visits, with any latent variables integrated out."""
    intervals, latents = bool(in_intervals(data).any()), intensity.all_latents
    if (space := family.ending.space) and is_panel(data):
        events: Events = panel_of(intensity, family, space, data)
    else:
        events = Events(family.ending.among_those_at_risk(intensity), intervals and len(intensity.outline) > 1)
    if len(latents) > MOST_LATENTS:
        raise ModelError(
            f"These frailties need an integral over {len(latents)} variables at once, and the limit is {MOST_LATENTS}."
        )
    if not latents:
        return events
    one = all(each.term is None for each in latents) and all(len(r.loadings) == len(latents) for r in intensity.outline)
    return Marginal(
        events,
        one
        and not (
            intervals or is_right_truncated(data) or is_panel(data) or family.birth.atom or intensity.has("known")
        ),
    )


def composed(
    family: Family,
    data: Lifetimes,
    design: Design | None = None,
    repair: str = "",
    frailties: Mapping[str | None, Sequence[Wrapper]] | None = None,
    structures: Sequence[Wrapper] = (),
) -> Term:
    """The log-likelihood of the data. `frailties` are by the label of their cause, or under None if all causes share them."""
    if design is None and not (family.ending.causes or repair or structures):
        return EVENTS
    frailties = frailties or {}
    outer = [*structures, *[Plus] * bool(design and BACKGROUND in design.given)]
    branches = [
        _wrapped(_branch(family, cause, data, design, repair), [*frailties.get(label, ()), *outer])
        for cause, label in enumerate(family.ending.labels)
    ]
    if not branches:
        return _scored(
            _wrapped(_branch(family, None, data, design, repair), [*frailties.get(None, ()), *outer]), family, data
        )
    if (
        family.ending.unknown is not None
        or None in frailties
        or in_intervals(data).any()
        or is_right_truncated(data)
        or is_panel(data)
    ):
        return _scored(_wrapped(Transitions(tuple(branches)), frailties.get(None, ())), family, data)
    return SumOfTerms(tuple(_scored(branch, family, data) for branch in branches))
