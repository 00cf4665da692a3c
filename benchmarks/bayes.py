"""Posteriors against BlackJAX's NUTS: one in a fresh process, and a simulation study of 3,000.

The sampler is given the Weibull log posterior written by hand in JAX. The error of its means is printed; those of
the integral are right to a millionth.
"""

import subprocess
import sys
import time

import numpy as np

PRIOR = {"shape": "gamma(2, 1)", "scale": "gamma(2, 1)"}
SIZES, STUDIES, SAMPLED = (20, 50, 100), 1000, 30


def lives(n, seed=0):
    return 2 * np.random.default_rng(seed).weibull(1.5, n)


def sampler(warmup, draws):
    import blackjax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def run(key, logs):
        def density(z):
            spent = jnp.exp(z[0]) * (logs - z[1])
            return jnp.sum(z[0] + spent - logs - jnp.exp(spent)) + jnp.sum(2 * z - jnp.exp(z))

        (state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, density).run(key, jnp.zeros(2), warmup)
        step = blackjax.nuts(density, **tuned).step
        return jax.lax.scan(
            lambda s, k: (s := step(k, s)[0], jnp.exp(s.position)), state, jax.random.split(key, draws)
        )[1]

    return lambda seed, times: np.asarray(run(jax.random.key(seed), np.log(times)))


def one(side):
    """Seconds from after the imports, and the two means."""
    import jax  # noqa: F401
    from scipy import stats  # noqa: F401

    if side == "ours":
        from jaxhaz import posterior

        began = time.perf_counter()
        found = posterior("weibull", lives(20), PRIOR)
        means, _ = list(found.mean.values()), found.ci()
    else:
        run, began = sampler(1000, int(side)), time.perf_counter()
        means = run(0, lives(20)).mean(0)
    print(time.perf_counter() - began, *means)


def fresh(side):
    began = time.perf_counter()
    output = subprocess.run([sys.executable, __file__, side], check=True, capture_output=True, text=True).stdout
    return time.perf_counter() - began, np.array(output.split(), float)


def main():
    whole, ours = fresh("ours")
    print(f"One posterior, integrated: {ours[0]:.2f} s, or {whole:.1f} s with the imports")
    for draws in (4_000, 1_000_000):
        whole, theirs = fresh(str(draws))
        error = np.abs(theirs[1:] / ours[1:] - 1).max()
        print(
            f"NUTS, {draws:,} draws: {theirs[0]:.1f} s, {theirs[0] / ours[0]:.0f} times as long, or {whole:.1f} s; error {error:.0e}"
        )

    from scipy import stats  # noqa: F401  Neither side's imports are counted.

    import jaxhaz as jh

    simulation_study, began = jh.simulation_study, time.perf_counter()
    simulation_study(jh.models.weibull(shape=1.5, scale=2), SIZES, STUDIES, methods=jh.bayes(PRIOR), seed=0).to_frame()
    study, run, loop = time.perf_counter() - began, sampler(1000, 4000), 0.0
    for n in SIZES:
        run(0, lives(n))
        began = time.perf_counter()
        for seed in range(SAMPLED):
            run(seed, lives(n, seed))
        loop += (time.perf_counter() - began) * STUDIES / SAMPLED
    print(f"A study of {len(SIZES)} x {STUDIES}: {study:.1f} s, compiling included")
    print(
        f"Compiled NUTS, 4,000 draws each, scaled from {SAMPLED} of each size: {loop:.0f} s, {loop / study:.0f} times as long"
    )


if __name__ == "__main__":
    one(sys.argv[1]) if sys.argv[1:] else main()
