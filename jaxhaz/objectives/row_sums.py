"""A weighted sum of graphs over rows, with its first two derivatives, in NumPy or inside a JAX trace."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._compiler.nodes import Node, in_order
from jaxhaz._compiler.programs import Program, program
from jaxhaz._compiler.pruning import pruned, with_calls_shared
from jaxhaz._numerics import cost_model, quadrature
from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.batching import ACCELERATOR_BLOCK, HOST_BLOCK
from jaxhaz._numerics.blocks import Columns, Filled, earlier_sums, of_lanes, row_blocks, row_totals, summed
from jaxhaz._numerics.devices import has_accelerator
from jaxhaz._numerics.sparse_columns import compressed, weighted_products
from jaxhaz.distributions.integrals import edge_inputs, nodes_per_row, on_rule, with_heads
from jaxhaz.objectives.coordinates import FEW_COLUMNS, Coordinates, Direction
from jaxhaz.objectives.grouping import GroupSums
from jaxhaz.objectives.spec import WEIGHT, Part, Spec
from jaxhaz.regression.effects import group_column


class _Entry(NamedTuple):
    """One output of a program: the derivative of a part along no, one or two directions."""

    part: int
    place: int  # In the flat vector. With predictors, the first of several.
    along: tuple[Direction, ...]
    spread: bool  # Whether any direction is a predictor.


class Sum:
    """The sum of some parts. `latest` is the oldest age at which a row needs an integral, if that moves."""

    def __init__(self, spec: Spec, coordinates: Coordinates, parts: Sequence[Part], latest: Node | None = None) -> None:
        self.spec, self.coordinates = spec, coordinates
        self._places: dict[tuple[Direction, ...], tuple[np.ndarray, np.ndarray]] = {}
        self._weights = [part.weight for part in parts]
        terms = coordinates.spelled([part.term for part in parts])
        self._terms = pruned(with_heads(terms) if spec.from_zero else terms)
        self._latest = None if latest is None else program(*coordinates.spelled([latest]))
        self._plans: dict[int, tuple[Program, list[_Entry]]] = {}

    def plan(self, order: int) -> tuple[Program, list[_Entry]]:
        """The program of the weights and of every derivative up to an order that is not known to be 0."""
        if order not in self._plans:
            nodes, entries, places = [], [], self.coordinates.places
            for k, term in enumerate(self._terms):
                for count in range(order + 1):
                    for along in itertools.combinations_with_replacement(self.coordinates.directions, count):
                        node: Node | None = term
                        for direction in along:
                            node = direction.derivative(node)
                        if node is not None and node.number != 0:
                            first = [direction.first for direction in along]
                            place = int(places[*first]) if count == 2 else count + sum(first)
                            nodes.append(node)
                            entries.append(_Entry(k, place, along, any(d.columns for d in along)))
            # A special function's derivatives bring their own guards, which would repeat its exps and logs.
            self._plans[order] = (
                Program([*self._weights, *(with_calls_shared(pruned(nodes)) if order else nodes)]),
                entries,
            )
        return self._plans[order]

    def run(self, steps: Program, inputs: Columns, edges: Array | None, xp: Namespace) -> list[Array]:
        """A program's outputs for inputs that have their predictors."""
        integrate, groups = None, functools.cache(lambda: GroupSums(inputs, self.spec.groups, xp))

        def resolve(node: Node, value: Array, *decay: Array) -> Array:
            if node.op == "carried" and node.detail is not None:
                return groups()(node.detail, value)
            if node.op == "carried":
                return earlier_sums(value, inputs["rank"], self.spec.depth or 0, xp, *decay)
            assert integrate is not None
            return integrate(node, value)

        if edges is not None and steps.integrals:
            inputs, end = {**inputs, **edge_inputs(edges)}, None
            if self._latest is not None:
                # The rule reaches far past the data, to follow the clocks. It is stopped where they end.
                end = xp.log(self._latest(inputs, xp, resolve)[0].max(-1, keepdims=True)) + 1e-6
            integrate = on_rule(steps, inputs, edges, xp, end)
        return steps(inputs, xp, resolve)

    def __call__(
        self,
        order: int,
        shared: Columns,
        columns: Columns,
        lanes: int,
        xp: Namespace,
        edges: Array | None = None,
        filled: Filled | None = None,
        prepare: Callable[[Columns], Columns] | None = None,
        extra: int = 0,
        watch: Callable[[list[Any], int, int], None] | None = None,
    ) -> Array:
        """The flat derivatives (entries, lanes). `prepare` adds inputs to each block, and needs `extra` numbers a row.

        On the host, `watch` is shown each block's values, with its numbers of lanes and rows.
        """
        (steps, entries), size = self.plan(order), self.coordinates.entries[order]
        tables = 0 if edges is None else len(steps.integrals)
        setup = quadrature.ORDER * len(edges) if edges is not None and tables else 0

        def block(inputs: Columns, lanes: int, rows: int) -> Array:
            """The flat derivatives of the sum over one block of rows."""
            inputs = self.coordinates.with_predictors(inputs, xp)
            inputs = inputs if prepare is None else prepare(inputs)
            outputs = self.run(steps, inputs, edges, xp)
            weights, values = outputs[: len(self._weights)], outputs[len(self._weights) :]
            if xp is not np:
                return self._fused(entries, weights, values, inputs, (size, lanes, rows), steps.cost, xp)
            if watch is not None:
                watch(values, lanes, rows)
            cost_model.spend(steps.length + 3 * len(entries), lanes * rows * steps.cost / max(steps.length, 1) / 2)
            cost_model.spend(60 * tables, lanes * (rows + setup * (rows if self.spec.varies else 1)) / 2)
            return self._reduced(entries, weights, values, inputs, (size, lanes, rows))

        width, starts = self._width(steps, edges, columns) + extra, functools.partial(self.starts, columns)
        # A formula that JAX runs is sent to its device block by block.
        numbers = ACCELERATOR_BLOCK if self.spec.family.is_run_by_jax and has_accelerator() else HOST_BLOCK
        return summed(
            block,
            shared,
            columns,
            lanes,
            xp,
            width=width,
            setup=setup,
            entries=size,
            host_block=numbers,
            filled=filled,
            starts=starts,
        )

    def _width(self, steps: Program, edges: Array | None, columns: Columns) -> int:
        """How many numbers each row needs at once."""
        width = nodes_per_row(steps, edges, self.spec.varies)
        if not self.spec.groups:
            return width
        by_group = steps.width * self.spec.groups[-1] // columns[WEIGHT.detail].shape[-1]
        return max(by_group, self._widest_in_rows, width // steps.width * max([1, *(n.wide for n in steps.integrals)]))

    @functools.cached_property
    def _widest_in_rows(self) -> int:
        steps = ((node, node.detail) for node in in_order(self._terms) if node.op == "carried" and node.detail)
        sums = (node for node, step in steps if step.up and step.fine is None)
        return max([1, *(node.wide for node in in_order(sums))])

    def starts(self, columns: Columns) -> np.ndarray | None:
        """The rows at which a block may begin, unless any may."""
        if self.spec.groups and "x" in columns:
            codes = self.coordinates.given_column(columns["x"], group_column(0))[0]
            return np.flatnonzero(np.diff(codes, prepend=np.nan) != 0)
        return (
            np.flatnonzero((columns["rank"] == 0).all(axis=0))
            if self.spec.depth is not None and "rank" in columns
            else None
        )

    def values(self, shared: Columns, columns: Columns, edges: Array | None) -> list[np.ndarray]:
        """Each part's term, on its own axes, the lanes and the rows. On the host."""
        inputs = self.coordinates.with_predictors({**shared, **columns}, np)
        return [np.asarray(each) for each in self.run(program(*self._terms), inputs, edges, np)]

    def _factors(self, direction: Direction, inputs: Columns) -> Array | None:
        """What carries a derivative in a predictor over to its coefficients, shape (columns, rows)."""
        if (c := direction.columns) is None:
            return None
        return inputs["x"][c.start : c.stop, 0] * inputs["steps"][c.start : c.stop, None]

    def _spread(self, entry: _Entry, weighted: Array, inputs: Columns, xp: Namespace) -> tuple[np.ndarray, Array]:
        """The places and the sums (places, lanes) of an entry in predictors, from its weighted values."""
        spans = [slice(c.start, c.stop) for direction in entry.along if (c := direction.columns) is not None]
        columns = [compressed(inputs["x"][span, 0]) if xp is np else inputs["x"][span, 0] for span in spans]
        steps = [inputs["steps"][span] for span in spans]
        if entry.along not in self._places:
            numbers = [d.first + np.arange(len(d.columns or [0])) for d in entry.along]
            places = 1 + numbers[0] if len(numbers) == 1 else self.coordinates.places[np.ix_(*numbers)].ravel()
            self._places[entry.along] = (
                (places, places[:0]) if len(spans) == 1 else np.unique(places, return_index=True)
            )
        places, once = self._places[entry.along]
        if len(spans) == 1:
            return places, columns[0] @ weighted.T * steps[0][:, None]
        products = weighted_products(columns[0], columns[1], weighted) * (steps[0][:, None] * steps[1])
        return places, products.reshape(len(weighted), -1).T[once]

    def _reduced(
        self, entries: list[_Entry], weights: list[Any], values: list[Any], inputs: Columns, shape: tuple[int, int, int]
    ) -> np.ndarray:
        """The weighted sums (derivatives, lanes) of the entries over the rows, in NumPy.

        A row of weight 0 adds nothing, even if it is NaN.
        """
        size, lanes, rows = shape
        weights = [w if w.shape[-1:] == (rows,) else np.broadcast_to(w, (*w.shape[:-1], rows)) for w in weights]
        totals = [weight.sum(-1) for weight in weights]

        def reduce(values: list[Any]) -> np.ndarray:
            table = np.zeros((size, lanes))
            for entry, value in zip(entries, values, strict=True):
                if entry.spread:
                    places, sums = self._spread(entry, np.atleast_2d(weights[entry.part] * value), inputs, np)
                    table[places] += sums
                elif value.shape[-1:] == (rows,):
                    table[entry.place] += np.vecdot(value, weights[entry.part])
                else:
                    table[entry.place] += totals[entry.part] * (value[..., 0] if value.ndim else value)
            return table

        table = reduce(values)
        if not np.isnan(table).any():
            return table
        used = [None if weight.all() else weight != 0 for weight in weights]
        if all(mask is None for mask in used):
            return table
        pairs = zip((used[entry.part] for entry in entries), values, strict=True)
        return reduce([value if mask is None else np.where(mask, value, 0.0) for mask, value in pairs])

    def _fused(
        self,
        entries: list[_Entry],
        weights: list[Any],
        values: list[Any],
        inputs: Columns,
        shape: tuple[int, int, int],
        cost: int,
        xp: Namespace,
    ) -> Array:
        """The weighted sums (derivatives, lanes) of the entries over the rows, written so that XLA takes them in few passes."""
        size, lanes, rows = shape
        joined: dict[int, tuple[_Entry, Array]] = {}
        used = [weight != 0 for weight in weights]
        totals, level = [xp.broadcast_to(w, (*np.shape(w)[:-1], rows)).sum(-1) for w in weights], dict[int, Any]()
        for entry, value in zip(entries, values, strict=True):
            if not entry.spread and np.shape(value)[-1:] != (rows,):  # It is the same in every row.
                total, value = totals[entry.part], value[..., 0] if np.ndim(value) else value
                level[entry.place] = level.get(entry.place, 0.0) + xp.where(total != 0, total * value, 0.0)
                continue
            weighted = xp.where(used[entry.part], weights[entry.part] * value, 0.0)
            joined[entry.place] = entry, joined[entry.place][1] + weighted if entry.place in joined else weighted
        terms: dict[int, Array] = {}
        table = None
        for entry, weighted in joined.values():
            weighted = xp.broadcast_to(weighted, (lanes, rows))
            if entry.spread and self.coordinates.size - self.coordinates.own > FEW_COLUMNS:
                places, sums = self._spread(entry, weighted, inputs, xp)
                table = (xp.zeros((size, lanes)) if table is None else table).at[places].set(sums)
                continue
            products: list[tuple[tuple[int, ...], Array]] = [((), weighted)]
            for direction in entry.along:
                factors = self._factors(direction, inputs)
                products = [
                    ((*numbers, direction.first + j), value if factors is None else value * factors[j])
                    for numbers, value in products
                    for j in range(len(direction.columns or [0]))
                    if not numbers or numbers[0] <= direction.first + j
                ]
            for numbers, value in products:
                terms[self.coordinates.places[numbers] if len(numbers) == 2 else len(numbers) + sum(numbers)] = value
        found = dict(zip(terms, row_totals(list(terms.values()), cost), strict=True))
        flat = xp.stack([found.get(k, np.zeros(lanes)) + level.get(k, 0.0) for k in range(size)], axis=1).T
        return flat if table is None else flat + table

    def by_row(self, order: int, shared: Columns, columns: Columns, edges: Array | None) -> np.ndarray:
        """Each row's value, and with order 1 its gradient, shape (entries, lanes, rows). On the host."""
        steps = self.plan(order)[0]
        count = max(column.shape[-1] for column in columns.values())
        lanes = max(np.shape(array)[-2] for array in (*shared.values(), *columns.values()) if np.ndim(array) > 1)
        room = max(2**20 // self._width(steps, edges, columns), 1)
        pieces = row_blocks(count, max(room // lanes, 16), self.starts(columns))
        step = max(room // max(piece.stop - piece.start for piece in pieces), 1)
        table = np.zeros((self.coordinates.entries[order], lanes, count))
        for first, rows in itertools.product(range(0, lanes, step), pieces):
            some = slice(first, first + step)
            inputs = {
                k: of_lanes(v, some) for k, v in {**shared, **{k: v[..., rows] for k, v in columns.items()}}.items()
            }
            for place, values in self.unsummed(order, inputs, edges, np):
                table[place, some, rows] += values
        return table

    def unsummed(
        self, order: int, inputs: Columns, edges: Array | None, xp: Namespace
    ) -> Iterator[tuple[slice, Array]]:
        """Weighted values for each row, with the entries to which they add."""
        (steps, entries), inputs = self.plan(order), dict(self.coordinates.with_predictors(inputs, xp))
        outputs = self.run(steps, inputs, edges, xp)
        for entry, value in zip(entries, outputs[len(self._weights) :], strict=True):
            weighted = xp.where(outputs[entry.part] != 0, outputs[entry.part] * value, 0.0)
            factors = self._factors(entry.along[0], inputs) if entry.spread else None
            if factors is None:
                yield slice(entry.place, entry.place + 1), weighted
            else:
                yield slice(entry.place, entry.place + len(factors)), factors[:, None] * weighted
