"""The errors and the notices above the maps."""

from __future__ import annotations

from panel.widgets import Button

from kbr_grid.dashboard import widgets
from kbr_grid.dashboard.state.notices import list_notices
from kbr_grid.dashboard.state.session import State
from kbr_grid.dashboard.widgets import Text, control, markup


class Alerts:
    """An error stays until it is mended or dismissed. The notices describe the maps on show."""

    def __init__(self, state: State) -> None:
        self._state = state
        self.message = Text(sizing_mode=None, styles=widgets.flexible(200))
        self.dismiss = control(Button, "Hide this message, and undo any text that was refused.", label="Dismiss")
        self.dismiss.on_click(lambda _: state.param.update(message="", refusals={}))
        self.errors = widgets.row(self.message, self.dismiss, visible=False, styles={"flex": "none"})
        self.notices = Text(visible=False, styles={"flex": "none"})
        state.param.watch(self._show_errors, ["message", "refusals"])
        state.param.watch(self._show_notices, ["comparison", "warnings", "mode", "opened", "compiling"])
        state.results.param.watch(self._show_notices, "runs")
        self._show_errors()

    def _show_errors(self, *_: object) -> None:
        words = " ".join([*self._state.refusals.values(), self._state.message]).strip()
        self.message.write('<p role="alert" class="notice error">{}</p>' if words else "", words)
        self.errors.visible = bool(words)

    def _show_notices(self, *_: object) -> None:
        words = " ".join(list_notices(self._state))
        content = markup('<p role="note" aria-label="Notes" class="notice">{}</p>', words)
        self.notices.param.update(content=content, visible=bool(words))
