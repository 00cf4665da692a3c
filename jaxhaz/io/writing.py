"""Writing a file whole or not at all."""

from __future__ import annotations

import contextlib
import os
import secrets
import stat
import sys
from pathlib import Path


def is_standard_output(path: str | os.PathLike[str]) -> bool:
    """Whether the path leads to wherever this process's standard output goes."""
    try:
        return os.path.samestat(os.stat(path), os.fstat(1))
    except OSError:
        return False


def _replace(target: Path, content: bytes, old: os.stat_result | None) -> None:
    """Write the content to a draft beside `target`, and rename it into place.

    `old` is the status of the file that is being replaced, if any. Its owner and permissions are kept where possible,
    but the group's rights are dropped if the group cannot be kept.
    """
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    # The draft of a private file must never be readable by others, even while it is being written.
    descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666 if old is None else 0o600)
    try:
        with open(descriptor, "wb") as file:
            if old is not None:
                with contextlib.suppress(OSError, AttributeError):
                    os.chown(draft, -1, old.st_gid)
                    os.chown(draft, old.st_uid, -1)
                same_group = draft.stat().st_gid == old.st_gid
                draft.chmod(stat.S_IMODE(old.st_mode) & ~(0 if same_group else stat.S_IRWXG))
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def write_whole(path: str | os.PathLike[str], text: str | bytes) -> None:
    """Write beside the target and rename, so that a failure leaves the old file as it was."""
    content = text.encode() if isinstance(text, str) else text
    try:
        old = os.stat(path) if os.path.exists(path) else None
        if is_standard_output(path):
            sys.stdout.flush()
            with open(1, "wb", closefd=False) as stream:
                stream.write(content)
        elif old is not None and not stat.S_ISREG(old.st_mode):  # A device or a pipe cannot be replaced.
            Path(path).write_bytes(content)
        else:
            _replace(Path(os.path.realpath(path)), content, old)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
