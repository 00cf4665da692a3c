"""A limit on a fit's time. Loops ask whether it has passed, and end with what they have."""

from __future__ import annotations

import contextlib
import contextvars
import math
from collections.abc import Iterator
from time import monotonic

from jaxhaz._numerics.contexts import set_within

_DEADLINE = contextvars.ContextVar("deadline", default=math.inf)


@contextlib.contextmanager
def limited_to(seconds: float | None) -> Iterator[None]:
    """Set the deadline so many seconds from now, unless an earlier one holds already. None sets no new limit."""
    with set_within(_DEADLINE, min(_DEADLINE.get(), monotonic() + (math.inf if seconds is None else seconds))):
        yield


def is_late() -> bool:
    return (deadline := _DEADLINE.get()) < math.inf and monotonic() > deadline
