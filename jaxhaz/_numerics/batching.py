"""Padding to a few sizes, and running chunks of work on every core, device or worker."""

from __future__ import annotations

import concurrent.futures as futures
import contextlib
import functools
import os
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxhaz._numerics.devices import accelerated, cores, devices, share_memory, threads
from jaxhaz._numerics.progress_bars import progress
from jaxhaz.errors import JaxhazError, briefly, warn

# NumPy is quickest on arrays of about this many numbers.
HOST_BLOCK = 2**13
# A call to an accelerator takes about as long for this many numbers as for one.
ACCELERATOR_BLOCK = 2**18
# glibc keeps free memory up to twice the largest block that it has unmapped. Without this one, which is never touched, a long
# formula's arrays go back to the system after each evaluation, and a quarter of its time goes on page faults.
np.empty(256 * HOST_BLOCK)

_idle_pools: dict[int, futures.ThreadPoolExecutor] = {}
if hasattr(os, "register_at_fork"):  # A forked child has none of their threads.
    os.register_at_fork(after_in_child=_idle_pools.clear)


def bucket(size: int, steps: int = 4, least: int = 8) -> int:
    """Round up to one of `steps` sizes per doubling, so that similar sizes share compiled code."""
    unit = max(least, 2 ** (max(size - 1, 1).bit_length() - 1) // steps)
    return -(-max(size, 1) // unit) * unit


def pad(array: np.ndarray, size: int) -> np.ndarray:
    """Lengthen the first axis by repeating the last entry."""
    if len(array) == size:
        return array
    return np.concatenate([array, np.broadcast_to(array[-1:], (size - len(array), *array.shape[1:]))])


def in_lanes(function: Callable[..., Any], lanes: int, *arrays: np.ndarray) -> Any:
    """Apply a batched function to any number of items, `lanes` at a time, and return NumPy results."""
    count = len(arrays[0])
    parts = [function(*(pad(a[i : i + lanes], lanes) for a in arrays)) for i in range(0, count, lanes)]
    return jax.tree.map(lambda *leaves: np.concatenate([np.asarray(leaf) for leaf in leaves])[:count], *parts)


class Cores:
    """Lets as many threads work as there are cores, in the order that they ask.

    XLA runs that many kernels at once, so with more threads a short kernel would queue behind long ones.
    """

    def __init__(self) -> None:
        self._queue, self._free = threading.Lock(), threading.Semaphore(cores())

    @contextlib.contextmanager
    def one(self) -> Iterator[None]:
        with self._queue:
            self._free.acquire()
        try:
            yield
        finally:
            self._free.release()


@functools.lru_cache(maxsize=4)
def _unpack(shipped: bytes) -> Callable[[Any], Any]:
    return pickle.loads(shipped)


def _run_shipped(shipped: bytes, task: bytes) -> bytes:
    import cloudpickle

    share_memory()
    with accelerated(True):  # A worker that has one was started to use it.
        return cloudpickle.dumps(_unpack(shipped)(pickle.loads(task)))


def run_tasks(
    work: Callable[[Any], Any],
    tasks: Sequence[Any],
    executor: Any = None,
    label: str | None = None,
    done: Callable[[int, Any], None] | None = None,
    most_threads: int | None = None,
) -> list[Any]:
    """Return [work(task) for task in tasks], computed on all local cores and devices or on an executor.

    With a `label`, a progress bar shows on a terminal or in a notebook. done(number, result) is called as each task ends.
    `most_threads` limits the local ones, for work in Python, where more only fight over the interpreter.
    """
    results: dict[int, Any] = {}
    finished = _run_locally(work, tasks, most_threads) if executor is None else _run_remotely(work, tasks, executor)
    with contextlib.closing(finished), progress(label, len(tasks), "chunk") as bar:  # type: ignore[type-var]
        for i, result in finished:
            results[i] = result
            bar.update()
            if done is not None:
                done(i, result)
    return [results[i] for i in range(len(tasks))]


def _run_locally(
    work: Callable[[Any], Any], tasks: Sequence[Any], most_threads: int | None = None
) -> Iterator[tuple[int, Any]]:
    """Yield (number of the task, its result) as each ends, from threads that take the local devices in turn."""
    used, alone = devices(), jax.default_device.value is None and len(devices()) == 1

    def on_device(i: int) -> Any:
        """A choice of device holds for one thread only. The tasks that this one starts stay on its device."""
        with contextlib.nullcontext() if alone else jax.default_device(used[i % len(used)]):
            return work(tasks[i])

    if len(tasks) <= 1 or most_threads == 1:
        yield from ((i, on_device(i) if len(tasks) > 1 else work(tasks[i])) for i in range(len(tasks)))
        return
    with _pool(most_threads or threads()) as pool:
        yield from _as_completed(lambda i: pool.submit(on_device, i), len(tasks), 4 * threads())


@contextlib.contextmanager
def _pool(size: int) -> Iterator[futures.ThreadPoolExecutor]:
    """Threads for one job alone. If it ends well they are kept for the next, since starting them takes milliseconds."""
    pool = _idle_pools.pop(size, None) or futures.ThreadPoolExecutor(size)
    try:
        yield pool
    except BaseException:
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    if _idle_pools.setdefault(size, pool) is not pool:
        pool.shutdown(wait=False)


def _run_remotely(work: Callable[[Any], Any], tasks: Sequence[Any], executor: Any) -> Iterator[tuple[int, Any]]:
    """Yield (number of the task, its result) as each ends, from a Dask client or a `concurrent.futures` executor.

    If a worker's death breaks the executor, the tasks that are left run in this process.
    """
    import cloudpickle

    if hasattr(executor, "get_executor"):  # A Dask client.
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise JaxhazError(
            f"`executor` must be a Dask client or a concurrent.futures executor, not {briefly(executor)}."
        )
    if isinstance(executor, futures.ProcessPoolExecutor) and executor._mp_context.get_start_method() == "fork":  # type: ignore[union-attr]
        raise JaxhazError(
            "This ProcessPoolExecutor forks, and a forked copy of JAX deadlocks. "
            'Create it with mp_context=multiprocessing.get_context("spawn").'
        )
    # cloudpickle carries a model that was defined in __main__ or in a notebook.
    shipped = cloudpickle.dumps(work)
    pool: Any = executor
    left = set(range(len(tasks)))

    def submit(i: int) -> futures.Future:
        return pool.submit(_run_shipped, shipped, cloudpickle.dumps(tasks[i]))

    try:
        for i, result in _as_completed(submit, len(tasks), 1024):
            left.remove(i)
            yield i, pickle.loads(result)
    except futures.BrokenExecutor:
        warn(f"A worker died and took the executor with it. The {len(left)} tasks left are being run in this process.")
        order = sorted(left)
        yield from ((order[i], result) for i, result in _run_locally(work, [tasks[i] for i in order]))


def _as_completed(submit: Callable[[int], futures.Future], count: int, window: int) -> Iterator[tuple[int, Any]]:
    """Keep `window` tasks in flight, and cancel them if the caller stops, as on Ctrl-C."""
    pending: dict[futures.Future, int] = {}
    sent = 0
    try:
        while sent < count or pending:
            while sent < count and len(pending) < window:
                pending[submit(sent)] = sent
                sent += 1
            for future in futures.wait(pending, timeout=0.5, return_when=futures.FIRST_COMPLETED).done:
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()
