"""The inputs for the arguments that a file needs before it can be opened."""

from __future__ import annotations

from typing import Any

import panel as pn
from panel.widgets import Button, Select, TextInput

from kbr_grid.core.errors import Argument
from kbr_grid.dashboard import widgets
from kbr_grid.dashboard.messages import as_typed
from kbr_grid.dashboard.state.session import State
from kbr_grid.dashboard.widgets import control, styled


class Question(pn.viewable.Viewer):
    """A form for the arguments that the last error named. It is hidden while there are none."""

    def __init__(self, state: State) -> None:
        super().__init__()
        self.inputs: dict[str, Any] = {}
        self.open = control(
            Button, "Open the file with these answers.", label="Open", css_classes=["main"], align="end"
        )
        self.open.on_click(lambda _: state.catalog.answer({name: one.value for name, one in self.inputs.items()}))
        self._layout = widgets.row(visible=False)
        state.catalog.param.watch(lambda event: self._ask(event.new), "asked")

    def __panel__(self) -> pn.Row:
        return self._layout

    def _ask(self, asked: tuple[Argument, ...]) -> None:
        self.inputs = {}
        for argument in asked:
            # A suggestion is preselected only if it comes from the file. The other suggestions are examples.
            about = f"The argument {argument.name}, which the message above asks for. Put commas in a list."
            if argument.choices and argument.name != "dims":  # A list could give only one of the two dims.
                chosen = (
                    argument.value
                    if argument.value in argument.choices and argument.name in ("member", "group")
                    else ""
                )
                widget = control(Select, about, label=argument.name, options=["", *argument.choices], value=chosen)
            else:
                example = "" if argument.value in (..., "NAME") else as_typed(argument.value)
                widget = control(TextInput, about, label=argument.name, placeholder=example)
            widget.width = 180
            self.inputs[argument.name] = widget
        button = styled(pn.Column, self.open, margin=(16, 0, 0, 0))
        self._layout.param.update(objects=[*self.inputs.values(), button], visible=bool(asked))
