"""The decorators that compile our loops with numba."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import event

from kbr_grid.core import compilation
from kbr_grid.core.jit_cache import enable_cache

try:
    from kbr_grid.core.jit_pipeline import KernelCompiler
except (ImportError, AttributeError):  # This version of numba lacks an internal name.
    _PIPELINE = {}
else:
    # The short pipeline emits no checks of indices, so it steps aside for NUMBA_BOUNDSCHECK=1.
    _PIPELINE = {} if numba.config.BOUNDSCHECK else {"pipeline_class": KernelCompiler}  # type: ignore[attr-defined]

KERNELS: list[Any] = []
"""The compiled functions that Python calls, of all the modules that have been imported."""


def is_cached(kernel: Any) -> bool:
    """Return whether newly compiled code of this kernel is kept on disk."""
    folder = kernel.stats.cache_path
    return folder is not None and os.access(folder, os.W_OK)


def processor() -> str:
    """Return LLVM's name for the type of processor that kernels are compiled for."""
    return str(numba.config.CPU_NAME or llvm.get_host_cpu_name())  # type: ignore[attr-defined]


class _Announcer(event.Listener):
    """numba sends this event only for a function that is not in the cache."""

    def on_start(self, started: Any) -> None:
        kernel = started.data["dispatcher"]
        if kernel in KERNELS:
            compilation.announce(cached=is_cached(kernel))

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def _uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a loop as plain Python, which explains the failure if it meets a vector instruction."""

    @wraps(function)
    def plain(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except NotImplementedError as error:
            raise RuntimeError(
                "NUMBA_DISABLE_JIT is set, and this part of kbr-grid uses vector instructions that exist only in "
                "compiled code. Unset NUMBA_DISABLE_JIT and start again."
            ) from error

    return plain


def jit(function: Callable[..., Any] | None = None, **extra: Any) -> Any:
    """Compile a serial loop that releases the GIL, and cache it if any folder is writable.

    Threads go around these loops, never inside: numba's own pool aborts when two dask threads enter it.
    """
    if function is None:
        return partial(jit, **extra)
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _uncompiled(function)
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **extra}
    compiled = numba.njit(**options)(function)
    if not options.get("no_cpython_wrapper"):  # A helper is cached as part of each kernel that calls it.
        enable_cache(compiled)
        KERNELS.append(compiled)
    return compiled


def inner(function: Callable[..., Any]) -> Any:
    """Compile a kernel that allocates nothing. It needs no reference counts, so threads do not contend.

    It compiles much sooner than with `jit`, but LLVM does not vectorise its loops: use `simd` for that.
    """
    return jit(function, _nrt=False, **_PIPELINE)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing, and that only other compiled functions call."""
    return jit(function, _nrt=False, no_cpython_wrapper=True, **_PIPELINE)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a short `helper` into its callers. A call would copy every array's descriptor, which can be slow."""
    return jit(function, _nrt=False, no_cpython_wrapper=True, forceinline=True, **_PIPELINE)
