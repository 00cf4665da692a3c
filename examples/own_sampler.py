"""Sample the posterior of a typed formula with BlackJAX's NUTS, and set it beside the profile intervals.

The prior is flat in the logs of the parameters. With 300 units the two kinds of interval nearly coincide.
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxhaz as jh


@jh.cumulative_hazard(early=jh.positive, wear=jh.positive)
def bathtub(t, early, wear):
    return 2 * early * jnp.sqrt(t) + wear * t**2 / 2


def posterior(fit, draws=6000):
    """Draws of each parameter."""
    loglik = jh.loglik(fit.model, fit.data)

    def log_density(logs):
        return loglik(jax.tree.map(jnp.exp, logs))

    with jax.enable_x64(True):
        warm, run = jax.random.split(jax.random.key(0))
        start = {name: jnp.log(value) for name, value in fit.params.items()}
        (state, settings), _ = blackjax.window_adaptation(blackjax.nuts, log_density).run(warm, start, 500)
        step = blackjax.nuts(log_density, **settings).step

        def advance(state, key):
            state = step(key, state)[0]
            return state, state.position

        logs = jax.lax.scan(advance, state, jax.random.split(run, draws))[1]
        return {name: np.exp(np.asarray(values)) for name, values in logs.items()}


life = bathtub(early=0.3, wear=1).sample(300, seed=0)
fit = jh.fit(bathtub, life.clip(max=1.8), event=life < 1.8)
profile = fit.ci(method="profile")
credible = {name: np.quantile(values, [0.025, 0.975]) for name, values in posterior(fit).items()}
for name in fit.params:
    print(f"{name}: profile {np.round(profile[name], 3)}, posterior {credible[name].round(3)}")
