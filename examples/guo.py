"""Guo, Thiart, Cui and Guo, "Lifetime distributions with wave-like bathtub hazard".

Their printed derivatives, for data with no censoring, are run through jh.check_derivatives.
"""

import numpy as np
from paper import Paper
from scipy import integrate, special

import jaxhaz as jh

paper, models = Paper("guo", __doc__), jh.models
X = np.array([0.2, 0.45, 0.7, 0.9, 1.3, 1.6])


def integrals(f):
    """The sum over the data of the integral of f from 0."""
    return sum(integrate.quad(f, 0, x, epsabs=1e-12)[0] for x in X)


def sine_tail(x):
    return np.pi / 2 - special.sici(x)[0]


def type_1(params, reciprocal=lambda h: np.exp(-h)):
    """Equations 6 and 7. They multiply by exp(-h) where the derivative of log h needs 1 / h."""
    alpha, gamma = params.values()

    def tail(u):
        return np.sin(alpha * u) ** 2 / u + alpha * sine_tail(2 * alpha * u)

    def c(u):
        return (
            np.sin(2 * alpha * u) / (u * tail(u))
            - np.sin(alpha * u) ** 2 * sine_tail(2 * alpha * u) / (u * tail(u)) ** 2
        )

    weight = reciprocal(gamma + np.sin(alpha * X) ** 2 / (X**2 * tail(X)))
    return [weight @ c(X) - integrals(c), weight.sum() - X.sum()]


def type_2(params):
    """Equation 17. Its alpha entry holds the integral of a cosine to infinity, which has no value."""
    alpha, gamma = params.values()
    return [np.nan, np.exp(-gamma - np.sin(alpha * X) / (X * sine_tail(alpha * X))).sum() - X.sum()]


def damping(u):
    return 1 / (np.sqrt(2) * (1 + u**2))


def type_3(params):
    """Equations 28 and 29, then 30 to 32."""
    a, b, g = params.values()
    h = b * X**g + (1 - b) * np.cos(a * X) * damping(X)

    def qa(u):
        return -(1 - b) * u * np.sin(a * u) * damping(u)

    def qb(u):
        return u**g - np.cos(a * u) * damping(u)

    def qaa(u):
        return -(1 - b) * u**2 * np.cos(a * u) * damping(u)

    def qab(u):
        return u * np.sin(a * u) * damping(u)

    ln = np.log(X)
    qc = b * X**g * ln
    score = [np.sum(qa(X) / h) - integrals(qa), np.sum(qb(X) / h) - integrals(qb), np.sum(qc / h) - b * np.sum(X**g)]
    equation_32 = X ** (g + 1) * (ln**2 / (g + 1) + 2 * ln / (g + 1) ** 2 + 2 / (g + 1) ** 3)
    hessian = {
        ("alpha", "alpha"): np.sum(qaa(X) / h - (qa(X) / h) ** 2) - integrals(qaa),
        ("alpha", "beta"): np.sum(qab(X) / h - qa(X) * qb(X) / h**2) - integrals(qab),
        ("alpha", "gamma"): -np.sum(qa(X) * qc / h**2),
        ("beta", "beta"): -np.sum((qb(X) / h) ** 2),
        ("beta", "gamma"): np.sum(X**g * ln / h - qb(X) * qc / h**2) - np.sum(X**g),
        ("gamma", "gamma"): np.sum(qc * ln / h - (qc / h) ** 2) - b * equation_32.sum(),
    }
    return score, hessian


def type_4(params, factor=1.0):
    """Equations 38 and 39. The term u^gamma log u lacks a factor of gamma."""
    a, g = params.values()

    def ya(u):
        return -(1 - g) * u * np.sin(a * u) * damping(u)

    def yc(u):
        fading = (u + g) ** (g - 1)
        return (
            1
            + u**g
            + factor * u**g * np.log(u)
            - np.cos(a * u) * damping(u)
            - fading
            + (1 - g) * fading * (np.log(u + g) + (g - 1) / (u + g))
        )

    h = g * (1 + X**g) + (1 - g) * (np.cos(a * X) * damping(X) + (X + g) ** (g - 1))
    return [np.sum(ya(X) / h) - integrals(ya), np.sum(yc(X) / h) - integrals(yc)]


two, three = {"alpha": 0.8, "gamma": 0.3}, {"alpha": 1.2, "beta": 0.35, "gamma": 0.4}
reports = {
    "type I": jh.check_derivatives(models.wave1, X, two, type_1),
    "type I with 1 / h": jh.check_derivatives(models.wave1, X, two, type_1(two, np.reciprocal)),
    "type II": jh.check_derivatives(models.wave2, X, two, type_2),
    "type III": jh.check_derivatives(models.wave3, X, three, *type_3(three)),
    "type IV": jh.check_derivatives(models.wave4, X, two, type_4),
    "type IV with the factor": jh.check_derivatives(models.wave4, X, two, type_4(two, two["gamma"])),
}
for name, report in reports.items():
    print(f"\n{name}: {'right' if report.ok else 'wrong in ' + ', '.join(report.failed)}\n{report}")

if not paper.quick:
    fit = jh.fit(models.wave3, models.wave3(alpha=6, beta=0.45, gamma=0.2).sample(300, seed=0))
    print(f"\nA global search on 300 lifetimes simulated with alpha = 6\n{fit}", *fit.optima, sep="\n")

axes = paper.axes(2, 3)
figures = {
    "1: type I": (models.wave1(alpha=0.01, gamma=0), 2000),
    "2: type II, up to its pole at 192.6": (models.wave2(alpha=0.01, gamma=0.1), 190),
    "3: type III": (models.wave3(alpha=0.15 * np.pi, beta=0.35, gamma=0.08), 30),
    "4: type IV": (models.wave4(alpha=np.pi / 2, gamma=0.25), 20),
}
for ax, (title, (life, end)) in zip(axes, figures.items(), strict=False):
    t = np.linspace(0, end, 256)
    ax.plot(t, life.hazard(t))
    ax.set(title=title, xlabel="t", ylabel="hazard")
table_1 = [
    models.hjorth(beta=0.3, gamma=0.1, delta=0.5),
    models.smith_bain(shape=0.5, scale=1),
    models.quadratic(alpha=2, beta=-2, gamma=0.8),
    models.log_quadratic(alpha=0.7, beta=-1.5, gamma=0.55),
    models.lomax_weibull(beta=0.3, gamma=0.1, theta=1.5),
    models.power_bathtub(theta=0.3),
    models.power_bathtub_pi(theta=0.3),
]
t = np.linspace(0.02, 3, 256)
for number, life in enumerate(table_1, start=1):
    axes[4 + (number > 4)].plot(t, life.hazard(t), label=f"{number}: {life.model.name}")
    axes[4 + (number > 4)].set(title="Table 1", xlabel="t", ylabel="hazard")
paper.save(axes, "figures")
