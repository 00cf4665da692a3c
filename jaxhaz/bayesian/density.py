"""The log posterior density, in coordinates that range over the whole real line."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz._interpreter.jaxprs import NO_DERIVATIVE
from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.batching import in_lanes
from jaxhaz._numerics.kernels import own_settings
from jaxhaz.bayesian.expectations import Draws, Function
from jaxhaz.bayesian.lattices import Lattice
from jaxhaz.bayesian.modes import LogDensity, Modes, walls
from jaxhaz.bayesian.priors import Prior, mapped_prior
from jaxhaz.bayesian.sandwich_likelihood import Stretch
from jaxhaz.distributions.distribution import Distribution
from jaxhaz.distributions.evaluation import tracing_with
from jaxhaz.domains import Domain
from jaxhaz.errors import JaxhazError, ModelError
from jaxhaz.estimation.graph_record import GraphRecord
from jaxhaz.estimation.traits import of_lifetimes
from jaxhaz.inference.quantities import Quantity
from jaxhaz.parameter_trees import by_argument

# How far a coordinate may go: a log, before floats end; and a real number, in its typical steps.
_LOG_REACH, _REAL_REACH = 680.0, 1e15
_LANES = 1024


class _LinkSearch(NamedTuple):
    """Newton's method in one link: the trial u, the last point that gave a finite step, the step, and the turn."""

    u: Any
    last: Any
    step: Any
    turn: Any


def log_slope(domain: Domain, z: Array, xp: Namespace) -> Array:
    """The log of the absolute derivative of `domain.unlink` at z, which is the Jacobian term of a density in z."""
    if domain.is_bounded:
        return math.log(domain.high - domain.low) - xp.logaddexp(0.0, z) - xp.logaddexp(0.0, -z)
    return 0 * z if domain.is_real else z if math.isfinite(domain.low) else -z


