"""The result to take away: as a NetCDF file, and as the Python that makes it."""

from __future__ import annotations

import keyword
import re
from collections.abc import Hashable
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from kbr_grid.api.fill import fill
from kbr_grid.dashboard.case import Case
from kbr_grid.dashboard.sources import FILE_LOCK, keywords, literal
from kbr_grid.dashboard.subject import OBSERVED
from kbr_grid.io.write.writing import write

_ISEL_KEYWORDS = ("self", "indexers", "drop", "missing_dims")


def method_arguments(method: str, theta: float, order: int) -> dict[str, Any]:
    return {"standard_error": True} if method == "auto" else {"theta": theta, "order": order}


def _isel(indexers: dict[Hashable, Any]) -> str:
    if not indexers:
        return ""
    plain = all(
        isinstance(dim, str) and dim.isascii() and dim.isidentifier() and not keyword.iskeyword(dim) for dim in indexers
    ) and not set(indexers) & set(_ISEL_KEYWORDS)
    if plain:
        return f".isel({', '.join(keywords({str(dim): index for dim, index in indexers.items()}))})"
    return ".isel({" + ", ".join(f"{literal(dim)}: {index!r}" for dim, index in indexers.items()) + "})"


def python_line(case: Case, method: dict[str, Any]) -> str:
    """One line that leaves the page's numbers in `result`, and does not rebind a notebook's own `ds`."""
    subject, choices = case.subject, case.choices
    arguments = [literal(subject.name) if isinstance(subject.name, str) else literal([subject.name])]
    arguments += keywords({**case.arguments(), **method})
    data = subject.source.code + _isel({**choices.position, **subject.thinning})
    if choices.mask in subject.masks:
        name, value = subject.masks[choices.mask]
        arguments.append(f"mask=field[{literal(name)}] == {value!r}")
        return f"import kbr_grid; field = {data}; result = field.kbr.fill({', '.join(arguments)})"
    if choices.mask == OBSERVED:  # this mask needs all the slices, so the one shown is picked last
        data, arguments = subject.source.code + _isel({**subject.thinning}), [*arguments, 'mask="observed"']
        return f"import kbr_grid; result = {data}.kbr.fill({', '.join(arguments)}){_isel(choices.position)}"
    return f"import kbr_grid; result = {data}.kbr.fill({', '.join(arguments)})"


def file_name(case: Case, method: str) -> str:
    return f"{re.sub(r'[^A-Za-z0-9_-]+', '_', str(case.subject.name))[:60]}_{method}.nc"


def netcdf(case: Case, method: dict[str, Any]) -> BytesIO:
    result = fill(case.piece, [case.subject.name], mask=case.mask, **case.arguments(), **method)
    with TemporaryDirectory(prefix="kbr-grid-download-") as folder, FILE_LOCK:
        path = Path(folder) / "result.nc"
        write(result, path)
        return BytesIO(path.read_bytes())
