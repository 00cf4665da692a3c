"""Deciding when a job has cost enough in NumPy to be worth compiling, and enough on the CPU to be worth an accelerator.

Work is counted and never timed, so a script makes the same choices at every run, on every machine.
"""

from __future__ import annotations

import contextlib
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, TypeVar

from jaxhaz._numerics.devices import accelerated, has_accelerator, on_cpu
from jaxhaz._numerics.kernels import MOST_KEPT

_T = TypeVar("_T")

# In seconds, roughly: to start a NumPy operation, to run it on one number, and to compile a kernel and each step of it.
_CALL, _NUMBER, _KERNEL, _STEP = 1.0e-6, 0.8e-9, 0.5, 1.2e-3
# A kernel on one core is this many times as quick as NumPy, and an accelerator's takes this many times as long to compile.
_SPEED_UP, _SLOWER_TO_COMPILE = 2.5, 7.0
# Most models are fitted once, so a job is compiled only after it has cost this many times as much as that would.
_PATIENCE = 1.5


class _Cost(NamedTuple):
    """In NumPy's seconds: all that a job has done so far, and its last call there."""

    total: float = 0.0
    last: float = 0.0


_spent: OrderedDict[Hashable, _Cost] = OrderedDict()
_lock = threading.Lock()


class _Meter(threading.local):
    seconds = 0.0
    # What each job has cost, if that is counted apart from the rest of the process.
    own: OrderedDict[Hashable, _Cost] | None = None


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


def repays_accelerator(seconds: float, steps: float, cores: int = 1) -> bool:
    """Whether work that takes NumPy so many seconds would keep that many cores busy until an accelerator had compiled it."""
    return repays(seconds / (_SPEED_UP * cores * _SLOWER_TO_COMPILE), steps)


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


def cheaper(
    job: Hashable, steps: float, on_host: Callable[[], _T], compiled: Callable[[], _T], is_wide: bool = False
) -> _T:
    """The result of `on_host`, or of `compiled` once the job has cost enough in NumPy to repay compiling.

    The two compute the same thing, the second with a kernel of `steps` operations. `job` is the key under which the
    cost adds up. One that `is_wide` enough to fill an accelerator moves there in the same way, or at once if one is in use.
    """
    costs = _spent if _meter.own is None else _meter.own
    with _lock:
        cost = costs[job] = costs.pop(job, _Cost())
        if len(costs) > MOST_KEPT:
            costs.popitem(last=False)
    if repays(cost.total / _PATIENCE, steps) or (is_wide and steps < math.inf and has_accelerator()):
        with accelerated(repays_accelerator(cost.total, steps)) if is_wide else on_cpu():
            result, seconds = compiled(), cost.last
    else:
        before = _meter.seconds
        result, seconds = on_host(), _meter.seconds - before
    with _lock:
        costs[job] = _Cost(costs.get(job, _Cost()).total + seconds, seconds)
    return result
