"""`method`: an estimation method from a criterion that the user writes for one unit."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxhaz._compiler.nodes import NONNEGATIVE, POSITIVE, Node, leaf, substitute
from jaxhaz._compiler.programs import program
from jaxhaz._compiler.stable import Stabiliser
from jaxhaz._compiler.tracing import graphs_of, kept_whole
from jaxhaz._interpreter.arithmetic import Arithmetic
from jaxhaz._numerics.arrays import Array, Namespace, Scalar
from jaxhaz.distributions.curves import TIME, Curves
from jaxhaz.distributions.user_functions import Signature, label_of, one_number
from jaxhaz.errors import ModelError, briefly, unknown
from jaxhaz.objectives.distances import TARGET, order_moments
from jaxhaz.objectives.events import spent_by
from jaxhaz.objectives.ranking import Distance, ranking
from jaxhaz.objectives.rows import Rows
from jaxhaz.objectives.spec import WEIGHT, Part, Spec

_SPENT, _LOG_RATE = leaf("unit's H", POSITIVE), leaf("unit's log h")
_INPUTS = {
    "time": TIME,
    "failed": leaf("event", NONNEGATIVE),
    "position": TARGET,
    "rank": leaf("place", POSITIVE),
    "n": leaf("total", POSITIVE),
    "cumulative_hazard": _SPENT,
    "hazard": _LOG_RATE,
}
# The graph is held to the function on these units, in the order of the inputs.
_TRIED = np.array([[0.3, 1, 0.1, 1, 9, 0.07, -1.2], [1.7, 0, 0.45, 5, 9, 0.8, 0.3], [4.2, 1, 0.8, 9, 9, 2.6, 1.1]]).T


def _rows(time: Array, failed: Array, at_risk: Array, xp: Namespace) -> Rows:
    position, zero = 1 - order_moments(failed, at_risk, xp)[0], xp.zeros(time.shape)
    total = zero + at_risk[..., :1]
    place = total + 1 - xp.maximum(at_risk, 1.0)
    return Rows(time, zero + (at_risk > 0), zero, target=position, event=1.0 * failed, place=place, total=total)


@dataclass(frozen=True, eq=False)
class _Summand:
    node: Node

    def __hash__(self) -> int:
        return self.node.serial

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Summand) and other.node is self.node

    def __call__(self, spec: Spec, curves: Curves) -> Sequence[Part]:
        values = {_SPENT.detail: spent_by(curves, TIME, spec.zero_times), _LOG_RATE.detail: curves.log_hazard}
        return [Part(WEIGHT, substitute([self.node], values)[0])]


@dataclass(frozen=True, eq=False, repr=False)
class Method:
    """An estimation method of your own. Make one with `jh.method`, and give it wherever a method's name is taken."""

    function: Callable[[Mapping[str, Any]], Scalar]
    name: str

    def __repr__(self) -> str:
        return self.name

    def _now(self) -> Distance:
        """The criterion that the function computes at this moment."""
        label = label_of(self.function, "method")

        def number(*args: Any) -> list[Any]:
            unit = dict(zip(_INPUTS, args, strict=False))
            log_rate, spent = unit["hazard"], unit["cumulative_hazard"]
            unit |= {
                "hazard": jnp.exp(log_rate),
                "survival": jnp.exp(-spent),
                "cdf": -jnp.expm1(-spent),
                "pdf": jnp.exp(log_rate - spent),
            }
            try:
                return [one_number(self.function(unit), label, " for one unit")]
            except KeyError as error:
                raise ModelError(f"{label} fails. {unknown('entry of a unit', error.args[0], unit)}") from error

        formula = Signature({}).formula(number, label, [f'unit["{name}"]' for name in _INPUTS])
        bounds = {_SPENT.detail: (0.0, np.inf), TARGET.detail: (0.0, 1.0)}
        node = Stabiliser(_SPENT.detail, bounds).value(graphs_of(formula, list(_INPUTS.values()))[0])
        if node.leaves.isdisjoint(_SPENT.leaves | _LOG_RATE.leaves):
            raise ModelError(f'{label} does not depend on the model. Have it read a curve, such as unit["cdf"].')
        with np.errstate(all="ignore"):
            ours = program(node)(dict(zip((each.detail for each in _INPUTS.values()), _TRIED, strict=True)), np)[0]
            if not np.allclose(ours, Arithmetic().run(formula, *_TRIED)[0], 1e-9, 1e-12, equal_nan=True):
                node = kept_whole(formula, list(_INPUTS.values()))[0]
        criterion = ranking(self.name, self.name, _rows, _Summand(node))
        return dataclasses.replace(criterion, has_errors=False, fingerprint=f" {formula.digest.hex()[:12]}")


def method(function: Callable[[Mapping[str, Any]], Scalar] | None = None, /, *, name: str | None = None) -> Any:
    """Make an estimation method from f(unit), whose sum over the units is maximised.

    `unit` is a dict. It has the `time`; `failed`, 1 or 0; the `rank` from 1 among all `n` units; the plotting `position`
    i / (n + 1), or Herd and Johnson's with suspensions; and the model's `cdf`, `survival`, `pdf`, `hazard` and
    `cumulative_hazard` at that time.

    Examples
    --------
    >>> import jaxhaz as jh
    >>> @jh.method
    ... def squares(unit):
    ...     return -unit["failed"] * (unit["cdf"] - unit["position"]) ** 2
    >>> round(jh.fit("exponential", [1.0, 2.0, 4.0], method=squares).params["rate"], 4)
    0.3349
    """
    if function is None:
        return functools.partial(method, name=name)
    if not callable(function):
        raise ModelError(f"jh.method takes a function of one unit, not {briefly(function)}.")
    name = name or getattr(function, "__name__", "").strip("<>") or "method"
    if name == "mle":
        raise ModelError('The name "mle" is that of maximum likelihood. Give the method another, with name=.')
    return Method(function, name)
