"""Take each input through reading, rebuilding and writing, and print its summary."""

from __future__ import annotations

import contextlib
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path

import xarray as xr

from kbr_grid.cli import hints, summary
from kbr_grid.cli.batch import Batch
from kbr_grid.cli.inputs import Grids, grids_of, in_chunks, open_input
from kbr_grid.cli.publishing import Destination as Destination
from kbr_grid.cli.publishing import Notes as Notes
from kbr_grid.cli.publishing import Publication, Work
from kbr_grid.cli.publishing import Rebuild as Rebuild
from kbr_grid.cli.publishing import Reports as Reports
from kbr_grid.cli.publishing import Writers as Writers
from kbr_grid.io.changes import Stamp
from kbr_grid.io.read.opening import open_dataset


def deliver(
    make: Callable[[], tuple[xr.Dataset, Reports]],
    source: Path,
    output: Destination,
    options: Namespace,
    writers: Writers | None = None,
) -> Reports:
    """Write the result that `make` reads from `source`, and print its summary."""
    publication = Publication(source, output, options, writers or {}, [Stamp.of(source)])
    reports, _ = publication.publish(*make())
    summary.say_method(reports, options)
    return reports


def _deliver_gridded(work: Work, options: Namespace, has_others: bool, source: Path, output: Destination) -> None:
    publication = Publication(source, output, options, work.writers, [Stamp.of(source)])
    with open_input(source, options) as opened:
        grids = work.find_grids(opened, options)
        ds = in_chunks(opened, grids, getattr(options, "realizations", None))
        result, lazy = work.rebuild(ds)
        unseen = hints.count_cells(hints.never_seen(opened, ds, grids, options))
        reports, never = publication.publish_with_groups(ds, result, lazy, unseen)
        summary.say_taken(ds, grids, options)
        summary.say_method(reports, options)
        work.say_notes(ds, result)
        hints.say_mask(ds, grids, reports, never, options)
        hints.say_along(ds, grids, reports, options, has_others)


def each_gridded(
    options: Namespace,
    rebuild: Rebuild,
    *,
    writers: Writers | None = None,
    notes: Notes | None = None,
    find_grids: Callable[[xr.Dataset, Namespace], Grids] = grids_of,
) -> int:
    """Rebuild and deliver every input, and return the exit code.

    `find_grids` names the variables to rebuild, each with its horizontal dims: two, or one on a mesh. With --along or
    --mask observed, `rebuild` gets many files as one Dataset.
    """
    work = Work(rebuild, find_grids, writers or {}, notes)
    batch = Batch(options, work.writers, joins=options.along is not None)
    has_many = len(batch.outputs) > 1
    # The first day of a daily job is a series too, though its one file may have no dim of time.
    if batch.ledger.histories or (has_many and (options.along is not None or hints.is_observed(options))):
        from kbr_grid.cli.series import run_series

        return batch.run(partial(run_series, batch, work))
    return batch.run_each(partial(_deliver_gridded, work, options, has_many))


def open_target(options: Namespace) -> contextlib.AbstractContextManager[xr.Dataset | None]:
    return open_dataset(options.like) if options.like else contextlib.nullcontext()
