"""Shrinking a traced function before it is differentiated.

Models are written for clarity: h and H each recompute what they share, and every jnp.where is a nested call. XLA
would merge the repeats, but only after each has been differentiated twice and batched, which is where a first fit
spends its time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var


def simplified(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], int]:
    """The function for arguments shaped like `args`, with calls inlined and repeated or unused work removed.

    Also the number of operations left that depend on the first argument.
    """
    closed, shape = jax.make_jaxpr(function, return_shape=True)(*args)
    graph = _Graph()
    outputs = graph.inline(closed, closed.jaxpr.invars)
    needed, equations = {v for v in outputs if isinstance(v, Var)}, []
    for equation in reversed(graph.equations):
        if equation.effects or needed.intersection(equation.outvars):
            needed.update(v for v in equation.invars if isinstance(v, Var))
            equations.append(equation)
    equations.reverse()
    active = set(closed.jaxpr.invars[: len(jax.tree.leaves(args[0]))])
    for equation in equations:
        if any(isinstance(v, Var) and v in active for v in equation.invars):
            active.update(equation.outvars)
    jaxpr = closed.jaxpr.replace(constvars=list(graph.constants), outvars=outputs, eqns=equations)

    def call(*values: Any) -> Any:
        flat = jax.core.eval_jaxpr(jaxpr, list(graph.constants.values()), *jax.tree.leaves(values))
        return jax.tree.unflatten(jax.tree.structure(shape), flat)

    return call, len(active)


def _power(x: Any, y: Any) -> Any:
    """x^y through exp and log. All its derivatives reuse that one exp, where those of pow each need a new pow."""
    size = jnp.exp(y * jnp.log(jnp.where(x == 0, 1.0, jnp.where(x < 0, -x, x))))
    half = jax.lax.stop_gradient(y) / 2
    parity = 2 * (half - jnp.floor(half))
    sign = jnp.where(x < 0, jnp.where(parity == 0, 1.0, jnp.where(parity == 1, -1.0, jnp.nan)), 1.0)
    return jnp.where(x == 0, jnp.where(y == 0, 1.0, jnp.where(y > 0, 0.0, jnp.inf)), sign * size)


class _Graph:
    """A flat list of equations in which no two compute the same thing."""

    def __init__(self) -> None:
        self.equations: list[JaxprEqn] = []
        self.constants: dict[Var, Any] = {}
        self._constant_of: dict[int, Var] = {}
        self._computed: dict[Any, list[Var]] = {}

    def inline(self, closed: ClosedJaxpr, inputs: Sequence[Any]) -> list[Any]:
        jaxpr: Jaxpr = closed.jaxpr
        known: dict[Var, Any] = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            known[variable] = self._constant_of.setdefault(id(value), Var(variable.aval))
            self.constants[known[variable]] = value

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [atom if isinstance(atom, Literal) else known[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            arguments = read(equation.invars)
            if equation.primitive.name == "jit":
                results: Sequence[Any] = self.inline(equation.params["jaxpr"], arguments)
            elif equation.primitive.name == "pow" and not isinstance(arguments[1], Literal):
                shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in arguments]
                results = self.inline(jax.make_jaxpr(_power)(*shapes), arguments)
            else:
                results = self._add(equation, arguments)
            known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _add(self, equation: JaxprEqn, arguments: list[Any]) -> Sequence[Any]:
        operands = tuple((repr(a.val), a.aval) if isinstance(a, Literal) else a for a in arguments)
        key = object() if equation.effects else (equation.primitive, operands, tuple(equation.params.items()))
        if key not in self._computed:
            self._computed[key] = [Var(variable.aval) for variable in equation.outvars]
            self.equations.append(equation.replace(invars=arguments, outvars=self._computed[key]))
        return self._computed[key]
