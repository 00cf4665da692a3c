"""The number of nodes that a fixed rule has at each level. `rules.levels` chooses the level."""

from __future__ import annotations

from jaxhaz.distributions.family import Family

# The nodes at each level for an integral over time, and for each of one, two or three latent variables.
OVER_TIME = (12, 16, 24, 32, 64, 128, 256)
_OVER_LATENTS = {1: (24, 32, 40, 64, 96, 160, 250), 2: (7, 13, 19, 25, 37, 61, 85), 3: (5, 7, 10, 13, 17, 21, 27)}
# The level of a likelihood that is evaluated outside a fit.
USUAL_LEVEL = 4


def time_nodes(family: Family) -> int:
    return OVER_TIME[USUAL_LEVEL if family.level is None else family.level]


def latent_nodes(family: Family, count: int) -> int:
    return _OVER_LATENTS[count][USUAL_LEVEL - 1 if family.level is None else family.level]
