"""How much work a fit may do, and how much accuracy it asks for. A model with very many parameters gets less of both.

Such a large model, usually a network, has costly values, a Hessian that may not fit in memory, and kinks that cannot be found.
"""

from __future__ import annotations

from collections.abc import Mapping

from jaxhaz.domains import Domain

# The points of a short search's cloud.
FEW_POINTS = 16
# A large model's Hessian is computed if its parameters times the evaluations of its hazard are fewer than this.
_MOST_FOR_HESSIAN = 2e7


class FullEffort:
    """The full effort, for a model with few parameters.

    Attributes
    ----------
    rule_error : float
        The error that a fixed quadrature rule may have, in log-likelihood for each failure.
    least_tolerance : float
        The graph and the user's own function may always differ by this much in log-likelihood.
    is_searched : bool
        Whether its maximum is sought by Newton's method from many starts, and not by an optimizer's steps from one.
    is_batched : bool
        Whether a kernel can hold the Hessians of many fits at once.
    affords_panels : bool
        Whether adaptive panels can stand in for a fixed rule that is not fine enough.
    moves_baseline : bool
        Whether to seek the parameters that give a regression's baseline at covariates of 0.
    probes_units : bool
        Whether a pure fit may try a step in each real parameter, to learn whether the data determine it.
    prints_whole : bool
        Whether a printed fit lists every parameter.
    """

    # So far under what `check` allows that the rule's derivatives pass too.
    rule_error = 3e-10
    least_tolerance = 0.0
    is_searched = is_batched = affords_panels = moves_baseline = probes_units = prints_whole = True

    def cloud_size(self, usual: int) -> int:
        """The number of points from which a search picks its starts."""
        return usual

    def further_steps(self, usual: int) -> int:
        """The most steps that a local search takes after its first hundred."""
        return usual

    def measured(self, domains: Mapping[str, Domain]) -> Mapping[str, Domain]:
        """The parameters whose unit step may be measured, at the cost of some evaluations for each."""
        return domains

    def needs_every_row(self, coefficients: int) -> bool:
        """Whether the extremes of a regression's parameters are sought among all of a large data set's rows."""
        return coefficients > 0

    def affords_hessian(self, work: float, is_moving: bool) -> bool:
        """Whether to compute a Hessian where an optimizer ends. `work` is the parameters times the hazard's evaluations."""
        return True


class ReducedEffort(FullEffort):
    """The effort for a large model."""

    # No rule resolves a network's kinks any better, and the confirmation must allow for such a rule.
    rule_error = 1e-7
    least_tolerance = 1e-2
    is_searched = is_batched = affords_panels = moves_baseline = probes_units = prints_whole = False

    def cloud_size(self, usual: int) -> int:
        return FEW_POINTS

    def further_steps(self, usual: int) -> int:
        return 0

    def measured(self, domains: Mapping[str, Domain]) -> Mapping[str, Domain]:
        return {}

    def needs_every_row(self, coefficients: int) -> bool:
        return False

    def affords_hessian(self, work: float, is_moving: bool) -> bool:
        """A network that is still moving is hardly ever near a regular maximum, so its Hessian would be wasted."""
        return not is_moving and work <= _MOST_FOR_HESSIAN


FULL_EFFORT, REDUCED_EFFORT = FullEffort(), ReducedEffort()
