"""From an input to its written result and summary."""

from __future__ import annotations

import contextlib
import time
from argparse import Namespace
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import xarray as xr

from kbr_grid.cli import summary
from kbr_grid.cli.batch import run_each
from kbr_grid.cli.inputs import grids_of, in_chunks, open_input
from kbr_grid.cli.messages import progress_bar, say
from kbr_grid.io.limits import size_in_words, stored_bytes
from kbr_grid.io.read.opening import open_dataset
from kbr_grid.io.write.writing import write

Reports = dict[Hashable, xr.Dataset]
Rebuild = Callable[[xr.Dataset], tuple[xr.Dataset, Reports]]


def deliver(make: Callable[[], tuple[xr.Dataset, Reports]], source: Path, output: Path, options: Namespace) -> Reports:
    """Write a result and print its summary, both from one pass over the data."""
    start = time.perf_counter()
    with progress_bar(source.name) as progress:
        result, lazy = make()
        lazy = {name: report[list(summary.ENTRIES)] for name, report in lazy.items()}
        entries = [entry.data for report in lazy.values() for entry in report.values()]
        values = iter(write(result, output, overwrite=options.overwrite, also=entries, progress=progress))
    reports = {name: report.copy(data={key: next(values) for key in report}) for name, report in lazy.items()}
    say(f"{source} -> {output} ({size_in_words(stored_bytes(output))}, {time.perf_counter() - start:.1f} s)")
    for name, report in reports.items():
        shape = " x ".join(f"{size:,}" for dim, size in result[name].sizes.items() if dim not in report.dims)
        say(summary.report_line(name, report, None if options.command == "fill" else shape))
    return reports


def each_gridded(options: Namespace, rebuild: Rebuild) -> int:
    def job(source: Path, output: Path) -> None:
        with open_input(source, options) as opened:
            grids = grids_of(opened, options)
            ds = in_chunks(opened, grids)
            reports = deliver(lambda: rebuild(ds), source, output, options)
            if options.mask or options.mask_file:
                return
            # The hint reads the input once more, so one variable that shows it is enough.
            hints = (summary.mask_hint(ds[name], grids[name]) for name in grids if reports[name]["filled"].any())
            if hint := next(filter(None, hints), None):
                say(hint)

    return run_each(options, job)


def open_target(options: Namespace) -> contextlib.AbstractContextManager[Any]:
    return open_dataset(options.like) if options.like else contextlib.nullcontext()
