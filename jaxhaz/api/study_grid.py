"""`simulation_study`: estimators compared over a grid of truths, sizes and kinds of censoring."""

from __future__ import annotations

import hashlib
import inspect
import numbers
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxhaz import __version__
from jaxhaz._numerics.batching import bucket
from jaxhaz._numerics.seeds import Seed, checked_seed
from jaxhaz.api.simulating import designed, held_in, require_truth
from jaxhaz.api.study_results import Cell, SimulationStudy
from jaxhaz.distributions.batch_curves import hazards_at
from jaxhaz.distributions.distribution import Distribution
from jaxhaz.errors import JaxhazError, require_choice, require_count, require_level, require_replicates, warn
from jaxhaz.io.checkpoint import Checkpoint
from jaxhaz.objectives.methods import METHODS
from jaxhaz.simulation.censoring import Study
from jaxhaz.simulation.monte_carlo import Source, Trials
from jaxhaz.simulation.spot_checks import SEARCHES, audited

# Studies of up to this many units share their compiled code.
_SHARED_SIZE = 255


def _labelled(name: str, given: Any, is_one: bool, label: Any) -> dict[str, Any]:
    """One thing, a list or a dict by label, as a dict by label."""
    if isinstance(given, Mapping) and not is_one:
        pairs = [(str(key), value) for key, value in given.items()]
    else:
        pairs = [(label(each), each) for each in ([given] if is_one or not isinstance(given, Iterable) else given)]
    if not pairs:
        raise JaxhazError(f"`{name}` is empty.")
    if twice := [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]:
        raise JaxhazError(f"`{name}` has {twice[0]} twice. Leave one out, or give a dict with a label for each.")
    return dict(pairs)


def _censoring_label(censoring: Any) -> str:
    if isinstance(censoring, Mapping):
        return ", ".join(f"{name}={value}" for name, value in censoring.items()) or "none"
    if isinstance(censoring, numbers.Real) and censoring:
        return f"{100 * float(censoring):g}%"
    return getattr(censoring, "__name__", "none")


def _design(truth: Distribution, n: int, censoring: Any) -> Study:
    censoring = censoring(n) if callable(censoring) else censoring
    if isinstance(censoring, numbers.Real) and 0 <= float(censoring) < 1:
        censoring = {"censor_time": float(truth.quantile(1 - float(censoring)))} if censoring else None
    if not isinstance(censoring, Mapping | None):
        raise JaxhazError(
            f"A `censoring` is None, a share from 0 to under 1, or keywords of jh.simulate in a dict, not {censoring!r}."
        )
    for name in censoring or {}:
        require_choice("keyword of `censoring`", name, _KEYWORDS)
    return designed(truth, n, **(censoring or {}))


_KEYWORDS = list(inspect.signature(designed).parameters)[2:]


def _identity(truth: Distribution, source: Source, fixed: Mapping[str, float]) -> str:
    """Stands for all that a cell's answers depend on but its method. The formula is known by its values, here and a little way off."""
    model, times = truth.model, truth.quantile(np.array([0.01, 0.1, 0.3, 0.6, 0.9]))
    with np.errstate(all="ignore"):
        moved = [
            d.shift(x, 0.01 * np.arange(3.0) * (i + 1))
            for i, (d, x) in enumerate(zip(model.domains.values(), source.truth, strict=True))
        ]
    hazards = hazards_at(source.family, np.stack(moved, axis=1), np.where((times > 0) & (times < np.inf), times, 1.0))
    figures = [f"{x:.9g}" for each in (source.truth, hazards, *jax.tree.leaves(source.study)) for x in np.ravel(each)]
    present = [value is not None for value in source.study]
    text = repr((dict(model.domains), sorted(fixed.items()), present, figures))
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def simulation_study(
    truths: Distribution | Sequence[Distribution] | Mapping[str, Distribution],
    sizes: int | Sequence[int],
    studies: int = 1000,
    *,
    methods: str | Sequence[str] = "mle",
    censoring: Any = None,
    fixed: Mapping[str, float] | None = None,
    level: float = 0.95,
    search: str = "checked",
    most_searches: int | None = None,
    seed: Seed = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> SimulationStudy:
    """Bias, RMSE, coverage and interval width for each truth, censoring, size and method, on common random numbers.

    Parameters
    ----------
    truths : Distribution, or a list or dict of them
        Each one's own model is fitted.
    sizes : list of int
    studies : int
        How many data sets are simulated for each.
    methods : list of str
        Any that `fit` takes.
    censoring : optional
        One of these, or a list or dict of them: None; a share, to be censored at a fixed time; a dict of the censoring
        keywords of `simulate`; or a function from n to any of those.
    search : "checked", "full" or "none"
        "checked" fits in batches, and gives the full search of `fit` to the least certain answers until it changes no
        more. "full" gives it to every study. "none" starts at the truth, as `simulate` does.
    most_searches : int, optional
        A limit on those full searches. The result says so if it was reached.
    fixed, level, seed, executor : as in `simulate`
    checkpoint : path, optional
        A file that keeps each result as it comes. The same call goes on from it, and so does one with a larger grid.

    Examples
    --------
    >>> import jaxhaz as jh
    >>> table = jh.simulation_study(jh.models.exponential(rate=1), [5, 20], 200, seed=0).to_frame()
    >>> table["n"].tolist(), bool(table["rmse"][0] > table["rmse"][1])
    ([5, 20], True)
    """
    require_level(level)
    require_choice("search", search, SEARCHES)
    studies = require_replicates("studies", studies)
    most_searches = None if most_searches is None else require_count("most_searches", most_searches, 0)
    truths = _labelled("truths", truths, isinstance(truths, str), repr)
    counts = [require_replicates("sizes", n) for n in _labelled("sizes", sizes, False, str).values()]
    methods = list(_labelled("methods", methods, isinstance(methods, str), str))
    is_one = isinstance(censoring, Mapping) and set(censoring) <= set(_KEYWORDS)
    censorings = _labelled("censoring", censoring, is_one, _censoring_label)
    for method in methods:
        require_choice("method", method, METHODS)
    checkpoint_file = Checkpoint(checkpoint)
    seed = checked_seed(checkpoint_file.heading.get("seed") if seed is None and checkpoint_file.heading else seed)

    cells = []
    groups: dict[tuple[str, str, str], dict[str, Trials]] = defaultdict(dict)
    for label, truth in truths.items():
        require_truth(truth)
        theta, held = np.array([truth._values[name] for name in truth.model.domains], float), held_in(truth, fixed)
        for kind, rule in censorings.items():
            for n in counts:
                study, room = _design(truth, n, rule), bucket(max(n, min(max(counts), _SHARED_SIZE)) + 1, steps=1)
                source = Source(truth._family, theta, study, seed, room)
                identity = _identity(truth, source, held)
                for method in methods:
                    trials = Trials(source, held, method, studies * len(counts), tuple(methods))
                    groups[label, kind, method][key := f"{identity} {method}"] = trials
                    cells.append((label, kind, trials, key))
    checkpoint_file.begin({"seed": seed, "version": __version__})
    found, cut = audited(list(groups.values()), studies, search, checkpoint_file, executor, most_searches)
    result = SimulationStudy(
        tuple(Cell(label, kind, trials, found[key]) for label, kind, trials, key in cells), level, seed, search, cut
    )
    if caution := f"{result._shortfall()} {result._unchecked()}".strip():
        warn(caution)
    return result
