"""The page's top line: help, and what Python is doing. It asks Python for signs of life, and passes keys on."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import param
from panel.custom import JSComponent

from kbr_grid.dashboard.look import sheets


class Header(JSComponent):
    """`heard` is called at each message from a browser, and `pressed` for each key on the maps, with Shift or not."""

    busy = param.String("")
    served = param.Boolean(True)
    tagline = param.String("Rebuild a sparse, noisy or cloudy field. Drag θ and watch, or drop your own file.")
    when_lost = param.String("")

    _esm = Path(__file__).with_suffix(".js").read_text(encoding="utf-8")

    def __init__(self, served: bool, heard: Callable[[], None], pressed: Callable[[str, bool], None]) -> None:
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
        self._heard = heard
        self._pressed = pressed

    def _handle_msg(self, data: dict[str, Any]) -> None:
        self._heard()
        if "key" in data:
            self._pressed(str(data["key"]), bool(data.get("far")))
        self._send_msg({})
