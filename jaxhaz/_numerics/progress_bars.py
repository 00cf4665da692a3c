"""Showing progress, where there is a terminal or a notebook to show it."""

from __future__ import annotations

import contextlib
import contextvars
import sys
import threading
from collections.abc import Iterator
from time import monotonic
from typing import Any

# In seconds: work of no known length is shown once it has taken this long.
_PATIENCE = 2.0


def _is_watched() -> bool:
    return sys.stderr is not None and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"))


class _Unseen(contextlib.nullcontext):
    """In place of a bar, which spares importing tqdm."""

    def __enter__(self) -> _Unseen:
        return self

    def update(self, *_: Any, **__: Any) -> None:
        pass

    set_postfix = update


def progress(label: str | None, total: int, unit: str) -> Any:
    """A progress bar if it has a label."""
    if not (label and total and _is_watched()):
        return _Unseen()
    from tqdm import tqdm

    return tqdm(desc=label, total=total, unit=unit, leave=False)


class _Counter:
    def __init__(self, label: str) -> None:
        self.label, self.began, self.count = label, monotonic(), 0
        self.bar: Any = None

    def add(self) -> None:
        self.count += 1
        if self.bar is not None:
            self.bar.update()
        elif monotonic() - self.began > _PATIENCE:
            from tqdm import tqdm

            self.bar = tqdm(desc=self.label, unit=" steps", initial=self.count, leave=False)


_counter: contextvars.ContextVar[_Counter | None] = contextvars.ContextVar("counter", default=None)


@contextlib.contextmanager
def shown_if_slow(label: str) -> Iterator[None]:
    """Count the steps that are taken inside, and show the count if they take long. A worker's thread shows nothing."""
    if _counter.get() or threading.current_thread() is not threading.main_thread() or not _is_watched():
        yield
        return
    token = _counter.set(counter := _Counter(label))
    try:
        yield
    finally:
        _counter.reset(token)
        if counter.bar is not None:
            counter.bar.close()


def count_step() -> None:
    if (counter := _counter.get()) is not None:
        counter.add()
