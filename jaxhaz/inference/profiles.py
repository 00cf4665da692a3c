"""The profiles of a fit's reported parameters, and their likelihood-ratio intervals."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

from jaxhaz.core.parameter_profiles import Held, Profile, Summit, walked
from jaxhaz.errors import JaxhazError
from jaxhaz.estimation.record import Record
from jaxhaz.inference.design_effects import design_effects
from jaxhaz.inference.percentiles import two_sided

_T = TypeVar("_T")
# A fit keeps so many results, such as its limits at each level, for the next table or plot.
_MOST_KEPT = 16
_results: weakref.WeakKeyDictionary[Record, dict[Hashable, Any]] = weakref.WeakKeyDictionary()


def kept(record: Record, key: Hashable, compute: Callable[[], _T]) -> _T:
    """A result that is computed once for a fit, and dropped with it. It must not refer to the record, and is not pickled."""
    own = _results.setdefault(record, {})
    if key in own:
        return own[key]
    result = compute()
    if len(own) < _MOST_KEPT:
        own[key] = result
    return result


def require_likelihood(record: Record) -> None:
    """Refuse the profile of a criterion that has no likelihood ratio."""
    if not record.problem.is_likelihood:
        raise JaxhazError(
            f'A profile is of the likelihood, and this fit used method="{record.method}". Use its bootstrap.'
        )


def profile_of(record: Record, name: str) -> Profile:
    """The profile of one reported parameter."""
    require_likelihood(record)
    index = record.names.index(name)
    problem, theta, unit = record.problem_that_holds(index)
    effect = float(design_effects(record, [name])[0])
    summit = Summit(problem, theta, record.covariance, record.peak, record.status)
    return Profile(summit, Held(index, record.reported[index], record.se[name], unit, effect))


def walked_limits(record: Record, asked: Sequence[tuple[str, int]], z: float) -> list[tuple[float, Profile]]:
    """For each parameter and side, its limit and the profile that was walked to it.

    The default limits of parameters and of quantities need the same walks, so they are kept.
    """
    known: dict[tuple[str, int], tuple[float, Profile]] = kept(record, ("walks", z), dict)
    fresh = {(name, side): profile_of(record, name) for name, side in asked if (name, side) not in known}
    ends = walked([profile.limit(z, side) for (_, side), profile in fresh.items()])
    known.update(zip(fresh, zip(ends, fresh.values(), strict=True), strict=True))
    return [known[each] for each in asked]


def intervals(record: Record, level: float) -> dict[str, tuple[float, float]]:
    """Likelihood-ratio intervals, open-ended where the data leave them so."""
    free = [name for name in record.names if name not in record.fixed]
    limits = (
        end for end, _ in walked_limits(record, [(name, side) for name in free for side in (-1, 1)], two_sided(level))
    )
    return {
        name: (next(limits), next(limits)) if name in free else (value, value)
        for name, value in zip(record.names, record.reported.tolist(), strict=True)
    }
