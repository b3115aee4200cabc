"""The page's top line, with help and status. It also carries the heartbeat, the keys and the page's address."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import param
from panel.custom import JSComponent

from kbr_grid.dashboard.widgets import LockedEvents, sheets


class Header(LockedEvents, JSComponent):
    """`on_message` is called at each message from a browser. `pressed` gets each key on the maps, and Shift's state."""

    busy = param.String("")
    served = param.Boolean(True)
    tagline = param.String("Fill the gaps of a sparse, noisy or cloudy field. Drop your own file anywhere.")
    query = param.String("", doc="The query of the page's address. Unlike Panel's Location, it adds no history entry.")
    cookie = param.String("", doc="The cookie that lets this browser find its upload after a reload.")
    when_lost = param.String("")

    _esm = Path(__file__).with_suffix(".js").read_text(encoding="utf-8")

    def __init__(self, served: bool, on_message: Callable[[], None], pressed: Callable[[str, bool], None]) -> None:
        when_lost = "No answer from the server. If it has stopped, start it and reload."
        super().__init__(
            served=served,
            when_lost=when_lost if served else "No answer from the kernel. If it is not busy, run this cell again.",
            stylesheets=sheets("header"),
            styles={"contain": "strict"},
            sizing_mode="stretch_width",
            height=38,
            margin=0,
        )
        self._on_message = on_message
        self._pressed = pressed

    def _handle_msg(self, data: dict[str, Any]) -> None:
        self._on_message()
        if "key" in data:
            self._pressed(str(data["key"]), bool(data.get("far")))
        self._send_msg({})
