"""Compiled functions that run in float64 whatever JAX's global settings are, and of which only so many are kept."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxhaz._numerics.arrays import fresh, is_traced
from jaxhaz._numerics.contexts import set_within
from jaxhaz._numerics.devices import cores, has_accelerator, in_use, traces_for_accelerator
from jaxhaz.errors import warn

_P = ParamSpec("_P")
_R = TypeVar("_R")

_OLD_EMITTERS = "xla_cpu_use_fusion_emitters"
# On CPU these halve both the compile time and the run time of a fused sum over rows. Other devices do without them.
CPU_OPTIONS = {
    _OLD_EMITTERS: False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,
    # Chunks already fill the cores, so splitting each operation among threads only adds waiting.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # Each part has its own cost to compile, and its own memory maps.
    "xla_cpu_parallel_codegen_split_count": min(cores(), 8),
}
# Each holds up to a few hundred memory maps, and Linux allows a process 65,530.
MOST_KEPT = 48

_kept: OrderedDict[Any, Any] = OrderedDict()
_lock = threading.Lock()
_refused: set[str] = set()
_old_emitters = contextvars.ContextVar("old_emitters", default=False)
_PLAIN_RULES = (
    ("jax_disable_jit", jax.disable_jit, False),
    ("jax_numpy_rank_promotion", jax.numpy_rank_promotion, "allow"),
    ("jax_numpy_dtype_promotion", jax.numpy_dtype_promotion, "standard"),
    # By default a GPU multiplies float32 matrices with 10 bits, which would ruin a quadrature rule.
    ("jax_default_matmul_precision", jax.default_matmul_precision, "highest"),
)
_NO_DEBUGGING = (("jax_debug_nans", jax.debug_nans, False), ("jax_debug_infs", jax.debug_infs, False))


@contextlib.contextmanager
def _with(settings: Sequence[tuple[str, Any, Any]]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, setting, value in settings:
            if getattr(jax.config, name) != value:
                stack.enter_context(setting(value))
        yield


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Leave any trace that is running, and use float64, JAX's default rules and the device in use, in this thread only."""
    with jax.core.eval_context(), jax.enable_x64(True), in_use(), _with(_PLAIN_RULES + _NO_DEBUGGING):
        yield


@functools.cache
def _warn_of_float32() -> None:
    warn(
        "jaxhaz is being traced (jit, vmap or grad) with JAX's 64-bit mode off, so these results are float32 and good "
        'to about 5 digits. Call jax.config.update("jax_enable_x64", True) first for full precision.'
    )


def accepted_options(tuned: bool = True) -> dict[str, Any]:
    """The `CPU_OPTIONS` that this jaxlib has not refused, for a `tuned` kernel that runs on the CPU.

    A refusal costs a second trace, so an option that a release is known to refuse is left out from the start.
    """
    unusable = _refused | {_OLD_EMITTERS} if jax.__version_info__ >= (0, 12) else _refused
    options = CPU_OPTIONS if tuned and not has_accelerator() else {}
    return {name: value for name, value in options.items() if name not in unusable}


def has_scalar_reductions() -> bool:
    """Whether what is being traced is for XLA's present CPU compiler, which does not vectorise a sum of several arrays."""
    return not _old_emitters.get() and not traces_for_accelerator()


def has_scalar_logs() -> bool:
    """Whether what is being traced is for XLA's older CPU compiler, which does not vectorise a float64 log."""
    return _old_emitters.get()


def _refuses(name: str, value: Any) -> bool:
    """Whether XLA rejects one compiler option, found by compiling the identity with it."""
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return True
    return False


def _jitted(function: Callable, static: tuple[int, ...], args: tuple, options: Mapping[str, Any]) -> Callable:
    """A jit of its own for each static argument and shape, so that dropping it frees its code."""
    fixed = {i: args[i] for i in static}
    leaves, structure = jax.tree.flatten([arg for i, arg in enumerate(args) if i not in fixed])
    old = _OLD_EMITTERS in options or (_old_emitters.get() and is_traced(leaves))
    key = (function, *fixed.values(), structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves), old, *options)
    key += (traces_for_accelerator(),)

    def bound(*moving: Any) -> Any:
        rest = iter(moving)
        with set_within(_old_emitters, old):
            return function(*(fixed[i] if i in fixed else next(rest) for i in range(len(fixed) + len(moving))))

    with _lock:
        if key not in _kept:
            bound.__name__ = function.__name__
            _kept[key] = jax.jit(bound, compiler_options=dict(options) or None)
            while len(_kept) > MOST_KEPT:
                _kept.popitem(last=False)
        _kept.move_to_end(key)
        return _kept[key]


def kernel(*static: int, tuned: bool = True) -> Callable[[Callable[_P, _R]], Callable[_P, _R]]:
    """Compile a function once per static argument and array shape.

    Called with concrete values it runs in float64, in whichever thread calls it. Called with tracers it joins the
    caller's trace. `tuned=False` keeps XLA's defaults, which suit scatters.
    """

    def decorate(function: Callable[_P, _R]) -> Callable[_P, _R]:
        """Wrap a function, whose arguments at the positions in `static` must be hashable."""

        @functools.wraps(function)
        def call(*args: _P.args, **_: _P.kwargs) -> _R:
            """Run the compiled function. If XLA refuses some of the options, drop those for good and try again."""
            moving = [arg for i, arg in enumerate(args) if i not in static]
            # Constants are combined by NumPy as the function is traced, and may be infinite.
            with np.errstate(all="ignore"):
                if is_traced(moving):
                    if not jax.enable_x64.value:
                        _warn_of_float32()
                        moving = fresh(moving)
                    with _with(_PLAIN_RULES):
                        return _jitted(function, static, args, {})(*moving)
                with own_settings():
                    options = accepted_options(tuned)
                    try:
                        return _jitted(function, static, args, options)(*moving)
                    except jax.errors.JaxRuntimeError:
                        if not (refused := {name for name, value in options.items() if _refuses(name, value)}):
                            raise
                        _refused.update(refused)
                        return _jitted(function, static, args, accepted_options(tuned))(*moving)

        return call

    return decorate
