"""Distances between F and an estimate of it at the failures: a weighted sum over them, with a target for each."""

from __future__ import annotations

import math

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import Node, leaf
from jaxhaz._compiler.smooth import log1mexp_exp
from jaxhaz._compiler.special import VANISHING, log1mexp
from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz.distributions.curves import TIME, Curves
from jaxhaz.errors import DataError
from jaxhaz.objectives.events import spent_by
from jaxhaz.objectives.ranking import ranking
from jaxhaz.objectives.rows import Rows
from jaxhaz.objectives.spec import WEIGHT, Part, Spec

TARGET = leaf("target")
# Under the null, the sum of squared differences between F and the plotting positions has mean 1/6. This puts it on
# the scale of a log-likelihood, for which the solver's tolerances are set.
_SQUARES_WEIGHT = 6.0


def order_moments(failed: Array, at_risk: Array, xp: Namespace = np) -> tuple[Array, Array]:
    """The mean of S at each of the sorted units, and its variance over its squared mean, given the suspensions' ranks.

    From one failure to the next, S is multiplied by an independent Beta(units at risk, 1). The mean is Herd and
    Johnson's estimate, and 1 - i / (n + 1) when all have failed.
    """
    if xp is np and failed.ndim > 1 and np.all(failed == failed[0]):
        mean, spread = np.broadcast_arrays(*order_moments(failed[0], at_risk), failed)[:2]
        return mean, spread
    at_risk = xp.maximum(at_risk, 1.0)
    mean = xp.cumprod(xp.where(failed, at_risk / (at_risk + 1), 1.0), axis=-1)
    return mean, xp.expm1(xp.cumsum(xp.log1p(failed / (at_risk * (at_risk + 2))), axis=-1))


def _plain_rows(time: Array, failed: Array, at_risk: Array, xp: Namespace) -> Rows:
    return Rows(time, failed * 1.0, xp.zeros(time.shape), target=1 - order_moments(failed, at_risk, xp)[0])


def _weighted_rows(time: Array, failed: Array, at_risk: Array, xp: Namespace) -> Rows:
    """Weights are inverse variances, in proportion to 1 / (i (n - i + 1)) when all have failed."""
    mean, spread = order_moments(failed, at_risk, xp)
    weight = failed / xp.where(failed, mean**2 * spread, 1.0) / (_SQUARES_WEIGHT * at_risk[..., :1])
    return Rows(time, weight, xp.zeros(time.shape), target=1 - mean)


def _step_rows(time: Array, failed: Array, at_risk: Array, xp: Namespace) -> Rows:
    """The middle of each Kaplan–Meier step, weighted by n times its height: (2i - 1) / 2n and 1 when all have failed."""
    left = xp.maximum(at_risk, 1.0)
    survival = xp.cumprod(1 - failed / left, axis=-1)
    before = xp.concatenate([xp.ones_like(survival[..., :1]), survival[..., :-1]], axis=-1)
    return Rows(time, failed * before / left * left[..., :1], xp.zeros(time.shape), target=1 - (before + survival) / 2)


def _positive_step_rows(time: Array, failed: Array, at_risk: Array, xp: Namespace) -> Rows:
    if xp is np and np.any(failed & (time == 0)):
        raise DataError(
            'method="anderson_darling" takes the log of F, which is infinite for a failure at 0. Use another.'
        )
    return _step_rows(time, failed, at_risk, xp)


def _double_log(spent: Node) -> Node | None:
    """log(-log F), if H was derived from it, as that of an exponentiated family is."""
    return spent.args[0].args[1] if spent.op == "neg" and log1mexp_exp.gave(spent.args[0]) else None


def _squares(spec: Spec, curves: Curves) -> list[Part]:
    spent = spent_by(curves, TIME, spec.zero_times)
    # Where S or F has underflowed, the derivatives of its log may have overflowed.
    if (w := _double_log(spent)) is None:
        failing = ops.where(spent > VANISHING, 1.0, -ops.expm1(-spent))
    else:
        settled = (w < -VANISHING) | (w > math.log(VANISHING))
        failing = ops.where(settled, ops.where(w < 0, 1.0, 0.0), ops.exp(-ops.exp(w)))
    return [Part(WEIGHT, -_SQUARES_WEIGHT * (failing - TARGET) ** 2)]


def _logs(spec: Spec, curves: Curves) -> list[Part]:
    """When all have failed, the sum is -(A^2 + n) / 2."""
    spec.family.birth.require_no_mass(spec.family.name, 'and "anderson_darling" is for continuous distributions.')
    spent = spent_by(curves, TIME, spec.zero_times)
    log_failing = log1mexp(spent) if (w := _double_log(spent)) is None else -ops.exp(w)
    return [Part(WEIGHT, TARGET * log_failing - (1 - TARGET) * spent)]


LEAST_SQUARES = ranking("least_squares", "least squares", _plain_rows, _squares)
WEIGHTED_LEAST_SQUARES = ranking("weighted_least_squares", "weighted least squares", _weighted_rows, _squares)
CRAMER_VON_MISES = ranking("cramer_von_mises", "minimum Cramér–von Mises distance", _step_rows, _squares)
ANDERSON_DARLING = ranking("anderson_darling", "minimum Anderson–Darling distance", _positive_step_rows, _logs)
