"""The log-likelihood of panel data as a textbook writes it: a product of matrix exponentials, and a sum over hidden states.

Where the rates change, each short step has the two exponentials of the fourth-order Magnus method of Blanes and Moan.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxhaz._interpreter.arithmetic import Arithmetic, spread
from jaxhaz.data.states import AT_VISIT, EXACT_ENTRY, EXACT_MOVE
from jaxhaz.data.units import ranks
from jaxhaz.distributions.curves import TIME
from jaxhaz.distributions.family import Family
from jaxhaz.objectives.events_definition import PlainData, PlainRate
from jaxhaz.processes.intensity import Intensity
from jaxhaz.processes.state_codes import members, obstypes
from jaxhaz.processes.state_space import StateSpace

# The edges are even in this root of the time. There are this many steps, and more where the states are left quickly.
_ROOT, _STEPS, _MOST_STEPS = 4, 64, 1024
# An exponential is a Taylor series of this degree, of the matrix halved until it is this small.
_DEGREE, _SMALL = 7, 0.1
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def varies_in_time(family: Family) -> bool:
    """Whether the rate of any move changes with time."""
    return any(TIME.detail in part.curves.hazard.leaves for part in family.ending.parts)


def _product(first: Any, second: Any) -> Any:
    return (first[..., None] * second[..., None, :, :]).sum(-2)


def _exponential(xp: Arithmetic, matrices: Any) -> Any:
    size = xp.choose(lambda: np.nan_to_num(np.abs(xp.rounded(matrices)), posinf=0).max(initial=_SMALL))
    halvings, unit = int(np.ceil(np.log2(size / _SMALL))), np.eye(matrices.shape[-1])
    small = matrices * 0.5**halvings
    less = small * (1 / _DEGREE)  # The exponential less 1, which keeps its digits as it is squared.
    for term in range(_DEGREE - 1, 0, -1):
        less = _product(small, less + unit) * (1 / term)
    for _ in range(halvings):
        less = _product(less, less + 2 * unit)
    return less + unit


def _rises(xp: Arithmetic, rate: PlainRate, rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> Any:
    """The rise of H over each of some short steps: from H itself near 0, and elsewhere from a few values of h."""
    near, far = np.flatnonzero(low <= high / 2), np.flatnonzero(low > high / 2)
    nothing, half = [(rows[:0], low[:0], low[:0])] * 4, (high - low)[far, None] / 2
    first = [rate.rises([*nothing, (rows[near], low[near], high[near])])[-1]] if len(near) else []
    t = (low[far, None] + half * (_NODES + 1)).ravel()
    values = spread(xp, rate.hazard(rows[far].repeat(len(_NODES)), t), len(t)).reshape(-1, len(_NODES))
    return xp.join([*first, (values * (half * _WEIGHTS)).sum(-1)])[np.argsort(np.append(near, far))]


class PlainPanel:
    """With the methods of `PlainEvents`."""

    is_selected = False

    def __init__(self, given: PlainData, intensity: Intensity, space: StateSpace, exact: Sequence[int]) -> None:
        """Evaluate each move's hazard at the end of every row, and its integrals over the steps of the product of matrix exponentials."""
        xp, data, row = given.xp, given.data, given.row()
        assert data.cause is not None
        self.params, self.rates = row.params, [PlainRate(given, row, rate) for rate in intensity.rates(row)]
        self.flows, self.rank, obstype = space.flows, ranks(data), obstypes(np.asarray(data.cause))[:, None]
        # (rows, states): those that cannot be entered unseen. (rows, 1): whether the row ends with an entry in any case.
        self.timed = np.where(obstype == AT_VISIT, np.isin(np.arange(len(space.states)), exact), obstype == EXACT_MOVE)
        self.ends_on_entry = obstype == EXACT_ENTRY
        self.before, self.after = members(data.cause, len(space.states))
        rows, entry = np.arange(len(data)), 0 * data.lower if data.entry is None else data.entry
        time = np.where(data.lower > 0, data.lower, data.lower.max())
        self.ends = [spread(xp, rate.hazard(rows, time), len(rows)) for rate in self.rates]
        if not varies_in_time(given.family):
            self.factors = [(each * (data.lower - entry))[:, None] for each in self.ends]
            return
        edges = xp.choose(lambda: self._edges(xp, entry, data.lower))
        owners, self.factors = rows.repeat(edges.shape[1] - 1), []
        for rate in self.rates:
            halves = _rises(xp, rate, owners, edges[:, :-1].ravel(), edges[:, 1:].ravel()).reshape(len(rows), -1, 2)
            mixed = halves[..., :1] * np.array([7, -1]) + halves[..., 1:] * np.array([-1, 7])
            self.factors.append(mixed.reshape(len(rows), -1) * (1 / 6))

    def _edges(self, xp: Arithmetic, entry: np.ndarray, time: np.ndarray) -> np.ndarray:
        """(rows, 2 steps + 1), with an edge of a step at each kink."""
        rows = np.arange(len(time))
        spent = sum(xp.rounded(rate.rises([(rows, entry, time)])[0]) for rate in self.rates)
        count = int(np.clip(12 * np.nan_to_num(spent).max(), _STEPS, _MOST_STEPS))
        low, high = (each[:, None] ** (1 / _ROOT) for each in (entry, time))
        kinks = [
            np.clip(xp.rounded(kink), entry, time)[:, None] ** (1 / _ROOT)
            for rate in self.rates
            for kink in rate.kinks(rows)
        ]
        roots = np.sort(np.hstack([low + (high - low) * np.linspace(0, 1, count + 1), *kinks]), axis=1)
        roots = np.insert(roots, np.arange(1, roots.shape[1]), (roots[:, 1:] + roots[:, :-1]) / 2, axis=1)
        return np.column_stack([entry, np.clip(roots[:, 1:-1] ** _ROOT, entry[:, None], time[:, None]), time])

    def rounded(self, xp: Arithmetic) -> PlainPanel:
        result = copy.copy(self)
        result.factors, result.ends = ([xp.rounded(each) for each in own] for own in (self.factors, self.ends))
        return result

    def log_chances(self, xp: Arithmetic, frailties: Sequence[Any] | None, from_birth: bool = False) -> Any:
        """(rows, nodes): the log of the chance of each visit, given the unit's earlier ones."""
        flows, ones = self.flows, [np.ones((len(self.rank), 1))] * len(self.rates)
        timed, on_entry = self.timed[:, None, None], self.ends_on_entry[:, None, None]
        entering = np.maximum(flows, 0.0)
        parts = list(zip(self.factors, self.ends, ones if frailties is None else frailties, strict=True))
        generators = sum(
            (own[:, None] * z[..., None])[..., None, None] * (flows[k] - entering[k] * timed)[:, None]
            for k, (own, _, z) in enumerate(parts)
        )
        matrices = _exponential(xp, generators)
        while (count := matrices.shape[2]) > 1:
            pairs = _product(matrices[:, :, : count - 1 : 2], matrices[:, :, 1::2])
            matrices = xp.join([pairs, matrices[:, :, count - count % 2 :]], 2)
        chances = matrices[:, :, 0]
        densities = _product(
            chances, sum((end[:, None] * z)[..., None, None] * entering[k] for k, (_, end, z) in enumerate(parts))
        )
        is_known = self.after.sum(1) == 1
        enters = np.where(on_entry, 1.0, is_known[:, None, None, None] * timed * (1.0 - np.eye(timed.shape[-1])))
        steps = (chances * (1.0 - on_entry) + densities * enters) * (1.0 * self.after[:, None, None])
        sure = 1.0 * (self.before.sum(1) == 1)[:, None, None]
        left = self.before[:, None] * sure
        for _ in range(int(np.max(np.arange(len(sure)) - np.maximum.accumulate(np.arange(len(sure)) * sure.ravel())))):
            left = self.before[:, None] * sure + (left[..., None] * steps).sum(-2)[np.arange(len(sure)) - 1] * (
                1 - sure
            )
        return xp.log((left[..., None] * steps).sum((-1, -2))) - xp.log(xp.array(left).sum(-1))
