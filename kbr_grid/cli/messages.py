"""Print the command's summaries, warnings and errors. Where the library's messages name arguments, name flags."""

from __future__ import annotations

import contextlib
import os
import shlex
import sys
import warnings
from collections.abc import Iterator

from kbr_grid.core import compilation
from kbr_grid.core.errors import Argument, CoastWarning, Worded
from kbr_grid.io.write.streaming import Progress

_RENAMED = {"variables": "var", "values": "value"}
# These flags take two words, and other lists take commas.
_PAIRS = ("dims", "bounds")
# These flags are turned off by --no-NAME, and others by the word "none".
_SWITCHES = ("denoise", "record", "progress", "show")
_last_said: dict[str, str] = {}


def _word(value: object) -> str:
    if value is None or value is False:
        return "none"
    return f"{value:.12g}" if isinstance(value, float) else shlex.quote(str(value))


def as_flag(argument: Argument) -> str:
    """Spell an argument as it is typed in a shell: `dims=("j", "i")` is `--dims j i`."""
    name = _RENAMED.get(argument.name, argument.name).replace("_", "-")
    value = argument.value
    if value is ... or value is True:
        return f"--{name}"
    if value is False and name in _SWITCHES:
        return f"--no-{name}"
    items = (list(value) or [None]) if isinstance(value, tuple | list) else [value]
    separator = " " if name in _PAIRS else ","
    words = separator.join(map(_word, items))
    # A word that starts with a dash would be taken for a flag.
    is_dashed = isinstance(items[0], str) and words.startswith("-") and name not in _PAIRS
    return f"--{name}{'=' if is_dashed else ' '}{words}"


def _one_line(message: BaseException | str) -> str:
    text = message.worded(as_flag) if isinstance(message, Worded) else str(message)
    return " ".join(text.splitlines())


def printable(text: str) -> str:
    """Escape control characters, so that a name from a file cannot steer a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def explain_error(error: Exception) -> str:
    """State an error's cause and remedy on one line."""
    text = _one_line(error)
    if isinstance(error, Worded):
        return text
    if isinstance(error, MemoryError):
        return f"Out of memory ({text}). Try fewer --threads or --workers."
    if type(error).__name__ == "KilledWorker":
        return "Workers died again and again on one task, most likely out of memory. Give each more memory."
    if isinstance(error, OSError) and error.strerror:
        return f'{error.strerror}: "{error.filename}". Check the path and its permissions.' if error.filename else text
    if isinstance(error, RuntimeError) and text.startswith("NetCDF:"):
        return f"The input is damaged, and its values cannot be read ({text}). Download or copy it again."
    if isinstance(error, ValueError | TypeError | OSError | ImportError):
        return text
    return f"{type(error).__name__}: {text}. Run again with --debug for the traceback."


class _Log:
    """This stream wraps standard output or standard error, and never fails.

    The results are still wanted when the reader of a pipe has left, a terminal has closed or a log's disk is full.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    @property
    def encoding(self) -> str:
        return getattr(getattr(sys, self._name), "encoding", None) or "utf-8"

    def isatty(self) -> bool:
        stream = getattr(sys, self._name)
        return stream is not None and not stream.closed and stream.isatty()

    def fileno(self) -> int:
        return getattr(sys, self._name).fileno()

    def flush(self) -> None:
        """Do nothing, since `write` flushes."""

    def write(self, text: str) -> None:
        stream = getattr(sys, self._name)
        if stream is None or stream.closed:
            return
        if "utf" not in self.encoding.lower():
            text = text.replace("θ", "theta").encode(self.encoding, "backslashreplace").decode(self.encoding)
        try:
            stream.write(text)
            stream.flush()
        except OSError as error:
            # Python would try the unwritten text again at exit, and fail with exit code 120.
            with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())
            if self is _OUTPUT and not isinstance(error, BrokenPipeError):
                tell(f"warning: the summary cannot be printed ({error.strerror}). The results are still written.")


_OUTPUT = _Log("stdout")
_ERRORS = _Log("stderr")


def say(line: str = "") -> None:
    """Print a line of the summary."""
    _OUTPUT.write(f"{printable(line)}\n")


def say_if_new(topic: str, line: str) -> None:
    """Print a line unless it is the last one printed on this topic, so that a batch does not repeat it."""
    if _last_said.get(topic) != line:
        _last_said[topic] = line
        say(line)


def tell(line: str) -> None:
    """Print an error or a warning."""
    start = "\r\x1b[K" if _ERRORS.isatty() else ""
    _ERRORS.write(f"{start}kbr-grid: {printable(line)}\n")


@contextlib.contextmanager
def one_run() -> Iterator[None]:
    """Show each warning once, without the Python source that raised it, and forget what an earlier run has said."""
    _last_said.clear()
    seen = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if (text := " ".join(_one_line(message).split())) not in seen:
            seen.add(text)
            tell(f"warning: {text}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        # These are addressed to programmers, and the command's user can do nothing about them.
        warnings.simplefilter("ignore", FutureWarning)
        warnings.simplefilter("ignore", CoastWarning)  # The summary says this, with a count of the cells.
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


@contextlib.contextmanager
def progress_bar(label: str, wanted: bool | None = None) -> Iterator[Progress | None]:
    """Yield a function of (done, total) that moves a bar, or None. By default there is a bar only on a terminal."""
    if not (_ERRORS.isatty() if wanted is None else wanted):
        yield None
        return
    from tqdm import tqdm

    form = "{desc} {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
    style = {"bar_format": form, "leave": False, "smoothing": 0.05, "dynamic_ncols": True}
    # The bar stands still while kernels compile, so whoever sees it is told why, even in a log.
    explaining = compilation.listening(lambda notice: compilation.print_once(notice, _ERRORS))
    with tqdm(desc=printable(label), total=1000, file=_ERRORS, **style) as bar, explaining:
        yield lambda done, total: bar.update(1000 * done // max(total, 1) - bar.n)
