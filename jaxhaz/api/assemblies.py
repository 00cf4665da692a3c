"""Systems of independent parts, and strength against stress."""

from __future__ import annotations

from jaxhaz._numerics.arrays import Scalar
from jaxhaz.distributions import systems
from jaxhaz.distributions.discrete_lives import Discrete, first_is_less
from jaxhaz.distributions.distribution import Distribution
from jaxhaz.errors import JaxhazError, require_count


def _continuous(name: str, parts: tuple[Distribution, ...]) -> tuple[Distribution, ...]:
    if strays := [each for each in parts if not isinstance(each, Distribution)]:
        raise JaxhazError(
            f"jh.{name} takes distributions, such as `fit.distribution`, not {strays[0]!r:.60}. For fits use jh.derive."
        )
    if len({isinstance(each, Discrete) for each in parts}) != 1:
        raise JaxhazError(f"jh.{name} needs one or more distributions, which are all continuous or all discrete.")
    return tuple(each.continuous if isinstance(each, Discrete) else each for each in parts)


def k_out_of_n(k: int, *parts: Distribution) -> Distribution:
    """The life of a system that works while at least k of its independent parts do.

    Examples
    --------
    >>> import jaxhaz as jh
    >>> pump, fan = jh.models.exponential(rate=1), jh.models.weibull(shape=2, scale=1)
    >>> round(float(jh.k_out_of_n(2, pump, pump, fan).survival(1)), 4)
    0.3064
    """
    lives = _continuous("k_out_of_n", parts)
    if require_count("k", k) > len(parts):
        raise JaxhazError(f"`k` is {k}, but the system has only {len(parts)} parts.")
    system = Distribution._system(lives, len(parts) - int(k) + 1)
    return Discrete._of(system) if isinstance(parts[0], Discrete) else system


def series(*parts: Distribution) -> Distribution:
    """The life of a system that needs all its independent parts."""
    return k_out_of_n(len(_continuous("series", parts)), *parts)


def parallel(*parts: Distribution) -> Distribution:
    """The life of a system that needs any one of its independent parts."""
    _continuous("parallel", parts)
    return k_out_of_n(1, *parts)


def stress_strength(stress: Distribution, strength: Distribution) -> Scalar:
    """P(stress < strength), where the two are independent.

    Examples
    --------
    >>> import jaxhaz as jh
    >>> round(float(jh.stress_strength(jh.models.exponential(rate=3), jh.models.exponential(rate=1))), 9)
    0.75
    """
    lives = _continuous("stress_strength", (stress, strength))
    if isinstance(stress, Discrete) and isinstance(strength, Discrete):
        return first_is_less(stress, strength)
    return Distribution._system(lives, 1)._whole(systems.first_is_shorter)[()]
