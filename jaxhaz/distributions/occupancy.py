"""The chance of being in each state, and the time spent there: by the forward equation, or on a reset clock by the renewal equation.

Both are solved by collocation on panels in the log of the time that has passed, so a hazard may be infinite at 0.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from jaxhaz._numerics import collocation
from jaxhaz._numerics.arrays import Array, Namespace, epsilon, fresh, frozen, log_range
from jaxhaz.distributions.evaluation import Branches, Evaluator
from jaxhaz.errors import ModelError
from jaxhaz.processes.state_space import StateSpace

# The panels begin where this much of the hazard, and of the time, has passed.
_HEAD = 1e-9
# Two successive rules must agree to this, in a chance or in a share of the time. The finer one's error is far less.
_AGREEMENT = 5e-7
# A rate for each unit of log time at which a move is as good as instant.
_INSTANT = 1e13
_ORDER = 8
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
_TO_BASIS = np.linalg.inv(np.vander(_NODES, increasing=True))
# The most numbers that one solution may hold at once.
_ROOM = 2**22

Solver = Callable[[StateSpace, Branches, Array, Array, Array, Namespace], Array]


def _mesh(branches: Branches, since: Array, span: Array, xp: Namespace) -> Callable[[int], Array]:
    """From a number of panels to their edges in log time, which share out the growth of H and of the time."""
    x = xp.log(span) - 0.65 * log_range(xp) * np.linspace(1, 0, 385) ** 4
    rates = xp.exp(x) * branches.hazards(since + xp.exp(x))
    rate = xp.where(xp.isnan(rates), 0.0, xp.clip(rates, 0.0, _INSTANT)).sum(1).max(0)
    spent, passed = xp.cumsum(rate * xp.diff(x, prepend=x[0])), xp.exp(x - x[-1])
    growth = (
        4 * xp.minimum(spent, 1.0) ** (1 / 7) + 2.5 * xp.log1p(xp.minimum(spent, 1e4)) + 4 * passed ** (1 / 7) + x / 200
    )
    first = xp.maximum(xp.argmax((spent > _HEAD) | (passed > _HEAD)) - 1, 0)
    x, growth = frozen((x, growth), xp)
    return lambda count: xp.interp(
        growth[first] + (growth[-1] - growth[first]) * np.linspace(0, 1, count + 1), growth, x
    )


def _log_within(times: Array, edges: Array, xp: Namespace) -> Array:
    low, high = xp.exp(edges[0]), xp.exp(edges[-1]) * (1 + 1e-9)
    return xp.log(xp.where(times > low, xp.where(times < high, times, high), low))


def _sound(rates: Array, xp: Namespace) -> Array:
    return xp.where(rates < 0, np.nan, xp.minimum(rates, _INSTANT))


def _forward(space: StateSpace, branches: Branches, edges: Array, since: Array, passed: Array, xp: Namespace) -> Array:
    """Solve Kolmogorov's forward equation from the time `since`, by collocation on panels in the log of the time `passed`.

    The result has the shape (members, times, states, 2 * states). It holds the transition probabilities, and beside
    them the mean time spent in each state.
    """
    asked = _log_within(passed, edges, xp)
    edges = xp.sort(xp.concatenate([edges, asked, _log_within(branches.kinks - since, edges, xp)]))
    widths = xp.diff(edges)[:, None]
    time = xp.exp(edges[:-1, None] + widths * fresh(collocation.NODES))
    rates = _sound(branches.hazards((since + time) * collocation.JUST_BEFORE) * time * widths, xp)
    steps = collocation.propagators(xp.einsum("bkps,kij->bpsij", rates, space.flows), xp)
    chances, stays = (
        steps[:, :, -1],
        xp.einsum("ps,bpsij->bpij", time * widths * fresh(collocation.INTEGRALS[-1]), steps),
    )
    unit = xp.broadcast_to(np.eye(len(space.states)), chances[:, :1].shape)
    both = xp.concatenate(
        [xp.concatenate([unit, unit * xp.exp(edges[0])], -1), xp.concatenate([chances, stays], -1)], 1
    )
    size = len(space.states)
    for shift in 2 ** np.arange((len(edges) - 1).bit_length()):  # Each product up to an edge, by doubling.
        earlier = both[:, :-shift]
        joined = earlier[..., :size] @ both[:, shift:] + earlier * (np.arange(2 * size) >= size)
        both = xp.concatenate([both[:, :shift], joined], 1)
    return both[:, xp.searchsorted(edges, asked)]


def _basis(x: Array, edges: Array, xp: Namespace) -> tuple[Array, Array]:
    """The panel that each piece of nodes lies in, and there the polynomials that interpolate from the panel's own nodes."""
    panel = xp.clip(xp.searchsorted(edges, x.mean(-1)) - 1, 0, len(edges) - 2)
    local = xp.clip(
        2 * (x - edges[panel][..., None]) / xp.maximum(xp.diff(edges)[panel], 1e-30)[..., None] - 1, -1.0, 1.0
    )
    powers = [xp.ones_like(local)]
    for _ in range(_ORDER - 1):
        powers.append(powers[-1] * local)
    return panel, xp.stack(powers, -1) @ fresh(_TO_BASIS)