@dataclass(frozen=True, eq=False)
class Chart:
    """The map from coordinates z (points, d) to parameters, with the prior's density there.

    Each coordinate is a free parameter's link on its prior's support. An unbounded parameter is measured in `units`,
    which come from `steps`, the size of a typical change in each. `record` is a fit at any plausible point.
    """

    record: GraphRecord
    prior: Prior
    steps: np.ndarray
    stretch: Stretch | None = None  # Of the likelihood, if the data are clustered or sampled.

    @functools.cached_property
    def places(self) -> list[int]:
        return [self.record.names.index(name) for name in self.prior.marginals]

    @functools.cached_property
    def supports(self) -> list[Domain]:
        return [each.support for each in self.prior.marginals.values()]

    @functools.cached_property
    def scales(self) -> np.ndarray:
        """The factors (p,) that turn the reported parameters into the likelihood's, whose covariates are scaled."""
        design = self.record.design
        return np.append(np.ones(len(self.record.model.domains)), design.scale if design else ())

    @functools.cached_property
    def is_real(self) -> np.ndarray:
        return np.array([each.is_real for each in self.supports])

    @functools.cached_property
    def units(self) -> np.ndarray:
        return np.where(self.is_real, (self.steps / self.scales)[self.places], 1.0)

    @property
    def limits(self) -> np.ndarray:
        return np.where(self.is_real, _REAL_REACH, _LOG_REACH)

    def coordinate(self, k: int, z: Any, xp: Namespace = np) -> Any:
        """The parameter, or the B-life, at values of coordinate k."""
        return self.supports[k].unlink(z * self.units[k], xp)

    def _columns(self, z: Array, xp: Namespace) -> Array:
        own = {i: self.coordinate(k, z[..., k], xp) for k, i in enumerate(self.places)}
        held = enumerate(self.record.theta / self.scales)
        return xp.stack([own[i] if i in own else xp.full(z.shape[:-1], value) for i, value in held], axis=-1)

    @functools.cached_property
    def _with_life(self) -> Callable[[Array], Array]:
        """The function that takes a point (p,) with a B-life in one parameter's place, and puts that parameter back."""
        record, name = of_lifetimes(self.record, "A prior on a B-life"), self.prior.replaced
        if name not in record.model.domains or name in record.family.structural or record.setup.structures:
            raise ModelError(
                f"A prior on a B-life stands for a parameter of the baseline alone, and cannot for `{name}` here."
            )
        i, domain, log_target = (
            record.names.index(name),
            record.domains[name],
            math.log(-math.log1p(-self.prior.percent / 100)),
        )
        unit = self.steps[i] if domain.is_real else 1.0

        def solved(point: Array) -> Array:
            """The point with entry i, the B-life, replaced by the parameter that gives that life; NaN if none is found.

            Newton's method solves for log H at that life, in the parameter's link. Only one last step is
            differentiated, which gives the derivative of the implicit function theorem.
            """

            def miss(u: Array) -> Array:
                values = jnp.asarray(point).at[i].set(domain.unlink(u * unit, jnp))
                life = Distribution(record.model, dict(zip(record.model.domains, values, strict=False)), record.family)
                with tracing_with(96):
                    return jnp.log(life.cumulative_hazard(point[i])) - log_target

            def newton(state: _LinkSearch) -> _LinkSearch:
                u, last, _, turn = state
                value, slope = lax.stop_gradient(jax.jvp(miss, (u,), (jnp.ones(()),)))
                step = jnp.clip(value / slope, -((2.0 + turn) ** 2), (2.0 + turn) ** 2)
                sound = jnp.isfinite(step)
                return _LinkSearch(
                    jnp.where(sound, u - step, (u + last) / 2),
                    jnp.where(sound, u, last),
                    jnp.where(sound, step, 1.0),
                    turn + 1,
                )

            def unfinished(state: _LinkSearch) -> Array:
                return (jnp.abs(state.step) > 1e-7) & (state.turn < 60)

            first = jnp.asarray(domain.link(record.theta[i]) / unit)
            u = lax.while_loop(unfinished, newton, _LinkSearch(first, first, 1.0, 0)).u
            value, slope = jax.jvp(miss, (u := lax.stop_gradient(u),), (jnp.ones(()),))
            return (
                jnp.asarray(point)
                .at[i]
                .set(
                    jnp.where(
                        jnp.abs(value) < 1e-5, domain.unlink((u - value / lax.stop_gradient(slope)) * unit, jnp), np.nan
                    )
                )
            )

        return solved

    def _mapped(self, function: Callable[[Array], Any], points: Any, xp: Namespace) -> Array:
        if xp is not np:
            return jax.vmap(function)(points)
        return in_lanes(functools.partial(mapped_prior, function), _LANES, points) if len(points) else points

    def values(self, z: Array, xp: Namespace = np) -> Any:
        """The reported parameters (points, p), fixed ones included, at coordinates z (points, d)."""
        columns = self._columns(z, xp)
        return self._mapped(self._with_life, columns, xp) if self.prior.replaced else columns

    def thetas(self, z: np.ndarray) -> np.ndarray:
        """The likelihood's own parameters (points, p) at coordinates z (points, d)."""
        return self.values(z) * self.scales

    def parameter(self, i: int) -> Function:
        """The function from coordinates (points, d) to reported parameter number i."""
        return lambda z: self.values(z)[:, i]

    def ends(self, name: str) -> tuple[float, float]:
        support = self.record.domains[name] if name == self.prior.replaced else self.prior.marginals[name].support
        return support.low, support.high

    def entry(self, quantity: Quantity, j: int) -> Function:
        """The function from coordinates (points, d) to entry j of a quantity."""
        return lambda z: quantity.tried(self.thetas(z))[:, j]

    def quantity_at(self, quantity: Quantity, points: Lattice | Draws) -> np.ndarray:
        """A quantity's values (points, entries).

        They are NaN at points of no weight, which may be too far out for the model.
        """
        found, has_weight = np.full((len(points.z), len(quantity.centre)), np.nan), points.log_weight > -40
        found[has_weight] = quantity.tried(self.thetas(points.z[has_weight]))
        return found

    def coordinates(self, thetas: np.ndarray) -> np.ndarray:
        """The inverse of `thetas`. A point that is off the prior's support is moved into it."""
        values = (thetas / self.scales)[:, self.places]
        if name := self.prior.replaced:
            lives = Quantity(self.record, lambda life: life.b_life(self.prior.percent), [None]).tried(thetas)
            values[:, list(self.prior.marginals).index(name)] = lives[:, 0]
        links = np.stack([each.link(values[:, k]) for k, each in enumerate(self.supports)], axis=1) / self.units
        return np.where(np.isfinite(links), links, 0.0)

    @functools.cached_property
    def _joint(self) -> Callable[[Array], Array]:
        """The user's joint log prior as a function of one vector (p,) of the reported parameters.

        It is traced once here, so that a function which JAX cannot run, or which gives no single number, is refused.
        """
        shown = {name: domain for name, domain in self.record.domains.items() if not domain.role}
        places, function = np.array([self.record.names.index(name) for name in shown]), self.prior.joint
        assert function is not None

        def joint(point: Array) -> Array:
            return function(by_argument(shown, point[places]))

        try:
            with own_settings():
                shape = jax.eval_shape(lambda point: jnp.asarray(joint(point), float), self.record.theta).shape
        except KeyError as error:
            raise ModelError(f"The prior asks for {error}, and the parameters are {', '.join(shown)}.") from None
        except (*NO_DERIVATIVE, TypeError) as error:
            raise JaxhazError(
                f"The prior must be a function of one dict, written in jax.numpy or jax.scipy.stats. It raised: {str(error).splitlines()[0]}"
            ) from error
        if shape:
            raise JaxhazError(
                f"The prior must give one number, the log density, not an array of shape {shape}. Sum it."
            )
        return joint

    def log_marginal(self, k: int, z: np.ndarray) -> np.ndarray:
        """The log density of coordinate k's own prior at its values z, with the link's Jacobian."""
        own = list(self.prior.marginals.values())[k]
        return own.log_density(self.coordinate(k, z)) + log_slope(own.support, z, np) + math.log(self.units[k])

    def log_joint(self, values: Array, xp: Namespace = np) -> Any:
        """What a prior that is a function adds to the marginals."""
        return 0.0 if self.prior.joint is None else self._mapped(self._joint, values, xp)

    def for_likelihood(self, values: Array, xp: Namespace = np) -> Any:
        """The points at which the plain likelihood is read, for some reported parameters (points, p)."""
        return values * self.scales if self.stretch is None else self.stretch(values * self.scales, xp)

    def _log_posterior(self, loglik: LogDensity, z: np.ndarray, owner: np.ndarray) -> np.ndarray:
        values = self.values(z)
        found = sum(self.log_marginal(k, z[:, k]) for k in range(z.shape[1])) + self.log_joint(values)
        found = np.where(np.isfinite(found + values @ np.zeros(values.shape[1])), found, -np.inf)
        if len(possible := np.flatnonzero(found > -np.inf)):
            found[possible] += loglik(self.for_likelihood(values.take(possible, 0)), owner[possible])
        return np.where(np.isfinite(found), found, -np.inf)

    def density(self, loglik: LogDensity) -> LogDensity:
        """The unnormalised log posterior density in z, from a log-likelihood in the likelihood's own parameters."""
        return functools.partial(self._log_posterior, loglik)

    def __getstate__(self) -> dict[str, Any]:
        return {"record": self.record, "prior": self.prior, "steps": self.steps, "stretch": self.stretch}

    def within_walls(self, f: LogDensity, modes: Modes) -> Chart:
        """The chart with each support cut to where the density f ends, so that f fades smoothly in the new coordinates."""
        marginals = dict(self.prior.marginals)
        for (k, side), z in walls(f, modes).items():
            name, end = list(marginals)[k], float(self.coordinate(k, np.float64(z)))
            own = marginals[name].support
            marginals[name] = marginals[name]._replace(
                support=Domain(own.low, end) if side > 0 else Domain(end, own.high)
            )
        if all(a.support == b for a, b in zip(marginals.values(), self.supports, strict=True)):
            return self
        return dataclasses.replace(self, prior=self.prior._replace(marginals=marginals))
