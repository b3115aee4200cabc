"""The datasets that one visitor can choose from, and the uploads that are kept for that visitor."""

from __future__ import annotations

import secrets
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import param

from kbr_grid.dashboard.data.open_dataset import FILE_LOCK
from kbr_grid.dashboard.data.quantity import Quantity
from kbr_grid.dashboard.data.sources import Source, add_target, example_sources, uploaded_source
from kbr_grid.dashboard.messages import as_argument, questions_in
from kbr_grid.dashboard.server.upload import Upload
from kbr_grid.dashboard.server.workers import Task


@dataclass(frozen=True, eq=False)
class UploadedData:
    """A source that needs uploaded files. The last of `uploads` is its target grid, if one was added."""

    source: Source
    uploads: tuple[Upload, ...]
    token: str = field(default_factory=lambda: secrets.token_urlsafe(9))


_uploaded: WeakValueDictionary[tuple[str, str], UploadedData] = WeakValueDictionary()
"""The uploads of all open sessions, by the visitor's cookie and the token in the page's address.

A reload finds its data here, because the server ends the old session only after the new one has begun. The address
alone is not enough, so sharing it does not share the upload.
"""


def open_quantity(source: Source, variable: str | None = None) -> Quantity:
    """Open a source on the variable of this name, or on its first one."""
    with FILE_LOCK:
        opened = source.open(source.answers)
        try:
            return Quantity(
                source, opened, next((key for key in opened.find_variables() if str(key) == variable), None)
            )
        except BaseException:
            opened.ds.close()
            raise


def _release(quantity: Quantity | None, uploads: Sequence[Upload]) -> None:
    """Close a dataset and release its uploads. The closing has its own thread, since it may wait for the file lock."""

    def close() -> None:
        with FILE_LOCK:
            if quantity:
                quantity.opened.ds.close()
            for upload in uploads:  # Windows deletes a file only after it is closed.
                upload.delete_if_unused()

    for upload in uploads:
        upload.release()
    threading.Thread(target=close, name="kbr-grid close").start()


