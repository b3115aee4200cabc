"""Find a Python expression for the object that was passed to `explore`, so that the copied line runs as it is."""

from __future__ import annotations

import ast
import contextlib
import inspect
import itertools
import linecache
from types import FrameType
from weakref import WeakValueDictionary

_given: WeakValueDictionary[int, object] = WeakValueDictionary()
_numbers = itertools.count(1)


def given(number: int) -> object:
    """Return the data that a page of this process was opened with. The line of Python calls this for unnamed data."""
    if number not in _given:
        raise KeyError("That dashboard was made in another Python process, or is gone. Put your own data here.")
    return _given[number]


def _selects(node: ast.expr) -> bool:
    """Tell whether an expression only selects from a named object, as `ds["sst"].isel(time=0)` does."""
    calls = [inner.func for inner in ast.walk(node) if isinstance(inner, ast.Call)]
    names = [getattr(function, "attr", getattr(function, "id", "")) for function in calls]
    return isinstance(node, ast.Attribute | ast.Subscript | ast.Call) and set(names) <= {"sel", "isel", "slice"}


def _argument(frame: FrameType) -> str | None:
    """Return the source code of the first argument of the `explore` call that a frame is making."""
    at = inspect.getframeinfo(frame, context=0).positions
    with contextlib.suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse("".join(linecache.getlines(frame.f_code.co_filename)))):
            if at and isinstance(node, ast.Call) and (node.end_lineno, node.end_col_offset) == (at[1], at[3]):
                is_explore = getattr(node.func, "attr", getattr(node.func, "id", "")) == "explore"
                return ast.unparse(node.args[0]) if is_explore and node.args and _selects(node.args[0]) else None
    return None


def code_for(data: object, caller: FrameType | None) -> str:
    """Return the data's name among the caller's globals, the selection that the caller wrote, or a call of `given`."""
    if caller is not None:
        for name, value in caller.f_globals.items():
            if value is data and name.isidentifier() and not name.startswith("_"):
                return name
        if caller.f_locals is caller.f_globals and (written := _argument(caller)):
            return written
    _given[number := next(_numbers)] = data
    return f"kbr_grid.dashboard.given({number})"
