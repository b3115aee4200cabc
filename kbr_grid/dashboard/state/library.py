"""Which dataset one visitor has open, and the files that are held for them."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import param

from kbr_grid.dashboard.data.opened import FILE_LOCK
from kbr_grid.dashboard.data.sources import Source, example_sources, uploaded_source
from kbr_grid.dashboard.data.subject import Subject
from kbr_grid.dashboard.messages import as_argument, questions_in
from kbr_grid.dashboard.server.upload import Upload
from kbr_grid.dashboard.server.workers import Task


def subject_of(source: Source) -> Subject:
    with FILE_LOCK:
        opened = source.open(source.answers)
        try:
            return Subject(source, opened)
        except BaseException:
            opened.ds.close()
            raise


def _release(subject: Subject | None, upload: Upload | None) -> None:
    """On a thread of its own, because another visitor may hold the lock for a while."""

    def close() -> None:
        with FILE_LOCK:
            if subject:
                subject.opened.ds.close()
            if upload:
                upload.delete()

    if upload:
        upload.delete()  # at once, where the system lets an open file go
    threading.Thread(target=close, name="kbr-grid close").start()


class Library(param.Parameterized):
    """A dataset that cannot be opened changes nothing: the one before it stays."""

    title: Any = param.Selector(objects=[], check_on_set=False, label="Dataset")
    asked = param.Parameter((), doc="The Arguments that a file needs before it can be opened.")

    def __init__(self, own: Source | None, submit: Callable[[Task], None], opened: Callable[[Subject], None]) -> None:
        super().__init__()
        self._submit = submit
        self._opened = opened
        self._sources = {source.title: source for source in [*([own] if own else []), *example_sources()]}
        self._subject: Subject | None = None
        self._upload: tuple[Upload, Source] | None = None
        self._pending: Upload | None = None
        self._asking: Source | None = None
        self._wanted = self._first = next(iter(self._sources.values()))
        self._list(self._wanted.title)

    def _offered(self) -> dict[str, Source]:
        return self._sources | ({self._upload[1].title: self._upload[1]} if self._upload else {})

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
        self._wanted = source or self._first
        self._submit(Task("open", partial(subject_of, self._wanted), self._ready, "Opening the data"))

    def receive(self, upload: Upload) -> None:
        self._forget_pending()
        self._pending = upload
        self.open(uploaded_source(upload.files))

    def answer(self, typed: Mapping[str, str]) -> None:
        """Open the waiting file with these values for what was `asked`. Those left empty are not passed."""
        if self._asking:
            names = [argument.name for argument in self.asked]
            kept = {name: value for name, value in self._asking.answers.items() if name not in names}
            new = {name: as_argument(name, typed[name]) for name in names if typed.get(name)}
            self.open(replace(self._asking, answers=kept | new))

    def refused(self, error: Exception) -> None:
        """The last source could not be opened."""
        if questions := questions_in(error):
            self._asking = self._wanted
            self.asked = questions
        elif not self.asked:
            displaced_the_first = self._pending and not self._subject
            self._forget_pending()
            if displaced_the_first:
                self.open()
        if self._subject:
            self._wanted = self._subject.source
            self._list(self._wanted.title)

    def _forget_pending(self) -> None:
        if self._pending:
            self._pending.delete()
        self._pending = self._asking = None
        self.asked = ()

    def _ready(self, subject: Subject) -> None:
        replaced = None
        if self._pending:
            replaced = self._upload[0] if self._upload else None
            self._upload = (self._pending, subject.source)
            self._pending = None
        elif subject.source.title in self._sources:
            self._sources[subject.source.title] = subject.source  # with its answers
        self._forget_pending()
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
