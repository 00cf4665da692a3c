"""`tied`: a model in which some parameters are functions of others."""

from __future__ import annotations

import inspect
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxhaz._compiler.nodes import POSITIVE, Node, substitute
from jaxhaz._compiler.tracing import graphs_of, kept_whole
from jaxhaz._interpreter.arithmetic import Arithmetic, Params
from jaxhaz._interpreter.jaxprs import Formula
from jaxhaz.distributions.definitions import Transformed
from jaxhaz.distributions.family import Family, key_of
from jaxhaz.distributions.forms import is_left_to_jax, stabiliser
from jaxhaz.distributions.user_functions import Signature, named_in, one_number
from jaxhaz.domains import Domain
from jaxhaz.errors import ModelError, briefly, listing, unknown
from jaxhaz.models.catalogue import find
from jaxhaz.models.expression import domain_recipe, parsed
from jaxhaz.models.model import Model, changed
from jaxhaz.models.own_likelihood import Likelihood
from jaxhaz.models.own_objective import TableModel
from jaxhaz.parameter_trees import Shaped, arguments_of, entries_of, names_in


@dataclass(frozen=True, eq=False)
class _Tied(Transformed):
    """The formula gives the `targets` from the parameters that it is `given`. A cause that lacks one does not read it."""

    formula: Formula
    given: tuple[str, ...]
    targets: tuple[str, ...]

    def _params(self, xp: Arithmetic, params: Params) -> Params:
        values = xp.run(self.formula, *(params[name] if name in params else xp.array(1.0)[()] for name in self.given))
        return {
            **params,
            **{k: v.reshape(())[()] if v.size == 1 else v for k, v in zip(self.targets, values, strict=True)},
        }

    def density(self, xp: Arithmetic, params: Params, t: Any) -> Any:
        return self._inner("density", xp, params, t)


def _function(target: str, tie: Any, names: Mapping[str, Any]) -> Callable[[Mapping[str, Any]], Any]:
    """A tie as a function of the dict of the parameters that are left."""
    if isinstance(tie, str):
        evaluate, read = ((lambda params: params[tie]), [tie]) if tie in names else parsed(tie, names)
        for name in (
            name for name in [*read, *["t"] * bool(re.search(r"\bt\b", tie) and tie not in names)] if name not in names
        ):
            raise ModelError(f"`{target}` cannot be tied to `{name}`. {unknown('free parameter', name, names)}")
        return evaluate
    if not callable(tie):
        raise ModelError(
            f"`{target}={briefly(tie)}` is no tie. Give a function of other parameters or a formula in them, or hold it with fixed=."
        )
    arguments = list(inspect.signature(tie).parameters.values())
    if (
        len(arguments) == 1
        and arguments[0].name in ("p", "params")
        and arguments[0].name not in names
        and arguments[0].kind is not arguments[0].VAR_KEYWORD
    ):
        return tie
    read = named_in(tie, names, f"tie of `{target}`,", 0)
    return lambda params: tie(**{name: params[name] for name in read})


def _margins(value: Node, domain: Domain) -> list[Node]:
    """What keeps a tied value in its domain, unless its form does."""
    sure = domain.low < 0 < value.sign or (domain.low == 0 and value.sign == POSITIVE)
    return [value - domain.low] * (math.isfinite(domain.low) and not sure) + [domain.high - value] * math.isfinite(
        domain.high
    )


