"""Trying a user's structure once, to name its mistakes before a fit meets them."""

from __future__ import annotations

from collections.abc import Iterable

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import constant, leaf
from jaxhaz.errors import ModelError, listing
from jaxhaz.processes.intensity import Intensity, Rate, Row, term_column


def require_sound(intensity: Intensity, parameters: Iterable[str]) -> None:
    """Refuse a structure that cannot be written as a graph, or that reads how its own row ends."""
    name = type(intensity).__name__
    params = {each: leaf(each) for each in (*parameters, *intensity.added_domains)}
    columns = {term_column(each): leaf(each) for part in intensity.structures for each in part.columns()}
    entry, exit_, since, failed, memory = (leaf(f"({each})") for each in ("entry", "exit", "since", "failed", "memory"))
    try:
        rates = intensity.rates(Row(ops, params, {}, columns, entry, exit_, since, failed, lambda *_, **__: memory))
        if not all(isinstance(rate, Rate) for rate in rates):
            raise ModelError(f"{name}.changed must return a rate, as in `return rate.multiplied(...)`.")
        read = {each for rate in rates for value in rate[2:6] if value is not None for each in constant(value).leaves}
    except NotImplementedError:
        raise ModelError(f"{name} needs a method `changed(self, rate, row)`.") from None
    except KeyError as error:
        raise ModelError(
            f"{name} reads {error}, which is neither a parameter ({listing(params)}) nor one of its `columns()`."
        ) from error
    except (TypeError, AttributeError) as error:
        raise ModelError(
            f"{name}.changed cannot be traced ({error}) Use arithmetic and the functions of `row.xp`, and no `if` on the row's values."
        ) from error
    if read & (exit_.leaves | failed.leaves):
        raise ModelError(
            f"{name} makes a hazard depend on how its own row ends. Give `row.exit` and `row.failed` only to `row.earlier`."
        )
