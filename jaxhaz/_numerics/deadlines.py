"""A limit on a fit's time. Loops ask whether it has passed, and end with what they have."""

from __future__ import annotations

import contextlib
import contextvars
import math
from collections.abc import Iterator
from time import monotonic

_DEADLINE = contextvars.ContextVar("deadline", default=math.inf)


@contextlib.contextmanager
def limited_to(seconds: float | None) -> Iterator[None]:
    """None sets no limit of its own."""
    token = _DEADLINE.set(min(_DEADLINE.get(), monotonic() + (math.inf if seconds is None else seconds)))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def is_late() -> bool:
    return (deadline := _DEADLINE.get()) < math.inf and monotonic() > deadline
