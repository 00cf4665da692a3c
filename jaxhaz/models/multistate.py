"""`multistate`: causes that lead from one state to another."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhaz.data.columns import plain, text_of
from jaxhaz.data.states import ARROW, EITHER, in_natural_order, label_of
from jaxhaz.errors import ModelError, briefly, require_choice
from jaxhaz.models.catalogue import find
from jaxhaz.models.causes import of_causes
from jaxhaz.models.model import Model, changed
from jaxhaz.models.own_likelihood import Likelihood
from jaxhaz.processes.state_space import CLOCKS, StateSpace

# A visit's two sets of states are held in the bits of one float.
_MOST_STATES = 26


def _pair(move: Any) -> tuple[Any, Any]:
    """The origin and the target of a transition that is written as (1, 2) or as "1->2"."""
    pair = tuple(each.strip() for each in move.split(ARROW)) if isinstance(move, str) else move
    names = [text_of(each) for each in pair] if isinstance(pair, tuple) else []
    if (
        len(set(names)) != 2
        or len(names) != 2
        or not all(names)
        or any(mark in name for name in names for mark in (ARROW, EITHER))
    ):
        raise ModelError(
            f'A transition is two different states, as in (1, 2) or "1->2", with no | in their names; got {briefly(move)}.'
        )
    return plain(pair[0]), plain(pair[1])


def multistate(transitions: Mapping[Any, Model | str], clock: str = "forward") -> Model:
    """States, with a model for the hazard of each move. It is fitted to `Lifetimes.transitions` or `Lifetimes.panel`.

    Parameters are named as "1->2.shape". The distribution has `transition_probabilities` and `length_of_stay`.
    Its survival is from the state that the others follow from, or after a fit from that in which the units started.

    Parameters
    ----------
    transitions : dict
        The model of each pair (from, to). `states` are in order if they are numbers, and else as they first appear.
    clock : "forward" or "reset"
        Whether a hazard's time is that since the origin, or that since the unit entered its state.

    Examples
    --------
    >>> import jaxhaz as jh
    >>> model = jh.multistate({("well", "ill"): "exponential", ("ill", "dead"): "exponential"})
    >>> life = model(**{"well->ill.rate": 1, "ill->dead.rate": 1})
    >>> life.transition_probabilities(2)[0].round(4)
    array([0.1353, 0.2707, 0.594 ])
    """
    require_choice("clock", clock, CLOCKS)
    if not isinstance(transitions, Mapping) or not transitions:
        raise ModelError(
            'Give a model for each transition, as in jh.multistate({(1, 2): "weibull", (2, 3): "exponential"}).'
        )
    pairs = [_pair(move) for move in transitions]
    parts = {label_of(pair): find(model) for pair, model in zip(pairs, transitions.values(), strict=True)}
    if len(parts) < len(pairs):
        raise ModelError("A transition is given twice. Leave one out.")
    for label, model in parts.items():
        if model.parts or model.discrete or model.atom or isinstance(model, Likelihood):
            raise ModelError(
                f"The model of `{label}` must be one hazard in continuous time, with no causes of its own and no mass at 0, and {model.name} is not."
            )
    named = {text_of(state): state for pair in pairs for state in pair}
    names = in_natural_order(named)
    if len(names) > _MOST_STATES:
        raise ModelError(f"There are {len(names)} states, and the limit is {_MOST_STATES}.")
    moves = tuple((names.index(text_of(origin)), names.index(text_of(target))) for origin, target in pairs)
    model, kinds = of_causes(parts, None), {part.name for part in parts.values()}
    listed = ", ".join(f"{label}: {part.name}" for label, part in parts.items())
    listed = f"{kinds.pop()} on {', '.join(parts)}" if len(kinds) == 1 else listed
    return changed(
        model,
        name=f"multistate({listed}{'; reset clock' * (clock == 'reset')})",
        description=f"Each move has its own hazard, on the {clock} clock.",
        space=StateSpace(tuple(named[name] for name in names), moves, clock).started(np.ones(len(names))),
        made_from=(lambda *others: multistate(dict(zip(pairs, others, strict=True)), clock), tuple(parts.values())),
        recipe=model.recipe
        and {
            "multistate": [[*pair, part.recipe] for pair, part in zip(pairs, parts.values(), strict=True)],
            "clock": clock,
        },
    )
