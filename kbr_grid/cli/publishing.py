"""Write one result and print its summary, both from one pass over the data."""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from kbr_grid.cli import summary
from kbr_grid.cli.inputs import Grids, uses_paper
from kbr_grid.cli.messages import progress_bar, say, say_if_new, tell
from kbr_grid.io.changes import Stamp, check_unchanged
from kbr_grid.io.limits import size_in_words, stored_bytes
from kbr_grid.io.read.groups import OtherGroups, other_groups
from kbr_grid.io.series.steps import listed
from kbr_grid.io.write.record import RECORD_ATTRIBUTE
from kbr_grid.io.write.writing import Writer, write

Reports = dict[Hashable, xr.Dataset]
"""The report on each variable's fill. A variable that was not filled has none, and a report may lack any entry."""
Rebuild = Callable[[xr.Dataset], tuple[xr.Dataset, Reports]]
Writers = Mapping[str, Writer]
"""The writer for each suffix, such as ".csv", that a command offers beside NetCDF and Zarr."""
Notes = Callable[[xr.Dataset, xr.Dataset], Iterable[str]]
"""A function that makes a command's own lines of the summary from the lazy input and the lazy result."""


class Destination(NamedTuple):
    """A destination holds an output's path, whether a file there may be replaced, and the output's record."""

    path: Path
    overwrite: bool
    record: str | None


@dataclass(frozen=True)
class Work:
    """These functions define what a command does to gridded inputs."""

    rebuild: Rebuild
    find_grids: Callable[[xr.Dataset, Namespace], Grids]
    writers: Writers
    notes: Notes | None

    def say_notes(self, ds: xr.Dataset, result: xr.Dataset) -> None:
        for line in self.notes(ds, result) if self.notes else ():
            say(f"  {line}")


def _fitting_groups(others: OtherGroups, ds: xr.Dataset, result: xr.Dataset) -> OtherGroups:
    """Keep the groups that fit the result. A group shares the root's dims, so one on another grid is left out."""

    def fits(key: str, group: xr.Dataset) -> bool:
        for dim in group.sizes.keys() & ds.sizes.keys():
            if not (group.sizes[dim] == ds.sizes[dim] == result.sizes.get(dim)):
                return False
            if dim in ds.variables and not (dim in result.variables and ds[dim].variable.equals(result[dim].variable)):
                return False
        return key.split("/")[1] not in {*result.variables, *result.dims}

    copies = {key: group for key, group in others.copies.items() if fits(key, group)}
    return OtherGroups(copies, [*others.left_out, *(key for key in others.copies if key not in copies)])


def warn_of_left_out(paths: Sequence[str], source: Path | str) -> None:
    """Name the groups, and the variables in groups, that a result lacks."""
    if paths:
        tell(f"warning: the result lacks these parts of {source}: {listed(paths)}. To use a group, pass --group NAME.")


@dataclass
class Publication:
    """A publication writes one output, and keeps it only if the `stamps` show that no input has changed."""

    source: Path | str
    output: Destination
    options: Namespace
    writers: Writers
    stamps: Sequence[Stamp]
    started: float = field(default_factory=time.perf_counter)

    def check_inputs(self) -> None:
        check_unchanged([*self.options.stamps, *self.stamps])

    def publish(
        self,
        result: xr.Dataset,
        reports: Reports,
        also: Mapping[Hashable, xr.Variable] | None = None,
        groups: Mapping[str, xr.Dataset] | None = None,
    ) -> tuple[Reports, dict[Hashable, xr.Variable]]:
        """Write the result, and return the reports and the small variables in `also`, computed."""
        also = also or {}
        result = result.copy()
        # An input that is itself a result brings a record, which does not describe the new result.
        result.attrs.pop(RECORD_ATTRIBUTE, None)
        if self.output.record:
            result.attrs[RECORD_ATTRIBUTE] = self.output.record
        lazy = {name: summary.entries_of(report) for name, report in reports.items()}
        small = [entry.data for report in lazy.values() for entry in report.values()]
        small += [variable.data for variable in also.values()]
        with progress_bar(Path(self.source).name, self.options.progress) as progress:
            try:
                written = write(
                    result,
                    self.output.path,
                    overwrite=self.output.overwrite,
                    also=small,
                    progress=progress,
                    writer=self.writers.get(self.output.path.suffix.lower()),
                    groups=groups,
                    last_check=self.check_inputs,
                )
            except Exception:
                # An input that changed is the likelier cause, and the better message.
                self.check_inputs()
                raise
        values = iter(written)
        computed = {name: report.copy(data={key: next(values) for key in report}) for name, report in lazy.items()}
        seconds = time.perf_counter() - self.started
        say(f"{self.source} -> {self.output.path} ({size_in_words(stored_bytes(self.output.path))}, {seconds:.1f} s)")
        for name, report in computed.items():
            sizes = result.variables[name].sizes
            dims = [dim for dim in sizes if dim not in (*report.dims, "realization")]
            shape = " x ".join(f"{sizes[dim]:,}" for dim in dims) + (" points" if dims == ["point"] else " cells")
            is_same_grid = self.options.command == "fill"
            say(summary.report_line(name, report, None if is_same_grid else shape, uses_paper(self.options)))
        return computed, {name: variable.copy(data=next(values)) for name, variable in also.items()}

    def publish_with_groups(
        self, ds: xr.Dataset, result: xr.Dataset, reports: Reports, also: Mapping[Hashable, xr.Variable]
    ) -> tuple[Reports, dict[Hashable, xr.Variable]]:
        """Publish the result of the file `ds`, together with that file's other groups and its unlimited dims."""
        result = result.copy()
        result.encoding["unlimited_dims"] = ds.encoding.get("unlimited_dims", ())
        with other_groups(ds, Path(self.source), self.options.max_cells) as held:
            others = _fitting_groups(held, ds, result)
            if self.output.path.suffix.lower() in self.writers:
                others = OtherGroups(left_out=[*others.left_out, *others.copies])
            published = self.publish(result, reports, also, others.copies)
        if others.copies:
            say_if_new("groups", f"  groups copied unchanged: {listed(list(others.copies))}")
        warn_of_left_out(others.left_out, self.source)
        return published
