"""A Griffe extension that shows each function's signature, and its parameters as the docstring words them.

Griffe's own reading of NumPy's style shows wrong defaults: the first of a set of choices, such as 0 for `{0, 1, 2}`,
and for several names on one line that of the first.
"""

from __future__ import annotations

import re
import textwrap

import griffe

PARAMETERS = re.compile(r"^Parameters\n-+\n(.*?)(?=\n\n\w[\w ]*\n---|\Z)", re.DOTALL | re.MULTILINE)
ENTRY = re.compile(r"^(?P<names>\S[^:\n]*?)(?: : (?P<kind>.*))?\n(?P<meaning>(?: +.*\n?)*)", re.MULTILINE)
LINE_LENGTH = 90


class AsWritten(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        _rewrite(func, func.parameters)

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        if "__init__" in cls.members:
            _rewrite(cls, cls.members["__init__"].parameters)


def _rewrite(item: griffe.Object, parameters: griffe.Parameters) -> None:
    if item.docstring is None:
        return
    text = PARAMETERS.sub(lambda found: "**Parameters:**\n\n" + ENTRY.sub(_bullet, found[1]), item.docstring.value)
    item.docstring.value = f"```python\n{_signature(item.name, parameters)}\n```\n\n{text}"


def _bullet(entry: re.Match[str]) -> str:
    names = ", ".join(f"**`{name}`**" for name in entry["names"].split(", "))
    kind = f" ({entry['kind']})" if entry["kind"] else ""
    return f"- {names}{kind} – {' '.join(entry['meaning'].split())}\n"


def _signature(name: str, parameters: griffe.Parameters) -> str:
    words: list[str] = []
    for parameter in parameters:
        if parameter.name in ("self", "cls"):
            continue
        if parameter.kind is griffe.ParameterKind.keyword_only and "*" not in words:
            words.append("*")
        if parameter.kind is griffe.ParameterKind.var_keyword:
            words.append(f"**{parameter.name}")
        else:
            words.append(parameter.name if parameter.default is None else f"{parameter.name}={parameter.default}")
    return textwrap.fill(f"{name}({', '.join(words)})", LINE_LENGTH, subsequent_indent="    ")
