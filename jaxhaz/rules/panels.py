"""The owner of a problem's quadrature panels: their first layout, and every way in which they are made finer."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxhaz._numerics import quadrature
from jaxhaz.distributions.batch_curves import kinks_at
from jaxhaz.distributions.family import Family
from jaxhaz.rules import panel_layout

# How far past the data, in log time, the rule of an accelerated-life model reaches at first.
_AFT_REACH = 8.0
# The relative accuracy of a batch's rule. Its data sets are judged one by one afterwards.
_BATCH_ACCURACY = 1e-9


class Range(NamedTuple):
    """The model's parameters in some row, and the youngest and oldest ages at which their baseline is needed."""

    params: np.ndarray
    low: float
    top: float


@dataclass(frozen=True, eq=False)
class PanelRule:
    """Gauss–Legendre panels in log time for a family's integrals. A closed family has no edges, and needs none.

    Attributes
    ----------
    from_zero : bool
        Whether H is needed from age 0, and not only between later ages.
    floor : float
        The H below which an absolute accuracy will do.
    """

    family: Family
    from_zero: bool
    floor: float
    edges: np.ndarray

    @classmethod
    def first(
        cls, family: Family, from_zero: bool, floor: float, times: np.ndarray, typical: np.ndarray, **traits: bool
    ) -> PanelRule:
        """Panels that suit most hazards over some times, with edges at the kinks of `typical` parameters.

        The traits are `has_waves`, and `is_accelerated` if covariates can take a unit's age past the times.
        """
        if family.closed:
            return cls(family, from_zero, floor, np.empty(0))
        kinks, reach = kinks_at(family, typical), _AFT_REACH * traits["is_accelerated"]
        edges = panel_layout.first_edges(times, kinks, traits["has_waves"], from_zero, reach)
        return cls(family, from_zero, floor, panel_layout.with_upper_tail(edges) if family.has_upper_tail else edges)

    def __len__(self) -> int:
        """The number of edges."""
        return len(self.edges)

    def _on(self, edges: np.ndarray) -> PanelRule:
        return dataclasses.replace(self, edges=edges)

    def refined(self, ranges: Iterable[Range]) -> PanelRule | None:
        """The panels, split and lengthened until they resolve the hazard over each range, or None if they cannot."""
        edges = self.edges
        for params, low, top in ranges:
            ends = (np.log(low), np.log(top), self.floor)
            if (finer := panel_layout.refined(self.family, params, edges, ends, self.from_zero)) is None:
                return None
            edges = finer
        return self._on(edges)

    def for_batch(self, ranges: Sequence[Range], log_stretch: float, oldest: float | None) -> PanelRule:
        """The fewest panels that serve each range, in data sets whose times may be exp(log_stretch) times as long.

        A regression's rule is verified at the estimate only. Given the `oldest` age there, it is kept whole and lengthened.
        """
        edges = np.empty(0)
        if oldest is not None:
            reach = np.log(oldest) + log_stretch + 1
            edges = np.append(self.edges, np.arange(self.edges[-1] + 0.5, reach + 0.5, 0.5))
        for params, low, top in ranges:
            if not len(edges) and self.from_zero:
                edges = panel_layout.negligible_start(self.family, params, low)
            ends = (np.log(low), np.log(top) + log_stretch, self.floor)
            finer = panel_layout.refined(self.family, params, edges, ends, self.from_zero, _BATCH_ACCURACY)
            edges = edges if finer is None else finer
        return self._on(edges) if len(edges) > 2 else self

    def halved(self) -> PanelRule:
        """Twice as many."""
        return self._on(quadrature.halved(self.edges))

    def rival(self) -> PanelRule:
        """Other panels against which to check these: twice as many, and reaching further at both ends, as room allows."""
        edges, most = self.edges, panel_layout.MOST_PANELS
        if 2 * len(edges) < most:
            edges = quadrature.halved(edges)
        else:  # As many, with every edge moved.
            edges = np.concatenate([edges[:1], quadrature.halved(edges)[3:-1:2], edges[-1:]])
        if self.family.has_upper_tail and len(edges) + 2 <= most:
            edges = np.append(edges, edges[-1] + np.array([0.5, 1.0]))
        if self.from_zero and len(edges) + 2 <= most:
            edges = np.concatenate([edges[0] - [2.0, 1.0], edges])
        return self._on(edges)
