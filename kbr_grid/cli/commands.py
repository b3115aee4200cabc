"""What each command does."""

from __future__ import annotations

import contextlib
import time
from argparse import Namespace
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import xarray as xr

from kbr_grid.api.fill import fill_with_report
from kbr_grid.api.grid import grid_with_report
from kbr_grid.api.regrid import regrid_with_report
from kbr_grid.cli import summary
from kbr_grid.cli.batch import run_each
from kbr_grid.cli.comparison import compare
from kbr_grid.cli.inputs import given, grids_of, in_chunks, method_arguments, open_input
from kbr_grid.cli.messages import progress_bar, say
from kbr_grid.io.limits import size_in_words, stored_bytes
from kbr_grid.io.read.opening import open_dataset
from kbr_grid.io.write.writing import write

Reports = dict[Hashable, xr.Dataset]
Rebuild = Callable[[xr.Dataset], tuple[xr.Dataset, Reports]]

_TABLE = ("x", "y", "time", "missing", "columns", "delimiter", "decimal", "encoding", "date_format")


def _deliver(make: Callable[[], tuple[xr.Dataset, Reports]], source: Path, output: Path, options: Namespace) -> Reports:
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


def _each_gridded(options: Namespace, rebuild: Rebuild) -> int:
    def job(source: Path, output: Path) -> None:
        with open_input(source, options) as opened:
            grids = grids_of(opened, options)
            ds = in_chunks(opened, grids)
            reports = _deliver(lambda: rebuild(ds), source, output, options)
            if options.mask or options.mask_file:
                return
            # The hint reads the input once more, so one variable that shows it is enough.
            hints = (summary.mask_hint(ds[name], grids[name]) for name in grids if reports[name]["filled"].any())
            if hint := next(filter(None, hints), None):
                say(hint)

    return run_each(options, job)


def _target(options: Namespace) -> contextlib.AbstractContextManager[Any]:
    return open_dataset(options.like) if options.like else contextlib.nullcontext()


def fill(options: Namespace) -> int:
    arguments = method_arguments(options)
    return _each_gridded(options, lambda ds: fill_with_report(ds, options.variables, **arguments))


def regrid(options: Namespace) -> int:
    arguments = method_arguments(options) | given(options, ["resolution"])
    with _target(options) as like:
        return _each_gridded(options, lambda ds: regrid_with_report(ds, like, options.variables, **arguments))


def grid(options: Namespace) -> int:
    arguments = method_arguments(options) | given(options, ("resolution", *_TABLE))
    if options.time == "none":
        arguments["time"] = False

    def job(source: Path, output: Path) -> None:
        def make() -> tuple[xr.Dataset, Reports]:
            return grid_with_report(source, options.values, like=like, chunks="auto", **arguments)

        _deliver(make, source, output, options)

    with _target(options) as like:
        return run_each(options, job)


def app(options: Namespace) -> int:
    if not 0 <= options.port < 65536:
        raise ValueError(f"A port is a number up to 65535, not {options.port}. Try --port 5006.")
    if options.input:
        # A wrong name should fail here, and not later in the browser.
        open_dataset(options.input).close()
    from kbr_grid.dashboard import serve

    with contextlib.suppress(KeyboardInterrupt):
        serve(options.input, port=options.port, address=options.address, show=options.show)
    return 0


COMMANDS = {"fill": fill, "regrid": regrid, "grid": grid, "compare": compare, "app": app}
