"""Which device a kernel runs on, and how much it takes at a time.

Work is on the CPU unless the user has named a device with `jax.default_device`, or a job is long enough to repay an
accelerator's slow compiler. Such a job says so with `accelerated`.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from jaxhaz.errors import JaxhazError

# Numbers per chunk on a CPU: enough to hide the cost of a call, few enough to stay in the cache.
_CPU_CHUNK = 2**16
# The most lanes of a CPU's chunk, and of an accelerator's.
_CPU_LANES, _MOST_LANES = 128, 2**16
# Where its kernel has not been measured, a chunk is taken to hold this many float64 arrays of its own size.
_LIVE_ARRAYS = 64
_DEFAULT_BUDGET_MB = 1024
# Two chunks may be in flight on an accelerator, and half of its memory is left to the user.
_SHARE_OF_MEMORY = 1 / 4


def cores() -> int:
    """The number of CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def accelerators() -> list[Any]:
    """JAX's local devices, unless they are CPUs."""
    return [device for device in jax.local_devices() if device.platform != "cpu"]


def _hosts() -> list[Any]:
    try:
        return [device for device in jax.local_devices(backend="cpu") if device not in accelerators()]
    except RuntimeError:  # JAX_PLATFORMS has left the CPU out.
        return accelerators()


def devices() -> list[Any]:
    """The device that `jax.default_device` names, or those of the platform that it names, or else the CPU's."""
    if (named := jax.default_device.value) is None:
        return _hosts()
    return jax.local_devices(backend=named) if isinstance(named, str) else [named]


def has_accelerator() -> bool:
    """Whether the devices in use want thousands of lanes at once, and lose by every visit to the host."""
    return devices()[0] in accelerators()


def traces_for_accelerator() -> bool:
    """Whether what is being traced will run on one. A user's own `jit` goes to JAX's default device, whatever ours is."""
    return bool(accelerators()) if jax.default_device.value is None else has_accelerator()


def accelerated(pays: bool) -> contextlib.AbstractContextManager[Any]:
    """Within this, and in its tasks, kernels run on the accelerators if that `pays` and the user has named no device."""
    if not pays or jax.default_device.value is not None or not (found := accelerators()):
        return contextlib.nullcontext()
    return jax.default_device(found[0] if len(found) == 1 else found[0].platform)


def on_cpu() -> contextlib.AbstractContextManager[Any]:
    """For kernels so small that starting one on an accelerator would take longer than running it here."""
    return jax.default_device(_hosts()[0]) if has_accelerator() else contextlib.nullcontext()


def in_use() -> contextlib.AbstractContextManager[Any]:
    """Makes the first of the `devices` JAX's default, where it would choose another."""
    is_open = jax.default_device.value is None and accelerators()
    return jax.default_device(devices()[0]) if is_open else contextlib.nullcontext()


def share_memory() -> None:
    """In a worker, before JAX starts: take an accelerator's memory as it is needed, and not three quarters at once."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def threads() -> int:
    """The number of threads to use: two a core or device, so that one has work queued while the other is in Python."""
    return 2 * (len(devices()) if has_accelerator() else max(cores(), len(devices())))


def budget(is_shared: bool = False) -> int:
    """The bytes that the chunks of a CPU may hold, or one chunk of an accelerator, which `is_shared` among workers."""
    setting = os.environ.get("JAXHAZ_MEMORY_MB", str(_DEFAULT_BUDGET_MB))
    if not setting.isdecimal() or int(setting) == 0:
        raise JaxhazError(f"JAXHAZ_MEMORY_MB must be a positive whole number of megabytes, not {setting!r}.")
    asked = int(setting) * 2**20
    if not has_accelerator() or not (limit := (devices()[0].memory_stats() or {}).get("bytes_limit")):
        return asked
    most = int(limit * _SHARE_OF_MEMORY)
    return min(asked, most) if is_shared or "JAXHAZ_MEMORY_MB" in os.environ else most


def _power_of_two(count: float) -> int:
    return 2 ** (max(int(count), 1).bit_length() - 1)


def chunk_size(item_size: int) -> int:
    """How many items of `item_size` numbers to run at once: a power of two that suits the device and the budget."""
    if has_accelerator():
        return lanes_within(8 * _LIVE_ARRAYS * item_size)
    return min(_CPU_LANES, _power_of_two(min(_CPU_CHUNK, budget() // (8 * _LIVE_ARRAYS * threads())) / item_size))


def lanes_within(bytes_each: float, is_shared: bool = False) -> int:
    """How many lanes of that size an accelerator takes at once."""
    return min(_MOST_LANES, _power_of_two(budget(is_shared) / bytes_each))


def _peak(jaxpr: Any) -> int:
    """The most bytes alive at any step of a jaxpr, found by going back from its results."""

    def size(variables: Any) -> int:
        return sum(each.aval.size * each.aval.dtype.itemsize for each in variables if hasattr(each.aval, "dtype"))

    live, peak = {each for each in jaxpr.outvars if isinstance(each, core.Var)}, 0
    total = size(live)
    for step in reversed(jaxpr.eqns):
        read = {each for each in step.invars if isinstance(each, core.Var)} - live
        total += size(read)
        peak = max(peak, total + max(map(_peak, core.jaxprs_in_params(step.params)), default=0))
        total -= size(live.intersection(step.outvars))
        live |= read
    return peak


def bytes_needed(function: Callable[..., Any], *arguments: Any) -> int:
    """The most bytes that a function's arrays hold at once, if each is kept from its step until its last use.

    XLA fuses steps and so as a rule needs less. Asking it would mean compiling twice.
    """
    return _peak(jax.make_jaxpr(function)(*arguments).jaxpr)
