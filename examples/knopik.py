"""Knopik, "Mixture of distributions as a lifetime distribution of a bus engine"."""

from collections import Counter

import numpy as np
from paper import Paper, beside

import jaxhaz as jh

paper, model = Paper("knopik", __doc__), jh.models.exponential_gurvich
examples = {
    "Example 1": ("alpha", (2.5, 3, 4, 5, 6), {"p": 0.8, "lam": 1, "gamma": 1}),
    "Example 2": ("gamma", (2, 3, 4, 5, 6), {"p": 0.8, "lam": 1, "alpha": 2}),
    "Example 3, gamma = 1": ("p", (0.4, 0.3, 0.2, 0.15, 0.1), {"lam": 2, "alpha": 3, "gamma": 1}),
    "Example 3, gamma = 2": ("p", (0.4, 0.3, 0.2, 0.15, 0.1), {"lam": 2, "alpha": 3, "gamma": 2}),
}
axes, t = paper.axes(2, 3), np.linspace(0, 2.5, 250)
for ax, (title, (name, values, others)) in zip(axes, examples.items(), strict=False):
    print(f"\n{title}")
    for value in values:
        life = model(beta=1, **others, **{name: value})
        print(f"  {name} = {value}: {life.hazard_shape()}")
        ax.plot(t, life.hazard(t), label=f"{name} = {value}")
    ax.set(title=title, xlabel="t", ylabel="hazard")
axes[4].plot(t, model(p=0.8, lam=1, gamma=1, alpha=3, beta=1).shares(t)[:, 0])
axes[4].set(title="The weight function in example 1, alpha = 3", xlabel="t", ylabel="exponential share of survivors")

rng, shapes = np.random.default_rng(0), Counter()
for _ in range(10 if paper.quick else 300):
    p, lam = rng.uniform(0.01, 0.99), np.exp(rng.uniform(-3, 3))
    shapes[
        model(p=p, lam=lam, gamma=p * lam**2 * np.exp(rng.exponential()), alpha=rng.uniform(2, 6), beta=1)
        .hazard_shape()
        .name
    ] += 1
print(f"\nProposition 5, at random points with 2 <= alpha <= 6 and p lam^2 <= gamma: {dict(shapes)}")

# The 1,081 lifetimes were not published, so data of that size are simulated from his estimates and grouped.
published = {"p": 0.76, "lam": 0.082, "gamma": 15.56, "alpha": 2.71, "beta": 99.03}
edges = np.array([0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.75, 1, 2, 4, 6, 9, 12, 16, 20, 25, 30, 40, np.inf])
grouped = jh.Lifetimes.grouped(edges, np.histogram(model(**published).sample(1081, seed=0), edges)[0])
fit = jh.fit(model, grouped, fixed={"alpha": 2.71, "beta": 99.03})
beside("Example 4, on simulated data, with alpha and beta held", published, fit.params)
print(f"\n{fit.chi_square()}\n\nThe shape at his estimates: {model(**published).hazard_shape()}")
if not paper.quick:
    free = jh.fit(model, grouped)
    print(
        f"Freeing alpha and beta gains {free.loglik - fit.loglik:.3f} in log-likelihood: {free.status}. {free.message}"
    )
t = np.linspace(0, 3, 250)
axes[5].plot(t, model(**published).hazard(t), label="published")
axes[5].plot(t, fit.distribution.hazard(t), label="refitted")
axes[5].set(title="Example 4", xlabel="t", ylabel="hazard")
paper.save(axes, "figures")
