"""`along`: the labelled side of filling each step of a series with the help of the others."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from kbr_grid.cf.axes import quoted
from kbr_grid.cf.fields import Field
from kbr_grid.core.errors import Argument, InputError, InputTypeError


def check_along(fields: Sequence[Field], along: Hashable | None) -> None:
    """Refuse an `along` that is a slice dim of none of the fields."""
    if along is None:
        return
    if not isinstance(along, Hashable) or isinstance(along, bool):
        raise InputTypeError(Argument("along"), f' must be the name of one dim, such as "time"; got {along!r}.')
    choices = list(dict.fromkeys(dim for field in fields for dim in field.slice_dims))
    if along in choices:
        return
    horizontal = any(along in field.layout.dims for field in fields)
    raise InputError(
        Argument("along", along, choices=tuple(map(str, choices))),
        " is a horizontal dim" if horizontal else f" is no dim of {', '.join(field.label for field in fields)}",
        f". Name the dim of the steps: {quoted(choices)}." if choices else ", and there is one slice. Leave it out.",
    )
