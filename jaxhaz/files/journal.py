"""A checkpoint: results appended to a file as lines of JSON, so that a run that is killed can go on."""

from __future__ import annotations

import json
import os
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxhaz.errors import JaxhazError
from jaxhaz.files.writing import write_whole

_FORMAT = "jaxhaz-checkpoint-1"


class Journal:
    """Results by key, kept in a file if there is a path.

    Attributes
    ----------
    heading : dict or None
        The settings of the run that began the file.
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.path, self.heading = None if path is None else Path(path), None
        self.entries: dict[str, Any] = {}
        self._writing = threading.Lock()
        if self.path is None or not self.path.exists() or not (raw := self.path.read_bytes()):
            return
        first, *lines = raw.split(b"\n")
        heading = _parsed(first)
        if not isinstance(heading, dict) or heading.get("format") != _FORMAT:
            raise JaxhazError(
                f"{path} is not a checkpoint of a simulation study. It is left as it is; choose another name."
            )
        self.heading = heading
        # A line that a kill cut short is passed over, and its work is done again.
        pairs = (pair for pair in map(_parsed, lines) if isinstance(pair, list) and len(pair) == 2)
        self.entries = {str(key): value for key, value in pairs}

    def begin(self, settings: Mapping[str, Any]) -> None:
        """Start the file, or refuse one that was started with other settings."""
        if self.heading is None and self.path is not None:
            write_whole(self.path, json.dumps({"format": _FORMAT, **settings}))
        for name, value in settings.items():
            if self.heading is not None and self.heading.get(name) != value:
                raise JaxhazError(
                    f"The checkpoint {self.path} was made with {name} {self.heading.get(name)!r}, not {value!r}. Use that, "
                    "or another file."
                )

    def add(self, key: str, value: Any) -> None:
        """An array in the value is read back as a list. Any thread may add."""
        self.entries[key] = value
        if self.path is not None:
            with self._writing, open(self.path, "a", encoding="utf-8") as file:
                file.write("\n" + json.dumps([key, value], default=lambda array: array.tolist()))
                file.flush()
                os.fsync(file.fileno())


def _parsed(line: bytes) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None
