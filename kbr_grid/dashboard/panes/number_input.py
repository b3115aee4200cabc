"""A typed number. Bokeh's own input drops the comma of "0,25", and clamps or ignores a bad value without a word."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import param
from panel.widgets import TextInput

from kbr_grid.dashboard.state.address import format_number, parse_number
from kbr_grid.dashboard.state.session import State
from kbr_grid.dashboard.widgets import control


class NumberInput:
    """Edits a numeric parameter of `owner`. Text that cannot be used stays in the box, and the page says why.

    `check` may raise a ValueError for a number within the parameter's bounds. Unless the input `follows` its
    parameter, the caller must call `show` after a change.
    """

    def __init__(
        self,
        state: State,
        owner: param.Parameterized,
        name: str,
        about: str,
        check: Callable[[float], None] | None = None,
        follows: bool = True,
        **params: Any,
    ) -> None:
        self._state, self._owner, self._name, self._check = state, owner, name, check
        self._value = getattr(owner, name)
        self._is_showing = False
        self._parameter: Any = owner.param[name]
        label = str(self._parameter.label)
        self.widget = control(TextInput, about, name=label, label=label, value=format_number(self._value), **params)
        self.widget.param.watch(self._typed, "value")
        state.param.watch(self._mark, "refusals")
        if follows:
            owner.param.watch(lambda _: self.show(), name)

    def show(self) -> None:
        """Show the parameter's value if it has changed."""
        if (value := getattr(self._owner, self._name)) != self._value:
            self._value = value
            self._write()
            self._state.refuse(self._name, None)

    def _write(self) -> None:
        self._is_showing = True
        try:
            self.widget.value = format_number(self._value)
        finally:
            self._is_showing = False

    def _typed(self, event: Any) -> None:
        """Set the parameter from the typed text, or record why the text is refused."""
        if self._is_showing:
            return
        try:
            value = parse_number(event.new, self._parameter)
            if self._check and value is not None:
                self._check(value)
        except ValueError as error:
            self._state.refuse(self._name, str(error))
            return
        self._value = value
        setattr(self._owner, self._name, value)
        self._state.refuse(self._name, None)
        self._write()

    def _mark(self, event: Any) -> None:
        is_refused = self._name in event.new
        if is_refused != (self._name in event.old):
            self.widget.css_classes = ["invalid"] if is_refused else []
            if not is_refused:
                self._write()
