"""How the loops are compiled."""

from __future__ import annotations

import contextlib
import os
import pickle
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _OptionalCache(FunctionCache):
    """The cache only saves time, so a full disk or a damaged entry must not stop the work."""

    def load_overload(self, sig: object, target_context: object) -> object:
        try:
            return super().load_overload(sig, target_context)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._forget()
            return None

    def save_overload(self, sig: object, data: object) -> None:
        try:
            super().save_overload(sig, data)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._forget()

    def _forget(self) -> None:
        """numba writes its index before the code, so the index may now point at the code of an older version."""
        with contextlib.suppress(OSError):
            os.unlink(self._cache_file._index_path)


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
    # This is what `cache=True` does, with numba's own class. It fails if no folder is writable.
    with contextlib.suppress(RuntimeError, OSError):
        compiled._cache = _OptionalCache(function)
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
