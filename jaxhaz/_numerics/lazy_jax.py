"""What the data need of JAX, without importing it: a file is read in less time and memory than that takes."""

from __future__ import annotations

import importlib.abc
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import numpy as np


def is_traced(*values: Any) -> bool:
    """Whether any of the values belongs to a running jit, vmap or grad."""
    jax = sys.modules.get("jax")
    return jax is not None and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace_of(*values: Any) -> ModuleType:
    """`jax.numpy` if any of the values is traced, and else `numpy`."""
    return sys.modules["jax.numpy"] if is_traced(*values) else np


class _AfterJax(importlib.abc.MetaPathFinder):
    """Finds JAX where the other finders do, and acts once it has been run."""

    def __init__(self, action: Callable[[Any], None]) -> None:
        self.action, self.waiting = action, True

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "jax" or not self.waiting:
            return None
        self.waiting = False
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self.waiting = True
        if spec is not None:
            run = spec.loader.exec_module

            def exec_module(module: ModuleType) -> None:
                run(module)
                if self.waiting and module.__name__ == name:
                    self.waiting = False
                    self.action(module)

            spec.loader.exec_module = exec_module
        return spec


def once_imported(action: Callable[[Any], None]) -> None:
    """Call action(jax) now if JAX has been imported, and else as soon as it is."""
    if "jax" in sys.modules:
        action(importlib.import_module("jax"))
    else:
        sys.meta_path.insert(0, _AfterJax(action))
