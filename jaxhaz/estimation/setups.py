"""What a fit is asked for besides a model and data, and the model and design that the engine makes of that."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhaz.data.lifetimes import (
    Lifetimes,
    in_intervals,
    in_unit_order,
    is_recurrent,
    is_right_truncated,
    replaced,
)
from jaxhaz.data.units import group_codes, previous_ends, ranks
from jaxhaz.distributions.family import RESTORED, VARIANCE
from jaxhaz.distributions.repairs import REPAIRS
from jaxhaz.domains import Domain, nonnegative, unit
from jaxhaz.errors import DataError, ModelError, require_choice, unknown
from jaxhaz.models.causes import with_targets
from jaxhaz.models.model import Model, changed
from jaxhaz.objectives.marginal import FRAILTIES
from jaxhaz.regression import varying as splines
from jaxhaz.regression.design import Design, design_of, numbers_of, with_given
from jaxhaz.regression.effects import BACKGROUND, BEGAN, GROUP
from jaxhaz.regression.formula_parser import terms_of


class Setup(NamedTuple):
    """The keywords of `fit` that shape the likelihood. Each that was not given is empty."""

    formulas: Mapping[str, str] = {}  # By target.
    varying: Mapping[str, Sequence[float]] = {}  # Each term's knots.
    frailty: str = ""
    frailty_family: str = ""
    repair: str = ""
    background: str = ""

    def extras(self) -> list[str]:
        """The keywords in use that make it more than a regression."""
        return [name for name in ("varying", "frailty", "repair", "background") if getattr(self, name)]


def columns_read(model: Model, formulas: Sequence[str], *others: Any) -> list[str]:
    """The covariates that a fit would use."""
    read = [name for formula in formulas for term in terms_of(formula) for factor in term for name in factor.variables]
    return list(dict.fromkeys([*read, *model.covariates, *(name for name in others if isinstance(name, str))]))


def _refuse_combinations(model: Model, data: Lifetimes, setup: Setup) -> None:
    used = {*setup.extras(), *["jh.causes"] * bool(model.parts), *["aft"] * ("aft" in setup.formulas), setup.repair}
    used |= {"a mass at 0"} if model.atom else set()
    used |= {"interval-censored rows"} if in_intervals(data).any() else set()
    used |= {"right truncation"} if is_right_truncated(data) else set()
    for name, others in {
        "varying": ("aft", "jh.causes", *REPAIRS[1:]),
        "frailty": ("background", "kijima2", "interval-censored rows", "right truncation", "a mass at 0"),
        "background": ("repair", "jh.causes", "interval-censored rows", "right truncation", "a mass at 0"),
        "repair": ("a mass at 0",),
        "jh.causes": REPAIRS[1:],
    }.items():
        if name in used and (clash := next((other for other in others if other in used), None)):
            raise ModelError(
                f"`{name}` is not supported together with {f'repair={clash!r}' if clash in REPAIRS else clash}."
            )


def _check_histories(data: Lifetimes, design: Design | None, setup: Setup) -> None:
    if data.id is None or data.entry is None:
        return
    order, codes = in_unit_order(data)
    rows = replaced(data.take(order), id=codes)
    rank, design = ranks(rows), design and design.take(order)
    paces = [target for target in setup.formulas if target.split(".")[-1] == "aft"]
    if (
        design
        and design.changes_within(rank, *paces)
        and (setup.frailty or paces != ["aft"] or setup.repair in REPAIRS[1:])
    ):
        raise ModelError(
            "`aft` terms that change within a unit are not supported with `frailty`, jh.causes or a repair that is not minimal."
        )
    if setup.repair in REPAIRS[1:]:
        moved = np.zeros(len(rank), bool) if design is None else np.append(False, np.diff(design.x, axis=0).any(axis=1))
        broken = (rows.entry != previous_ends(rows.lower, rank)) | ((rank > 0) & moved & ~np.roll(rows.event, 1))
        if broken.any():
            problem = f"repair={setup.repair!r} needs each history from age 0, with no gap, and with covariates that change only at failures."
            raise DataError(problem, int(order[np.argmax(broken)]))
        if setup.repair == "renewal" and (tied := rows.event & (rows.entry == rows.lower)).any():
            problem = "a system fails twice at one time, which after a renewal is a life of 0. Merge the two, or use another `repair`."
            raise DataError(problem, int(order[np.argmax(tied)]))


def _with(model: Model, domains: Mapping[str, Domain], **fields: str) -> Model:
    return changed(model, domains={**model.domains, **domains}, trace=lambda: model.trace().changed(**fields))


def _given_columns(model: Model, data: Lifetimes, setup: Setup) -> dict[str, np.ndarray]:
    found = {name: numbers_of(data.covariates, name) for name in model.covariates}
    if setup.background:
        if setup.background not in data.covariates:
            raise DataError(unknown("column for `background`", setup.background, data.covariates))
        # Only the rate at a failure matters.
        rates = numbers_of(
            {setup.background: np.where(data.event, data.covariates[setup.background], 0)}, setup.background
        )
        if np.any(rates < 0):
            raise DataError(f"the known hazard `{setup.background}` is negative.", int(np.argmax(rates < 0)))
        found[BACKGROUND] = rates
    if setup.frailty:
        (order, codes), began = in_unit_order(data), np.zeros(len(data))
        if data.entry is not None:
            began[order] = data.entry[order][np.diff(codes, prepend=-1) > 0][codes]
        found |= {GROUP: group_codes(data, setup.frailty, "frailty"), BEGAN: began}
    return found


def _design(data: Lifetimes, setup: Setup, as_version_1: bool) -> Design | None:
    formulas = dict(setup.formulas)
    if not setup.varying:
        return design_of(data, formulas, as_version_1)
    formulas["ph"] = " + ".join(f"({each})" for each in [*filter(None, [formulas.get("ph")]), *setup.varying])
    moving = {target: term for term, knots in setup.varying.items() for target in splines.targets_for(term, knots)}
    design = design_of(data, formulas | moving)
    assert design is not None
    # A spline acts on the covariate itself. Centring it would put a spline into the baseline too.
    owners = design.owners
    names = [
        f"varying:{name[len(owner) + 1 :]}{owner[owner.rindex('[') :]}" if owner in moving else name
        for name, owner in zip(design.names, owners, strict=True)
    ]
    if len(set(names)) < len(names):
        raise ModelError("A column is in two terms of `varying`. Name it once.")
    return dataclasses.replace(
        design.rescaled(design.centre * ~np.isin(owners, list(moving)), design.scale), names=tuple(names)
    )


def prepared(model: Model, data: Lifetimes, setup: Setup, as_version_1: bool = False) -> tuple[Model, Design | None]:
    """The model with any further parameters, and the design."""
    if bool(setup.repair) != is_recurrent(data):
        raise DataError(
            "`repair` is for recurrent data. Build them with jh.Lifetimes.recurrent, or set recurrent=True (--recurrent)."
        )
    for name, known in (("repair", REPAIRS), ("frailty_family", FRAILTIES)):
        require_choice(f"`{name}`", getattr(setup, name) or known[0], known)
    _refuse_combinations(model, data, setup)
    if model.parts:
        model = with_targets(model.parts, model._now().unknown, setup.formulas)
    for target in set(setup.formulas) - {"ph", "aft", *model.domains}:
        raise ModelError(unknown(f"parameter of {model.name}", target, model.parameters))
    design = with_given(_design(data, setup, as_version_1), _given_columns(model, data, setup))
    _check_histories(data, design, setup)
    if design is not None and design.inside:
        # While starting points are sought, the model's own covariates stand at their medians.
        middles = {
            name: float(np.quantile(np.unique(design.column(name)), 0.5, method="lower")) for name in design.inside
        }
        model = changed(model, fixed={**model.fixed, **middles})
    if setup.varying:
        model = splines.with_varying(model, setup.varying)
    if setup.frailty:
        model = _with(model, {VARIANCE: nonnegative}, frailty=setup.frailty_family)
    if setup.repair:
        model = _with(model, {RESTORED: unit} if setup.repair.startswith("kijima") else {}, repair=setup.repair)
    return model, design
