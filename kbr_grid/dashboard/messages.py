"""The package's errors and warnings, reworded for the page. Some errors become questions for the visitor."""

from __future__ import annotations

import contextlib
import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from dask.system import CPU_COUNT

from kbr_grid.core.errors import Argument, CoastWarning, InputWarning, Worded
from kbr_grid.dashboard.data.files import GRID_ARGUMENTS, OPENING_ARGUMENTS

_TABLE_ARGUMENTS = ("x", "y", "time", "pool", "delimiter", "decimal", "encoding", "date_format")
LIST_ARGUMENTS = ("columns", "values", "missing", "dims", "variables")
"""The arguments whose answer is a list, typed with commas."""
_ASKABLE = {*OPENING_ARGUMENTS, *GRID_ARGUMENTS, *_TABLE_ARGUMENTS, *LIST_ARGUMENTS}
_CONTROLS = {
    *("mask", "along", "causal", "covariates", "transform", "vectors", "realizations", "robust", "barrier", "denoise"),
    *("bounds", "max_distance", "frac", "noise", "seed", "theta", "order", "method", "resolution", "scheme", "like"),
}
"""The arguments for which the page has a control."""

log = logging.getLogger(__name__)
_thread = threading.local()


def as_typed(value: object) -> str:
    """Write a suggested value as a visitor would type it."""
    if isinstance(value, tuple | list):
        return ", ".join(map(as_typed, value)) or "none"
    return "none" if value is False else f"{value:g}" if isinstance(value, float) else str(value)


def as_argument(name: str, typed: str) -> object:
    """Convert what a visitor typed to the value of an argument."""
    if typed.strip().lower() == "none" and name in ("time", "missing"):
        return False if name == "time" else []
    return [item.strip() for item in typed.split(",")] if name in LIST_ARGUMENTS else typed


def questions_in(error: Exception) -> tuple[Argument, ...]:
    """List the arguments that an error names and the page can ask for, each with its first suggestion."""
    asked: dict[str, Argument] = {}
    for argument in error.arguments if isinstance(error, Worded) else []:
        if argument.name in _ASKABLE:
            asked.setdefault(argument.name, argument)
    return tuple(asked.values())


def _spell(argument: Argument) -> str:
    return argument.name if argument.value in (..., "NAME") else f'{argument.name} "{as_typed(argument.value)}"'


def message_of(error: Exception, asking: bool = False) -> str:
    """Word an error or a warning for the page. `asking` says that the page shows an input for each of its questions.

    An unexpected error goes to the log only, since its text may hold the server's paths.
    """
    if isinstance(error, Worded):
        available = _CONTROLS | (_ASKABLE if asking else set())
        lacking = dict.fromkeys(argument.name for argument in error.arguments if argument.name not in available)
        note = f" To set {' or '.join(lacking)}, use Python or the command kbr-grid." if lacking else ""
        return error.worded(_spell) + note
    if isinstance(error, ValueError | OSError):
        return str(error)
    log.error("The dashboard's work failed", exc_info=error)
    return f"This could not be done ({type(error).__name__}). The server's log has the details."


class _WarningRouter:
    """A replacement for `warnings.showwarning` that, unlike `catch_warnings`, keeps threads apart."""

    def __init__(self, otherwise: Callable[..., Any]) -> None:
        self._otherwise = otherwise

    def __call__(self, message: Warning | str, *details: Any, **more: Any) -> None:
        if isinstance(message, InputWarning) and (collected := getattr(_thread, "collected", None)) is not None:
            if not isinstance(message, CoastWarning):  # The page has its own notice about land and sea.
                collected.append(message_of(message))
        else:
            self._otherwise(message, *details, **more)


@contextlib.contextmanager
def warnings_into(collected: list[str]) -> Iterator[None]:
    """Collect this thread's warnings about the input in a list, since a visitor does not see the console."""
    if not isinstance(warnings.showwarning, _WarningRouter):
        warnings.showwarning = _WarningRouter(warnings.showwarning)
    outer, _thread.collected = getattr(_thread, "collected", None), collected
    try:
        yield
    finally:
        _thread.collected = outer


def thread_pool() -> ThreadPoolExecutor:
    """Make a pool for dask whose threads add their warnings to the calling thread's list."""
    collected = getattr(_thread, "collected", None)
    return ThreadPoolExecutor(CPU_COUNT, "kbr-grid dask", setattr, (_thread, "collected", collected))


def repeat_warnings() -> None:
    """Make a server repeat warnings. By default Python gives each once, so only the first visitor would see it."""
    warnings.filterwarnings("always", category=InputWarning, append=True)
