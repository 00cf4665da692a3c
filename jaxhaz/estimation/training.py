"""Fitting by an optax optimizer: on a rule that is kept fine enough, and with a verdict on where it ends."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxhaz._numerics.deadlines import is_late
from jaxhaz._numerics.progress_bars import progress
from jaxhaz._numerics.seeds import Seed, checked_seed
from jaxhaz.core.choosing import OUT_OF_TIME, unconfirmed
from jaxhaz.core.exploring import Search
from jaxhaz.core.verdicts import STOPPED, stopped_words
from jaxhaz.errors import JaxhazError, briefly, require_count
from jaxhaz.estimation.separation import Formulation, Maximum, Starts, maximum
from jaxhaz.objectives.reverse_mode import differentiable
from jaxhaz.optimize.confirmation import confirm
from jaxhaz.optimize.gradient_steps import Descent
from jaxhaz.optimize.graph_problem import GraphProblem
from jaxhaz.optimize.optimizers import default_optimizer
from jaxhaz.optimize.problems import problem_of
from jaxhaz.parameter_trees import initial_values
from jaxhaz.rules.levels import last_resort, levels_of

DEFAULT_STEPS = 1000
# In log-likelihood for each failure. A step gains nothing from a finer rule, and the answer is computed on one.
_WHILE_STEPPING = 1e-4
# The rule is looked at again after this many steps, and then each time that their number has grown fourfold.
_FIRST_LOOK = 64
# An end that is this little short of a maximum, in log-likelihood, is taken to it by Newton's method.
_NEARLY_THERE = 1e-2


class Training(NamedTuple):
    """The keywords of `fit` that are about an optimizer. None is `optax.lbfgs`."""

    optimizer: Any = None
    steps: int = DEFAULT_STEPS
    batch_size: int | None = None
    seed: int = 0


def training_of(optimizer: Any, steps: int | None, batch_size: int | None, seed: Seed) -> Training | None:
    """The keywords checked, or None if they ask for no optimizer."""
    if optimizer is not None and not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise JaxhazError(
            f"`optimizer` must be an optax transformation, such as optax.adam(1e-2), not {briefly(optimizer)}."
        )
    if batch_size is not None and optimizer is None:
        raise JaxhazError("`batch_size` needs an `optimizer` that suits noisy gradients, such as optax.adam(1e-2).")
    if optimizer is None and steps is None:
        return None
    size = None if batch_size is None else require_count("batch_size", batch_size)
    return Training(
        optimizer, DEFAULT_STEPS if steps is None else require_count("steps", steps, 0), size, checked_seed(seed)
    )


def _on_rule(asked: Formulation, objective: GraphProblem, theta: np.ndarray, allowed: float | None) -> GraphProblem:
    """The objective on a rule that is fine enough at theta: itself, if it is and some error is `allowed`."""
    if levels := levels_of(asked.family, asked.term):
        family = objective.sufficient(levels, theta, allowed)[0]
        family = family or (levels[-2] if allowed else last_resort(asked.family, asked.term, levels))
        if family.level is None or family.level > (objective.family.level or 0):
            objective = problem_of(family, *asked[1:]).like(objective)
    screened = allowed and not (objective.is_exact or objective.spec.targets)
    if (
        allowed
        and screened
        and objective.sample.like(objective).values(theta[None])[1][0] < allowed * objective.sample.events
    ):
        return objective
    return objective.refined(theta) or objective


def _start(objective: GraphProblem, starts: Starts) -> tuple[GraphProblem, np.ndarray]:
    """The objective with the settings of a search, and the first start or else the best of its cloud."""
    search = Search(objective.sample)
    points = np.array(search.completed([*starts, *search.problem.starts.suggested()][:1]) or search.points)
    points = np.unique(points, axis=0)
    if not np.isfinite((values := search.screen(points)).max()):
        raise objective.diagnosis.why_infeasible(points[:64])
    return objective.like(search.problem), points[np.argmax(values)]


def _shortfall(objective: GraphProblem, theta: np.ndarray, resting: bool) -> float:
    """How far a quadratic says that the maximum lies above: infinite if there is none, NaN if that costs too much to say."""
    evaluations = len(objective.data) * differentiable(objective.spec).nodes_per_row(objective.inputs)
    is_moving_network = not resting and bool(initial_values(objective.family.domains))
    if not objective.family.effort.affords_hessian(len(theta) * evaluations, is_moving_network):
        return np.nan
    jet = objective.jet(theta)
    gain = float(jet.gradient @ jet.covariance @ jet.gradient / 2)
    return gain if gain >= 0 and (jet.definite or gain < _NEARLY_THERE**3) else np.inf


def _reason(gain: float, taken: int, broke: bool, resting: bool) -> str:
    """In words, why an optimizer's end is not reported as a maximum. `gain` is what `_shortfall` found there."""
    if is_late():
        return OUT_OF_TIME
    if broke:
        return f"The objective was not finite at step {taken} of the optimizer. Lower its learning rate, or narrow the domains."
    ended = f"The optimizer {'came to rest' if resting else 'ended'} after {taken} steps"
    if np.isfinite(gain):
        return f"{ended}, about {gain:.2g} short of a maximum in log-likelihood. Give it more `steps`, or a learning rate that falls."
    return (
        f"{ended}, and no Hessian was computed for so large a model."
        if np.isnan(gain)
        else f"{ended}, not near a regular maximum."
    )


