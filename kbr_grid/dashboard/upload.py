"""Uploads, piece by piece and straight to disk: Panel's own widgets hold a whole file in memory, with no limit."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import param
from panel.custom import JSComponent

MAX_BYTES = 1_000_000_000
PIECE_BYTES = 4_000_000  # far below the 20 MB at which the server closes its socket


class Upload:
    """One visitor's file, in a private folder under a name of ours. Its own name is only ever shown."""

    def __init__(self, name: str, size: int) -> None:
        self.name, self.size, self.received = name[:120], size, 0
        if size <= 0:
            raise ValueError(f'"{self.name}" is empty. Choose a NetCDF file.')
        if size > MAX_BYTES:
            raise ValueError(
                f'"{self.name}" has {size / 1e6:,.0f} MB, and an upload may have {MAX_BYTES / 1e6:,.0f} MB. '
                "Open it with: kbr-grid app FILE"
            )
        self._folder = TemporaryDirectory(prefix="kbr-grid-upload-", ignore_cleanup_errors=True)
        self.path = Path(self._folder.name) / "upload.nc"

    def append(self, piece: bytes) -> None:
        if not 0 < len(piece) <= self.size - self.received:
            raise ValueError(f'"{self.name}" did not arrive with the size that it announced. Try again.')
        try:
            with self.path.open("ab") as file:
                file.write(piece)
        except OSError as error:
            raise ValueError(f'"{self.name}" could not be stored: {error.strerror}. Try a smaller file.') from error
        self.received += len(piece)

    def delete(self) -> None:
        self._folder.cleanup()


class Uploader(JSComponent):
    """Hands each whole `Upload` to `arrived`, which must delete it in time, and each refusal to `refused`."""

    whole_page = param.Boolean(True, doc="Whether a file may be dropped anywhere in the window.")

    _esm = Path(__file__).with_suffix(".js").read_text(encoding="utf-8")

    def __init__(self, arrived: Callable[[Upload], None], refused: Callable[[str], None], **params: Any) -> None:
        super().__init__(**params)
        self._arrived, self._refused = arrived, refused
        self._upload: Upload | None = None
        self._number = 0

    def abandon(self) -> None:
        """Delete a file that has only partly arrived."""
        if self._upload:
            self._upload.delete()
        self._upload = None

    def _handle_msg(self, data: dict[str, Any]) -> None:
        try:
            if "name" in data:
                self.abandon()
                self._number = int(data["number"])
                self._upload = Upload(str(data["name"]), int(data["size"]))
            elif self._upload and data["number"] == self._number:
                self._upload.append(data["piece"])
            else:
                return
        except ValueError as error:
            self.abandon()
            self._refused(str(error))
        upload = self._upload
        if upload and upload.received < upload.size:
            self._send_msg({"number": self._number, "start": upload.received, "end": upload.received + PIECE_BYTES})
            return
        self._upload = None
        self._send_msg({"number": self._number})
        if upload:
            self._arrived(upload)
