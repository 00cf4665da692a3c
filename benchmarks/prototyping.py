"""A bootstrap by vmap(solve) against Optimistix, a network against a plain JAX loop, and a penalised spline's first fit."""

import json
import sys
import time
import timeit
import warnings

import numpy as np
from race import Contestant, finish, race

REPLICATES, ROWS, STEPS, BATCH = 2000, 100_000, 6000, 256


def bootstrap(who):
    """Weighted refits of a censored Weibull on 200 rows, each from the same start."""
    import jax
    import jax.numpy as jnp
    import optimistix as optx

    import jaxhaz as jh

    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    life = 10 * rng.weibull(1.5, 200)
    t, failed, counts = np.minimum(life, 13), life < 13, 1.0 * rng.multinomial(200, np.full(200, 1 / 200), REPLICATES)
    data, start = jh.Lifetimes(t, failed), {"shape": 1.5, "scale": 10.0}

    def ours(weight):
        found = jh.solve("weibull", data.weighted(weight), start)
        return found.params["shape"], found.loglik

    def loss(z, weight):
        log_spent = jnp.exp(z[0]) * (np.log(t) - z[1])
        return -weight @ (failed * (z[0] + log_spent - np.log(t)) - jnp.exp(log_spent))

    def theirs(weight):
        first = jnp.log(jnp.array(list(start.values())))
        if who == "Optimistix, BFGS":
            z = optx.minimise(loss, optx.BFGS(1e-8, 1e-8), first, weight, throw=False).value
        else:
            z = optx.root_find(jax.grad(loss), optx.Newton(1e-8, 1e-8), first, weight, throw=False).value
        return jnp.exp(z[0]), -loss(z, weight)

    refit = jax.jit(jax.vmap(ours if who == "jaxhaz" else theirs))

    def job():
        shapes, logliks = map(np.asarray, refit(counts))
        return {"loglik": logliks.mean(), "first": shapes.mean(), "spread": shapes.std()}

    return job


def network(who, rows=ROWS):
    """A log hazard of 1,009 weights in time and four covariates, by Adam in float64, and then its log-likelihood."""
    import jax
    import jax.numpy as jnp
    import optax

    import jaxhaz as jh

    jax.config.update("jax_enable_x64", True)
    rng, rows = np.random.default_rng(0), int(rows)
    x = rng.normal(size=(rows, 4))
    life = rng.weibull(1.5, rows) * np.exp(x[:, 0] * x[:, 1] / 2)
    t, failed, adam = np.minimum(life, 2), life < 2, optax.adam(optax.cosine_decay_schedule(0.01, STEPS))
    initial = [(rng.normal(size=(m, n)) / m**0.5, np.zeros(n)) for m, n in ((5, 28), (28, 28), (28, 1))]

    def log_hazard(t, net, x):
        z = jnp.append(x, t)
        for weights, bias in net[:-1]:
            z = jnp.tanh(z @ weights + bias)
        return (z @ net[-1][0] + net[-1][1])[0]

    model = jh.log_hazard(net=jh.tree(initial), x=jh.array(4, jh.covariate))(log_hazard)

    def ours():
        warnings.simplefilter("ignore", jh.JaxhazWarning)
        data = jh.Lifetimes(t, failed, covariates={"x": x})
        return {"each": jh.fit(model, data, optimizer=adam, steps=STEPS, batch_size=BATCH, seed=0).loglik / rows}

    nodes, weights = np.polynomial.legendre.leggauss(16)

    def row(net, t, failed, x):
        logs = jax.vmap(log_hazard, (0, None, None))(t * np.append((nodes + 1) / 2, 1), net, x)
        return failed * logs[-1] - t * (jnp.exp(logs[:-1]) @ weights) / 2

    mean = jax.jit(lambda net, *batch: jax.vmap(row, (None, 0, 0, 0))(net, *batch).mean())

    @jax.jit
    def step(net, state, *batch):
        updates, state = adam.update(jax.grad(lambda net: -mean(net, *batch))(net), state)
        return optax.apply_updates(net, updates), state

    def plain():
        net, state = initial, adam.init(initial)
        for picked in np.random.default_rng(0).integers(rows, size=(STEPS, BATCH)):
            net, state = step(net, state, t[picked], failed[picked], x[picked])
        blocks = np.arange(rows).reshape(-1, 1000)
        return {"each": float(np.mean([mean(net, t[each], failed[each], x[each]) for each in blocks]))}

    return ours if who == "jaxhaz" else plain


def spline(_):
    """Its own time for the fit, without the imports."""
    from jaxhaz import fit

    rng = np.random.default_rng(0)
    life = np.minimum(30 * rng.weibull(0.7, 1000), 8 * rng.weibull(4, 1000))

    def job():
        began = time.perf_counter()
        df = fit("penalised_spline", np.minimum(life, 9), life < 9).df
        return {"df": df, "seconds": time.perf_counter() - began}

    return job


def serve(job, repeats):
    print(json.dumps(job()), flush=True)
    for _ in sys.stdin:
        print(timeit.timeit(job, number=repeats) / repeats, flush=True)


def entered(job, who, *more):
    return Contestant(who, [sys.executable, __file__, job, who, *more])


def main():
    field = race([entered("bootstrap", who) for who in ("jaxhaz", "Optimistix, BFGS", "Optimistix, Newton")], 7)
    print("| solver | warm ms | ratio | cold s |\n|---|---|---|---|")
    for each in field:
        print(f"| {each.name} | {1e3 * each.warm:.3g} | {np.median(each.ratios(field[0])):.2g} | {each.cold:.2g} |")
    print("\n| who | rows | first, s | again, s | log-likelihood a row | peak MB |\n|---|---|---|---|---|---|")
    for who, rows in (("jaxhaz", ROWS), ("plain JAX", ROWS), ("jaxhaz", 4 * ROWS)):
        (each := entered("network", who, rows)).take_turn()
        print(
            f"| {who} | {rows:,} | {each.cold:.1f} | {each.warm:.1f} | {each.answer['each']:.4f} | {finish(each.process):.0f} |"
        )
    finish((each := entered("spline", "jaxhaz")).process)
    print(
        f"\nThe spline's first fit takes {each.answer['seconds']:.2f} s, for {each.answer['df']:.1f} degrees of freedom."
    )


if __name__ == "__main__":
    serve(globals()[sys.argv[1]](*sys.argv[2:]), 20 if sys.argv[1] == "bootstrap" else 1) if sys.argv[1:] else main()