def trained(asked: Formulation, starts: Starts, training: Training) -> Maximum:
    """Where the optimizer ends, or the maximum that it has all but reached."""
    levels, values = levels_of(asked.family, asked.term), list[float]()
    objective, theta = _start(problem_of(levels[0] if levels else asked.family, *asked[1:]), starts)
    objective = _on_rule(asked, objective, theta, _WHILE_STEPPING)
    descent = Descent(objective, theta, training.optimizer or default_optimizer(), training.batch_size, training.seed)
    with progress("fit", training.steps, "step") as bar:
        look = _FIRST_LOOK
        while len(values) < training.steps and not (descent.resting or is_late()):
            values += (more := descent.advance(min(look, training.steps) - len(values))).tolist()
            bar.set_postfix(objective=f"{values[-1]:.7g}", refresh=False)
            bar.update(len(more))
            if (descent.resting or len(values) == look) and len(values) < training.steps and np.isfinite(values[-1]):
                look *= 4 if len(values) == look else 1
                if (finer := _on_rule(asked, objective, descent.points()[1], _WHILE_STEPPING)) is not objective:
                    descent.use(objective := finer)
    (theta, kept), history, broke = descent.points(), np.array(values), bool(values and not np.isfinite(values[-1]))
    if broke or not objective.values(theta[None])[0][0] >= (
        -np.inf if training.batch_size else max(values, default=-np.inf)
    ):
        theta = kept
    objective = _on_rule(asked, objective, theta, None)
    gain = np.inf if is_late() else _shortfall(objective, theta, descent.resting)
    if gain < _NEARLY_THERE or (gain < np.inf and training.optimizer is None and training.steps == DEFAULT_STEPS):
        start = dict(zip(asked.names, theta.tolist(), strict=True))
        return maximum(asked, [start], False, min(objective.family.level or 0, len(levels)))._replace(history=history)
    descent.refuse_if_bounded()
    value, status = float(objective.values(theta[None])[0][0]), STOPPED
    message, fault = stopped_words(_reason(gain, len(values), broke, descent.resting)), ""
    if not np.isfinite(value) or ((flaw := objective.diagnosis.flaw(theta)) and flaw.curable):
        status, message = (
            "failed",
            "The optimizer ended where the model is not a distribution, since it knows no constraint but the domains. Leave `optimizer` out, or write the model in its log hazard.",
        )
    elif fault := confirm(objective, theta, value).fault:
        status, message = "failed", unconfirmed(fault)
    silent = np.where(objective.free[:, None] | objective.free, np.nan, 0.0)
    return Maximum(objective, theta, silent, value, status, message, (), fault, "none", history)
