"""The maxima of the benchmark's slow jobs, from likelihoods written in NumPy and maximised by SciPy."""

import numpy as np
import pandas as pd
from scipy import optimize, stats
from support import REFERENCE

# Gauss-Legendre in u, with t = u^4 of the way along, so that a power of t at 0 costs nothing.
_U, _WEIGHTS = np.polynomial.legendre.leggauss(800)
_SHARES, _WEIGHTS = ((_U + 1) / 2) ** 4, _WEIGHTS * 2 * ((_U + 1) / 2) ** 3


def _integral(rate, low, high):
    """Each row's integral, of a rate that takes times (rows, nodes)."""
    return rate(low[:, None] + (high - low)[:, None] * _SHARES) @ _WEIGHTS * (high - low)


def _greatest(loglik, start, **options):
    def loss(p):
        with np.errstate(all="ignore"):
            return np.nan_to_num(-loglik(p), nan=1e9, posinf=1e9)

    return -optimize.minimize(
        loss, start, method="SLSQP", options={"ftol": 1e-13, "maxiter": 1000}, jac="3-point", **options
    ).fun


def _spline(failure_times):
    """Royston and Parmar's basis with three degrees of freedom, and its slope, as functions of log t."""
    first, *inner, last = np.quantile(np.log(failure_times), [0, 1 / 3, 2 / 3, 1])

    def curved(part):
        shares = [(last - knot) / (last - first) for knot in inner]
        return [
            part(k) - share * part(first) - (1 - share) * part(last) for k, share in zip(inner, shares, strict=True)
        ]

    def value(x):
        return np.stack([1 + 0 * x, x, *curved(lambda knot: np.maximum(x - knot, 0) ** 3)], axis=-1)

    def slope(x):
        return np.stack([0 * x, 1 + 0 * x, *curved(lambda knot: 3 * np.maximum(x - knot, 0) ** 2)], axis=-1)

    return value, slope


def density_near_a_limit():
    """The beta prime's best is its limit, the gamma."""
    t = pd.read_csv(REFERENCE / "slow/light_tail.csv").time
    return stats.gamma.logpdf(t, *stats.gamma.fit(t, floc=0)).sum()


def covariate_inside_with_late_entry():
    t, failed, entry, weight, x, z = pd.read_csv(REFERENCE / "late_entry.csv")[[*"tdewxz"]].to_numpy().T

    def loglik(p):
        def rate(t):
            return np.exp(p[0] + p[1] * np.log(t) + p[2] * x[:, None] / (1 + t) + p[3] * z[:, None])

        return weight @ (failed * np.log(rate(t[:, None])[:, 0]) - _integral(rate, entry, t))

    return _greatest(loglik, [-2, 0, 0, 0])


def spline_varying():
    t, failed, arm = pd.read_csv(REFERENCE / "slow/colon.csv")[["years", "status", "arm"]].to_numpy().T
    value, slope = _spline(t[failed == 1])
    # The last column is each row's own time.
    x = np.log(t[:, None] * np.append(_SHARES, 1))
    value, slope = value(x), slope(x)

    def loglik(p):
        rate = slope @ p[:4] * np.exp(value @ p[:4] - x + arm[:, None] * (p[4] + p[5] * x))
        return failed @ np.log(rate[:, -1]) - rate[:, :-1] @ _WEIGHTS @ t

    return _greatest(loglik, [-2, 1, 0, 0, 0, 0])


def generalized_gamma_by_age():
    rows = pd.read_csv(REFERENCE / "slow/ages.csv")
    sex = pd.factorize(rows.sex)[0]

    def loglik(p):
        mu, sigma, q = p[0] + p[3] * sex, np.exp(p[1]), p[2]
        life = stats.gengamma(q**-2, q / sigma, scale=np.exp(mu) * (q * q) ** (sigma / q))
        return np.sum(np.where(rows.status, life.logpdf(rows.time), life.logsf(rows.time)) - life.logsf(rows.entry))

    return _greatest(loglik, [np.log(rows.time.mean()), -2, 1, 0])


def excess_spline():
    """The excess hazard is held at 0 or more over the data's times, in both arms."""
    t, failed, x, known = pd.read_csv(REFERENCE / "slow/excess.csv")[["t", "e", "x", "rate"]].to_numpy().T
    (value, slope), logs = _spline(t[failed == 1]), np.log(t)
    value, slope, along = value(logs), slope(logs), slope(np.linspace(logs.min(), logs.max(), 400))

    def loglik(p):
        spent = np.exp(value @ p[:4] + x * (p[4] + p[5] * logs))
        return failed @ np.log(known + (slope @ p[:4] + x * p[5]) * spent / t) - spent.sum()

    def rises(p):
        return np.add.outer(along @ p[:4], p[5] * np.array([x.min(), x.max()])).ravel()

    return _greatest(loglik, [-2, 1, 0, 0, 0, 0], constraints={"type": "ineq", "fun": rises})
