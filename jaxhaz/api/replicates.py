"""The `Bootstrap` that users hold."""

from __future__ import annotations

from typing import Any

from jaxhaz.inference.bootstrap import Replicates


class Bootstrap(Replicates):
    """The refits of a bootstrap, from `fit.bootstrap`: `params`, `ok`, `status`, `se`, `ci`, `derive` and more."""

    def plot(self, axes: Any = None) -> Any:
        """Histograms and pairwise scatter plots of the replicates. Returns the grid of axes."""
        from jaxhaz.report.replicate_plots import bootstrap_pairs

        free = {name: column for name, column in self._columns.items() if name not in self._record.fixed}
        return bootstrap_pairs(free, dict(zip(self._record.names, self._record.reported, strict=True)), axes)
