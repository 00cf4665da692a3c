"""A penalty's effective degrees of freedom, and the choice of its weights by Laplace's marginal likelihood.

With a normal prior whose log is minus the penalty, that is V = objective + log|S| / 2 - log|A| / 2 at the penalised maximum.
S is the penalty's Hessian, taken within its range, and A is minus the objective's.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxhaz._numerics import newton
from jaxhaz.core.exploring import Search
from jaxhaz.core.regularity import WEAK_VARIANCE
from jaxhaz.domains import magnitudes
from jaxhaz.errors import ModelError
from jaxhaz.optimize.graph_problem import GraphProblem

# In V. It leaves a weight right to about a part in ten thousand, or so large that the fit no longer changes.
_TOLERANCE = 1e-8
# The change in log|A| as the estimate moves is a central difference of exact Hessians, over this much of a log weight.
_ASIDE = 1e-4
# The degrees of freedom are a difference of terms that grow with the weights. Up to this size it keeps five decimals.
_STIFFEST = 1e10


def effective_df(objective: GraphProblem, theta: np.ndarray, covariance: np.ndarray) -> float:
    """The trace of A^-1 (A - S). A parameter that has no error counts as a whole one, unless none has."""
    known = objective.free & ~np.isnan(np.diagonal(covariance))
    if objective.free.any() and not known.any():
        return np.nan
    stiffness = objective.penalty_jet(theta).hessian * np.outer(magnitudes(theta), magnitudes(theta))
    return float(objective.free.sum() - np.sum((covariance * stiffness)[np.ix_(known, known)]))


class _Evidence:
    """V as a function of the logs of the tuned weights, with each fit started from the last."""

    def __init__(self, objective: GraphProblem, theta: np.ndarray, known: np.ndarray) -> None:
        """Take each penalty's Hessian at theta.

        A penalty whose weight is to be chosen must be a convex quadratic, and so a normal prior.
        """
        from scipy.optimize import BFGS

        self.problem, self.theta, self.known = objective, theta, known
        self.given, self.tuned = np.array(objective.term.penalty.weights, float), list(objective.term.penalty.tuned)
        alone, elsewhere = (
            np.eye(len(self.given)),
            objective.moved(theta, np.cos(np.arange(len(theta)))[None] * objective.free)[0],
        )
        self.jets = [objective.penalty_jet(theta, own) for own in alone]
        for k in self.tuned:
            hessian = self.jets[k].hessian[np.ix_(objective.free, objective.free)]
            other, size = (
                objective.penalty_jet(elsewhere, alone[k]).hessian[np.ix_(objective.free, objective.free)],
                np.abs(hessian).max(initial=0.0),
            )
            if not (
                size > 0
                and np.allclose(hessian, other, 0, 1e-9 * size)
                and np.linalg.eigvalsh(hessian)[0] > -1e-9 * size
            ):
                raise ModelError(
                    "A weight can be chosen only for a penalty that is a sum of squares of free parameters, or of their "
                    "linear combinations, since that is a normal prior. Give this one its weight yourself."
                )
        self.stiffness = np.array([jet.hessian * np.outer(objective.free, objective.free) for jet in self.jets])
        sizes, directions = np.linalg.eigh(sum(self.stiffness[k] / np.abs(self.stiffness[k]).max() for k in self.tuned))
        self.range = directions[:, sizes > 1e-11 * sizes[-1]]
        self.origin, self.logs, self.path = theta, np.zeros(len(self.tuned)), np.zeros((len(self.tuned), len(theta)))
        self.slope: Any = None
        # Minus the Hessian of V is learned from its slopes, since the exact one would need fourth derivatives.
        self.curvature = BFGS(exception_strategy="damp_update", init_scale=0.5)
        self.curvature.initialize(len(self.tuned), "hess")

    def weights(self, logs: Any) -> np.ndarray:
        result = self.given.copy()
        result[self.tuned] *= np.exp(logs)
        return result

    def _log_det(self, hessians: np.ndarray) -> np.ndarray:
        return np.linalg.slogdet(-hessians[..., self.known, :][..., self.known])[1]

    def __call__(self, points: Any, lanes: Any) -> newton.Evaluated:
        """Refit at one point of log weights, and give Laplace's log marginal likelihood there, its gradient and a BFGS Hessian."""
        logs, weights = points[0], self.weights(points[0])
        objective = self.problem.with_weights(weights)
        start = objective.moved(self.theta, np.clip(logs - self.logs, -1, 1)[None] @ self.path)
        fit = objective.solve(start).lane(0)
        bulk = np.abs(
            fit.covariance * np.tensordot(weights, self.stiffness, 1) * np.outer(*[objective.slopes(fit.theta)] * 2)
        )
        if not fit.converged or (logs.max() > 0 and np.sum(bulk[np.ix_(self.known, self.known)]) > _STIFFEST):
            return newton.Jet(np.full(1, np.nan), points * np.nan, -self.curvature.get_matrix()[None]), ()
        moved, slopes, own = fit.theta - self.origin, objective.slopes(fit.theta), weights[self.tuned]
        # Each penalty is quadratic, so its jet at one point gives it at all.
        pulls = np.array([self.jets[k].gradient + self.jets[k].hessian @ moved for k in self.tuned])
        sizes = (
            np.array([self.jets[k].value for k in self.tuned])
            + (pulls + [self.jets[k].gradient for k in self.tuned]) @ moved / 2
        )
        inverse = fit.covariance * np.outer(self.known, self.known)
        # The implicit function theorem gives the estimate's slope in each log weight.
        path = -(own[:, None] * pulls * slopes) @ inverse
        beside = objective.solve(
            objective.moved(fit.theta, np.vstack([path, -path]) * _ASIDE), iterations=0, path=[0.0]
        )
        ahead, behind = np.split(self._log_det(beside.hessian), 2)
        within = self.range.T @ self.stiffness @ self.range
        prior = np.tensordot(weights, within, 1)
        traces = [
            np.trace(np.linalg.solve(prior, within[k])) - np.sum(inverse * self.stiffness[k] * np.outer(slopes, slopes))
            for k in self.tuned
        ]
        slope = own * (np.array(traces) / 2 - sizes) - (ahead - behind) / (4 * _ASIDE)
        if self.slope is not None and np.any(self.slope != slope):
            self.curvature.update(logs - self.logs, self.slope - slope)
        self.theta, self.logs, self.path, self.slope = fit.theta, logs, path, slope
        value = fit.value + (np.linalg.slogdet(prior)[1] - self._log_det(fit.hessian)) / 2
        return newton.Jet(np.array([value]), slope[None], -self.curvature.get_matrix()[None]), ()


