"""Draws from a posterior by BlackJAX's No-U-Turn sampler, with their diagnostics and the evidence."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz._numerics.arrays import Array
from jaxhaz._numerics.batching import run_tasks
from jaxhaz._numerics.kernels import kernel, own_settings
from jaxhaz.bayesian.density import Chart
from jaxhaz.bayesian.modes import LogDensity, Modes
from jaxhaz.errors import JaxhazError
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.optimize.graph_problem import GraphProblem

_KNOTS = 4001


class Chains(NamedTuple):
    """Coordinates (chains, draws, d), and whether each transition diverged."""

    z: np.ndarray
    divergent: np.ndarray


def blackjax() -> Any:
    try:
        import blackjax
    except ImportError:
        raise JaxhazError(
            'This posterior needs a sampler, since it has too many parameters to integrate. Install one: pip install "jaxhaz[bayes]".'
        ) from None
    return blackjax


def _tabulated(chart: Chart, k: int, centre: float, width: float) -> Callable[[Array], Array]:
    """JAX cannot trace SciPy, so a prior is read from a cubic spline whose knots crowd about the mode."""
    from scipy.interpolate import CubicSpline

    knots = np.linspace(-12, 12, _KNOTS)
    values = chart.log_marginal(k, centre + width * np.sinh(knots))
    sound = np.flatnonzero(np.abs(values - values[_KNOTS // 2]) < 1e8)
    spline, step = CubicSpline(knots[sound], values[sound]), knots[1] - knots[0]
    coefficients = np.zeros((_KNOTS, 4))
    coefficients[:, 3], coefficients[sound[:-1]] = -np.inf, spline.c.T

    def read(z: Array) -> Array:
        x = jnp.arcsinh((z - centre) / width) - knots[0]
        piece = jnp.clip(jnp.floor(x / step), 0, _KNOTS - 1).astype(int)
        return jnp.polyval(jnp.asarray(coefficients)[piece], x - piece * step)

    return read


def traced_density(chart: Chart, objective: GraphProblem, mode: Modes) -> Callable[[Array], Array]:
    """The log density at one z, for JAX. The likelihood's gradient is the graph's."""
    terms, inputs = sums_of(objective.spec), objective.inputs
    widths = np.sqrt(np.sum(mode.factor[0] ** 2, axis=1))
    marginals = [_tabulated(chart, k, *each) for k, each in enumerate(zip(mode.z[0], widths, strict=True))]

    def jet(theta: Array) -> Array:
        point, own = terms.coordinates.at(theta[None]), jax.tree.map(jnp.asarray, inputs)
        flat = terms.total(1, point, own, jnp)[:, 0]
        return jnp.where(jnp.isnan(terms.push(0, point, own, jnp)[0, 0]), np.nan, flat) if terms.barrier else flat

    @jax.custom_jvp
    def loglik(theta: Array) -> Array:
        return jet(theta)[0]

    @loglik.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        flat = jet(*primals)
        return flat[0], jnp.where(objective.free, flat[1:], 0.0) @ tangents[0]

    def density(z: Array) -> Array:
        values = chart.values(z[None], jnp)
        found = loglik(chart.for_likelihood(values, jnp)[0]) + sum(read(z[k]) for k, read in enumerate(marginals))
        found += jnp.sum(chart.log_joint(values, jnp))
        return jnp.where(jnp.isfinite(found), found, -np.inf)

    return density


@kernel(0, 1, 2)
def _chain(density: Callable[[Array], Array], warmup: int, draws: int, key: Array, start: Array) -> tuple[Array, Array]:
    """One NUTS chain from `start` (d,), after `warmup` steps of adaptation: its draws (draws, d), and which diverged.

    `key` is the two words of a Threefry key.
    """
    library = blackjax()
    first, second = jax.random.split(jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32"))
    (state, tuned), _ = library.window_adaptation(library.nuts, density, target_acceptance_rate=0.9).run(
        first, start, warmup
    )
    step = library.nuts(density, **tuned).step

    def transition(state: Any, key: Array) -> tuple[Any, tuple[Array, Array]]:
        state, info = step(key, state)
        return state, (state.position, info.is_divergent)

    return lax.scan(transition, state, jax.random.split(second, draws))[1]


def sampled(
    chart: Chart, objective: GraphProblem, f: LogDensity, modes: Modes, chains: int, draws: int, seed: int
) -> Chains:
    """Run NUTS on the posterior, with chains that start near each of the modes in turn.

    The sampler works in coordinates that are whitened by the covariance at the first mode.
    """
    blackjax()
    density, centre, factor = traced_density(chart, objective, modes), modes.z[0], modes.factor[0]
    rng, own = np.random.default_rng(seed), modes.some(np.arange(chains) % len(modes.z))
    starts = own.z + np.einsum("cij,cj->ci", own.factor, rng.standard_normal(own.z.shape))
    starts = np.where(f(starts, own.owner)[:, None] > own.value[:, None] - 10 * len(centre), starts, own.z)
    starts, keys = (
        np.linalg.solve(factor, (starts - centre).T).T,
        rng.integers(2**32, size=(chains, 2), dtype=np.uint32),
    )

    def whitened(u: Array) -> Array:
        return density(centre + factor @ u)

    def run(i: int) -> tuple[np.ndarray, ...]:
        return tuple(map(np.asarray, _chain(whitened, min(draws, 1000), draws, keys[i], starts[i])))

    found = [run(0), *run_tasks(run, range(1, chains), label="chains")]  # The first compiles for all.
    return Chains(centre + np.stack([u for u, _ in found]) @ factor.T, np.stack([bad for _, bad in found]))


@kernel(tuned=False)
def _diagnostics(halves: Array) -> tuple[Array, Array]:
    diagnostics = blackjax().diagnostics
    return diagnostics.potential_scale_reduction(halves), diagnostics.effective_sample_size(halves)


def diagnosed(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and the effective size of each column of (chains, draws, columns), from split chains of normal scores."""
    from scipy.special import ndtri

    chains, draws, columns = values.shape
    ranks = values[:, : draws // 2 * 2].reshape(-1, columns).argsort(0).argsort(0)
    with own_settings():
        found = _diagnostics(ndtri((ranks + 0.5) / len(ranks)).reshape(2 * chains, -1, columns))
    return np.atleast_1d(found[0]), np.atleast_1d(found[1])


def bridged(f: LogDensity, z: np.ndarray, effective: float) -> tuple[float, float]:
    """The log integral of a density, and its error, by Meng and Wong's bridge between draws from it and from a normal."""
    fitted, own = z[::2], z[1::2]
    centre, factor = fitted.mean(0), np.linalg.cholesky(np.atleast_2d(np.cov(fitted.T)))
    normal = np.random.default_rng(0).standard_normal(own.shape)
    constant = np.log(np.diagonal(factor)).sum() + len(centre) / 2 * np.log(2 * np.pi)
    ours, theirs = (
        f(centre + u @ factor.T, np.zeros(len(u), int)) + np.sum(u * u, axis=1) / 2 + constant
        for u in (np.linalg.solve(factor, (own - centre).T).T, normal)
    )
    found = np.median(ours)
    for _ in range(50):
        above, below = 1 / (1 + np.exp(found - theirs)), 1 / (1 + np.exp(ours - found))
        found += np.log(above.mean() / below.mean())
    variance = above.var() / above.mean() ** 2 / len(own) + below.var() / below.mean() ** 2 / min(effective, len(own))
    return float(found), float(variance**0.5)
