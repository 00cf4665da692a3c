"""Chaubey and Zhang, "Survival distributions with bathtub shaped hazard: a new distribution family"."""

import numpy as np
from paper import Paper, beside

import jaxhaz as jh

paper, floyd = Paper("chaubey_zhang", __doc__), jh.datasets.floyd()
fits = {
    "EW": jh.fit(jh.models.exponentiated_weibull, floyd),
    "EC(i)": jh.fit(jh.models.extended_chen, floyd, fixed={"lam": 1}),
    "EC(ii)": jh.fit(jh.models.extended_chen, floyd, fixed={"alpha": 1}),
    "EC(iii)": jh.fit(jh.models.extended_chen, floyd),
}
table = {
    "EW": {"alpha": 77.9517, "shape": 0.2323, "scale": 4.2423, "loglik": -376.3498, "their AIC": 377.0355},
    "EC(i)": {"alpha": 266.7735, "beta": 0.08139, "loglik": -376.3688, "their AIC": 376.7021},
    "EC(ii)": {"lam": 0.01138, "beta": 0.1702, "loglik": -387.7844, "their AIC": 388.1177},
    "EC(iii)": {"alpha": 387.3361, "lam": 1.1326, "beta": 0.07797, "loglik": -376.3624, "their AIC": 377.0481},
}
for name, fit in fits.items():
    # Their equation 4.1 is minus the log-likelihood plus the small-sample correction alone.
    beside(
        f"Table 4.2, {name}",
        table[name],
        {**fit.params, "loglik": fit.loglik, "their AIC": fit.aicc - fit.aic - fit.loglik},
    )
    print(f"The standard AIC is {fit.aic:.3f} and AICc {fit.aicc:.3f}.")

full = fits["EC(iii)"]
ratios = {
    "lam = 1": full.likelihood_ratio(fits["EC(i)"]).statistic,
    "alpha = 1": full.likelihood_ratio(fits["EC(ii)"]).statistic,
}
beside("Likelihood-ratio statistics", {"lam = 1": 0.014, "alpha = 1": 22.844}, ratios)

if not paper.quick:
    replicates = full.bootstrap(10_000, seed=0, kind="cases")
    published = {"alpha": (4.223883, 1414.707), "lam": (0.04455415, 1.680493), "beta": (0.05785784, 0.1090082)}
    print(f"\n{replicates}\n\n95% intervals: published BCa; our BCa; profile")
    bca, profile = replicates.ci(method="bca"), full.ci(method="profile")
    for name in published:
        print(name, *(f"({low:.4g}, {high:.4g})" for low, high in (published[name], bca[name], profile[name])))


def member(alpha, beta):
    return jh.models.extended_chen(alpha=alpha, lam=1, beta=beta)


print("\nTable 3.1 and the conjecture after it, with lam = 1")
for alpha, beta in [(1, 1), (0.5, 0.5), (2, 2), (2, 0.3), (0.3, 2), (5, 0.5), (0.6, 2), (5, 0.21), (300, 0.08)]:
    claim = (
        "constant"
        if alpha == beta == 1
        else "bathtub"
        if max(alpha, beta) < 1
        else "increasing"
        if min(alpha, beta) > 1 or alpha * beta < 1
        else "bathtub"
    )
    print(f"alpha {alpha:<4} beta {beta:<5} published: {claim:11} jaxhaz: {member(alpha, beta).hazard_shape()}")

life, n = member(2, 0.7), 10_000
print(f"\nTheorems 2.1 and 2.2 for {life}: {life.tails()}")
beside(
    f"The minimum of {n} lifetimes, times n^(1 / (alpha beta))",
    {"median in the limit": np.log(2) ** (1 / 1.4)},
    {"median in the limit": life.minimum(n).quantile(0.5) * n ** (1 / 1.4)},
)
gap = 1 / (0.7 * np.log(1 + np.log(n)) ** (1 - 1 / 0.7) * (1 + np.log(n)))
beside(
    "The largest spacing, scaled",
    {"P(exceeds 1) in the limit": np.exp(-1)},
    {"P(exceeds 1) in the limit": life.spacing_survival(gap, n)},
)

figures = {
    "figure_2_1": ("pdf", [(2, 5), (0.2, 0.5), (2, 0.2), (0.2, 1.5), (0.5, 6), (2, 0.9)]),
    "figure_3_1": ("hazard", [(0.5, 0.5), (2, 2), (2, 0.3), (5, 0.5), (0.3, 2), (0.6, 2)]),
}
for label, (curve, pairs) in figures.items():
    axes = paper.axes(2, 3)
    for ax, pair in zip(axes, pairs, strict=True):
        t = np.linspace(0, member(*pair).quantile(0.999), 201)[1:]
        ax.plot(t, getattr(member(*pair), curve)(t))
        ax.set(title=f"alpha = {pair[0]}, beta = {pair[1]}", xlabel="t", ylabel=curve)
    paper.save(axes, label)

axes, u = paper.axes(1, 1), np.linspace(0, 1, 101)
axes[0].plot(*jh.ttt(floyd), "ko", fillstyle="none", label="Floyd River")
for name, fit in fits.items():
    axes[0].plot(u, fit.distribution.ttt(u), label=name)
axes[0].set(xlabel="u", ylabel="scaled total time on test")
paper.save(axes, "figure_4_1")
