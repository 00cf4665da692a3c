"""Calling a user's function under JAX, and saying what to write instead when JAX cannot follow it."""

from __future__ import annotations

import inspect
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._compiler.closures import MOST_SPELLED, Argument
from jaxhaz._compiler.nodes import Node, apply
from jaxhaz._interpreter.jaxprs import Formula
from jaxhaz.distributions.family import parameter
from jaxhaz.domains import Domain
from jaxhaz.errors import JaxhazError, ModelError, listing
from jaxhaz.parameter_trees import Shaped, arguments_of, names_in

_ADVICE = (
    (
        jax.errors.TracerBoolConversionError,
        "branches on {} with Python's `if`, `and`, `or`, `max` or `min`, which JAX cannot differentiate. Write "
        "jnp.where(t < c, a, b), `&`, `|`, jnp.maximum or jnp.minimum instead.",
    ),
    (
        jax.errors.TracerArrayConversionError,
        "calls numpy or scipy on {}, which JAX cannot differentiate. Use jax.numpy and jax.scipy.special instead: "
        "`import jax.numpy as jnp`, then jnp.exp for np.exp.",
    ),
    (
        (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError),
        "calls the math module, float() or int() on {}, which JAX cannot differentiate. Use jax.numpy instead: "
        "`import jax.numpy as jnp`, then jnp.exp for math.exp.",
    ),
)


def advice_on_tracing(error: Exception, value: str) -> str:
    """The end of a sentence on what a function did to a traced value, and what to write instead; or "" for another error."""
    return next((advice.format(value) for kind, advice in _ADVICE if isinstance(error, kind)), "")


def named_in(function: Callable[..., Any], names: Iterable[str], role: str, leading: int) -> list[str]:
    """The `names` that a function takes after its `leading` arguments. Any other argument without a default is refused."""
    if not callable(function):
        raise ModelError(f"`{role}` must be a domain such as jh.positive, or a function, not {function!r}.")
    names, arguments = list(names), list(inspect.signature(function).parameters.values())[leading:]
    if any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        return names
    if strays := [a.name for a in arguments if a.name not in names and a.default is a.empty]:
        raise ModelError(
            f"{label_of(function, role)} takes {listing(strays)}, for which no domain was given. Add one, as in {strays[0]}=jh.positive."
        )
    return [a.name for a in arguments if a.name in names]


def label_of(function: Any, role: str) -> str:
    """How a message begins that is about a user's function."""
    return f"The {role} `{getattr(function, '__name__', 'function')}`"


def one_number(result: Any, label: str, each: str = "") -> Any:
    """A function's result, which must be one real number."""
    if isinstance(result, jax.Array | np.ndarray | np.generic | float | int) and not jnp.iscomplexobj(result):
        if not (shape := jnp.shape(result)):
            return jnp.asarray(result, float)
        advice = (
            "Take its one entry with [0] or jnp.squeeze."
            if math.prod(shape) == 1
            else "Add its entries up with jnp.sum or @, or pick one."
        )
        raise ModelError(
            f"{label} must return one real number{each}, but it returned an array of shape {shape}. {advice}"
        )
    raise ModelError(f"{label} must return one real number{each}, but it returned {result!r}.")


class Signature:
    """How the parameters are handed to a function: the numbers first, and then a vector for each array or tree.

    Attributes
    ----------
    domains : dict
        Of each number, in that order.
    """

    def __init__(self, domains: Mapping[str, Domain]) -> None:
        self.arguments = arguments_of(domains)
        self._numbers = [name for name, each in self.arguments.items() if isinstance(each, Domain)]
        self._vectors = {name: each for name, each in self.arguments.items() if isinstance(each, Shaped)}
        names = (name for own in (*self._numbers, *self._vectors) for name in names_in(own, self.arguments[own]))
        self.domains = {name: domains[name] for name in names}

    def inputs(self, nodes: Mapping[str, Node] | None = None) -> list[Argument]:
        """The graph's arguments. By default each number is its parameter's leaf."""
        nodes = {name: parameter(name, domain) for name, domain in self.domains.items()} | dict(nodes or {})
        is_large = sum(each.size for each in self._vectors.values() if not each.domain.role) > MOST_SPELLED
        result: list[Argument] = [nodes[name] for name in self._numbers]
        for name, each in self._vectors.items():
            entries = [nodes[entry] for entry in names_in(name, each)]
            result.append(apply("stack", *entries) if is_large and not each.domain.role else entries)
        return result

    def formula(
        self,
        function: Callable[..., Sequence[Any]],
        label: str,
        leading: Sequence[str] = (),
        names: Iterable[str] | None = None,
    ) -> Formula:
        """Trace function(*leading, params). The dict holds the `names`, or else all the parameters."""
        order, wanted = [*self._numbers, *self._vectors], list(self.arguments if names is None else names)

        def flat(*values: Any) -> Sequence[Any]:
            """Call the user's function from flat arguments, with its arrays and trees rebuilt and with advice added to any error."""
            given = dict(zip(order, values[len(leading) :], strict=True))
            params = {
                name: self._vectors[name].built(given[name]) if name in self._vectors else given[name]
                for name in wanted
            }
            try:
                return function(*values[: len(leading)], params)
            except JaxhazError:
                raise
            except (TypeError, ValueError, IndexError) as error:
                if advice := self._advice(error, [*leading, *order]):
                    raise ModelError(f"{label} {advice}") from error
                raise

        return Formula(flat, len(leading) + len(self._numbers), [each.size for each in self._vectors.values()])

    def _advice(self, error: Exception, names: Sequence[str]) -> str:
        """What to write instead, for an error that a user's function raised under tracing.

        It is empty if the error is not a known kind.
        """
        text = str(error)
        places = sorted({int(place) for place in re.findall(r"\bargs\[(\d+)\]", text)})
        value = listing(names[place] for place in places if place < len(names)) or "a value"
        if advice := advice_on_tracing(error, value):
            return advice
        if not re.search("shape|dimension|indices|0-d|unsized|out of bounds", text, re.IGNORECASE):
            return ""
        shapes = [f"`{name}` is an {each!r}" for name, each in self._vectors.items() if each.initial is None]
        return (
            f"meets a wrong shape ({text.splitlines()[0][:160].rstrip('.')}). "
            + "".join(f"{each}. " for each in shapes)
            + f"It is called with one number for each of {listing(names[: len(names) - len(self._vectors)])}. "
            * (len(names) > len(self._vectors))
            + "Declare a parameter that holds several as jh.array(shape), and join numbers with jnp.array([a, b])."
        )
