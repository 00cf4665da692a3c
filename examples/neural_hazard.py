"""A network in time and two covariates, trained by Adam in minibatches. It finds an interaction that a regression misses."""

import warnings

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxhaz as jh

rng = np.random.default_rng(0)
x = rng.normal(size=(8000, 2))
life = rng.weibull(1.5, len(x)) * np.exp(x[:, 0] * x[:, 1] / 2)
data = jh.Lifetimes(np.minimum(life, 2), life < 2, covariates={"x": x})
train, test = data.take(np.arange(6000)), data.take(np.arange(6000, 8000))
initial = equinox.nn.MLP(3, "scalar", 16, 2, activation=jnp.tanh, key=jax.random.key(0))


@jh.log_hazard(net=jh.tree(initial), x=jh.array(2, jh.covariate))
def neural(t, net, x):
    return net(jnp.append(x, jnp.sqrt(t)))


with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "The optimizer ended")  # A network is judged on other rows, not by its errors.
    adam = optax.adam(optax.cosine_decay_schedule(0.02, 1000))
    fit = jh.fit(neural, train, optimizer=adam, steps=1000, batch_size=128, seed=0)

regression = jh.fit("weibull", train, ph="`x[0]` + `x[1]`")
true_form = jh.fit("weibull", train, ph="`x[0]` : `x[1]`")
fits = {"regression": regression, "network": fit, "true form": true_form}
scores = {name: float(jh.loglik(each, test)(each.params)) / len(test) for name, each in fits.items()}
for name, score in scores.items():
    print(f"{name:>10}: {score:.4f} for each row that was left out")
