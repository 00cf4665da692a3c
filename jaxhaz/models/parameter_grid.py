"""Points spread over a family's whole domain, for questions that are asked of it with no data."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

from jaxhaz._compiler.programs import program
from jaxhaz.distributions.batch_curves import parameter_inputs
from jaxhaz.distributions.family import Family
from jaxhaz.domains import Domain


def at_links(family: Family, links: np.ndarray, fixed: Mapping[str, float]) -> np.ndarray:
    """The parameters so far on the log scale from 1, from the middle of an interval, or for a real one from 0."""
    columns = [
        np.full(len(z), fixed[name]) if name in fixed else domain.unlink(np.sinh(z) if domain.is_real else z)
        for (name, domain), z in zip(family.domains.items(), links.T, strict=True)
    ]
    return np.stack(columns, axis=1)


def _round_values(domain: Domain) -> list[float]:
    values = [value for value in (1.0, 2.0, 0.5, 0.0, -1.0) if domain.low < value < domain.high]
    return values + [0.0] * domain.reaches_zero if values else [float(domain.unlink(0.0))]


def round_points(family: Family, fixed: Mapping[str, float], most: int) -> np.ndarray:
    """Combinations of 0, 1/2, 1, 2 and -1, where a family has its special cases. The plainest come first."""
    choices = [[fixed[name]] if name in fixed else _round_values(domain) for name, domain in family.domains.items()]
    picks = itertools.islice(itertools.product(*(range(len(each)) for each in choices)), 50 * most)
    return np.array(
        [
            [each[i] for each, i in zip(choices, pick, strict=True)]
            for pick in sorted(picks, key=np.count_nonzero)[:most]
        ]
    )


def are_valid(family: Family, thetas: np.ndarray) -> np.ndarray:
    """Whether each point meets the family's validity condition."""
    result = np.ones(len(thetas), bool)
    for margin in program(*family.valid)(parameter_inputs(family, thetas), np):
        result &= np.ravel(margin) >= 0
    return result
