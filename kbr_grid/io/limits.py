"""Refuse small files that declare enormous data, before any of it is read."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import xarray as xr

from kbr_grid.core.errors import Argument, InputError

# Any file may declare this many cells. A larger one must also be large on disk: deflate packs 1000 to 1 at best.
FREE_CELLS = 500_000_000
CELLS_PER_BYTE = 1000
# Axes and text are read whole on opening, so their limit is lower.
FREE_AXIS_CELLS = 10_000_000


def size_in_words(count: float) -> str:
    """Format a number of bytes for a message."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def stored_bytes(path: Path) -> int:
    """Return the size of a file, or of all the files in a folder."""
    return sum(file.stat().st_size for file in path.rglob("*")) if path.is_dir() else path.stat().st_size


def check_cells(cells: int, what: str, path: Path, name: str, max_cells: float | None, eager: bool = False) -> None:
    """Refuse `cells` beyond `max_cells`, or by default beyond what the file's size makes credible."""
    free = FREE_AXIS_CELLS if eager else FREE_CELLS
    if cells <= (free if max_cells is None else max_cells):
        return
    stored = stored_bytes(path)
    limit = max(free, stored * (1 if eager else CELLS_PER_BYTE)) if max_cells is None else max_cells
    if cells > limit:
        raise InputError(
            f'"{name}" takes {size_in_words(stored)} but declares {cells:,} cells ({what}), too large for the limit '
            f"of {limit:,.0f}. If the file is sound, pass ",
            Argument("max_cells", cells),
            ".",
        )


def check_declared(groups: Iterable[xr.Dataset], path: Path, name: str, max_cells: float | None) -> None:
    """Check the variables of a file that is open, undecoded and without indexes."""
    variables = [item for group in groups for item in group.variables.items()]
    if not variables:
        return
    label, largest = max(variables, key=lambda item: item[1].size)
    shape = " × ".join(f"{size:,}" for size in largest.shape)
    check_cells(sum(variable.size for _, variable in variables), f'"{label}" is {shape}', path, name, max_cells)
    eager = sum(v.size for key, v in variables if v.dims == (key,) or v.dtype.kind in "OUT")
    longest = max(max(variable.shape, default=0) for _, variable in variables)
    check_cells(max(eager, longest), "in its axes and text", path, name, max_cells, eager=True)
