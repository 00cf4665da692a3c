"""Models made from another by one further parameter: a time scale, a hazard multiple or a power of F."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax.numpy as jnp

from jaxhaz.core.curves import Curves, Integrate, Params
from jaxhaz.core.domains import positive
from jaxhaz.core.model import Model, changed
from jaxhaz.numerics.kernels import Function, Scalar


def spare_name(model: Model, *names: str) -> str:
    """The first of the names that the model does not use, or the last with a number."""
    numbered = (f"{names[-1]}_{i}" for i in range(2, len(model.domains) + 3))
    return next(name for name in (*names, *numbered) if name not in model.domains)


@functools.lru_cache(maxsize=256)
def stretched(model: Model, name: str) -> Model:
    """Lifetimes multiplied by the parameter `name`."""

    def build(params: Params, integrate: Integrate) -> Curves:
        scale = params[name]

        def in_outer_time(hazard: Function, breaks: Sequence[Scalar]) -> Function:
            integral = integrate(lambda t: hazard(t / scale) / scale, [scale * time for time in breaks])
            return lambda age: integral(age * scale)

        return model.build(params, in_outer_time).on_clock(lambda t: t / scale, -jnp.log(scale))

    def support(params: Params) -> tuple[Scalar, Scalar]:
        low, high = model.support(params)  # type: ignore[misc]
        return low * params[name], jnp.where(
            high < jnp.inf, jnp.where(high < jnp.inf, high, 1.0) * params[name], jnp.inf
        )

    def shares(params: Params) -> list[tuple[Scalar, Model, Params]]:
        parts = model.shares(params)  # type: ignore[misc]
        return [(w, stretched(part, f" {name}"), {**own, f" {name}": params[name]}) for w, part, own in parts]

    return changed(
        model,
        domains={**model.domains, name: positive},
        build=build,
        plain=False,
        kinks=lambda params: [params[name] * time for time in model.kinks(params)],
        support=model.support and support,
        quantile=model.quantile and (lambda p, params: params[name] * model.quantile(p, params)),  # type: ignore[misc]
        shares=model.shares and shares,
        start=lambda time, event: (),
        recipe=None,
    )


@functools.lru_cache(maxsize=256)
def multiplied(model: Model, name: str) -> Model:
    """The hazard multiplied by the parameter `name`."""

    def build(params: Params, integrate: Integrate) -> Curves:
        def scaled(hazard: Function, breaks: Sequence[Scalar]) -> Function:
            # Quadrature is told how far to go in units of the result, so it must see the multiplied hazard.
            factor = jnp.minimum(params[name], 1.0)
            integral = integrate(lambda t: factor * hazard(t), breaks)
            return lambda t: integral(t) / factor

        return model.build(params, scaled).multiplied(jnp.log(params[name]))

    domains = {**model.domains, name: positive}
    return changed(model, domains=domains, build=build, plain=False, quantile=None, shares=None, recipe=None)


@functools.lru_cache(maxsize=256)
def powered(model: Model, name: str) -> Model:
    """The distribution function raised to the parameter `name`."""

    def build(params: Params, integrate: Integrate) -> Curves:
        return model.build(params, integrate).exponentiated(params[name])

    domains = {name: positive, **model.domains}
    return changed(model, domains=domains, build=build, plain=False, quantile=None, shares=None, recipe=None)