class Catalog(param.Parameterized):
    """Opens the dataset that the visitor picks or drops. If that fails, the previous dataset stays open."""

    title: Any = param.Selector(objects=[], check_on_set=False, label="Dataset")
    asked = param.Parameter((), doc="The Arguments that a file needs before it can be opened.")

    def __init__(
        self, given: Source | None, visitor: str, submit: Callable[[Task], None], opened: Callable[[Quantity], None]
    ) -> None:
        super().__init__()
        self._visitor = visitor
        self._submit = submit
        self._opened = opened
        self._sources = {source.title: source for source in [*([given] if given else []), *example_sources()]}
        self._quantity: Quantity | None = None
        self._uploaded: UploadedData | None = None
        self._pending: tuple[Upload, ...] = ()  # These belong to the source that is being opened.
        self._retired: list[tuple[Quantity | None, Sequence[Upload]]] = []
        self._asking: Source | None = None
        self._wanted = self._first = next(iter(self._sources.values()))
        self._list(self._wanted.title)

    @property
    def address(self) -> dict[str, str]:
        """The entries of the page's address that name the open dataset."""
        source = self._quantity.source if self._quantity else self._first
        if self._uploaded and self._uploaded.source is source:
            return {"upload": self._uploaded.token, "file": source.title}
        return {"example": source.stem} if source.is_example else {}

    def find(self, address: Mapping[str, str]) -> Source | None:
        """Find the source that an address names. Return None if this server does not have it for this visitor."""
        if "upload" in address:
            data = _uploaded.get((self._visitor, address["upload"]))
            if data is None or not all(upload.exists for upload in data.uploads):
                return None
            for upload in data.uploads:
                upload.hold()
            self._uploaded = data
            return data.source
        if "example" in address:
            return next(
                (one for one in self._sources.values() if one.is_example and one.stem == address["example"]), None
            )
        return self._first

    def _offered(self) -> dict[str, Source]:
        return self._sources | ({self._uploaded.source.title: self._uploaded.source} if self._uploaded else {})

    def _list(self, title: str) -> None:
        self._listing = True  # A widget picks the first title by itself when its current one is removed.
        self.param.title.objects = list(self._offered())
        self.title = title
        self._listing = False

    @param.depends("title", watch=True)
    def _picked(self) -> None:
        if not self._listing and (source := self._offered().get(self.title)) not in (None, self._wanted):
            self._forget_pending()
            self.open(source)

    def open(self, source: Source | None = None, variable: str | None = None) -> None:
        """Open a source, by default the first in the list."""
        self._wanted = source or self._first
        self._submit(Task("open", partial(open_quantity, self._wanted, variable), self._ready, "Opening the data"))

    def receive(self, upload: Upload, variable: str | None = None) -> None:
        """Open uploaded files as a new dataset."""
        self._forget_pending()
        self._pending = (upload,)
        self.open(uploaded_source(upload.files), variable)

    def receive_target(self, upload: Upload) -> None:
        """Reopen the current dataset with an uploaded file as its target grid."""
        if self._quantity is None or len(upload.files) > 1:
            upload.release()
            raise ValueError("The target grid is one file, and is added after the data has been opened.")
        self._forget_pending()
        source = self._quantity.source
        kept = self._uploaded.uploads if self._uploaded and self._uploaded.source is source else ()
        kept = kept[:-1] if source.without_target else kept
        for earlier in kept:
            earlier.hold()
        self._pending = (*kept, upload)
        self.open(add_target(source, upload.files[0]), str(self._quantity.name))

    def answer(self, typed: Mapping[str, str]) -> None:
        """Open the waiting file with these values for the arguments in `asked`. Empty values are not passed."""
        if self._asking:
            names = [argument.name for argument in self.asked]
            kept = {name: value for name, value in self._asking.answers.items() if name not in names}
            new = {name: as_argument(name, typed[name]) for name in names if typed.get(name)}
            self.open(replace(self._asking, answers=kept | new))

    def refused(self, error: Exception) -> None:
        """Handle the failure to open the last source, by asking the error's questions if it has any."""
        if questions := questions_in(error):
            self._asking = self._wanted
            self.asked = questions
        elif not self.asked:
            displaced_the_first = self._wanted is not self._first and not self._quantity
            self._forget_pending()
            if displaced_the_first:
                self.open()
        if self._quantity:
            self._wanted = self._quantity.source
            self._list(self._wanted.title)

    def _forget_pending(self) -> None:
        for upload in self._pending:
            upload.release()
        self._pending, self._asking = (), None
        self.asked = ()

    def _ready(self, quantity: Quantity) -> None:
        """Make a newly opened dataset the current one, and retire the previous dataset and its upload."""
        replaced: Sequence[Upload] = ()
        if self._pending:
            replaced = self._uploaded.uploads if self._uploaded else ()
            self._uploaded = UploadedData(quantity.source, self._pending)
            _uploaded[self._visitor, self._uploaded.token] = self._uploaded
            self._pending = ()
        elif quantity.source.title in self._sources:
            self._sources[quantity.source.title] = quantity.source  # This keeps the visitor's answers.
        self._forget_pending()
        self._retired.append((self._quantity, replaced))
        self._quantity = quantity
        self._list(quantity.source.title)
        self._opened(quantity)

    def release_retired(self) -> None:
        """Close the datasets that were replaced. Call this only while no download may be reading them."""
        while self._retired:
            _release(*self._retired.pop())

    def close(self) -> None:
        """Release everything, because the visitor has left."""
        self._retired.append((self._quantity, (*self._pending, *(self._uploaded.uploads if self._uploaded else ()))))
        self.release_retired()
        self._quantity, self._uploaded, self._pending = None, None, ()
