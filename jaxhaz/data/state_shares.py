"""The share of the units in each state, estimated with no model."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes, in_unit_order
from jaxhaz.data.states import EITHER, ends_of, in_natural_order
from jaxhaz.data.weights import is_sampled


class Shares(NamedTuple):
    """`estimate` and `variance` are (times, states), and hold from each of `time` onwards. The first is when the data begin."""

    states: list[str]
    time: np.ndarray
    estimate: np.ndarray
    variance: np.ndarray

    def at(self, t: np.ndarray, states: list[str]) -> np.ndarray:
        """The shares (times, states) at the times t. A state that the data never show has a share of 0."""
        own = np.append(self.estimate, 0 * self.estimate[:, :1], axis=1)[np.searchsorted(self.time, t, "right") - 1]
        return own[:, [self.states.index(each) if each in self.states else -1 for each in states]]


def known_states(data: Lifetimes) -> tuple[np.ndarray, np.ndarray]:
    """The last state that each row's unit was known to be in, at the row's start and at its end."""
    assert data.cause is not None
    order = in_unit_order(data)[0]
    before, after = ends_of(data.cause[order])
    before = before[np.maximum.accumulate(np.arange(len(order)) * (np.char.find(before, EITHER) < 0))]
    after, back = np.where((after == "") | (np.char.find(after, EITHER) >= 0), before, after), np.argsort(order)
    return before[back], after[back]


def state_shares(data: Lifetimes, with_variance: bool = False) -> Shares:
    """Aalen and Johansen's product. A change that a visit finds is dated to that visit.

    It starts from the shares of the units that are followed when the first change occurs, and takes those as known.
    The variance has Greenwood's form, or under sampling weights is the infinitesimal jackknife's. It is 0 unless asked for.
    """
    assert data.entry is not None
    ends, weight = known_states(data), data.weights()
    states = in_natural_order(np.column_stack(ends)[in_unit_order(data)[0]].ravel().tolist())
    size, sorter = len(states), np.argsort(states)
    before, after = (sorter[np.searchsorted(states, each, sorter=sorter)] for each in ends)
    moved = (before != after) & (weight > 0)
    # A move that is made on entering a state comes just after that entry.
    stop = np.where(moved & (data.lower == data.entry), np.nextafter(data.lower, np.inf), data.lower)
    time, index = np.unique(stop[moved], return_inverse=True)
    moves, joining = np.zeros((len(time), size, size)), np.zeros((len(time) + 2, size))
    np.add.at(moves, (index, before[moved], after[moved]), weight[moved])
    for ages, sign in ((data.entry, 1), (stop, -1)):
        np.add.at(joining, (np.searchsorted(time, ages, "right"), before), sign * weight)
    at_risk = np.cumsum(joining, axis=0)[: len(time)]
    share = at_risk[0] if len(time) else np.bincount(before, weight, size)
    at_risk = np.where(moves.any(axis=2), at_risk, 1.0)
    steps = moves / at_risk[..., None]
    steps += np.eye(size) * np.maximum(1 - steps.sum(axis=2, keepdims=True), 0.0)
    estimates = np.array(list(itertools.accumulate(steps, np.matmul, initial=share / share.sum())))
    variances, covariance = np.zeros(estimates.shape), np.zeros((size, size))
    if with_variance and is_sampled(data):
        unit = np.unique(np.asarray(data.id), return_inverse=True)[1]
        influence = np.zeros((unit.max() + 1, size))
        for k, (now, step) in enumerate(zip(time, steps, strict=True)):
            rows = np.flatnonzero((data.entry < now) & (now <= stop) & moves[k].any(axis=1)[before])
            surprise = np.eye(size)[np.where(stop[rows] == now, after[rows], before[rows])] - step[before[rows]]
            influence = influence @ step
            np.add.at(
                influence, unit[rows], surprise * (weight[rows] * (estimates[k] / at_risk[k])[before[rows]])[:, None]
            )
            variances[k + 1] = np.einsum("us,us->s", influence, influence)
    elif with_variance:
        for k, (step, count) in enumerate(zip(steps, at_risk, strict=True)):
            noise = estimates[k] ** 2 / count
            covariance = step.T @ (covariance - np.diag(noise)) @ step + np.diag(noise @ step)
            variances[k + 1] = covariance.diagonal()
    return Shares(states, np.append(data.entry[weight > 0].min(), time), estimates, variances)
