"""A posterior in the form that ArviZ reads."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np

from jaxhaz.bayesian.finding import Found
from jaxhaz.bayesian.pointwise import unit_logliks
from jaxhaz.data.lifetimes import counts_units
from jaxhaz.errors import JaxhazError, warn
from jaxhaz.estimation.graph_record import GraphRecord
from jaxhaz.parameter_trees import Shaped, arguments_of, names_in

# This many log-likelihoods fill two gigabytes.
_MOST_LOGLIKS = 2**28


def _variables(record: GraphRecord, values: np.ndarray) -> dict[str, np.ndarray]:
    """The draws (chains, draws, p) by name, for what was estimated. An array keeps its axes, and so does each leaf of a tree."""
    columns, found = dict(zip(record.names, np.moveaxis(values, -1, 0), strict=True)), {}
    for name, domain in arguments_of(record.domains).items():
        entries = names_in(name, domain)
        if isinstance(domain, Shaped) and record.fixed.keys().isdisjoint(entries):
            unread = (columns[entry] for entry in entries)
            for path, shape in zip(domain.paths, domain.shapes, strict=True):
                if shape is not None and (leaf := [next(unread) for _ in np.ndindex(shape)]):
                    found[name + path] = np.stack(leaf, axis=-1).reshape(*values.shape[:2], *shape)
        else:
            found |= {entry: columns[entry] for entry in entries if entry not in record.fixed}
    # In the tree that holds the groups, a slash would begin another group.
    return {name.replace("/", "÷"): draws for name, draws in found.items()}


def to_arviz(found: Found, z: np.ndarray, log_likelihood: bool) -> Any:
    """ArviZ's container for some draws (chains, draws, d) of a posterior's coordinates."""
    try:
        import arviz
    except ImportError:
        raise JaxhazError("`to_arviz` needs ArviZ. Install it: pip install arviz.") from None

    chart, record, shape = found.chart, found.chart.record, z.shape[:2]
    with np.errstate(all="ignore"):
        values = chart.values(z.reshape(-1, z.shape[-1]))
    groups: dict[str, Any] = {"posterior": _variables(record, values.reshape(*shape, -1))}
    if found.chains is not None:
        groups["sample_stats"] = {"diverging": found.chains.divergent}
    if log_likelihood and (chart.stretch is not None or not counts_units(record.data)):
        warn(
            "The log-likelihood of each unit is left out, since under clusters or weights that are not counts it is no "
            "probability of one unit. Use the fit's `cross_validate` in place of arviz.loo, and pass log_likelihood=False."
        )
    elif log_likelihood:
        if len(values) * max(record.data.n, len(record.data)) > _MOST_LOGLIKS:
            raise JaxhazError(
                f"The log-likelihoods of {record.data.n:.0f} units at {len(values)} draws would fill over 2 GB. "
                "Ask for fewer draws, or pass log_likelihood=False."
            )
        groups["log_likelihood"] = {"unit": unit_logliks(record, values * chart.scales).reshape(*shape, -1)}
    takes_keywords = "posterior" in inspect.signature(arviz.from_dict).parameters  # As it did before ArviZ 1.
    return arviz.from_dict(**groups) if takes_keywords else arviz.from_dict(groups)