def first_weights(objective: GraphProblem) -> np.ndarray:
    """The penalty's weights, where each that is to be chosen is a prior with a standard deviation of about one typical step.

    V is level where a weight is far too large, so the search for it must begin in the parameters' own units.
    """
    weights, tuned = np.array(objective.term.penalty.weights, float), objective.term.penalty.tuned
    steps = Search(objective.sample.with_weights(0 * weights)).problem.scale * objective.free
    for k in tuned:
        stiffness = np.diagonal(objective.penalty_jet(objective.centre, np.eye(len(weights))[k]).hessian) * steps**2
        weights[k] = 1 / stiffness.max() if 0 < stiffness.max() < np.inf else 1.0
    return weights


def chosen_weights(objective: GraphProblem, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the penalty that maximise V, and a start for the fit under them."""
    variance = np.diagonal(objective.jet(theta).covariance)
    linear = np.array([domain.is_real for domain in objective.spec.domains])
    # A parameter at the edge of its domain stays there, and is not integrated over.
    evidence = _Evidence(
        objective, theta, objective.free & (linear | ((variance < WEAK_VARIANCE) & (objective.slopes(theta) > 0)))
    )
    end = newton.maximize(evidence, (), np.ones((1, len(evidence.tuned)), bool), _TOLERANCE, 60, np)
    return evidence.weights(end.point[0] + end.step[0] * (end.outcome[0] == newton.CONVERGED)), evidence.theta
