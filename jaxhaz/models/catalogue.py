"""The named models, and finding one by name."""

from __future__ import annotations

from jaxhaz.errors import ModelError, unknown
from jaxhaz.models import bathtubs, classical, composites, waves
from jaxhaz.models.model import Model, settled

# Each entry is stored under its name, so a saved fit can say which model it used.
CATALOGUE: dict[str, Model] = {
    name: settled(model, recipe={"catalogue": name})
    for family in (classical, bathtubs, waves, composites)
    for name, model in vars(family).items()
    if isinstance(model, Model) and not name.startswith("_")
}


def find(model: Model | str) -> Model:
    """A model given as itself or by its name in the catalogue."""
    if isinstance(model, Model):
        return model
    if not isinstance(model, str):
        raise ModelError(
            f"Expected a model, such as jh.models.weibull or a function decorated with @jh.hazard(...), not {model!r}."
        )
    name = model.strip().lower().replace("-", "_")
    if name not in CATALOGUE:
        raise ModelError(unknown("model", model, CATALOGUE))
    return CATALOGUE[name]
