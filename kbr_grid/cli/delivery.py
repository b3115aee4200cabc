"""From an input to its written result and summary."""

from __future__ import annotations

import contextlib
import time
from argparse import Namespace
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path

import xarray as xr

from kbr_grid.cli import summary
from kbr_grid.cli.batch import run_each
from kbr_grid.cli.inputs import Grids, grids_of, in_chunks, open_input
from kbr_grid.cli.messages import progress_bar, say
from kbr_grid.io.limits import size_in_words, stored_bytes
from kbr_grid.io.read.opening import open_dataset
from kbr_grid.io.write.writing import Writer, write

Reports = dict[Hashable, xr.Dataset]
"""The report on each variable's fill. A variable that was not filled has none, and a report may lack any entry."""
Rebuild = Callable[[xr.Dataset], tuple[xr.Dataset, Reports]]
Writers = Mapping[str, Writer]
"""The writer for each suffix, such as ".csv", that a command offers beside NetCDF and Zarr."""
Notes = Callable[[xr.Dataset, xr.Dataset], Iterable[str]]
"""A command's own lines of the summary, from the input and the result. Both are lazy."""


def deliver(
    make: Callable[[], tuple[xr.Dataset, Reports]],
    source: Path,
    output: Path,
    options: Namespace,
    writers: Writers | None = None,
) -> Reports:
    """Write a result and print its summary, both from one pass over the data."""
    start = time.perf_counter()
    result, lazy = make()
    lazy = {name: report[[key for key in summary.ENTRIES if key in report]] for name, report in lazy.items()}
    entries = [entry.data for report in lazy.values() for entry in report.values()]
    writer = (writers or {}).get(output.suffix.lower())
    with progress_bar(source.name, options.progress) as progress:
        written = write(result, output, overwrite=options.overwrite, also=entries, progress=progress, writer=writer)
    values = iter(written)
    reports = {name: report.copy(data={key: next(values) for key in report}) for name, report in lazy.items()}
    say(f"{source} -> {output} ({size_in_words(stored_bytes(output))}, {time.perf_counter() - start:.1f} s)")
    for name, report in reports.items():
        shape = " x ".join(f"{size:,}" for dim, size in result[name].sizes.items() if dim not in report.dims)
        say(summary.report_line(name, report, None if options.command == "fill" else shape))
    return reports


def each_gridded(
    options: Namespace,
    rebuild: Rebuild,
    *,
    writers: Writers | None = None,
    notes: Notes | None = None,
    find_grids: Callable[[xr.Dataset, Namespace], Grids] = grids_of,
) -> int:
    """Rebuild and deliver every input, and return the exit code.

    `find_grids` names the variables to rebuild, each with its horizontal dims: two, or one on a mesh.
    """

    def job(source: Path, output: Path) -> None:
        with open_input(source, options) as opened:
            grids = find_grids(opened, options)
            ds = in_chunks(opened, grids)
            made = rebuild(ds)
            reports = deliver(lambda: made, source, output, options, writers)
            for line in notes(ds, made[0]) if notes else ():
                say(f"  {line}")
            if options.mask or options.mask_file:
                return
            # The hint reads the input once more, so one variable that shows it is enough.
            filled = [name for name, report in reports.items() if "filled" in report and report["filled"].any()]
            hints = (summary.mask_hint(ds[name], grids[name]) for name in filled if name in grids)
            if hint := next(filter(None, hints), None):
                say(hint)

    return run_each(options, job, writers or ())


def open_target(options: Namespace) -> contextlib.AbstractContextManager[xr.Dataset | None]:
    return open_dataset(options.like) if options.like else contextlib.nullcontext()
