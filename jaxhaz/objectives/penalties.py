"""`Penalised`: another term, less some functions of the parameters alone."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxhaz._compiler.nodes import Node, constant, leaf
from jaxhaz._compiler.tracing import graphs_of
from jaxhaz._interpreter.arithmetic import Arithmetic
from jaxhaz._interpreter.jaxprs import Formula
from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.distributions.user_functions import Signature, label_of, one_number
from jaxhaz.domains import Domain
from jaxhaz.errors import ModelError, unknown
from jaxhaz.models.roughness import Roughness
from jaxhaz.objectives.coordinates import coefficient
from jaxhaz.objectives.rows import Rows
from jaxhaz.objectives.spec import Part, Spec, Term
from jaxhaz.parameter_trees import arguments_of
from jaxhaz.regression.design import Design


@dataclass(frozen=True, eq=False)
class Penalty:
    """A weighted sum of graphs. The weights are inputs, so two penalties that differ only in them share their code."""

    graphs: tuple[Node, ...]
    formulas: tuple[Formula, ...]
    # For each number that a formula takes: its place among the likelihood's parameters, and what that is divided by.
    sources: tuple[tuple[int, float], ...]
    weights: tuple[Any, ...]
    tuned: tuple[int, ...]  # Those whose weights the fit chooses.

    def __hash__(self) -> int:
        return hash(tuple(node.serial for node in self.graphs))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Penalty) and [n.serial for n in self.graphs] == [n.serial for n in other.graphs]

    @property
    def total(self) -> Node:
        return sum((leaf(name) * node for name, node in zip(self.marks, self.graphs, strict=True)), constant(0.0))

    @property
    def marks(self) -> dict[str, Any]:
        """The weights, by the names of their leaves."""
        return {f"penalty weight {k}": weight for k, weight in enumerate(self.weights)}

    def weighted(self, weights: Sequence[Any]) -> Penalty:
        return dataclasses.replace(self, weights=tuple(weights))

    def definition(self, xp: Arithmetic, theta: Any) -> Any:
        """The penalty at theta, computed by the user's own functions."""
        numbers = [xp.array(theta[i])[()] / scale for i, scale in self.sources]
        pairs = zip(self.weights, self.formulas, strict=True)
        return sum(weight * xp.run(formula, *numbers)[0].sum() for weight, formula in pairs)


def penalty_of(given: Sequence[Roughness], domains: Mapping[str, Domain], design: Design | None) -> Penalty:
    """The functions see the parameters that a fit shows. `domains` ends with the design's coefficients."""
    signature = Signature({name: domain for name, domain in domains.items() if not domain.role})
    scales = dict(zip(design.names, design.scale.tolist(), strict=True)) if design else {}
    inputs = signature.inputs({name: coefficient(j) / size for j, (name, size) in enumerate(scales.items())})

    def formula_of(function: Callable[..., Any]) -> Formula:
        """One penalty as a traced formula. A parameter that it asks for and the model lacks is refused by name."""
        label = label_of(function, "penalty")

        def number(params: Mapping[str, Any]) -> list[Any]:
            try:
                return [one_number(function(params), label)]
            except KeyError as error:
                raise ModelError(
                    f"{label} fails. {unknown('parameter', error.args[0], arguments_of(signature.domains))}"
                ) from error

        return signature.formula(number, label)

    formulas, places = tuple(formula_of(each.function) for each in given), {name: i for i, name in enumerate(domains)}
    return Penalty(
        tuple(graphs_of(formula, inputs)[0] for formula in formulas),
        formulas,
        tuple((places[name], scales.get(name, 1.0)) for name in signature.domains),
        tuple(1.0 if each.weight is None else each.weight for each in given),
        tuple(k for k, each in enumerate(given) if each.weight is None),
    )


def _inner(name: str) -> Any:
    return property(lambda self: getattr(self.inner, name))


@dataclass(frozen=True)
class Penalised(Term):
    """A term less a penalty.

    The parts and the definition are the inner term's, by row, and `Sums` takes the penalty off their total.
    """

    inner: Term
    penalty: Penalty = field()  # type: ignore[assignment]

    name, title, intensity, terms, redrawn = map(_inner, ("name", "title", "intensity", "terms", "redrawn"))  # type: ignore[assignment]
    is_likelihood, is_approximate, is_costly = map(_inner, ("is_likelihood", "is_approximate", "is_costly"))
    is_compiled, has_memory, takes_panels = map(_inner, ("is_compiled", "has_memory", "takes_panels"))  # type: ignore[assignment]

    @property
    def unpenalised(self) -> Term:
        return self.inner

    @property
    def conditional(self) -> Term:
        return Penalised(self.inner.conditional, self.penalty)

    def rows(self, data: Lifetimes) -> Rows:
        return self.inner.rows(data)

    def parts(self, spec: Spec) -> Sequence[Part]:
        return self.inner.parts(spec)

    def expected(self, spec: Spec, function: Callable[[Any], Node]) -> Node:
        return self.inner.expected(spec, function)

    def definition(self, given: Any) -> Any:
        return self.inner.definition(given)


def penalised(term: Term, penalty: Penalty | None) -> Term:
    """The term under that penalty, in place of any that it has."""
    return term.unpenalised if penalty is None else Penalised(term.unpenalised, penalty)
