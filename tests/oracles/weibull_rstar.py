"""Skovgaard's r* for a quantile of a Weibull life test that is stopped at a count, in NumPy with scores worked by hand.

The parameters are psi, the log of the quantile, and the log of the shape, so psi is a coordinate and needs no Lagrangian.
"""

import numpy as np
from scipy import optimize, stats


def loglik_and_score(theta, times, failed, share):
    """Of each data set along the first axis of `times`."""
    shape = np.exp(theta[1])
    gap = shape * (np.log(times) - theta[0])
    log_cumulative = gap + np.log(-np.log1p(-share))
    left = failed - np.exp(log_cumulative)
    value = (failed * (theta[1] + log_cumulative) - np.exp(log_cumulative)).sum(-1)
    return value, np.stack([-shape * left.sum(-1), (failed + left * gap).sum(-1)], axis=-1)


@np.errstate(over="ignore")
def limits(times, failed, share, level=0.95, data_sets=50_000):
    def own(theta):
        return loglik_and_score(theta, times, failed, share)

    def information(theta):
        return np.array([(own(theta - step)[1] - own(theta + step)[1]) / 2e-5 for step in 1e-5 * np.eye(2)])

    def held(psi):
        return np.array([psi, optimize.brentq(lambda k: own([psi, k])[1][1], -8, 3, xtol=1e-14)])

    centre = np.log(times).mean()
    best = held(optimize.brentq(lambda psi: own(held(psi))[1][0], centre - 6, centre + 3, xtol=1e-14))
    draws = np.sort(np.random.default_rng(1).exponential(size=(data_sets, len(times))))
    lives = np.exp(best[0]) * (draws / -np.log1p(-share)) ** np.exp(-best[1])
    simulated = np.minimum(lives, lives[:, [failed.sum() - 1]]), np.arange(len(times)) < failed.sum(), share
    values, scores = loglik_and_score(best, *simulated)

    def rstar(psi):
        point = held(psi)
        root = np.sign(best[0] - psi) * np.sqrt(2 * (own(best)[0] - own(point)[0]))
        other_values, other_scores = loglik_and_score(point, *simulated)
        joint = np.cov(np.column_stack([scores, other_scores, values - other_values]).T)
        i, s, q = joint[:2, :2], joint[:2, 2:4], joint[:2, 4]
        sizes = (
            np.linalg.det(s) / np.linalg.det(i) * np.sqrt(np.linalg.det(information(best)) / information(point)[1, 1])
        )
        return root + np.log(np.linalg.solve(s, q)[0] * sizes / root) / root

    error, z = np.sqrt(np.linalg.inv(information(best))[0, 0]), stats.norm.ppf((1 + level) / 2)
    lower = optimize.brentq(lambda psi: rstar(psi) - z, best[0] - 30 * error, best[0] - error / 5)
    upper = optimize.brentq(lambda psi: rstar(psi) + z, best[0] + error / 5, best[0] + 12 * error)
    return np.exp([lower, upper])
