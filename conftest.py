"""Set-up shared by the tests and the docstring examples."""

import gc
import os
import tempfile


def pytest_configure(config: object) -> None:
    # Workers and subprocesses inherit this folder, so each kernel is compiled once in a run.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxhaz-tests-")
        config.add_cleanup(folder.cleanup)  # type: ignore[attr-defined]
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    # Compiled kernels pile up by the thousand, and the collector would walk them all again and again.
    gc.set_threshold(100_000, 50, 1000)
    os.environ["MPLBACKEND"] = "Agg"
