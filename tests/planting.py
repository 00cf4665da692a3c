"""Making one of the graph's rules wrong for a while, to see who notices."""

import contextlib
import functools
import sys

import numpy as np
import pytest

from jaxhaz._compiler import derivatives, library, smooth, stable, tracing
from jaxhaz._compiler.monomials import Monomial
from jaxhaz._compiler.nodes import apply
from jaxhaz._compiler.operations import LOGIC, OPERATIONS, TESTS

TRUTHS = {*TESTS, *LOGIC, "is_finite"}


def forget():
    for module in [module for name, module in sys.modules.items() if name.startswith("jaxhaz.")]:
        for value in vars(module).values():
            if isinstance(value, functools._lru_cache_wrapper) and not module.__name__.startswith(
                "jaxhaz._interpreter"
            ):
                value.cache_clear()


@contextlib.contextmanager
def planted(kind, name, place=0):
    """One rule made wrong by a thousandth, or for a truth or an arrangement, turned round."""

    def wrong(function):
        return (lambda *args: ~function(*args)) if name in TRUTHS else lambda *args: function(*args) * 1.001

    def only_for_it(method, change):
        return lambda self, node, *args: (
            change(result) if (result := method(self, node, *args)) is not None and node.op == name else result
        )

    graphs = {each: dict(each._graphs) for each in smooth._KNOWN.values()}
    with pytest.MonkeyPatch.context() as patch:
        if kind == "operation":
            patch.setitem(
                OPERATIONS, name, tuple(wrong(f) if i == place else f for i, f in enumerate(OPERATIONS[name]))
            )
        elif kind == "primitive":
            patch.setitem(library.PRIMITIVES, name, wrong(library.PRIMITIVES.get(name, functools.partial(apply, name))))
        elif kind == "library":  # The match by values would refuse it, and is tested on its own.
            count = library.LIBRARY[name][0].__code__.co_argcount
            patch.setitem(
                library.LIBRARY, name, tuple(wrong(f) if i == place else f for i, f in enumerate(library.LIBRARY[name]))
            )
            patch.setattr(
                library,
                "_agrees",
                lambda closed, functions, numbers: len(numbers) == (functions[0].__code__.co_argcount or count),
            )
        elif kind == "arrangement":
            patch.setitem(
                tracing._ARRANGEMENTS, name, lambda *args, f=tracing._ARRANGEMENTS[name]: np.roll(f(*args), 1)
            )
        elif kind == "reduction":
            others = {"add": "mul", "mul": "add", "max": "min", "min": "max", "and": "or", "or": "and"}
            patch.setitem(tracing._REDUCTIONS, name, others[tracing._REDUCTIONS[name]])
        elif kind == "power":
            patch.setitem(stable._POWERS, name, stable._POWERS[name] * 1.001)
        elif kind == "rewriting":
            patch.setattr(
                stable.Stabiliser,
                "_understood",
                only_for_it(stable.Stabiliser._understood, lambda term: term * Monomial(1.001)),
            )
        else:
            patch.setattr(
                derivatives.Derivative,
                "_tangent",
                only_for_it(derivatives.Derivative._tangent, lambda node: apply("mul", node, 1.001)),
            )
        forget()
        try:
            yield
        finally:
            for each, own in graphs.items():
                each._graphs = own
            library._compared.clear()
    forget()
