"""Send a file to the browser in pieces. Panel's own download uses one message, which is too long for a large file."""

from __future__ import annotations

import base64
from typing import Any

from panel.custom import JSComponent

from kbr_grid.dashboard.widgets import LockedEvents

PIECE_BYTES = 3_000_000


class Saver(LockedEvents, JSComponent):
    """An invisible component. The browser asks for each piece in turn, and saves the file once it has them all."""

    _esm = """export function render({model}) {
      const files = new Map()
      model.on("msg:custom", ({number, name, piece, next}) => {
        if (!files.has(number)) files.set(number, [])
        const text = atob(piece)
        const bytes = new Uint8Array(text.length)
        for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at)
        files.get(number).push(bytes)
        if (next) return model.send_msg({number, start: next})
        const link = document.createElement("a")
        link.href = URL.createObjectURL(new Blob(files.get(number), {type: "application/octet-stream"}))
        link.download = name
        link.click()
        files.delete(number)
        setTimeout(() => URL.revokeObjectURL(link.href), 60000)
      })
    }"""

    def __init__(self) -> None:
        super().__init__(width=0, height=0, margin=0)
        self._files: dict[int, tuple[str, bytes]] = {}
        self._number = 0

    def send(self, name: str, content: bytes) -> None:
        """Start to send a file, which the browser saves under this name."""
        self._number += 1
        self._files[self._number] = (name, content)
        self._handle_msg({"number": self._number, "start": 0})

    def _handle_msg(self, data: dict[str, Any]) -> None:
        number, start = int(data["number"]), int(data["start"])
        if number not in self._files:
            return
        name, content = self._files[number]
        end = start + PIECE_BYTES
        if end >= len(content):
            del self._files[number]
        piece = base64.b64encode(content[start:end]).decode()
        self._send_msg({"number": number, "name": name, "piece": piece, "next": end if end < len(content) else 0})
