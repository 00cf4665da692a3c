"""A checkpoint: results appended to a file as lines of JSON, so that a run that is killed can go on."""

from __future__ import annotations

import json
import os
import threading
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxhaz.errors import JaxhazError
from jaxhaz.io.writing import write_whole

# The heading and each line carry a checksum. In the first format they did not.
_FORMAT, _UNCHECKED = "jaxhaz-checkpoint-2", "jaxhaz-checkpoint-1"


class Checkpoint:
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
        self._checked = True
        if self.path is None or not self.path.exists() or not (raw := self.path.read_bytes()):
            return
        first, *lines = raw.split(b"\n")
        heading = _parsed(first)
        if not isinstance(heading, dict) or heading.get("format") not in (_FORMAT, _UNCHECKED):
            raise JaxhazError(
                f"{path} is not a checkpoint of a simulation study. It is left as it is; choose another name."
            )
        self._checked = heading["format"] == _FORMAT or "check" in heading
        self._verify(1, heading.pop("check", None), heading)
        self.heading = heading
        # A line that a kill cut short is passed over, and its work is done again.
        for number, entry in enumerate(map(_parsed, lines), 2):
            if isinstance(entry, list) and len(entry) >= 2:
                self._verify(number, entry[-1], entry[:2])
                self.entries[str(entry[0])] = entry[1]

    def _verify(self, line: int, check: Any, content: Any) -> None:
        if self._checked and check != _check(content):
            raise JaxhazError(
                f"The checkpoint {self.path} is damaged: line {line} is not as it was written. It is left as it is. "
                + ("Choose another file." if line == 1 else "Delete that line to have its work done again.")
            )

    def begin(self, settings: Mapping[str, Any]) -> None:
        """Start the file, or refuse one that was started with other settings."""
        if self.heading is None and self.path is not None:
            heading = {"format": _FORMAT, **settings}
            write_whole(self.path, json.dumps({**heading, "check": _check(heading)}))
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
                file.write("\n" + _text([key, value, _check([key, value])]))
                file.flush()
                os.fsync(file.fileno())


def _text(content: Any) -> str:
    return json.dumps(content, default=lambda array: array.tolist())


def _check(content: Any) -> str:
    return f"{zlib.crc32(_text(content).encode()):08x}"


def _parsed(line: bytes) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None
