"""Two things that a table of states often leaves unsaid about the states that no unit leaves.

In a table of stays, such a state may be a code for censoring. In a table of visits, entry into it may be timed exactly.
"""

from __future__ import annotations

import re

import numpy as np

from jaxhaz.errors import DataError

_CENSORED = re.compile(r"(right.?)?(cens\.?|censor(ed|ing)?)|suspen(ded|sion)", re.IGNORECASE)
_MAY_BE_CENSORED = re.compile(
    r"lost.*|ltfu|withdr.*|drop.?out|alive|end.*|admin.*|.*censor.*|none|c|-1|0|9{2,}", re.IGNORECASE
)
_DEATH = re.compile(r"dead|death|\bdied|\bdeceased|fail|broken|scrap|^d$", re.IGNORECASE)
# The times of a final state are asked about if ordinary visits would look so with less than this chance.
_UNLIKELY = 0.02


def censoring_codes(origins: np.ndarray, destinations: np.ndarray, is_shown_otherwise: bool) -> list[str]:
    """The destinations that stand for censoring, as "cens" does in the tables of R's etm.

    A word that could as well be a state is asked about, unless the table shows censoring in some other way.
    """
    final = np.setdiff1d(destinations, origins).tolist()
    codes = list(filter(_CENSORED.fullmatch, final))
    if not (codes or is_shown_otherwise) and (doubtful := next(filter(_MAY_BE_CENSORED.fullmatch, final), None)):
        raise DataError(
            f"No stay is marked as cut short, and the destination `{doubtful}` may mean so. If it does, set "
            f'censored="{doubtful}" (--censored {doubtful!r}); if it is a state, set censored=[] (--censored none).'
        )
    return codes


def _is_off_schedule(own: np.ndarray, others: np.ndarray, own_count: np.ndarray, other_count: np.ndarray) -> bool:
    """Whether too many of a state's values are ones that no other visit has.

    The chance that an ordinary visit has a new value is Good and Turing's: the share of those whose value is seen once.
    """
    from scipy import special

    values, kind = np.unique(others, return_inverse=True)
    new_by_chance = (np.sum(np.bincount(kind, other_count) == 1) + 0.5) / (other_count.sum() + 1)
    new = own_count[~np.isin(own, values)].sum()
    return bool(new and special.betainc(new, own_count.sum() - new + 1, new_by_chance) < _UNLIKELY)


def _is_sooner(own: np.ndarray, others: np.ndarray, own_count: np.ndarray, other_count: np.ndarray) -> bool:
    """Whether a state's waits are shorter than the others', by the rank-sum test.

    An exact time cuts short the wait for the next visit, whereas a visit is likelier to find a change after a long wait.
    """
    from scipy import special

    order, sizes = np.argsort(others), (own_count.sum(), other_count.sum())
    below = np.append(0, np.cumsum(other_count[order]))
    ranks = sum(below[np.searchsorted(others[order], own, side)] for side in ("left", "right")) / 2
    pairs = sizes[0] * sizes[1]
    return bool(special.ndtr((own_count @ ranks - pairs / 2) / np.sqrt(pairs * (sum(sizes) + 1) / 12)) < _UNLIKELY)


def ask_about_exact_entry(
    before: np.ndarray, after: np.ndarray, start: np.ndarray, stop: np.ndarray, count: np.ndarray
) -> None:
    """Refuse to guess whether a final state is timed exactly, if its name or its times suggest that it is.

    There is an entry for each pair of successive visits: its two states and times, and the units that it stands for.
    """
    final = [state for state in np.setdiff1d(after, before).tolist() if "|" not in state]
    # Rounding makes waits equal that differ only by the error of a subtraction.
    wait, time = (np.round(each / stop.max(initial=0), 10) for each in (stop - start, stop))
    routine = ~np.isin(after, final)
    for state in final:
        own = after == state
        counts = count[own], count[routine]
        if _DEATH.search(state):
            sign = "its name suggests"
        elif routine.any() and (
            any(_is_off_schedule(each[own], each[routine], *counts) for each in (wait, time))
            or _is_sooner(wait[own], wait[routine], *counts)
        ):
            sign = "its times are unlike those of the other visits, which suggests"
        else:
            continue
        raise DataError(
            f"No unit leaves the state `{state}`, and {sign} that entry into it is timed exactly. If it is, set "
            f'exact="{state}" (--exact {state!r}); if it was only found at a visit, set exact=[] (--exact none).'
        )