def _renewal(space: StateSpace, branches: Branches, edges: Array, _: Array, passed: Array, xp: Namespace) -> Array:
    """P(t) = S(t) + the integral of f(t - v) P(v). Each half of it is graded towards its own end, where f or P is not smooth."""
    size, kinks, asked = len(space.states), branches.kinks, _log_within(passed, edges, xp)
    pairs = [
        kinks[i] + kinks[j] for i, j in itertools.combinations_with_replacement(range(len(kinks) * (len(kinks) < 7)), 2)
    ]
    edges = xp.sort(xp.concatenate([edges, _log_within(xp.append(kinks, xp.asarray(pairs)), edges, xp)]))
    edges = np.unique(edges) if xp is np else edges
    half, ends = xp.diff(edges) / 2, xp.exp(edges)
    nodes = xp.exp(edges[:-1, None] + half[:, None] * (fresh(_NODES) + 1)).ravel()
    t, count = xp.concatenate([nodes, xp.exp(asked)])[:, None], len(nodes)
    least = xp.minimum(ends[0], t / 2)
    cuts = xp.log(xp.sort(xp.concatenate([xp.maximum(xp.minimum(ends, t - ends), least), t / 2], 1), 1))
    widths = xp.diff(cuts)[..., None] / 2
    near = xp.exp(cuts[:, :-1, None] + widths * (fresh(_NODES) + 1))
    far, weights = t[..., None] - near, near * widths * fresh(_WEIGHTS)
    panel, basis = _basis(xp.log(xp.concatenate([near, far], 1)), edges, xp)
    other_panel, other_basis = (xp.roll(each, near.shape[1], 1) for each in (panel, basis))
    weighted = (basis * xp.concatenate([weights / near, weights / far], 1)[..., None]).swapaxes(-1, -2)

    leaving = -space.flows.diagonal(0, 1, 2)
    stayed = xp.exp(-xp.einsum("bkm,ki->bim", xp.minimum(branches.cumulatives(t[:, 0]), 1e4), leaving))
    members, alive = len(stayed), stayed[:, np.array(space.origins), :count]
    # Densities in log time are known at the nodes alone, so that many members share all the rest.
    densities = xp.where(alive == 0, 0.0, alive * _sound(branches.hazards(nodes) * nodes, xp))
    by_panel, products = densities.reshape(members, -1, len(half), _ORDER).transpose(1, 2, 0, 3), weighted @ other_basis
    owned, other_owned = (1.0 * (each[:, None] == np.arange(len(half))[:, None]) for each in (panel, other_panel))

    def kernel(move: int, rows: slice) -> Array:
        """What a move's convolution makes of values at the nodes, at some of the times: (members, times, nodes)."""
        moments = by_panel[move][panel[rows]] @ products[rows]
        summed = other_owned[rows] @ moments.reshape(*moments.shape[:2], -1)
        return summed.reshape(-1, len(half), members, _ORDER).transpose(2, 0, 1, 3).reshape(members, -1, count)

    lived = (stayed[..., :count] * nodes) @ (owned @ weighted.sum(-1)).reshape(len(t), count).T + 2 * least[:, 0]
    lived = xp.where(space.absorbing[:, None], t[:, 0], lived)
    unit = np.eye(size)[:, None]
    own = xp.concatenate([stayed[..., None] * unit, lived[..., None] * unit], -1)
    entered = {j for _, j in space.moves}
    live, nothing = (
        [i for i in np.flatnonzero(~space.absorbing).tolist() if i in entered],
        xp.zeros((members, count, count)),
    )
    # A state that no move enters is needed only at the times that were asked for.
    at_nodes = {move: kernel(k, slice(count)) for k, move in enumerate(space.moves) if move[0] in entered}
    at_asked = {move: kernel(k, slice(count, None)) for k, move in enumerate(space.moves)}

    def reached(i: int, values: dict[int, Array], kernels: dict[Any, Array], rows: slice) -> Array:
        return own[:, i, rows] + sum(kernels[i, j] @ each for j, each in values.items() if (i, j) in kernels)

    values = {j: own[:, j, :count] for j in np.flatnonzero(space.absorbing).tolist()}
    # States that lead back to one another are solved together, after those that they only lead to.
    leads = space.reachable
    for group in dict.fromkeys(
        tuple(np.flatnonzero(leads[i] & leads[:, i]).tolist()) for i in sorted(live, key=leads.sum(1).item)
    ):
        solved = xp.concatenate([reached(i, values, at_nodes, slice(count)) for i in group], 1)
        if len(group) > 1:
            coupling = xp.block([[at_nodes.get((i, j), nothing) for j in group] for i in group])
            solved = xp.linalg.solve(np.eye(len(group) * count) - coupling, solved)
        values |= dict(zip(group, xp.split(solved, len(group), 1), strict=True))
    return xp.stack([reached(i, values, at_asked, slice(count, None)) for i in range(size)], 2)


