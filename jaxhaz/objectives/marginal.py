"""`Marginal`: a likelihood with the latent variables that its groups share integrated out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from jaxhaz._compiler import ops
from jaxhaz._compiler.derivatives import slope
from jaxhaz._compiler.nodes import Node, apply, at, constant, leaf, substitute
from jaxhaz.distributions.curves import TIME
from jaxhaz.objectives.adaptive_quadrature import Integral, axis_of, integrated
from jaxhaz.objectives.events import Events, lived, spent_before, spent_by
from jaxhaz.objectives.events_definition import PlainData
from jaxhaz.objectives.fixed_rules import latent_nodes
from jaxhaz.objectives.grouping import over_units, shared_out, spread
from jaxhaz.objectives.marginal_definition import plain_marginal
from jaxhaz.objectives.row_graphs import Hazard, added, graph_row, hazards_of, total_curves
from jaxhaz.objectives.spec import Part, Spec, Term, for_one_unit
from jaxhaz.processes.frailty_laws import Latent
from jaxhaz.processes.intensity import Intensity


def _leaf(latent: Latent) -> Node:
    return leaf(f"latent of {latent.variance}")


@dataclass(frozen=True)
class Marginal(Term):
    """A group that is in the data only because of how long its units lived is divided by the chance of that.

    If `log_linear`, one frailty z multiplies every hazard of a narrowest group, whose likelihood is then z^failures exp(-z H)
    times a constant.
    """

    events: Events
    log_linear: bool = False

    @property
    def intensity(self) -> Intensity:  # type: ignore[override]
        return self.events.intensity

    @property
    def is_approximate(self) -> bool:  # type: ignore[override]
        first, *others = self.intensity.all_latents
        return not (self.log_linear and first.law.is_exact and not others)

    @property
    def is_costly(self) -> bool:  # type: ignore[override]
        return not self.log_linear or len(self.intensity.all_latents) > 1

    @property
    def is_compiled(self) -> bool:  # type: ignore[override]
        return self.events.is_compiled

    @property
    def has_memory(self) -> bool:
        return self.events.has_memory

    @property
    def conditional(self) -> Term:
        return self.events

    def _scaled(self, spec: Spec) -> list[Hazard]:
        leaves = {latent.variance: _leaf(latent) for latent in self.intensity.all_latents}
        return [
            each.multiplied(added([loading * leaves[name] for name, loading in loadings.items()]))
            if (loadings := each.rate.loadings)
            else each
            for each in hazards_of(spec, self.intensity)
        ]

    def integral(self, spec: Spec, selection_only: bool = False) -> Integral:
        """The integral over the latent variables of the chance of all that is known of a group, or only of its being in the data."""
        hazards, latents = self._scaled(spec), self.intensity.all_latents
        log_chance = self.events.log_selection(spec, hazards)
        if not selection_only:
            log_chance += for_one_unit(self.events.parts_given(spec, hazards))
        loadings = [ops.greatest(ops.abs(h.rate.loadings.get(each.variance, 0.0)) for h in hazards) for each in latents]
        return self._integrated(spec, log_chance, loadings)

    def _integrated(self, spec: Spec, log_chance: Node, loadings: Sequence[Node], level: int | None = None) -> Integral:
        latents, params = self.intensity.all_latents, graph_row(spec).params
        sds, leaves = [each.sd(params[each.variance], ops) for each in latents], [_leaf(each) for each in latents]
        return integrated(
            spec, log_chance, level, latents, leaves, sds, loadings, latent_nodes(spec.family, len(latents))
        )

    def _mean(self, integral: Integral, value: Node) -> Node:
        """In each row, the mean of a graph in the latent variables under the posterior that an integral is of."""
        latents = self.intensity.all_latents
        (mean,) = substitute([value], {_leaf(each).detail: u for each, u in zip(latents, integral.nodes, strict=True)})
        for k, weights in reversed(list(enumerate(integral.weights))):
            mean = ops.total(ops.where(weights > 0, weights * mean, 0.0), axis_of(k))
        return mean

    def expected(self, spec: Spec, function: Callable[[Sequence[Hazard]], Node]) -> Node:
        """In each row, the posterior mean of a function of its hazards."""
        return self._mean(self.integral(spec), function(self._scaled(spec)))

    def weight_slope(self, spec: Spec) -> Node:
        """A weight is a power of the row's chance inside its group's integral, so the slope is the posterior mean of its log."""
        if self.log_linear and len(self.intensity.all_latents) == 1:
            return self._log_linear_slope(spec)
        hazards = self._scaled(spec)
        selection = self.events.log_selection(spec, hazards)
        mean = self._mean(self.integral(spec), selection + for_one_unit(self.events.parts_given(spec, hazards)))
        if selection.number is None:
            mean -= self._mean(self.integral(spec, selection_only=True), selection)
        return mean

    def parts(self, spec: Spec) -> list[Part]:
        if self.log_linear:
            return self._log_linear_parts(spec)
        value = self.integral(spec).log_value
        if self.events.log_selection(spec, self._scaled(spec)).number is None:
            value -= self.integral(spec, selection_only=True).log_value
        return [shared_out(spec, value, self.intensity.all_latents[0].level)]

    def _tallies(self, spec: Spec) -> tuple[list[Part], Node, Node, Node]:
        """At a frailty of 1: the parts of the log hazards, and for a unit of each row its failures, its H and its H before entry."""
        hazards = hazards_of(spec, self.intensity)
        rates, curves, unseen = (
            self.events.rate_parts(spec, hazards),
            total_curves(hazards),
            self.events.unseen(spec, hazards),
        )
        spent = lived(spec, spent_by(curves, TIME, spec.zero_times), spent_before(spec, curves) - unseen)
        return rates, added([apply("number", part.weight > 0) for part in rates]), spent, unseen

    def _log_linear_slope(self, spec: Spec) -> Node:
        """The `weight_slope` under one frailty, whose law's own formula is differentiated in the group's totals."""
        (rates, failed, spent, unseen), (latent,) = self._tallies(spec), self.intensity.all_latents
        variance, step = graph_row(spec).params[latent.variance], leaf("step in a weight")

        def change(*own: Node) -> Node:
            failures, total = (spread(over_units(spec, each, latent.level), latent.level) + step * each for each in own)
            return at(
                slope(latent.law.log_mean(failures, total, variance, latent_nodes(spec.family, 1)), step),
                step,
                constant(0.0),
            )

        return (
            for_one_unit(rates)
            + change(failed, spent)
            - (change(constant(0.0), unseen) if unseen.number is None else 0.0)
        )

    def _log_linear_parts(self, spec: Spec) -> list[Part]:
        """The parts of a likelihood whose frailties only multiply the whole hazard, so that a group counts by its failures and its total H."""
        hazards, latents = hazards_of(spec, self.intensity), self.intensity.all_latents
        (rates, failed, spent, unseen), narrowest = self._tallies(spec), latents[-1]

        def log_mean(failures: Node, spent: Node) -> Node:
            spent = over_units(spec, spent, narrowest.level)
            if len(latents) == 1:
                variance = graph_row(spec).params[narrowest.variance]
                return narrowest.law.log_mean(failures, spent, variance, latent_nodes(spec.family, 1))
            loadings = [hazards[0].rate.loadings[each.variance] for each in latents]
            b = added([loading * _leaf(each) for loading, each in zip(loadings, latents, strict=True)])
            return self._integrated(spec, failures * b - spent * ops.exp(b), loadings, narrowest.level).log_value

        failures = over_units(spec, failed, narrowest.level)
        value = log_mean(failures, spent) - (log_mean(constant(0.0), unseen) if unseen.number is None else 0.0)
        return [*rates, shared_out(spec, value, latents[0].level)]

    def definition(self, given: PlainData) -> Any:
        return plain_marginal(given, self.intensity, self.events.plain(given))
