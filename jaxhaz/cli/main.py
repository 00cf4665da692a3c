"""The entry point: parse, set up the disk cache, run the verb, and turn errors into a line and an exit code."""

from __future__ import annotations

import gc
import os
import sys
import warnings
from collections.abc import Sequence

from jaxhaz.cli import cache
from jaxhaz.cli.arguments import parser
from jaxhaz.errors import JaxhazError, JaxhazWarning


def _show(message: Warning | str, *_: object, **__: object) -> None:
    if not cache.mend(str(message)):
        print(f"jaxhaz: warning: {message}", file=sys.stderr)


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
            warnings.showwarning = _show
            warnings.filterwarnings("always", cache.TROUBLE)
            cache.use_disk_cache()
            from jaxhaz.cli import engineering, verbs

            code = {**verbs.VERBS, **engineering.VERBS}[options.verb](options)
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