def _by_member(space: StateSpace, source: Evaluator, t: Array, since: Array) -> Iterator[tuple[Array, Array]]:
    """For each group of the source's members: their shares, and (members, times, states, 2 states)."""
    xp = source.xp
    solver, passed, size = _forward if space.clock == "forward" else _renewal, t - since, len(space.states)
    origin, span = since * (solver is _forward), xp.where(passed.max() > 0, passed.max(), 1.0)
    units, at_once = xp.concatenate([xp.ones(size), xp.full(size, span)]), np.eye(size, 2 * size)

    def refined(branches: Branches) -> Array:
        """Solve on ever finer meshes until two agree.

        Under a trace only two are tried, and the result is NaN if they differ.
        """
        mesh = _mesh(branches, origin, span, xp)

        def solved(count: int) -> Array:
            return solver(space, branches, mesh(count), origin, passed, xp)

        def gaps(rough: Array, fine: Array) -> Array:
            return xp.abs((fine - rough) / units).max((1, 2, 3)) * xp.minimum(100 * branches.shares, 1.0)

        if xp is not np:
            rough, fine = frozen(solved(24), xp), solved(32)
            return xp.where(gaps(rough, fine).max() < max(_AGREEMENT, 1e3 * epsilon(xp)), fine, np.nan)
        rough = solved(11)
        for count in (15, 22, 34, 52, 80, *(160, 400, 1200, 4000) * (solver is _forward)):
            rough, gap = (fine := solved(count)), gaps(rough, fine)
            if not np.any(gap > _AGREEMENT):
                return fine
        raise ModelError(
            f"The chances of the states of {source.family.name} could be found only to {np.nanmax(gap):.0e} by the time {t.max():g}. "
            "Give a hazard's jumps as `breaks`, or ask for an earlier time."
        )

    each = (
        (20 + len(t)) * (collocation.STAGES * size) ** 2
        if solver is _forward
        else 200 * (120 + len(t)) * len(space.moves)
    )
    for branches in source.branches(origin + span * np.array([1e-12, 1.0]), solver is _renewal)(max(_ROOM // each, 1)):
        yield branches.shares, xp.where((passed > 0)[:, None, None], xp.maximum(refined(branches), 0.0), at_once)


def occupancy(space: StateSpace, source: Evaluator, t: Array, since: Array) -> Array:
    """(times, states, 2 states): the chances beside the lengths of stay. Traced, it is NaN where its rule does not hold."""
    groups = _by_member(space, source, t, since)
    return functools.reduce(operator.add, (source.xp.tensordot(*each, 1) for each in groups))


def occupancy_of_mixture(space: StateSpace, source: Evaluator, t: np.ndarray, since: np.ndarray) -> np.ndarray:
    """The `occupancy` of a mixture of units that differ, all of which were in the initial state at time 0.

    Those that are in a state at `since` are a selection: each member counts by its chance of being there. A state that
    cannot be reached by then keeps the members' own shares.
    """
    if space.clock == "reset":
        raise ModelError(
            "On the reset clock, an average over a frailty or over covariates does not provide for `since`: which units "
            "enter a state just then depends on their whole history. Use `predict` for one unit, or since=0."
        )
    shares, found = map(np.concatenate, zip(*_by_member(space, source, t, since), strict=True))
    there = occupancies(space, source, since[None], 0 * since)[:, 0, space.initial, : len(space.states)]
    weights = shares[:, None] * there
    weights = np.where(weights.any(axis=0), weights, shares[:, None])
    return np.einsum("mi,mtij->tij", weights / weights.sum(axis=0), found)


def occupancies(space: StateSpace, source: Evaluator, t: np.ndarray, since: np.ndarray) -> np.ndarray:
    """The `occupancy` of each member, along a first axis."""
    return np.concatenate([found for _, found in _by_member(space, source, t, since)])
