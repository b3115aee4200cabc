"""Treat many inputs as one series, for --along and for --mask observed."""

from __future__ import annotations

import contextlib
import time
from argparse import Namespace
from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from kbr_grid.cf.labels.attributes import is_time
from kbr_grid.cf.labels.axes import quoted
from kbr_grid.cli import hints, summary
from kbr_grid.cli.batch import Batch
from kbr_grid.cli.cluster import threads_at_work
from kbr_grid.cli.inputs import CHUNK_CELLS, Grids, chunk_sizes, given, in_chunks, named_variables
from kbr_grid.cli.messages import explain_error, progress_bar, say_if_new, tell
from kbr_grid.cli.publishing import Destination, Publication, Reports, Work, warn_of_left_out
from kbr_grid.core.errors import Argument, InputError
from kbr_grid.io.changes import Stamp, check_unchanged
from kbr_grid.io.series.batched_compute import BatchedCompute
from kbr_grid.io.series.inspection import Contents, FileGroup
from kbr_grid.io.series.joining import Joining, Series, as_one_file
from kbr_grid.io.series.reading import Source, UnreadableError, close_idle
from kbr_grid.io.series.splitting import assemble_file_result, new_variables
from kbr_grid.io.series.steps import listed, times_of

# Small files are computed together, to keep every thread busy, and wait in memory to be written. For each thread a
# batch has up to this many files, and this many cells of input.
_FILES_A_THREAD = 8
_CELLS_A_THREAD = 2 * CHUNK_CELLS


def _stacking_dim(ds: xr.Dataset, grids: Grids) -> Hashable:
    """Choose the dim along which files are joined without --along: their time, or else a new dim."""
    slice_dims = [dim for name in grids for dim in ds[name].dims if dim not in grids[name]]
    if times := [dim for dim in slice_dims if is_time(dim, ds.variables.get(dim))]:
        return times[0]
    return next(name for name in ("frame", "frame_time") if name not in ds.variables and name not in ds.dims)


def _inspect(source: Source, work: Work, options: Namespace) -> Contents:
    with source.open() as ds:
        grids = work.find_grids(ds, options)
        needed = named_variables(options)
        if options.along is None:
            return Contents(ds, grids, _stacking_dim(ds, grids), needed, None)
        if any(options.along in horizontal for horizontal in grids.values()):
            raise InputError(Argument("along", options.along), " names a horizontal dim. Name the dim of time.")
        return Contents(ds, grids, options.along, needed, times_of(ds, options.along, source.path))


def _inspect_inputs(paths: list[Path], work: Work, options: Namespace) -> tuple[list[FileGroup], dict[Path, Exception]]:
    """Group the inputs that fit together, and collect the error of each input that cannot be used."""
    groups: list[FileGroup] = []
    errors: dict[Path, Exception] = {}
    with progress_bar("checking the inputs", options.progress) as progress:
        for done, path in enumerate(paths, start=1):
            source = Source(path, **given(options, ("group", "member", "max_cells")))
            stamp = Stamp.of(path)
            try:
                contents = _inspect(source, work, options)
            except Exception as error:
                if options.debug:
                    raise
                errors[path] = error.with_traceback(None)
                continue
            group = next((group for group in groups if group.first.misfit(contents) is None), None)
            if group is None:
                groups.append(group := FileGroup(contents))
            group.add(contents, source, stamp)
            if progress:
                progress(done, len(paths))
    return groups, errors


def _paths(group: FileGroup) -> list[Path]:
    return [file.source.path for file in group.files]


def _quote_paths(paths: list[Path]) -> str:
    return listed([f'"{path}"' for path in paths])


def _require_one_series(groups: list[FileGroup], errors: dict[Path, Exception]) -> FileGroup:
    """Return the one group of files, or refuse the inputs: a result must not be made from a part of its series."""
    if errors:
        path, error = next(iter(errors.items()))
        others = f" {_quote_paths(list(errors)[1:])} cannot be used either." if len(errors) > 1 else ""
        reason = explain_error(error)
        reason = reason if str(path) in reason else f"{path}: {reason}"
        raise InputError(f"{reason}{others} Nothing was written: the inputs are one series.")
    main, *misfits = sorted(groups, key=lambda group: -len(group.files))
    if misfits:
        faults = [
            f"{_quote_paths(_paths(one))} {'has' if len(one.files) == 1 else 'have'} {main.first.misfit(one.first)}"
            for one in misfits
        ]
        raise InputError(
            f'The inputs are not one series. Unlike "{main.files[0].source.path}", {listed(faults, "; ")}. '
            "Leave those out, or make them alike first: kbr-grid regrid --like gives them one grid, and ",
            Argument("variables"),
            " picks the variables.",
        )
    return main


