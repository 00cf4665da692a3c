"""Keeping compiled code between runs of the command line."""

from __future__ import annotations

import contextlib
import os
import re
import stat
from pathlib import Path

from jaxhaz.errors import warn

# How JAX's warnings about its cache begin.
TROUBLE = r"Error (reading|writing) persistent compilation cache entry for '([\w.-]*)"


def _open_to_others(folder: Path) -> bool:
    """Whether someone else could put code there, or put another folder in its place."""
    if not hasattr(os, "geteuid"):
        return False
    own = folder.stat()
    swappable = any(up.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH for up in folder.parents)
    return own.st_uid != os.geteuid() or bool(own.st_mode & (stat.S_IWGRP | stat.S_IWOTH)) or swappable


def use_disk_cache() -> None:
    """JAXHAZ_CACHE names the folder, or is empty for none."""
    import jax

    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    name = os.environ.get("JAXHAZ_CACHE", os.path.join(home, "jaxhaz"))
    if not name or jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        Path(name).mkdir(mode=0o700, parents=True, exist_ok=True)
        unsafe = _open_to_others(folder := Path(name).resolve())
    except OSError:
        return  # With nowhere to keep it, code is compiled on each run.
    if unsafe:
        warn(
            f"The cache folder {name} is not used, because others can write to it and what it holds is run as code. "
            "Make it yours alone (chmod 700), or set JAXHAZ_CACHE to another folder."
        )
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def mend(message: str) -> bool:
    """Whether a warning is about the cache. If so its entries are removed, since JAX never writes over a damaged one."""
    if (found := re.match(TROUBLE, message)) is None:
        return False
    import jax

    for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{found[2]}-*-cache"):
        with contextlib.suppress(OSError):
            entry.unlink()
    return True
