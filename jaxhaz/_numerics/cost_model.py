"""Deciding when a job has cost enough in NumPy to be worth compiling.

Work is counted and never timed, so a script makes the same choices at every run, on every machine.
"""

from __future__ import annotations

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar

from jaxhaz._numerics.kernels import MOST_KEPT

_T = TypeVar("_T")

# In seconds, roughly: to start a NumPy operation, to run it on one number, and to compile a kernel and each step of it.
_CALL, _NUMBER, _KERNEL, _STEP = 1.0e-6, 0.8e-9, 0.5, 1.2e-3
# Most models are fitted once, so a job is compiled only after it has cost this many times as much as that would.
_PATIENCE = 1.5

_spent: OrderedDict[Hashable, float] = OrderedDict()
_lock = threading.Lock()


class _Meter(threading.local):
    seconds = 0.0
    # What each job has cost, if that is counted apart from the rest of the process.
    own: OrderedDict[Hashable, float] | None = None


_meter = _Meter()


def host_seconds(steps: float, numbers: float) -> float:
    """About how long NumPy takes over so many operations, each on so many numbers."""
    return steps * (_CALL + _NUMBER * numbers)


def compile_seconds(steps: float) -> float:
    """About how long a kernel of so many operations takes to trace and compile."""
    return _KERNEL + _STEP * steps


def repays(seconds: float, steps: float) -> bool:
    """Whether work that takes NumPy so many seconds costs more than compiling a kernel of so many operations."""
    return seconds > compile_seconds(steps)


def spend(steps: float, numbers: float = 0.0) -> None:
    """Count work done in NumPy."""
    _meter.seconds += host_seconds(steps, numbers)


@contextlib.contextmanager
def counted(apart: bool) -> Iterator[None]:
    """Count this thread's work `apart` from all that went before, or else with the whole process's.

    NumPy and XLA round differently, which can send a search another way. One that is counted apart changes over at the
    same step whatever the process has done.
    """
    before, _meter.own = _meter.own, OrderedDict() if apart else None
    try:
        yield
    finally:
        _meter.own = before


def cheaper(job: Hashable, steps: float, on_host: Callable[[], _T], compiled: Callable[[], _T]) -> _T:
    """The result of `on_host`, or of `compiled` once the job has cost enough in NumPy to repay compiling.

    The two compute the same thing, the second with a kernel of `steps` operations. `job` is the key under which the
    cost adds up.
    """
    costs = _spent if _meter.own is None else _meter.own
    with _lock:
        cost_so_far = costs[job] = costs.pop(job, 0.0)
        if len(costs) > MOST_KEPT:
            costs.popitem(last=False)
    if repays(cost_so_far / _PATIENCE, steps):
        return compiled()
    before = _meter.seconds
    result = on_host()
    with _lock:
        costs[job] = costs.get(job, 0.0) + _meter.seconds - before
    return result
