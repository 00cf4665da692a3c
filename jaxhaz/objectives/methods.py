"""The criteria that `method=` can name."""

from __future__ import annotations

from jaxhaz.errors import JaxhazError, require_choice
from jaxhaz.objectives.distances import ANDERSON_DARLING, CRAMER_VON_MISES, LEAST_SQUARES, WEIGHTED_LEAST_SQUARES
from jaxhaz.objectives.events import EVENTS
from jaxhaz.objectives.own_methods import Method
from jaxhaz.objectives.spacings import SPACING
from jaxhaz.objectives.spec import Term

METHODS: dict[str, Term] = {
    criterion.name: criterion
    for criterion in (EVENTS, LEAST_SQUARES, SPACING, WEIGHTED_LEAST_SQUARES, CRAMER_VON_MISES, ANDERSON_DARLING)
}


def method_of(method: str | Method | Term) -> Term:
    """The criterion of that name, or one that `jh.method` made."""
    if isinstance(method, Term | Method):
        return method._now() if isinstance(method, Method) else method
    if callable(method):
        raise JaxhazError("A function becomes a `method` under the decorator @jh.method.")
    require_choice("method", method, METHODS)
    return METHODS[method]
