"""Integrating densities on R^d by the trapezoid rule, on lattices that spread as far as there is mass.

Each mode has a lattice, and a smooth share of the density. Its nodes lie at mode + factor @ (c sinh(u / c)), so they
reach
far tails in few steps. The rule converges geometrically, and those on every other node say how far it has come.

Several densities are integrated at once. A node's `lane` is the number of its mode, its `owner` is the number of that
mode's density, and its `places` are its whole-number coordinates on that mode's lattice.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxhaz.bayesian.modes import LogDensity, Modes

_WARP = 4.0
# Modes share out the density in proportion to Student's t with this many degrees of freedom.
_SHARING = 20.0
_KEY_BITS = 48


class Effort(NamedTuple):
    """The first step, how far below its peak a log density is followed, the error aimed at, and the most nodes for a mode."""

    step: float
    depth: float
    tolerance: float
    nodes: int


def _strides(size: int) -> np.ndarray:
    """What a step along each axis adds to a key.

    A key packs a node's mode, and then its place on each axis, into one integer.
    """
    return 1 << (_KEY_BITS // size * np.arange(size - 1, -1, -1))


def _places(keys: np.ndarray, size: int) -> np.ndarray:
    """The places (nodes, size) on each axis that some keys hold."""
    bits = _KEY_BITS // size
    return ((keys[:, None] >> (bits * np.arange(size - 1, -1, -1))) & ((1 << bits) - 1)) - (1 << (bits - 1))


def _keys(lane: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The keys of the nodes at `places` (..., d) on the lattices of the modes `lane`."""
    size = places.shape[-1]
    return (lane << _KEY_BITS) + (places + (1 << (_KEY_BITS // size - 1))) @ _strides(size)


def _find(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The index of each `wanted` key among the sorted `keys`, or len(keys) where it is absent."""
    found = np.searchsorted(keys, wanted)
    return np.where(keys.take(found, mode="clip") == wanted, found, len(keys)) if len(keys) else found


@dataclass(frozen=True, eq=False)
class Lattice:
    """Nodes in the order of their `keys`. `height` is the log of the integrand in u, and `limits` the reach of each z."""

    f: LogDensity
    modes: Modes
    owners: int
    limits: np.ndarray
    effort: Effort
    step: np.ndarray
    keys: np.ndarray
    height: np.ndarray

    @functools.cached_property
    def lane(self) -> np.ndarray:
        return self.keys >> _KEY_BITS

    @functools.cached_property
    def owner(self) -> np.ndarray:
        return self.modes.owner[self.lane]

    @functools.cached_property
    def places(self) -> np.ndarray:
        return _places(self.keys, len(self.limits))

    def points(self, lane: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The coordinates z (points, d) of `places` on the lattices of the modes `lane`."""
        spread, factor = _WARP * np.sinh(places * self.step.take(lane, 0) / _WARP), self.modes.factor
        z = self.modes.z.take(lane, 0)
        for i, j in zip(*np.tril_indices(len(self.limits)), strict=True):
            z[:, i] += factor[:, i, j].take(lane) * spread[:, j]
        return z

    @functools.cached_property
    def z(self) -> np.ndarray:
        return self.points(self.lane, self.places)

    def _log_share(self, lane: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The log of the share of the density at each point z (points, d) that belongs to its mode `lane`.

        An owner's modes share its density in proportion to Student's t about each, so their integrals add up to the
        whole.
        """
        modes = self.modes
        first, past = (np.searchsorted(modes.owner, modes.owner, side)[lane] for side in ("left", "right"))
        inverse, total, own = np.linalg.inv(modes.factor), np.full(len(z), -np.inf), np.zeros(len(z))
        for rank in range(int(np.max(past - first, initial=0))):
            other = np.minimum(first + rank, past - 1)
            apart = np.sum(np.einsum("nij,nj->ni", inverse[other], z - modes.z[other]) ** 2, axis=1)
            claim = modes.value[other] - (_SHARING + z.shape[1]) / 2 * np.log1p(apart / _SHARING)
            total, own = (
                np.where(first + rank < past, np.logaddexp(total, claim), total),
                np.where(other == lane, claim, own),
            )
        return own - total

    def heights(self, lane: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The log of the integrand in u at `places` (points, d), whole or not, on the lattices of the modes `lane`."""
        z = self.points(lane, places)
        found = self.f(np.clip(z, -self.limits, self.limits), self.modes.owner[lane])
        found = found + np.log(np.cosh(places * self.step.take(lane, 0) / _WARP)) @ np.ones(z.shape[1])
        if np.any(np.diff(self.modes.owner) == 0):
            found += self._log_share(lane, z)
        outside = (np.abs(z) > self.limits) | (np.abs(places) > (1 << (_KEY_BITS // z.shape[1] - 1)) - 4)
        return np.where(outside @ np.ones(z.shape[1], bool), -np.inf, found + self.modes.log_volume[lane])

    @functools.cached_property
    def peak(self) -> np.ndarray:
        """The greatest height of each owner's nodes."""
        found = np.full(self.owners, -np.inf)
        np.maximum.at(found, self.owner, self.height)
        return found

    @functools.cached_property
    def _log_mass(self) -> np.ndarray:
        return self.height - self.peak[self.owner] + np.log(self.step).sum(1)[self.lane]

    @functools.cached_property
    def _log_total(self) -> np.ndarray:
        """The log of each owner's integral less its peak, whose size would cost the weights their digits."""
        return np.log(self.total(np.exp(self._log_mass)))

    @functools.cached_property
    def log_integral(self) -> np.ndarray:
        """The log of the integral of each owner's density."""
        return self.peak + self._log_total

    @functools.cached_property
    def log_weight(self) -> np.ndarray:
        return self._log_mass - self._log_total[self.owner]

    @functools.cached_property
    def weight(self) -> np.ndarray:
        return np.exp(self.log_weight)

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` (nodes,) over each owner's nodes."""
        return np.bincount(self.owner, values, self.owners)

    @functools.cached_property
    def _cosets(self) -> np.ndarray:
        """For each node, a number for its mode and for whether its place is odd or even on each axis."""
        return (self.lane << len(self.limits)) + (self.places & 1) @ (1 << np.arange(len(self.limits)))

    def _gaps(self, terms: np.ndarray) -> np.ndarray:
        """(modes, 2^d): how far a sum moves if every other node is left out, along each set of axes."""
        signs = functools.reduce(np.kron, [np.array([[1, 1], [1, -1]])] * len(self.limits))
        sums = np.bincount(self._cosets, terms, len(signs) * len(self.step)).reshape(-1, len(signs))
        return np.abs(sums @ signs) * (np.arange(len(signs)) > 0)

    @functools.cached_property
    def _rim(self) -> np.ndarray:
        """Whether each node lies too far below its owner's peak for the lattice to have spread from it."""
        return self.height < self.peak[self.owner] - self.effort.depth

    def error(self, terms: np.ndarray) -> np.ndarray:
        """An estimate of the error in each owner's sum of `terms` (nodes,).

        It is the change on going to a rule twice as coarse, plus ten times the terms on the lattice's rim.
        """
        coarser = np.bincount(self.modes.owner, self._gaps(terms).max(1), self.owners)
        return coarser + 10 * np.bincount(self.owner[self._rim], np.abs(terms[self._rim]), self.owners)

    @functools.cached_property
    def escapes(self) -> np.ndarray:
        """(owners, d): the sides on which there is still mass where floating-point numbers end, or 0."""
        node, axis = np.nonzero(np.abs(self.z) > 0.6 * self.limits)
        found = np.zeros((self.owners, len(self.limits)))
        np.add.at(found, (self.owner[node], axis), self.weight[node] * np.sign(self.z[node, axis]))
        return np.sign(found) * (np.abs(found) > 1e-5)

    @functools.cached_property
    def neighbours(self) -> np.ndarray:
        """(2, d, nodes + 1): the node before and the node after along each axis. The last stands for none."""
        count, strides = len(self.keys), _strides(len(self.limits))
        found = np.full((2, len(strides), count + 1), count, np.int32)
        for axis, stride in enumerate(strides):
            found[1, axis, :-1] = after = _find(self.keys, self.keys + stride)
            found[0, axis, after] = np.arange(count)
        found[..., -1] = count
        return found

    def _spread(self, frontier: np.ndarray) -> Lattice:
        """The lattice grown from the nodes numbered in `frontier`, until each node with mass has all its neighbours."""
        size, peak = len(self.limits), self.peak.copy()
        steps, counts = np.append(_strides(size), -_strides(size)), np.bincount(self.lane, minlength=len(self.step))
        keys, heights, height, frontier = [self.keys], [self.height], self.height[frontier], self.keys[frontier]
        while True:
            lane = frontier >> _KEY_BITS
            holds = (height > peak[self.modes.owner[lane]] - self.effort.depth) & (counts[lane] < 2 * self.effort.nodes)
            frontier = np.sort((frontier[holds] + steps[:, None]).ravel(), kind="stable")
            frontier = frontier[np.diff(frontier, prepend=-1) > 0]
            # A breadth-first search meets again only its start and its last two rounds.
            for known in (keys[0], *keys[1:][-2:]):
                frontier = frontier[_find(known, frontier) == len(known)]
            if not len(frontier):
                break
            lane = frontier >> _KEY_BITS
            height = self.heights(lane, _places(frontier, size))
            np.maximum.at(peak, self.modes.owner[lane], height)
            counts += np.bincount(lane, minlength=len(counts))
            keys.append(frontier)
            heights.append(height)
        order = np.argsort(everything := np.concatenate(keys), kind="stable")
        order = order[np.diff(everything[order], prepend=-1) > 0]
        return dataclasses.replace(self, keys=everything[order], height=np.concatenate(heights)[order])

    def _bends(self) -> np.ndarray:
        """(modes, d): the mean second difference of the log density along each axis."""
        logs = np.append(self.height, -np.inf)
        bends = np.fmin(np.abs(logs[self.neighbours].sum(0) - 2 * logs), 50 * self.effort.step**2)[:, :-1]
        return np.transpose([np.bincount(self.lane, each * self.weight, len(self.step)) for each in bends])

    def _halved(self) -> Lattice | None:
        """The lattice with its step halved on the axes that need it most, or None if no step is halved.

        A mode is refined only if it misses the tolerance or bends too fast to interpolate, and may have more nodes.
        """
        size, gaps = len(self.limits), self._gaps(self.weight)
        sets = (np.arange(2**size)[:, None] >> np.arange(size)) & 1
        # A finer step along any one of a set of axes serves, so the one with the most to answer for is taken.
        blame = (gaps / np.maximum(sets.sum(1), 1)) @ sets
        halves = np.eye(size, dtype=bool)[blame.argmax(1)] | (gaps[:, 1 << np.arange(size)] > self.effort.tolerance)
        halves &= (gaps.max(1) > self.effort.tolerance / 2)[:, None]
        # Interpolation needs each line to resolve the density, which a sum across a slanting ridge does not.
        halves |= self._bends() > 4 * self.effort.step**2
        counts = np.bincount(self.lane, minlength=len(gaps))
        first = np.eye(size, dtype=bool)[np.argmax(halves * (1 + blame), axis=1)]
        halves &= (counts * 2.0 ** halves.sum(1) <= self.effort.nodes)[:, None] | first
        halves &= ((2 * counts <= self.effort.nodes) & (np.abs(self.escapes).sum(1) == 0)[self.modes.owner])[:, None]
        lane, axis = np.nonzero(np.abs(self.places) >= (1 << (_KEY_BITS // size - 2)) - 4)
        halves[self.lane[lane], axis] = False
        if not halves.any():
            return None
        keys = _keys(self.lane, self.places << halves[self.lane])
        finer = dataclasses.replace(self, step=self.step / (1 + halves), keys=keys)
        return finer._spread(np.flatnonzero(halves.any(1)[self.lane]))

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent points from the one owner's density, by rejection under a bound over each node's cell."""
        logs = np.append(self.height, -np.inf)
        rises = np.fmin(np.abs(logs[self.neighbours] - logs), 4.0).max(0).sum(0)[:-1] / 2 + 0.05
        chances = self.weight * np.exp(rises)
        found = np.empty((0, len(self.limits)))
        while len(found) < count:
            tries = min(int((count - len(found)) * 1.1 * chances.sum()) + 16, 2**20)
            node = rng.choice(len(chances), tries, p=chances / chances.sum())
            lane, places = self.lane[node], self.places[node] + rng.random((tries, len(self.limits))) - 0.5
            kept = np.log(rng.random(tries)) < self.heights(lane, places) - (self.height + rises)[node]
            found = np.vstack([found, self.points(lane[kept], places[kept])])
        return found[:count]


def integrated(f: LogDensity, modes: Modes, owners: int, limits: np.ndarray, effort: Effort) -> Lattice:
    """Lattices that are as fine as the effort asks, or allows. There may be up to 2^15 modes."""
    size, lanes = len(limits), np.arange(len(modes.z))
    radius = int(_WARP * np.arcsinh((2 * effort.depth) ** 0.5 / _WARP) / effort.step)
    ball = np.indices((2 * radius + 1,) * size).reshape(size, -1).T - radius
    ball = ball[np.linalg.norm(ball, axis=1) <= radius]
    keys, step = _keys(lanes[:, None], ball).ravel(), np.full(modes.z.shape, effort.step)
    lattice = Lattice(f, modes, owners, limits, effort, step, keys, np.empty(0))
    lattice = dataclasses.replace(lattice, height=lattice.heights(lattice.lane, np.tile(ball, (len(lanes), 1))))
    lattice = lattice._spread(np.flatnonzero(np.tile(np.linalg.norm(ball, axis=1) > radius - 1, len(lanes))))
    while (finer := lattice._halved()) is not None:
        lattice = finer
    return lattice
