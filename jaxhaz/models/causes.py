"""`causes`: competing risks whose failures carry a label."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

from jaxhaz.data.columns import text_of
from jaxhaz.distributions import transforms
from jaxhaz.distributions.competing_hazards import labelled
from jaxhaz.distributions.family import Family, parameter
from jaxhaz.domains import internal, positive
from jaxhaz.errors import ModelError
from jaxhaz.models.catalogue import find
from jaxhaz.models.combinators import joined
from jaxhaz.models.model import Model, changed

SHARED = "shared"


def sharing(group: str, labels: Collection[str]) -> list[str]:
    """The causes that a key of `ph` or `aft` stands for: one, several joined by +, or all.

    A label may itself hold a +, as "HIV+" does. Any part of the key that is no label is returned as it stands.
    """
    if group in labels:
        return [group]
    if group == SHARED:
        return list(labels)
    for first in sorted(labels, key=len, reverse=True):
        if group.startswith(f"{first}+") and set(rest := sharing(group[len(first) + 1 :], labels)) <= set(labels):
            return [first, *rest]
    return group.split("+")


def with_constants(model: Model, label: str, labels: Collection[str], targets: Collection[str]) -> Model:
    """The model of one of the causes, with a constant for covariates to move for each of `targets` that is a `ph` or an `aft` of it."""
    for kind, transform in (("aft", transforms.stretched), ("ph", transforms.multiplied)):
        own = (name for name in dict.fromkeys(targets) if name.endswith(f".{kind}") and name not in model.domains)
        for name in [name for name in own if label in sharing(name.removesuffix(f".{kind}"), labels)]:

            def trace(inner: Model = model, name: str = name, transform: transforms.Transform = transform) -> Family:
                moved = transform(inner.trace(), parameter(name, positive))
                return moved.renamed({name: parameter(name, internal)}, logged=True)

            model = changed(
                model, domains={**model.domains, name: internal}, trace=trace, fixed={**model.fixed, name: 0.0}
            )
    return model


def of_causes(
    parts: Mapping[str, Model], unknown: str | None, extend: Callable[[Model, str], Model] = lambda model, prefix: model
) -> Model:
    """The model of some causes, each of which is first extended by a function of it and of the prefix of its names."""

    def join(families: list[Family]) -> Family:
        return labelled(list(zip(parts, families, strict=True)), unknown)

    renamed = {
        label: model.renamed(**{name: f"{label}.{name}" for name in model._arguments}) for label, model in parts.items()
    }
    recipes = {label: model.recipe for label, model in parts.items()}
    return changed(
        joined([extend(model, f"{label}.") for label, model in renamed.items()], {}, join),
        name=f"causes({', '.join(f'{label}: {model.name}' for label, model in parts.items())})",
        description="The hazards of the causes add up.",
        parts=dict(parts),
        recipe={"causes": recipes, "unknown": unknown} if all(recipes.values()) else None,
        made_from=(lambda *others: of_causes(dict(zip(parts, others, strict=True)), unknown), tuple(parts.values())),
    )


def causes(models: Mapping[Any, Model | str], unknown: Any = None) -> Model:
    """Competing causes of failure, each with a model of its own, for data that have a `cause`.

    Parameters are named as "wear.shape". The distribution has `incidence(t, label)` and `without(label)`.

    Parameters
    ----------
    models : dict
        The model of each label.
    unknown : optional
        The label of a failure whose cause is one of these, but is not known.

    Examples
    --------
    >>> import jaxhaz as jh
    >>> both = jh.causes({"shock": "exponential", "wear": "weibull"})
    >>> life = both(**{"shock.rate": 0.1, "wear.shape": 3, "wear.scale": 10})
    >>> round(float(life.incidence(10, "wear")), 4)
    0.3222
    """
    if not isinstance(models, Mapping) or len(parts := {text_of(k): find(v) for k, v in models.items()}) < max(
        len(models), 2
    ):
        raise ModelError(
            'Give a model for each of two or more distinct labels, as in jh.causes({"wear": "weibull", "shock": "exponential"}).'
        )
    unknown = None if unknown is None else text_of(unknown)
    if "" in parts or unknown in parts:
        raise ModelError("A cause's label can be neither empty nor the one that stands for an unknown cause.")
    if nested := [label for label, model in parts.items() if model.parts]:
        raise ModelError(
            f"The model of `{nested[0]}` has causes of its own, and a failure has one label. List them all here."
        )
    if any(model.discrete for model in parts.values()):
        raise ModelError("The causes act in continuous time. Apply jh.discrete to their jh.causes, not to each.")
    if sum(model.atom for model in parts.values()) > 1:
        raise ModelError("Only one cause can have a mass at 0: two could strike at once, and a failure has one label.")
    return of_causes(parts, unknown)
