"""The distributions of a frailty. Each is written in a standard variable u, and the log frailty is u times a standard deviation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import Node
from jaxhaz._compiler.smooth import log1p_ratio
from jaxhaz._compiler.special import horner

# It is added to a variance, whose root has no derivative at 0. No likelihood can feel it.
_LEAST_VARIANCE = 1e-13
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@dataclass(frozen=True)
class Lognormal:
    """The log frailty is normal, with mean 0."""

    # Whether `log_mean` needs no quadrature.
    is_exact = False

    def log_density(self, u: Node, sd: Node) -> Node:
        return -u * u / 2 - _LOG_ROOT_TWO_PI

    def plain_log_density(self, xp: Any, u: Any, sd: Any) -> Any:
        """Up to a constant."""
        return -xp.array(u * u) / 2

    def sample(self, rng: np.random.Generator, count: int, sd: float) -> np.ndarray:
        return rng.standard_normal(count)

    def rule(self, points: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and log weights for an integrand whose mode is 0 and whose curvature there is 1."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(points)
        return nodes, np.log(weights) + nodes**2 / 2

    def log_mean(self, failures: Node, spent: Node, variance: Node, points: int) -> Node:
        """log E[z^failures exp(-z spent)]. The mode of this integrand is a value of Lambert's function."""
        small = variance * (1 + failures + spent) ** 2 < 1e-6  # Here two terms of the series are good to 1e-12.
        v = ops.where(small, 1.0, variance)
        still, total = ops.stop_gradient(v), ops.maximum(ops.stop_gradient(spent), 1e-300)
        # The mode is v D - w, where w + log w = level.
        level = ops.maximum(ops.log(still * total) + still * failures, -600.0)
        w = ops.where(level > 1, level - ops.log(ops.maximum(level, 1.0)), ops.log1p(ops.exp(ops.minimum(level, 1.0))))
        for _ in range(3):
            w = w * (1 + level - ops.log(w)) / (1 + w)
        mode, width = still * failures - w, ops.sqrt(still / (1 + w))
        nodes, log_weights = self.rule(points)
        b = mode + width * nodes
        peak = ops.stop_gradient(failures * mode - total * ops.exp(mode) - mode**2 / (2 * still))
        heights = ops.exp(log_weights + (failures * b - spent * ops.exp(b) - b * b / (2 * v) - peak))
        value = peak + ops.log(ops.total(heights) * width) - ops.log(2 * math.pi * v) / 2
        return ops.where(small, variance / 2 * ((failures - spent) ** 2 - spent) - spent, value)


def _stirling_error(x: Node) -> Node:
    """What Stirling's formula leaves of log Gamma(1 / x)."""
    near = x < 0.1
    k = 1 / ops.where(near, 1.0, x)
    series = x * horner([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360], x * x)
    return ops.where(near, series, ops.lgamma(k) - (k - 0.5) * ops.log(k) + k - _LOG_ROOT_TWO_PI)


@dataclass(frozen=True)
class Gamma:
    """The frailty is a gamma of mean 1. Its methods are as in `Lognormal`."""

    is_exact = True

    def log_density(self, u: Node, sd: Node) -> Node:
        b = sd * u
        near = ops.abs(b) < 0.05
        series = u * u * horner([1 / math.factorial(n) for n in range(2, 10)], b)
        return -ops.where(near, series, (ops.expm1(b) - b) / (sd * sd)) - _stirling_error(sd * sd) - _LOG_ROOT_TWO_PI

    def plain_log_density(self, xp: Any, u: Any, sd: Any) -> Any:
        b = xp.array(u) * sd
        return (b - xp.expm1(b)) / (sd * sd)

    def sample(self, rng: np.random.Generator, count: int, sd: float) -> np.ndarray:
        return np.log(np.maximum(rng.gamma(sd**-2, sd**2, count), 1e-200)) / sd

    def rule(self, points: int) -> tuple[np.ndarray, np.ndarray]:
        """The trapezoid rule, stretched to the left, where the log of a gamma has a long tail."""
        s, step = np.linspace(-6.5 - math.log(points) / 3, 7, max(points, 12 + points // 2), retstep=True)
        bend = np.exp(-0.8 * (s + 2))
        return s - bend, np.log(step * (1 + 0.8 * bend))

    def log_mean(self, failures: Node, spent: Node, variance: Node, points: int) -> Node:
        z, grown = variance * spent, variance * failures
        value = -spent * log1p_ratio(z) - failures * ops.log1p(z)
        if failures.number == 0:
            return value
        # The log of Gamma(1 / v + D) / Gamma(1 / v) v^D, in a form that has its digits near v = 0.
        rising = failures * (log1p_ratio(grown) - 1) + (failures - 0.5) * ops.log1p(grown)
        return value + rising + _stirling_error(variance / (1 + grown)) - _stirling_error(variance)


LAWS: dict[str, Gamma | Lognormal] = {"gamma": Gamma(), "lognormal": Lognormal()}


class Latent(NamedTuple):
    """A standard variable that each group at one level draws for itself. It goes by the name of its variance."""

    variance: str
    law: Gamma | Lognormal
    level: int = 0
    term: str | None = None  # What its coefficient multiplies, if not 1.
    typical: float = 1.0  # The size of a variance that would matter.

    def sd(self, variance: Any, xp: Any) -> Any:
        return xp.exp(xp.log(variance + _LEAST_VARIANCE * self.typical) / 2)