def tied(model: Model | str, /, **ties: Any) -> Model:
    """The model with some parameters made functions of the others, or of new ones.

    Parameters
    ----------
    **ties
        For a parameter: a function that names the others that it needs, or takes the dict `p` of them all; or a formula, as in
        `jh.expression`; or another's name. For a new parameter: its domain.

    Examples
    --------
    >>> import jaxhaz as jh
    >>> by_mean = jh.tied("weibull", scale="mean / gamma(1 + 1 / shape)", mean=jh.positive)
    >>> by_mean.parameters, round(float(by_mean(shape=2, mean=10).mean()), 9)
    (('shape', 'mean'), 10.0)
    """
    if isinstance(model := find(model), Likelihood | TableModel):
        raise ModelError(
            f"{model.name} has no formula for a hazard. Tie the parameters of a jh.likelihood or a jh.objective inside its "
            "function, and those of a Cox model by adding their terms."
        )
    arguments, added = arguments_of(model.domains), {k: v for k, v in ties.items() if isinstance(v, Domain | Shaped)}
    targets = {name: arguments.get(name) for name in ties if name not in added}
    for name in (name for name in targets if name not in model._arguments):
        raise ModelError(unknown(f"parameter of {model.name}", name, model._arguments))
    if taken := [name for name in added if name in arguments]:
        raise ModelError(f"{model.name} has {listing(taken)} already. Give a new parameter another name.")
    gone = [entry for name in targets for entry in names_in(name, arguments[name])]
    domains = {name: domain for name, domain in model.domains.items() if name not in gone} | entries_of(added)
    if not targets or all(domain.role for domain in domains.values()):
        raise ModelError(
            'jh.tied needs a tie, and a parameter that stays free, as in jh.tied("weibull", scale="2 * shape").'
        )
    signature = Signature({name: domain for name, domain in domains.items() if domain.role != "internal"})
    functions = {name: _function(name, ties[name], signature.arguments) for name in targets}

    def numbers(params: Mapping[str, Any]) -> list[Any]:
        found = list[Any]()
        for name, function in functions.items():
            if isinstance(shaped := arguments[name], Shaped):
                found += jnp.unstack(jnp.asarray(shaped.flat(name, function(params))))
            else:
                found.append(one_number(function(params), f"The tie of `{name}`"))
        return found

    def trace() -> Family:
        """The model's family with each tied parameter replaced by its formula, which must stay in that parameter's domain."""
        formula = signature.formula(numbers, f"The tie of {listing(targets)}")
        nodes = (kept_whole if is_left_to_jax() else graphs_of)(formula, signature.inputs())
        values = dict(zip(gone, map(stabiliser(domains, nodes).value, nodes), strict=True))
        family = model.trace().mapped(
            lambda graphs: substitute(graphs, {key_of(name): node for name, node in values.items()}),
            lambda inner: _Tied(inner, formula, tuple(signature.domains), tuple(gone)),
        )

        def own(part: Family) -> Family:
            read = frozenset[str]().union(*(node.leaves for name, node in values.items() if name in part.domains))
            return part.changed(domains={k: d for k, d in domains.items() if k in part.domains or key_of(k) in read})

        return family.changed(
            valid=(
                *family.valid,
                *(each for name, node in values.items() for each in _margins(node, model.domains[name])),
            ),
            plain=family.plain and not any(kink.leaves for kink in family.kinks),
            ending=family.ending.mapped(own),
        )

    written = {k: v if isinstance(v, str) else domain_recipe(v) for k, v in ties.items() if isinstance(v, str | Domain)}
    words = ", ".join(f"{name} = {ties[name]}" if isinstance(ties[name], str) else f"{name} tied" for name in targets)
    return changed(
        model,
        name=f"{model.name} with {words}",
        domains=domains,
        trace=trace,
        start=lambda time, event: [
            {k: v for k, v in each.items() if k in domains} for each in model.start(time, event)
        ],
        fixed={name: value for name, value in model.fixed.items() if name in domains},
        recipe={"tied": model.recipe, "ties": written} if model.recipe and len(written) == len(ties) else None,
        made_from=(lambda other: tied(other, **ties), (model,)),
        penalties=tuple(
            each.after(lambda p: {**p, **{k: f(p) for k, f in functions.items()}}) for each in model.penalties
        ),
        ties=(*model.ties, ties) if model.parts else (),
    )
