"""Amendments to Newton's step along a ridge. They run on the host, where only the lanes that need them pay for them."""

from __future__ import annotations

import numpy as np

from jaxhaz._numerics.arrays import Array
from jaxhaz._numerics.elimination import diagonal, solve_positive

# A correction is believed if it is this much shorter than the step, and promises this share of what the step lost.
_SHORTER, _WON_BACK = 0.5, 0.8
# Steps within this cosine of each other follow one line, and are then taken this many at a time, or more on a cliff.
_PARALLEL, _LONGER = 0.99, 3.0


def back_to_crest(step: Array, gradient: Array, information: Array, lost: Array) -> tuple[Array, Array]:
    """Newton's step at right angles to a rejected one, from the derivatives at its end, and whether that should redeem it.

    A straight step leaves the crest of a ridge that bends. Shortening it instead makes the run crawl.
    """
    along = step[:, :, None] * step[:, None] / np.vecdot(step, step)[:, None, None]
    across = (identity := np.eye(step.shape[1])) - along
    slope, length = across @ gradient[:, :, None], np.abs(step).max(-1)
    damping, stiffest = 0.01 * np.abs(slope).max((1, 2)) / length, np.abs(diagonal(information)).max(-1)
    matrix = across @ information @ across + stiffest[:, None, None] * along + damping[:, None, None] * identity
    move = solve_positive(matrix, slope, np)[0][:, :, 0]
    return move, (np.vecdot(move, gradient) / 2 > _WON_BACK * lost) & (np.abs(move).max(-1) < _SHORTER * length)


def lengthening(last: Array, factor: Array, step: Array, gain: Array, radius: Array) -> Array:
    """By how much to multiply a step that repeats the `last`, which was itself multiplied by `factor`.

    Towards a limit, and at the foot of a cliff, the function is like -exp(-u). Each of Newton's steps then takes only 1 off its log.
    """
    before, now = np.sqrt(np.vecdot(last, last)), np.sqrt(np.vecdot(step, step))
    repeats = (np.vecdot(last, step) > _PARALLEL * before * now) & (now > 0.9 * before / factor)
    most = np.maximum(_LONGER, np.log(gain) / 4)
    return np.where(repeats, np.clip(radius / np.abs(step).max(-1), 1, most), 1.0)
