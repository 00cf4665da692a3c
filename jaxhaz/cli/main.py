"""The entry point: parse, set up the disk cache, run the verb, and turn errors into a line and an exit code."""

from __future__ import annotations

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from jaxhaz.cli.arguments import parser
from jaxhaz.errors import JaxhazError, JaxhazWarning


def _use_disk_cache() -> None:
    """Keep compiled code between runs. JAXHAZ_CACHE names another folder, or is empty for none."""
    import jax

    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    folder = os.environ.get("JAXHAZ_CACHE", os.path.join(home, "jaxhaz"))
    if not folder or jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return  # With nowhere to keep it, code is compiled on each run.
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code: 0, 1 if a check failed, 2 for bad input, 130 if interrupted."""
    options = parser().parse_args(arguments)
    # Importing JAX and tracing make a million objects that all live to the end, so collecting them early is wasted.
    gc.set_threshold(200_000, 50, 1000)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", JaxhazWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"jaxhaz: warning: {message}", file=sys.stderr)
            _use_disk_cache()
            from jaxhaz.cli import verbs

            code = getattr(verbs, options.verb)(options)
            sys.stdout.flush()
            return code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (JaxhazError, OSError) as error:
        print(f"jaxhaz: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("jaxhaz: interrupted", file=sys.stderr)
        return 130