@contextlib.contextmanager
def _open_series(group: FileGroup, options: Namespace) -> Iterator[Series]:
    joining = Joining(group, by_time=options.along is not None)
    with max(group.files, key=lambda file: file.steps).source.open() as longest:
        chunks = chunk_sizes(longest, group.first.grids, getattr(options, "realizations", None))
    try:
        with joining.files[0].source.open() as first:
            yield joining.series(first, chunks)
    finally:
        close_idle()


def _label(series: Series) -> str:
    return str(series.files[0].source.path) if len(series.files) == 1 else f"{len(series.files):,} inputs"


def _deliver_as_one(group: FileGroup, output: Destination, work: Work, options: Namespace) -> None:
    grids = group.first.grids
    with _open_series(group, options) as series:
        publication = Publication(_label(series), output, options, work.writers, [file.stamp for file in series.files])
        ds = as_one_file(series, group)
        result, lazy = work.rebuild(ds)
        result.encoding["unlimited_dims"] = ds.encoding.get("unlimited_dims", ())
        reports, never = publication.publish(result, lazy, hints.count_cells(hints.never_seen(ds, ds, grids, options)))
        summary.say_taken(ds, grids, options)
        summary.say_method(reports, options)
        work.say_notes(ds, result)
        hints.say_mask(ds, grids, reports, never, options)
        if group.partial:
            names = quoted(sorted(group.partial, key=str))
            tell(f"warning: the result lacks {names}, which not every input holds in the same shape and units.")
        warn_of_left_out(list(ds.encoding.get("other_groups", ())), "the inputs")


def _divide_into_batches(series: Series, numbers: list[int], cells_a_step: int) -> list[list[int]]:
    """Divide the files that are to be written into batches that are computed together."""
    threads = threads_at_work()
    sets: list[list[int]] = []
    cells = 0
    for number in numbers:
        file_cells = series.files[number].steps * cells_a_step
        if not sets or cells + file_cells > threads * _CELLS_A_THREAD or len(sets[-1]) == threads * _FILES_A_THREAD:
            sets.append([])
            cells = 0
        sets[-1].append(number)
        cells += file_cells
    return sets


class _FileByFile:
    """This class writes the result of a series as one output for each input that is waiting."""

    def __init__(self, series: Series, grids: Grids, batch: Batch, work: Work) -> None:
        self.series = series
        self.grids = grids
        self.batch = batch
        self.work = work
        self.options = batch.options
        self.started = time.perf_counter()
        self.result, reports = work.rebuild(series.ds)
        self.new = new_variables(series, self.result, grids)
        self.entries = {name: summary.entries_of(report) for name, report in reports.items()}
        lazy: dict[Hashable, xr.Variable] = {("result", name): variable for name, variable in self.new.items()}
        for name, report in self.entries.items():
            lazy |= {("report", name, key): report.variables[key] for key in report}
        largest = (max(ds[name].size for ds in (series.ds, self.result) if name in ds) for name in grids)
        cells_a_step = sum(largest) // series.ds.sizes[series.dim]
        wanted = [number for number, file in enumerate(series.files) if file.source.path in batch.waiting]
        self.destinations = {number: batch.find_destination(series.files[number].source.path) for number in wanted}
        self.sets = _divide_into_batches(series, wanted, cells_a_step)
        steps = [np.concatenate([series.positions[number] for number in numbers]) for numbers in self.sets]
        self.computation = BatchedCompute(lazy, series.dim, steps)
        self.never: dict[Hashable, xr.Variable] | None = None
        self.reports: Reports = {}
        """For each variable, the last report in which any cell was filled, or else the last report."""

    def deliver(self) -> None:
        stamps = [file.stamp for file in self.series.files]
        for batch_number, numbers in enumerate(self.sets):
            is_whole = len(numbers) > 1
            with progress_bar(_label(self.series), self.options.progress) as progress:
                try:
                    self.computation.start(batch_number, is_whole, progress)
                finally:
                    check_unchanged(stamps)
            for number in numbers:
                file = self.series.files[number]
                with self.batch.attempt(file.source.path):
                    # Tasks that have not run yet may read any of the inputs.
                    self._deliver_one(number, [file.stamp] if is_whole else stamps)
        if self.reports:
            self._conclude()

    def _deliver_one(self, number: int, stamps: list[Stamp]) -> None:
        source = self.series.files[number].source
        positions = self.series.positions[number]
        output = self.destinations[number]
        publication = Publication(source.path, output, self.options, self.work.writers, stamps, self.started)
        part = {name: self.computation.take(("result", name), positions) for name in self.new}
        lazy = {
            name: xr.Dataset({key: self.computation.take(("report", name, key), positions) for key in report})
            for name, report in self.entries.items()
        }
        with source.open() as opened:
            ds = in_chunks(opened, self.grids)
            result = assemble_file_result(ds, self.series, self.result, part, self.grids)
            # This reads the file once more, until a cell that no file has seen can be ruled out.
            doubtful = {name: self.grids[name] for name in (self.grids if self.never is None else self.never)}
            unseen = hints.never_seen(opened, ds, doubtful, self.options)
            reports, unseen = publication.publish_with_groups(ds, result, lazy, unseen)
        if self.never is not None:
            unseen = {name: cells & self.never[name] for name, cells in unseen.items()}
        self.never = {name: cells for name, cells in unseen.items() if cells.any()}
        for name, report in reports.items():
            if name not in self.reports or ("filled" in report and report["filled"].any()):
                self.reports[name] = report
        self.started = time.perf_counter()

    def _conclude(self) -> None:
        ds = self.series.ds
        first = self.series.files[0].source.path
        if hints.is_observed(self.options) and len(self.series.files) > 1 and not self.batch.ledger.histories:
            span = f'any of {len(self.series.files):,} inputs on the grid of "{first}"'
            say_if_new("observed", f"  mask: the cells that are observed in {span}")
        summary.say_taken(ds, self.grids, self.options)
        summary.say_method(self.reports, self.options)
        self.work.say_notes(ds, self.result)
        saw_all = sum(map(len, self.sets)) == len(self.series.files)
        hints.say_mask(ds, self.grids, self.reports, (saw_all and self.never) or {}, self.options)
        hints.say_along(ds, self.grids, self.reports, self.options, has_others=True)


