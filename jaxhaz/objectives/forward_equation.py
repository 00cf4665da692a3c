"""The chance of a state at one visit given that at the last, as an operation of the graph with its own rules of differentiation.

Radau collocation serves any rates. It is a linear recurrence, so its derivatives follow by the product rule. Constant rates
have two shorter ways, each kept for a measured gain. Uniformization, which adds only positive terms, fits the heart transplants
of msm three times as fast. Where rates are too stiff for that, repeated squaring gives the values alone, and takes two fifths
off a fit. Inside a JAX trace, JAX must differentiate the solver, so that has a version of its own.

`distributions.occupancy` uses the same collocation for many times from one start, where this has one interval for each row.
`panel_definition` shares no code with either, since it is there to confirm this one.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz._compiler import ops
from jaxhaz._compiler.derivatives import slope
from jaxhaz._compiler.foreign import Foreign
from jaxhaz._compiler.nodes import POSITIVE, Node, apply, at, constant, leaf
from jaxhaz._compiler.programs import Program, program
from jaxhaz._compiler.pruning import pruned
from jaxhaz._numerics import collocation
from jaxhaz._numerics.arrays import Array, Namespace, epsilon, fresh
from jaxhaz.data.states import AT_VISIT, EXACT_ENTRY, EXACT_MOVE
from jaxhaz.distributions.curves import TIME
from jaxhaz.distributions.fixed_quadrature import in_order_of_time
from jaxhaz.errors import JaxhazError
from jaxhaz.processes.state_codes import obstypes

_START, _STOP, _STRETCH, _SHARE = leaf("visit"), leaf("next visit", POSITIVE), leaf("stretch"), leaf("share", POSITIVE)
# Uniformization takes about as many terms as the fastest state has exits in the time, and is used up to this many.
_MOST_EXITS = 60.0
# A step of collocation holds at most so many exits, unless a stretch would take more steps than this.
_EXITS_A_STEP, _MOST_STEPS = 2.0, 48
# The rows that are taken at once, which bounds the memory.
_BLOCK = 4096
# By order: the value (rows,), the gradient (rows, d) and the Hessian (rows, d, d).
Jets = list[np.ndarray]


def argument(number: int, sign: int = 0) -> Node:
    return leaf(f"argument {number}", sign)


class _Step(NamedTuple):
    """What the backward pass needs of one step. Arrays have the axes (rows, nodes), then states, then arguments."""

    rows: np.ndarray
    rates: Mapping[tuple[int, ...], np.ndarray]
    x: np.ndarray
    slopes: Any
    ending: Any


class ForwardEquation:
    """The chance of one state at a visit given another at the visit before, as an operation of the graph.

    Its arguments are `count` values that the `rates` read, of which the first `moving` may be differentiated; then the two
    times; the row's code; and which member of each of its two sets of states is meant. It is 0 if a set has no such member.

    It serves the rows of one `obstype`, and is 0 for the others. An `exact` state is never entered unseen, and for one that
    is entered the result is a density. In a row of an exact move every state is exact. In a row of an exact entry none is,
    and the result is always a density. `fineness` multiplies the steps.
    """

    waving, gives_lower_orders = (), True

    def __init__(
        self,
        rates: Sequence[Node],
        kinks: Sequence[Node],
        counts: tuple[int, int],
        moves: Sequence[tuple[int, int]],
        exact: Sequence[int],
        obstype: int,
        fineness: int,
    ) -> None:
        """Arrange the moves as flows between states.

        `counts` are the numbers of arguments that may be differentiated, and of all that the rates read.
        """
        (self.moving, self.count), self.rates, self.fineness = counts, tuple(rates), fineness
        self.is_constant = not any(TIME.detail in rate.leaves for rate in rates)
        self.cost = 40 * len(rates) * (1 if self.is_constant else 30 * fineness)
        self.origins, self.targets = np.array(moves).T
        size = 1 + max(self.origins.max(), self.targets.max())
        self.obstype = obstype
        self.is_exact = np.isin(np.arange(size), exact) if obstype == AT_VISIT else np.full(size, obstype == EXACT_MOVE)
        # Only the states that a unit can be found in need a column.
        kept = ~self.is_exact | np.isin(np.arange(size), self.origins)
        self.column, unit = np.cumsum(kept) - 1, np.eye(size)[:, kept]
        self.size, self.source = int(kept.sum()), self.column[self.origins]
        self.changes = (unit * ~self.is_exact[:, None])[self.targets] - unit[self.origins]
        self.flows = unit[self.origins][:, :, None] * self.changes[:, None]
        self.stretches, self._scaled = len(kinks) + 1, self._in_shares(kinks)

    def _in_shares(self, kinks: Sequence[Node]) -> list[Node]:
        """Each rate for a unit share of a stretch between kinks. The shares are even in a root of the time, which smooths any power of it."""
        ends = [_START, *(ops.minimum(ops.maximum(each, _START), _STOP) for each in in_order_of_time(kinks)), _STOP]
        low, high = ends[:2]
        for k, pair in enumerate(itertools.pairwise(ends[1:]), 1):
            low, high = (ops.where(k == _STRETCH, new, old) for new, old in zip(pair, (low, high), strict=True))
        if self.is_constant:
            self._extent = program(high - low, constant(0.0))
            return [rate * (high - low) for rate in self.rates]
        power = 5 + self.fineness.bit_length()
        rest = ops.where(low > 0, -ops.expm1(ops.log(ops.where(low > 0, low / high, 1.0)) / power), 1.0)
        root, self._extent = 1 - rest * (1 - _SHARE), program(high - low, rest)
        time = ops.where(high > 0, high, _STOP) * collocation.JUST_BEFORE * root**power
        return [ops.where(high > low, at(rate, TIME, time) * (power * rest * time / root), 0.0) for rate in self.rates]

    def __repr__(self) -> str:
        return f"<ForwardEquation of {len(self.rates)} moves>"

    def _is_entered(self, start: Any, end: Any, xp: Namespace = np) -> Any:
        """Whether the second state is entered at the very time of the second visit."""
        return (xp.asarray(fresh(self.is_exact))[end] & (start != end)) | (self.obstype == EXACT_ENTRY)

    def __call__(self, *args: Any) -> Node:
        return self.partial(args)

    def partial(self, args: Sequence[Node], among: Sequence[int] = ()) -> Node:
        """The node of the derivative in the arguments numbered `among`."""
        assert len(among) <= 2 and all(i < self.moving for i in among)
        return apply("pick", apply("call", *args, detail=(self, len(among))), detail=tuple(sorted(among)))

    @functools.cache  # noqa: B019  Equations are few, and are kept anyway.
    def _plan(self, order: int, at_stop: bool) -> tuple[Program, list[tuple[int, ...]]]:
        """The rates and their derivatives that are not 0, each by its move and then its arguments."""
        found: dict[tuple[int, ...], Node] = {
            (k,): at(self.rates[k], TIME, _STOP) if at_stop else each for k, each in enumerate(self._scaled)
        }
        for length in range(1, order + 1):
            for key, node in [pair for pair in found.items() if len(pair[0]) == length]:
                for i in range(key[-1] if length > 1 else 0, self.moving):
                    if argument(i).detail in node.leaves and (each := slope(node, argument(i))).number != 0:
                        found[*key, i] = each
        return program(*pruned(list(found.values()))), list(found)

    def _rates(
        self, order: int, inputs: Mapping[str, Any], rows: np.ndarray, stretch: int, shares: Any
    ) -> dict[tuple[int, ...], np.ndarray]:
        """At those shares of a stretch, or with none at the second visit."""
        steps, keys = self._plan(order, shares is None)
        own = {name: column[rows, None] for name, column in inputs.items()} | {
            _STRETCH.detail: stretch,
            _SHARE.detail: shares,
        }
        shape = (len(rows), 1 if shares is None else np.shape(shares)[-1])
        return {key: np.broadcast_to(value, shape) for key, value in zip(keys, steps(own, np), strict=True)}

    def _generators(self, rates: Mapping[tuple[int, ...], np.ndarray]) -> np.ndarray:
        values = np.stack([rates[k,] for k in range(len(self.rates))], axis=-1)
        return np.tensordot(np.where(values < 0, np.nan, np.minimum(values, 1e13)), self.flows, 1)

    def _steps(self, inputs: Mapping[str, Any], rows: np.ndarray, stretch: int) -> np.ndarray:
        """How many each row takes over a stretch."""
        exits = (
            -self._generators(self._rates(0, inputs, rows, stretch, np.array([0.2, 0.6, 1.0])))
            .diagonal(0, -1, -2)
            .min((1, 2))
        )
        length, rest = self._extent({**inputs, _STRETCH.detail: stretch}, np)
        needed = np.fmin(np.nan_to_num(exits) / _EXITS_A_STEP + 2 * rest + 1e-9, _MOST_STEPS)
        return np.where(length > 0, np.ceil(self.fineness * needed), 0).astype(int)

    def _collocated(self, order: int, inputs: Mapping[str, Any], start: np.ndarray, end: np.ndarray) -> Jets:
        """First derivatives are carried forwards, and a backward pass joins them into the second."""
        every, size, stages = np.arange(len(start)), self.size, collocation.STAGES
        x, slopes, path = np.eye(size)[self.column[start]], np.zeros((len(start), size, self.moving * (order > 1))), []
        for stretch in range(self.stretches):
            counts = self._steps(inputs, every, stretch)
            for j in range(counts.max()):
                width = 1 / counts[rows := np.flatnonzero(counts > j), None]
                rates = {
                    key: each * width
                    for key, each in self._rates(order, inputs, rows, stretch, (j + collocation.NODES) * width).items()
                }
                system = collocation.system(self._generators(rates), np)
                sound = np.isfinite(system.sum((1, 2)))
                system[~sound], x[rows[~sound]] = np.eye(stages * size), np.nan
                inverse, right = np.linalg.inv(system) if order else None, np.tile(x[rows], stages)[..., None]
                nodes = (np.linalg.solve(system, right) if inverse is None else inverse @ right).reshape(
                    -1, stages, size
                )
                moved = None
                if inverse is not None and order > 1:
                    pushed = np.zeros((len(rows), stages, size, self.moving))
                    for k, i in (key for key in rates if len(key) == 2):
                        pushed[..., i] += (rates[k, i] * nodes[..., self.source[k]])[..., None] * self.changes[k]
                    pushed = (collocation.INTEGRALS @ pushed.reshape(len(rows), stages, -1)).reshape(
                        pushed.shape
                    ) + slopes[rows, None]
                    moved = (inverse @ pushed.reshape(len(rows), stages * size, -1)).reshape(pushed.shape)
                    slopes[rows] = moved[:, -1]
                x[rows] = nodes[:, -1]
                path.append(_Step(rows, rates, nodes, moved, None if inverse is None else inverse[:, -size:].copy()))
        entered = np.flatnonzero(self._is_entered(start, end))
        last, enters = self._rates(order, inputs, entered, 0, None), 1.0 * (self.targets == end[entered, None])
        adjoint = np.eye(size)[self.column[end]]
        adjoint[entered] = (enters * np.hstack([last[k,] for k in range(len(self.rates))])) @ np.eye(size)[self.source]
        jets = [np.sum(adjoint * x, axis=1), *(np.zeros((len(start), *[self.moving] * k)) for k in range(1, order + 1))]
        if order:
            self._gather(jets, _Step(entered, last, x[entered, None], slopes[entered, None], None), enters[:, None])
            for step in reversed(path):
                pulled = (adjoint[step.rows, None] @ step.ending).reshape(-1, stages, size)
                self._gather(jets, step, collocation.INTEGRALS.T @ pulled @ self.changes.T)
                adjoint[step.rows] = pulled.sum(1)
        return [*jets[:2], *(half + half.swapaxes(1, 2) for half in jets[2:])]

    def _gather(self, jets: Jets, step: _Step, weights: np.ndarray) -> None:
        """Add the derivatives of the sum of weight (rows, nodes, moves) times rate times x. The Hessian gets half."""
        for (k, *among), rate in step.rates.items():
            if among:
                weighted = weights[..., k] * rate
                total = np.sum(weighted * step.x[..., self.source[k]], axis=1)
                place: Any = (step.rows, *among)
                jets[len(among)][place] += total / (2 if among[1:] == among[:1] else 1)
                if len(among) == 1 and len(jets) > 2:
                    jets[2][step.rows, among[0]] += (weighted[:, None] @ step.slopes[:, :, self.source[k]])[:, 0]

    def _uniformized(self, order: int, rates: np.ndarray, time: np.ndarray, start: np.ndarray, end: np.ndarray) -> Jets:
        """Rows with the same rates and start share their powers. Each state that is entered has a further column, for the flow into it."""
        count, entered = len(self.rates), self._is_entered(start, end)
        sinks = np.unique(end[entered])
        _, first, group = np.unique(
            np.log(rates + 1e-300) @ np.sqrt(np.arange(2, count + 2) * np.pi) + 1j * start,
            return_index=True,
            return_inverse=True,
        )
        if not np.array_equal(rates[first][group], rates):
            first = group = np.arange(len(start))
        fastest = np.maximum((rates[first] @ np.eye(self.size)[self.source]).max(1), 1e-3 / (time.max() or 1.0))
        changes = np.hstack([self.changes, self.targets[:, None] == sinks]) / fastest[:, None, None]
        step = (np.eye(self.size)[self.source].T * rates[first, None]) @ changes + np.eye(self.size, changes.shape[-1])
        exits, column = (
            fastest[group] * time,
            np.where(entered, self.size + np.searchsorted(sinks, end), self.column[end]),
        )
        terms = np.arange(int(exits.max() + 8 * exits.max() ** 0.5) + 10 + self.size)
        chances = np.cumprod(np.column_stack([np.exp(-exits), exits[:, None] / terms[1:]]), axis=1)
        chances[entered] = np.roll(chances[entered], 1, axis=1) * fastest[group[entered], None]
        # The value, its derivative in each rate, and the terms of the second in which one rate comes before another.
        sizes = np.cumsum(count ** np.arange(order + 1))
        x = np.zeros((len(first), sizes[-1], changes.shape[-1]))
        x[np.arange(len(first)), 0, self.column[start[first]]] = 1.0
        cells, cell = np.unique(group * x.shape[-1] + column, return_inverse=True)
        few, (owner, place), powers = 16 * len(cells) < len(start), np.divmod(cells, x.shape[-1]), []
        found = np.zeros((len(start), sizes[-1]))
        for term in terms:
            if few:
                powers.append(x[owner, :, place])
            else:
                found += chances[:, term, None] * x[group, :, column]
            x, lower = x[..., : self.size] @ step, x
            if order:
                x[:, 1:] += (lower[:, : sizes[-2], self.source, None] * changes[:, None]).reshape(x[:, 1:].shape)
        for k, own in enumerate(np.stack(powers, axis=1) if few else ()):
            rows = np.flatnonzero(cell == k)
            found[rows] = chances[rows] @ own
        value, *rest = np.split(found, sizes[:-1], axis=1)
        return [
            value[:, 0],
            *rest[:1],
            *((half := each.reshape(-1, count, count)) + half.swapaxes(1, 2) for each in rest[1:]),
        ]

    def _squared(self, rates: np.ndarray, time: np.ndarray, start: np.ndarray, end: np.ndarray) -> Jets:
        """The value alone for stiff constant rates: the exponential of a short time, less the identity, squared again and again."""
        generators = np.tensordot(np.where(rates < 0, np.nan, np.minimum(rates * time[:, None], 1e13)), self.flows, 1)
        halvings = int(np.log2(np.fmax.reduce(np.abs(generators).ravel(), initial=1.0))) + 8
        small, unit = generators * 0.5**halvings, np.eye(self.size)
        less = small / 6
        for term in range(5, 0, -1):
            less = small @ (less + unit) / term
        for _ in range(halvings):
            less = less @ (less + 2 * unit)
        rows = np.arange(len(start))
        x = np.maximum((less + unit)[rows, self.column[start]], 0.0)
        density = np.sum((self.targets == end[:, None]) * rates * x[:, self.source], axis=1)
        return [np.where(self._is_entered(start, end), density, x[rows, self.column[end]])]

    def _ends(self, *numbers: Any, xp: Namespace) -> tuple[Any, Any]:
        """The two states, of which the first is -1 if there is no such pair. An exact state is not entered as one of a set."""
        size, (code, *slots) = len(self.is_exact), (xp.asarray(each).astype(int)[..., None] for each in numbers)
        sets = [(code >> (shift + np.arange(size))) & 1 for shift in (size, 0)]
        picks = [own * (xp.cumsum(own, -1) == slot + 1) for own, slot in zip(sets, slots, strict=True)]
        start, end = (each.argmax(-1) for each in picks)
        unseen = xp.asarray(fresh(self.is_exact))[end] & (start != end) & (sets[1].sum(-1) > 1)
        is_served = obstypes(xp.asarray(numbers[0])) == self.obstype
        return xp.where(is_served & picks[0].any(-1) & picks[1].any(-1) & ~unseen, start, -1), end

    def _on_host(self, order: int, columns: np.ndarray) -> Jets:
        """Each row's chance and its derivatives up to that order, in NumPy. `columns` has a row for each argument.

        Constant rates that are mild are uniformized. Other constant rates are solved by squaring if only the value is
        wanted, and all the rest by collocation.
        """
        names = [*(argument(i).detail for i in range(self.count)), _START.detail, _STOP.detail]
        jets = [np.zeros((columns.shape[1], *[self.moving] * k)) for k in range(order + 1)]
        (start, end), time = self._ends(*columns[-3:], xp=np), columns[-4] - columns[-5]
        wanted, mild = (start >= 0) & (time > 0), start < -1
        jets[0][(start >= 0) & (start == end) & (time == 0)] = 1.0
        if self.is_constant:
            rates = columns[: self.count].T
            mild = wanted & (rates.min(1) >= 0) & ((rates @ np.eye(self.size)[self.source]).max(1) * time < _MOST_EXITS)
        for is_mild, chosen in ((True, np.flatnonzero(mild)), (False, np.flatnonzero(wanted & ~mild))):
            for rows in np.array_split(chosen, -(-len(chosen) // _BLOCK)) if len(chosen) else ():
                if is_mild:
                    found = self._uniformized(order, rates[rows], time[rows], start[rows], end[rows])
                elif self.is_constant and not order:
                    found = self._squared(rates[rows], time[rows], start[rows], end[rows])
                else:
                    found = self._collocated(
                        order, dict(zip(names, columns[:, rows], strict=False)), start[rows], end[rows]
                    )
                for whole, part in zip(jets, found, strict=True):
                    whole[rows] = part
        return jets

    def _in_jax(self, *args: Any) -> list[Any]:
        """One row's chance in JAX: by the matrix exponential if the rates are constant, and else by steps of collocation."""
        *values, first, last = args[:-3]
        (start, end), column = self._ends(*map(lax.stop_gradient, args[-3:]), xp=jnp), jnp.asarray(fresh(self.column))
        inputs = {argument(i).detail: value for i, value in enumerate(values)}
        inputs |= {_START.detail: first, _STOP.detail: jnp.where(last > 0, last, 1.0)}
        x, rates = 1.0 * (jnp.arange(self.size) == column[start]), jnp.stack(self._plan(0, True)[0](inputs, jnp))
        if self.is_constant:
            x = x @ jax.scipy.linalg.expm(jnp.tensordot(rates * (last - first), fresh(self.flows), 1), max_squarings=24)
        else:
            count = 4 * self.fineness

            def step(x: Any, number: Any) -> tuple[Any, None]:
                """Advance the chances of the states by one step of collocation."""
                place = {
                    _STRETCH.detail: number // count,
                    _SHARE.detail: (number % count + fresh(collocation.NODES)) / count,
                }
                own = jnp.stack(
                    [
                        jnp.broadcast_to(each, collocation.STAGES)
                        for each in self._plan(0, False)[0](inputs | place, jnp)
                    ],
                    1,
                )
                return x @ collocation.propagators(jnp.tensordot(own / count, fresh(self.flows), 1), jnp)[-1], None

            x = jnp.where(last > first, lax.scan(step, x, jnp.arange(self.stretches * count))[0], x)
        density = jnp.sum(jnp.where(fresh(self.targets) == end, rates * x[fresh(self.source)], 0.0))
        return [
            jnp.where(
                start < 0,
                0.0,
                jnp.where(self._is_entered(start, end, jnp), density, x[column[end]]),
            )
        ]

    @functools.cached_property
    def _traced(self) -> Foreign:
        return Foreign(self._in_jax, self.count + 5, 0)

    def run(self, order: int, args: Sequence[Array], xp: Namespace) -> dict[tuple[int, ...], Array]:
        """All the derivatives up to an order, at arrays that broadcast together."""
        if xp is not np:
            if 4.0 ** (len(self.is_exact) + (self.obstype != AT_VISIT)) * epsilon(xp) > 1:
                raise JaxhazError("Visits among so many states cannot be coded in float32. Turn on JAX's 64-bit mode.")
            return self._traced.run(order, args, xp)
        columns = np.stack(np.broadcast_arrays(*args))
        jets = [np.moveaxis(each, 0, -1).copy() for each in self._on_host(order, columns.reshape(len(args), -1))]
        keys = (key for k in range(order + 1) for key in itertools.combinations_with_replacement(range(self.moving), k))
        return {key: jets[len(key)][key].reshape(columns.shape[1:]) for key in keys}


@functools.lru_cache(maxsize=32)
def forward_equation(*arguments: Any) -> ForwardEquation:
    """The `ForwardEquation` with those arguments. It is cached, so that equal graphs remain one object."""
    return ForwardEquation(*arguments)
