"""What a row's likelihood reads: the hazard of its own cause, over a known background, at its virtual age."""

from __future__ import annotations

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.kinks import rounded_off
from jaxhaz._compiler.nodes import Node, apply, at, constant, leaf
from jaxhaz.data.lifetimes import Lifetimes, in_intervals, replaced
from jaxhaz.data.units import has_coded_causes, tidied, unit_index
from jaxhaz.distributions.curves import TIME, Curves
from jaxhaz.distributions.family import RESTORED, Family, parameter
from jaxhaz.errors import DataError, listing
from jaxhaz.objectives.events import ENTRY
from jaxhaz.objectives.spec import TOP, Spec
from jaxhaz.regression.design import Design
from jaxhaz.regression.effects import BACKGROUND, EXIT, GROUP, given, row_curves, with_row_parameters

CAUSE = leaf("cause")


def _virtual_age(spec: Spec) -> Node:
    """At the row's entry, which is the system's last repair."""
    if spec.family.repair == "renewal":
        return constant(0.0)
    q = parameter(RESTORED, spec.family.domains[RESTORED])
    return q * ENTRY if spec.family.repair == "kijima1" else q * apply("carried", EXIT - ENTRY, q)


def observed_curves(spec: Spec) -> Curves:
    """The curves of a row. Their log hazard is that of the failure which the row records."""
    curves = row_curves(spec.family, spec.targets, spec.carries_exposure)
    log_rate = curves.log_hazard
    for number, (_, part) in enumerate(with_row_parameters(spec.family, spec.targets).causes):
        log_rate = ops.where(number == CAUSE, part.curves.log_hazard, log_rate)
    if BACKGROUND in dict(spec.targets):
        log_rate = ops.where(given(BACKGROUND) > 0, ops.log(curves.hazard + given(BACKGROUND)), log_rate)
    curves = curves._replace(log_hazard=rounded_off([log_rate])[0] if spec.creased else log_rate)
    if spec.family.repair in ("", "minimal") or "entry" not in spec.columns:
        return curves
    age = _virtual_age(spec) + (TIME - ENTRY)
    spent = ops.where(age > 0, at(curves.cumulative, TIME, ops.where(age > 0, age, TOP)), 0.0)
    return curves.at(age)._replace(cumulative=spent)


def coded(family: Family, data: Lifetimes) -> Lifetimes:
    """The data with each label replaced by the number of its cause."""
    if not family.causes or has_coded_causes(data):
        return data
    labels = [label for label, _ in family.causes]
    if data.cause is None:
        raise DataError(f"{family.name} needs the cause of each failure. Give the data `cause=` (--cause).")
    if in_intervals(data).any():
        raise DataError("jh.causes needs exact failure times: failures within intervals are not supported.")
    failed = data.event & (data.weights() > 0)
    if (stray := failed & ~np.isin(data.cause, labels if family.unknown is None else [*labels, family.unknown])).any():
        label = str(data.cause[np.argmax(stray)])
        raise DataError(
            f"the cause is {label!r}, which is none of {listing(labels)}. Give it a model, or if it means that the cause "
            f"is not known, set unknown={label!r} (--unknown).",
            int(np.argmax(stray)),
        )
    codes = np.full(len(data), -1.0)
    for number, label in enumerate(labels):
        codes[data.cause == label] = number
    return replaced(data, cause=codes)


def arranged(
    family: Family, data: Lifetimes, design: Design | None, keys: np.ndarray | None = None, sort: bool = True
) -> tuple[Lifetimes, np.ndarray]:
    """The data as `tidied` gives them, with causes numbered. Under a frailty each group becomes an `id`, with no counts."""
    keys = keys if keys is not None or design is None else design.x
    data, index = tidied(coded(family, data), keys, sort)
    if not family.frailty or data._sharing == "group":
        return data, index
    assert design is not None
    rows = unit_index(data, "A frailty")
    rows = rows[np.argsort(design.column(GROUP)[index[rows]], kind="stable")]
    return replaced(data.take(rows), id=design.column(GROUP)[index[rows]], weight=None, _sharing="group"), index[rows]
