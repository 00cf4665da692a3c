"""A hazard that grows logistically, h' = growth h (1 - h / ceiling). Diffrax solves for it, and jaxhaz never sees its formula."""

import diffrax
import jax.numpy as jnp
import numpy as np

import jaxhaz as jh

FOLLOW_UP, FIRST = 6.0, 0.05


@jh.log_hazard(growth=jh.positive, ceiling=jh.positive)
def logistic(t, growth, ceiling):
    """A log hazard is the quickest form for an equation: it cannot be negative, and needs no derivative in time."""
    slope = diffrax.ODETerm(lambda _, log_h, __: t * growth * (1 - jnp.exp(log_h) / ceiling))  # In the share of t.
    options = {"adjoint": diffrax.ForwardMode(), "throw": False}
    return diffrax.diffeqsolve(slope, diffrax.Tsit5(), 0.0, 1.0, 1 / 16, jnp.log(FIRST), **options).ys[0]


@jh.cumulative_hazard(growth=jh.positive, ceiling=jh.positive)
def solved(t, growth, ceiling):
    return ceiling / growth * jnp.log1p(FIRST / ceiling * jnp.expm1(growth * t))


life = solved(growth=1.5, ceiling=0.6).sample(150, seed=0)
data = jh.Lifetimes(np.minimum(life, FOLLOW_UP), life < FOLLOW_UP)
fit, exact = jh.fit(logistic, data), jh.fit(solved, data)
replicates = fit.bootstrap(100, seed=0, kind="cases")
print(fit, replicates, f"The equation's closed solution gives {exact.params}.", sep="\n\n")
