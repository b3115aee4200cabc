"""Errors and warnings whose parts are fields, so that Python, the command and the page can each word a remedy.

>>> error = InputError('"sst" has no horizontal dims. Pass ', Argument("dims", ("j", "i")), ".")
>>> print(error)
"sst" has no horizontal dims. Pass dims=("j", "i").
>>> error.worded(lambda argument: f"--{argument.name}")
'"sst" has no horizontal dims. Pass --dims.'
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass


def _literal(value: object) -> str:
    if isinstance(value, str):
        return f'"{value}"'
    if isinstance(value, tuple | list):
        items = ", ".join(map(_literal, value))
        return f"({items})" if isinstance(value, tuple) else f"[{items}]"
    return f"{value:g}" if isinstance(value, float) else repr(value)


@dataclass(frozen=True)
class Argument:
    """An argument that a message names, with the value that it suggests. `...` suggests none: `mask=`."""

    name: str
    value: object = ...
    choices: tuple[str, ...] = ()
    """All the values that would do, for a page to offer."""

    def __str__(self) -> str:
        return f"{self.name}={'' if self.value is ... else _literal(self.value)}"


@dataclass(frozen=True)
class InPython:
    """Advice that holds in Python only, and what to say `elsewhere`."""

    text: str
    elsewhere: str = ""

    def __str__(self) -> str:
        return self.text


Part = str | Argument | InPython


class Worded(Exception):
    """A message in parts. As a string it is worded for Python."""

    def __init__(self, *parts: Part) -> None:
        super().__init__(*parts)
        self.parts = parts

    def __str__(self) -> str:
        return "".join(map(str, self.parts))

    @property
    def arguments(self) -> list[Argument]:
        """Return the arguments that the message names."""
        return [part for part in self.parts if isinstance(part, Argument)]

    def worded(self, spell: Callable[[Argument], str]) -> str:
        """Return the message for somebody who is not in Python, with each argument as `spell` writes it."""

        def word(part: Part) -> str:
            if isinstance(part, Argument):
                return spell(part)
            return part.elsewhere if isinstance(part, InPython) else part

        return "".join(map(word, self.parts))


class InputError(Worded, ValueError):
    """The input or an argument cannot be used."""


class InputTypeError(Worded, TypeError):
    """An argument is of the wrong kind."""


class InputWarning(Worded, UserWarning):
    """The work goes on, but the user should know something. Raise it by `warnings.warn(InputWarning(...))`."""


class CoastWarning(InputWarning):
    """The land or the sea is being filled. The command and the dashboard say this in their own words instead."""


def parts_of(error: BaseException) -> tuple[Part, ...]:
    """Return an error's message, to be quoted in another's without losing its fields."""
    return error.parts if isinstance(error, Worded) else (str(error),)
