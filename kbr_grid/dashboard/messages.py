"""The package's errors and warnings for a visitor: worded from their fields, and some turned into questions."""

from __future__ import annotations

import contextlib
import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from kbr_grid.core.errors import Argument, InputWarning, Worded
from kbr_grid.dashboard.data.files import OF_OPENING

_OF_TABLES = ("x", "y", "time", "pool", "delimiter", "decimal", "encoding", "date_format", "geometry")
_LISTS = ("columns", "values", "missing")

log = logging.getLogger(__name__)
_thread = threading.local()


def as_typed(value: object) -> str:
    """A suggested value as a visitor would type it."""
    if isinstance(value, tuple | list):
        return ", ".join(map(as_typed, value)) or "none"
    return "none" if value is False else f"{value:g}" if isinstance(value, float) else str(value)


def as_argument(name: str, typed: str) -> object:
    """What a visitor typed as the value of an argument."""
    if typed.strip().lower() == "none" and name in ("time", "missing"):
        return False if name == "time" else []
    return [item.strip() for item in typed.split(",")] if name in _LISTS else typed


def questions_in(error: Exception) -> tuple[Argument, ...]:
    """The arguments that an error names and a visitor can give, each with its first suggestion."""
    asked: dict[str, Argument] = {}
    for argument in error.arguments if isinstance(error, Worded) else []:
        if argument.name in (*OF_OPENING, *_OF_TABLES, *_LISTS):
            asked.setdefault(argument.name, argument)
    return tuple(asked.values())


def _spelled(argument: Argument) -> str:
    return argument.name if argument.value in (..., "NAME") else f'{argument.name} "{as_typed(argument.value)}"'


def message_of(error: Exception) -> str:
    """What the page says. A fault of ours goes to the log, since its text may hold the server's paths."""
    if isinstance(error, Worded):
        return error.worded(_spelled)
    if isinstance(error, ValueError | OSError):
        return str(error)
    log.error("The dashboard's work failed", exc_info=error)
    return f"This could not be done ({type(error).__name__}). The server's log has the details."


class _ToThePage:
    """Stands in for `warnings.showwarning`. Unlike `catch_warnings`, it tells one thread from another."""

    def __init__(self, otherwise: Callable[..., Any]) -> None:
        self._otherwise = otherwise

    def __call__(self, message: Warning | str, *details: Any, **more: Any) -> None:
        if isinstance(message, InputWarning) and (heard := getattr(_thread, "heard", None)) is not None:
            heard.append(message_of(message))
        else:
            self._otherwise(message, *details, **more)


@contextlib.contextmanager
def warnings_into(heard: list[str]) -> Iterator[None]:
    """Put this thread's warnings about the input into a list, and not on the console, which a visitor does not see."""
    if not isinstance(warnings.showwarning, _ToThePage):
        warnings.showwarning = _ToThePage(warnings.showwarning)
    _thread.heard = heard
    try:
        yield
    finally:
        _thread.heard = None


def repeat_warnings() -> None:
    """For a server. Python gives each warning once, which would leave it to the first visitor."""
    warnings.filterwarnings("always", category=InputWarning, append=True)
