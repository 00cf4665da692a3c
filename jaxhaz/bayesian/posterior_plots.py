"""The plot of each parameter's prior against its posterior."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhaz.bayesian.estimates import Estimand
from jaxhaz.bayesian.priors import Prior
from jaxhaz.display.axes import DATA, FIT, finish, grid, text


def prior_against_posterior(estimands: Mapping[str, Estimand], prior: Prior, axes: Any) -> np.ndarray:
    """The 95% HPD interval is shaded. A prior is drawn where it is a distribution of that parameter alone."""
    columns = min(len(estimands), 3)
    axes = grid(axes, -(-len(estimands) // columns), columns)
    for ax in axes.flat[len(estimands) :]:
        ax.set_visible(False)
    for ax, (name, estimand) in zip(axes.flat, estimands.items(), strict=False):
        with np.errstate(all="ignore"):
            (x, density), (low, high) = estimand.marginal.density(), estimand.interval(0.95, "hpd")[:, 0]
            ax.plot(x, density, color=FIT, label="posterior")
            ax.fill_between(x, density, where=(x >= low) & (x <= high), color=FIT, alpha=0.15, lw=0)
            if name != prior.replaced and (own := prior.marginals[name]).distribution is not None:
                ax.plot(x, np.exp(own.log_density(x)), color=DATA, ls="--", label="prior")
        ax.set_ylim(0, 1.15 * max(np.nanquantile(line.get_ydata(), 0.97) for line in ax.lines))
        finish(ax, text(name), "density", legend=ax is axes.flat[0])
    return axes
