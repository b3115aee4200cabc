"""Receive uploads in pieces, straight to disk. Panel's own widgets hold a whole file in memory, with no limit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import param
from panel.custom import JSComponent

from kbr_grid.dashboard.data.files import File
from kbr_grid.dashboard.widgets import LockedEvents, sheets

MAX_FILES = 400
MAX_BYTES = 1_000_000_000
PIECE_BYTES = 4_000_000
"""The size of one message, which is far below the 20 MB at which the server closes its socket."""


class Upload:
    """One visitor's files, stored in a private folder under generated names. Their own names are only displayed.

    The folder is deleted when the last holder releases it. After a reload, two sessions hold it for a while.
    """

    def __init__(self, announced: Sequence[tuple[str, int]]) -> None:
        names = [name[:120] for name, _ in announced]
        self._missing = [size for _, size in announced]
        self.size = sum(self._missing)
        self.received = 0
        self._holders = 1
        if not 0 < len(names) <= MAX_FILES:
            raise ValueError(f"An upload may have {MAX_FILES} files, and this has {len(names):,}. Use: kbr-grid fill")
        if min(self._missing) <= 0:
            raise ValueError(f'"{names[self._missing.index(min(self._missing))]}" is empty. Choose a file with data.')
        if self.size > MAX_BYTES:
            which = f'"{names[0]}" has' if len(names) == 1 else f"These {len(names)} files have"
            remedy = "Open it with: kbr-grid app FILE" if len(names) == 1 else "Use: kbr-grid fill"
            raise ValueError(
                f"{which} {self.size / 1e6:,.0f} MB, and an upload may have {MAX_BYTES / 1e6:,.0f} MB. {remedy}"
            )
        self._folder = TemporaryDirectory(prefix="kbr-grid-upload-", ignore_cleanup_errors=True)
        folder = Path(self._folder.name).resolve()
        self.files = [File(folder / f"upload-{number}", name, is_upload=True) for number, name in enumerate(names)]

    @property
    def wanted(self) -> dict[str, int] | None:
        """The next piece: the number of its file, and its range there."""
        for number, missing in enumerate(self._missing):
            if missing:
                start = self.files[number].path.stat().st_size if self.files[number].path.exists() else 0
                return {"file": number, "start": start, "end": start + min(missing, PIECE_BYTES)}
        return None

    def append(self, piece: bytes) -> None:
        """Store the next piece."""
        number = next(number for number, missing in enumerate(self._missing) if missing)
        file = self.files[number]
        if not 0 < len(piece) <= self._missing[number]:
            raise ValueError(f'"{file.name}" did not arrive with the size that it announced. Try again.')
        try:
            with file.path.open("ab") as stored:
                stored.write(piece)
        except OSError as error:
            raise ValueError(f'"{file.name}" could not be stored: {error.strerror}. Try a smaller file.') from error
        self._missing[number] -= len(piece)
        self.received += len(piece)

    @property
    def exists(self) -> bool:
        return self._holders > 0

    def hold(self) -> None:
        """Keep the files for one more session."""
        self._holders += 1

    def release(self) -> None:
        """End one session's hold on the files."""
        self._holders -= 1
        self.delete_if_unused()

    def delete_if_unused(self) -> None:
        if not self.exists:
            self._folder.cleanup()


class Uploader(LockedEvents, JSComponent):
    """A file picker. It passes each complete `Upload` to `arrived`, which must release it, and errors to `refused`."""

    prompt = param.String("Drop or pick files")
    whole_page = param.Boolean(False, doc="Whether a file may be dropped anywhere in the window.")
    receiving = param.String("", doc="The name of the first file of the upload that is under way.")

    _esm = Path(__file__).with_suffix(".js").read_text(encoding="utf-8")

    def __init__(self, arrived: Callable[[Upload], None], refused: Callable[[str], None], **params: Any) -> None:
        super().__init__(**{"sizing_mode": "stretch_width", "margin": 0, "stylesheets": sheets("upload"), **params})
        self._arrived, self._refused = arrived, refused
        self._upload: Upload | None = None
        self._number = 0

    def abandon(self) -> None:
        """Delete a file that has only partly arrived."""
        if self._upload:
            self._upload.release()
        self._upload = None

    def _handle_msg(self, data: dict[str, Any]) -> None:
        """Take the announcement of an upload or its next piece, and ask for the piece after that."""
        try:
            if "files" in data:
                self.abandon()
                self._number = int(data["number"])
                self._upload = Upload([(str(name), int(size)) for name, size in data["files"]])
            elif self._upload and data["number"] == self._number:
                self._upload.append(data["piece"])
            else:
                return
        except ValueError as error:
            self.abandon()
            self._refused(str(error))
        upload = self._upload
        self.receiving = upload.files[0].name if upload and upload.wanted else ""
        if upload and (wanted := upload.wanted):
            self._send_msg({"number": self._number, "share": upload.received / upload.size, **wanted})
            return
        self._upload = None
        self._send_msg({"number": self._number})
        if upload:
            try:
                self._arrived(upload)
            except ValueError as error:
                self._refused(str(error))
