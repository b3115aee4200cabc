"""Which dataset one visitor has open, and the files that are held for them."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import param

from kbr_grid.core.errors import Argument, InputError
from kbr_grid.dashboard.lanes import Job
from kbr_grid.dashboard.sources import FILE_LOCK, Data, Source, example_sources, given_source, uploaded_source
from kbr_grid.dashboard.subject import Subject
from kbr_grid.dashboard.upload import Upload

_PARTS = ("member", "group")


def _subject_of(source: Source) -> Subject:
    with FILE_LOCK:
        ds = source.open()
        try:
            return Subject(source, ds)
        except BaseException:
            ds.close()
            raise


def _release(subject: Subject | None, upload: Upload | None) -> None:
    """On a thread of its own, because another visitor may hold the lock for a while."""

    def close() -> None:
        with FILE_LOCK:
            if subject:
                subject.whole.close()
            if upload:
                upload.delete()

    if upload:
        upload.delete()  # at once, where the system lets an open file go
    threading.Thread(target=close, name="kbr-grid close").start()


class Library(param.Parameterized):
    """A dataset that cannot be opened changes nothing: the one before it stays."""

    title: Any = param.Selector(objects=[], check_on_set=False, label="Dataset")
    asked = param.Parameter(None, doc='("member" or "group", a suggestion) while an upload waits for that choice.')
    choices = param.Parameter((), doc="All the members or groups that would answer `asked`.")

    def __init__(self, data: Data, submit: Callable[[Job], None], opened: Callable[[Subject], None]) -> None:
        super().__init__()
        self._submit, self._opened = submit, opened
        self._sources = example_sources() if data is None else [given_source(data), *example_sources()]
        self._subject: Subject | None = None
        self._upload: tuple[Upload, Source] | None = None
        self._pending: Upload | None = None
        self._part: dict[str, str] = {}
        self._questions: dict[Source, Argument] = {}
        self._wanted: Source | None = self._sources[0]
        self._list(self._sources[0].title)

    def _offered(self) -> dict[str, Source]:
        return {source.title: source for source in [*self._sources, *(self._upload or ())[1:]]}

    def _list(self, title: str) -> None:
        self._listing = True  # a widget picks the first title by itself when its own is taken away
        self.param.title.objects = list(self._offered())
        self.title = title
        self._listing = False

    @param.depends("title", watch=True)
    def _picked(self) -> None:
        if not self._listing and (source := self._offered().get(self.title)) not in (None, self._wanted):
            self._forget_pending()
            self.open(source)

    def open(self, source: Source | None = None) -> None:
        """Open this source, or the one to start with."""
        self._wanted = source = source or self._sources[0]
        self._submit(Job("open", partial(self._opening, source), self._ready, "Opening the data"))

    def _opening(self, source: Source) -> Subject:
        """Runs off the page's thread, and notes for `refused` if the file wants a member or a group chosen."""
        try:
            return _subject_of(source)
        except InputError as error:
            for argument in error.arguments:
                if argument.name in _PARTS and argument.choices:
                    self._questions[source] = argument
            raise

    def receive(self, upload: Upload) -> None:
        self._forget_pending()
        self._pending, self._part = upload, {}
        self.open(uploaded_source(upload.path, upload.name, {}))

    def answer(self, value: str) -> None:
        """Open the waiting upload with this zip member or group."""
        if self._pending and self.asked:
            self._part = {**self._part, self.asked[0]: value}
            self.open(uploaded_source(self._pending.path, self._pending.name, self._part))

    def refused(self, message: str) -> None:
        """The last source could not be opened."""
        question = self._questions.pop(self._wanted, None) if self._wanted else None
        if self._pending and not self._subject:  # the upload came before the first dataset, and displaced it
            self._forget_pending()
            self.open()
        elif self._pending and question:
            self.param.update(choices=question.choices, asked=(question.name, question.choices[0]))
        elif not self.asked:
            self._forget_pending()
        if self._subject:
            self._wanted = self._subject.source
            self._list(self._subject.source.title)

    def _forget_pending(self) -> None:
        if self._pending:
            self._pending.delete()
        self._pending = self.asked = None

    def _ready(self, subject: Subject) -> None:
        replaced = None
        if self._pending:
            replaced = self._upload[0] if self._upload else None
            self._upload, self._pending, self.asked = (self._pending, subject.source), None, None
        _release(self._subject, replaced)
        self._subject = subject
        self._list(subject.source.title)
        self._opened(subject)

    def close(self) -> None:
        """The visitor has left."""
        if self._pending:
            self._pending.delete()
        _release(self._subject, self._upload[0] if self._upload else None)
        self._subject = self._upload = self._pending = None
