"""The named models, and finding one by name."""

from __future__ import annotations

import functools
from collections.abc import Callable

from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.errors import ModelError, briefly, unknown
from jaxhaz.models import bathtubs, classical, composites, waves
from jaxhaz.models.flexible import penalised_spline, royston_parmar
from jaxhaz.models.model import Model, settled
from jaxhaz.models.own_objective import COX

# Each entry is stored under its name, so a saved fit can say which model it used.
CATALOGUE: dict[str, Model] = {
    name: settled(model, recipe={"catalogue": name})
    for family in (classical, bathtubs, waves, composites)
    for name, model in vars(family).items()
    if isinstance(model, Model) and not name.startswith("_")
}


# These place their knots among the data.
PLACED: dict[str, Callable[..., Model]] = {each.__name__: each for each in (penalised_spline, royston_parmar)}
PLACED |= {f"royston_parmar_{scale}": functools.partial(royston_parmar, scale=scale) for scale in ("odds", "normal")}


def find(model: Model | str, data: Lifetimes | None = None) -> Model:
    """A model given as itself or by its name in the catalogue."""
    if isinstance(model, Model):
        return model
    if not isinstance(model, str):
        raise ModelError(
            f"Expected a model, such as jh.models.weibull or a function decorated with @jh.hazard(...), not {briefly(model)}."
        )
    name = model.strip().lower().replace("-", "_")
    if name in PLACED and data is None:
        raise ModelError(
            f"`{name}` places its knots among the data, and here it has none. Build it first, with jh.models.{getattr(PLACED[name], 'func', PLACED[name]).__name__}."
        )
    if name in PLACED:
        return PLACED[name](data=data)
    if name == COX.name:
        return COX
    if name not in CATALOGUE:
        raise ModelError(unknown("model", model, [*CATALOGUE, *PLACED, COX.name]))
    return CATALOGUE[name]