def _deliver_each(group: FileGroup, batch: Batch, work: Work) -> None:
    with _open_series(group, batch.options) as series:
        _FileByFile(series, group.first.grids, batch, work).deliver()


def _refuse_lone_slice(group: FileGroup, others: list[FileGroup], options: Namespace) -> None:
    """Refuse a lone slice under --mask observed, since none of its gaps could be filled."""
    first = group.first
    if len(group.files) > 1 or not hints.keeps_samples(options):
        return
    with group.files[0].source.open() as ds:
        slices = [hints.count_slices(ds.chunk(), name, first.grids, options) for name in first.grids]
    if max(slices) == 1:
        other = next((one for one in others if one is not group), None)
        why = f' Unlike "{other.files[0].source.path}", it has {other.first.misfit(first)}.' if other else ""
        raise InputError(
            Argument("mask", "observed"),
            f' would leave every gap of "{group.files[0].source.path}" empty: it holds one step, and no other input '
            f"fits it.{why} Name a mask, or leave the flag out.",
        )


def _deliver_with_shared_mask(paths: list[Path], batch: Batch, work: Work) -> None:
    """Write the results under --mask observed alone. The files share only the mask, so a bad one stops no other."""
    groups, errors = _inspect_inputs(paths, work, batch.options)
    for path, error in errors.items():
        batch.fail([path], error)
    for group in groups:
        members = _paths(group)
        if batch.waiting.isdisjoint(members):
            continue
        try:
            _refuse_lone_slice(group, groups, batch.options)
            _deliver_each(group, batch, work)
        except UnreadableError as error:
            batch.fail([error.path], error)
            _deliver_with_shared_mask([path for path in members if path != error.path], batch, work)
        except Exception as error:
            batch.fail(members, error)


def run_series(batch: Batch, work: Work) -> None:
    """Write the results that a batch still lacks. Inputs whose results exist are still part of the series."""
    paths = list(batch.outputs)
    if batch.options.along is None:
        _deliver_with_shared_mask(paths, batch, work)
        return
    if histories := batch.ledger.histories:
        needed = {path for source in batch.waiting for path in histories[source]}
        paths = [path for path in paths if path in needed]
    group = _require_one_series(*_inspect_inputs(paths, work, batch.options))
    if not batch.is_folder:
        _deliver_as_one(group, batch.find_destination(paths[0]), work, batch.options)
        return
    try:
        _deliver_each(group, batch, work)
    except Exception as error:
        if not batch.written:
            raise
        batch.fail(paths, error)
