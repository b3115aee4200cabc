"""How the loops are compiled."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numba

from kbr_grid.core.jit_cache import enable_cache


def _uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A loop as plain Python, which says why if it meets one of the processor's vector instructions."""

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
    enable_cache(compiled)
    return compiled


def inner(function: Callable[..., Any]) -> Any:
    """`jit` for a loop that allocates nothing. Without reference counts it is faster, and threads do not contend."""
    return jit(function, _nrt=False)


def helper(function: Callable[..., Any]) -> Any:
    """`inner` for a loop that only other loops call. With no way in from Python, it compiles sooner."""
    return jit(function, _nrt=False, no_cpython_wrapper=True)


def inlined(function: Callable[..., Any]) -> Any:
    """A short `helper`. A call would copy every array's description, which can cost more than the work."""
    return jit(function, _nrt=False, no_cpython_wrapper=True, forceinline=True)
