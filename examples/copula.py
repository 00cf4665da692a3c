"""Two organs of one patient, each with a hazard typed here, whose lifetimes are joined by Clayton's copula."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxhaz as jh

FOLLOW_UP = 3.0


@jh.hazard(a=jh.positive, b=jh.positive)
def left(t, a, b):
    return a + b * t


@jh.hazard(c=jh.positive)
def right(t, c):
    return c * t / (1 + t)


@jh.likelihood(a=jh.positive, b=jh.positive, c=jh.positive, theta=jh.positive)
def pair(row, a, b, c, theta):
    """The joint survival (u^-theta + v^-theta - 1)^(-1/theta), differentiated in each time that is a failure."""
    organs = [(left(a=a, b=b), row["t1"], row["d1"]), (right(c=c), row["t2"], row["d2"])]
    powers = [theta * life.cumulative_hazard(t) for life, t, _ in organs]
    each = sum(d * (jnp.log(life.hazard(t)) + power) for (life, t, d), power in zip(organs, powers, strict=True))
    joint = jnp.log1p(jnp.expm1(powers[0]) + jnp.expm1(powers[1]))
    return each + row["d1"] * row["d2"] * jnp.log1p(theta) - (1 / theta + row["d1"] + row["d2"]) * joint


def patients(n, a, b, c, theta):
    """A shared gamma frailty gives Clayton's dependence."""
    rng = np.random.default_rng(0)
    u, v = (1 + rng.exponential(size=(2, n)) / rng.gamma(1 / theta, size=n)) ** (-1 / theta)
    times = left(a=a, b=b).quantile(1 - u), right(c=c).quantile(1 - v)
    return {f"t{i}": np.minimum(t, FOLLOW_UP) for i, t in enumerate(times, 1)} | {
        f"d{i}": 1.0 * (t < FOLLOW_UP) for i, t in enumerate(times, 1)
    }


truth = {"a": 0.2, "b": 0.3, "c": 0.8, "theta": 2.0}
fit = jh.fit(pair, patients(400, **truth))
tau = fit.derive(lambda p: p["theta"] / (p["theta"] + 2), scale="logit")
replicates = fit.bootstrap(200, seed=jax.random.key(0), kind="cases")
print(fit, f"Kendall's tau: {tau.estimate:.3f}, from {tau.lower:.3f} to {tau.upper:.3f}", replicates, sep="\n\n")
