"""Pair each input with its output, choose the results to make, and go on when one of many inputs fails."""

from __future__ import annotations

import contextlib
import glob
import os
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path

from kbr_grid.cli.cluster import running
from kbr_grid.cli.freshness import Ledger, State
from kbr_grid.cli.inputs import side_inputs
from kbr_grid.cli.messages import explain_error, say, tell
from kbr_grid.cli.publishing import Destination
from kbr_grid.core.errors import InputError
from kbr_grid.io.formats import existing_path, sniff
from kbr_grid.io.write.atomic import check_free, check_writable
from kbr_grid.io.write.leftovers import recover

_NETCDF = (".nc", ".nc4", ".netcdf", ".cdf", ".h5")
_SUFFIX_OF_FORMAT = {"geotiff": ".tif", "csv": ".csv"}
_READ_ONLY = (".zip", ".grib", ".grib1", ".grib2", ".grb", ".grb2", ".tif", ".tiff", ".csv", ".tsv", ".txt", ".png")
_NOT_WRITTEN = (*_READ_ONLY, ".xlsx", ".xls", ".parquet", ".json", ".geojson", ".shp", ".gpkg", ".jpg", ".pdf")
"""Endings of formats that are not written. An output with one of them is refused, rather than taken for a folder."""
_SKIPPED = {
    State.CURRENT: "skipped as up to date",
    State.UNRECORDED: "skipped unchecked, with no record to compare (--overwrite replaces)",
    State.STALE: "stale and kept (--update renews)",
}


def _is_zarr(path: Path) -> bool:
    return path.is_dir() and sniff(path) == "Zarr"


def _is_glob(word: str) -> bool:
    return any(char in word for char in "*?[") and not Path(word).expanduser().exists()


def _expand_globs(words: list[str]) -> list[Path]:
    """Expand globs, and list each input once. The name of an existing file is never taken for a glob."""
    paths: dict[Path, Path] = {}
    for word in words:
        matches = sorted(glob.glob(os.path.expanduser(word), recursive=True)) if _is_glob(word) else [word]
        if not matches:
            raise FileNotFoundError(f'No file matches "{word}". Check the pattern and the folder.')
        for path in (Path(match).expanduser() for match in matches):
            paths.setdefault(path.resolve(), path)
    return list(paths.values())


def _result_name(source: Path, form: str | None) -> str:
    suffix = source.suffix.lower()
    stem = source.stem if suffix in (*_NETCDF, *_READ_ONLY, ".xlsx", ".zarr") else source.name
    if form in _SUFFIX_OF_FORMAT:
        return stem + _SUFFIX_OF_FORMAT[form]
    if form == "zarr" or (form is None and _is_zarr(source)):
        return f"{stem}.zarr"
    return source.name if suffix in _NETCDF else f"{stem}.nc"


def _name_results(sources: list[Path], folder: Path, form: str | None) -> dict[Path, Path]:
    """Name the results after their inputs. Where names repeat, keep the folders that tell them apart."""
    outputs = {source: folder / _result_name(source, form) for source in sources}
    if len(set(outputs.values())) < len(outputs):
        parents = {source: Path(os.path.abspath(source)).parent for source in sources}
        common = os.path.commonpath(list(parents.values()))
        outputs = {source: folder / parents[source].relative_to(common) / out.name for source, out in outputs.items()}
    firsts: dict[Path, Path] = {}
    for source, output in outputs.items():
        if (first := firsts.setdefault(output, source)) != source:
            raise ValueError(f'"{first}" and "{source}" would both become "{output}". Rename one, or use two runs.')
    return outputs


def _plan_outputs(options: Namespace, suffixes: Collection[str], joins: bool) -> tuple[dict[Path, Path], bool]:
    """Return the output of each input, and whether the outputs go into a folder."""
    sources = _expand_globs(options.inputs)
    output = Path(options.output).expanduser()
    suffix = output.suffix.lower()
    is_store = suffix == ".zarr" or _is_zarr(output)
    is_folder = not is_store and (output.is_dir() or options.output.endswith(("/", os.sep)))
    if not is_folder and suffix in _NOT_WRITTEN and suffix not in suffixes:
        offered = " or ".join([".nc", ".zarr", *suffixes])
        raise ValueError(f'kbr-grid {options.command} does not write {suffix}. End "{output}" in {offered}.')
    is_one = not is_folder and (is_store or suffix in (*_NETCDF, *suffixes) or output.is_file())
    if is_one and len(sources) > 1 and not joins:
        can_join = options.command in ("fill", "regrid")
        series = ", or join them into one series with --along time" if can_join else ""
        raise ValueError(
            f'{len(sources)} inputs give one result each, but "{output}" is one file. Name a folder{series}.'
        )
    if not is_one:
        return _name_results(sources, output, options.format), True
    form = {".zarr": "zarr", ".tif": "geotiff", ".tiff": "geotiff", ".csv": "csv"}.get(suffix, "netcdf")
    if options.format not in (None, form):
        raise ValueError(f'"{output}" does not suit --format {options.format}. Its ending means {form}.')
    return {existing_path(source): output for source in sources}, False


def check_not_inputs(outputs: Iterable[Path], inputs: Iterable[str | Path | None]) -> None:
    """Refuse an output that is an input under any name, lies inside a Zarr input, or is a store that holds one."""

    def identities(paths: Iterable[Path]) -> set[tuple[int, int]]:
        return {(status.st_dev, status.st_ino) for status in (path.stat() for path in paths if path.exists())}

    sources = [Path(path).expanduser().resolve() for path in inputs if path]
    stores = identities(filter(_is_zarr, sources))
    holders = identities({*sources, *(parent for source in sources for parent in source.parents)})
    for output in outputs:
        if identities([output]) & holders or identities(output.resolve().parents) & stores:
            raise ValueError(f'Writing "{output}" would overwrite an input, which is never done. Choose another name.')


class Batch:
    """A batch pairs each input with its output, and tracks which are waiting, written or failed.

    `suffixes` are the endings that the command writes besides NetCDF and Zarr. With `joins`, all inputs may share one
    output.
    """

    def __init__(self, options: Namespace, suffixes: Collection[str] = (), joins: bool = False) -> None:
        if options.update and options.record is False:
            raise InputError(
                "--update reads the record in each result, which --no-record leaves out. Drop one of them."
            )
        self.options = options
        self.outputs, self.is_folder = _plan_outputs(options, suffixes, joins)
        outputs = set(self.outputs.values())
        weights = getattr(options, "weights", None)
        check_not_inputs(outputs, [*self.outputs, *side_inputs(options), weights])
        recover(output.resolve() for output in outputs)
        self.ledger = Ledger(options, self.outputs)
        self.waiting = set(self.outputs)
        self.written = 0
        self.failed: list[Path] = []
        self._skipped: Counter[State] = Counter()
        self._replaceable = set(outputs) if options.overwrite else set()
        if not options.overwrite:
            self._review_existing()
        if self.waiting and not self.is_folder:
            output = outputs.pop()
            check_free(output, output in self._replaceable)
        for folder in {self.outputs[source].parent for source in self.waiting}:
            check_writable(folder)

    def _review_existing(self) -> None:
        """Take the inputs whose results are to be kept off the waiting list, and name each stale result."""
        stale: dict[str, list[Path]] = {}
        for source in self.outputs if self.is_folder else list(self.outputs)[:1]:
            output = self.outputs[source]
            state, reason = self.ledger.judge(source)
            if state is State.MISSING or (state is State.STALE and self.options.update):
                if output.exists():
                    self._replaceable.add(output)
            elif not (self.is_folder or self.options.update):
                if state is State.STALE:
                    raise InputError(
                        f'"{output}" exists already, and is stale: {reason}. '
                        "Pass --overwrite or --update to replace it, or choose another name."
                    )
            elif state is State.FOREIGN:
                remedy = "Choose another output, or pass --overwrite to replace it."
                self.fail([source], InputError(f'"{output}" {reason}. {remedy}'))
            else:
                self.waiting -= {source} if self.is_folder else set(self.outputs)
                self._skipped[state] += 1
                if state is State.STALE:
                    stale.setdefault(reason, []).append(output)
        for reason, outputs in stale.items():
            count, them = ("1 result is", "it") if len(outputs) == 1 else (f"{len(outputs):,} results are", "them")
            tell(f"warning: {count} stale, because {reason}. --update renews {them}: {', '.join(map(str, outputs))}")

    def find_destination(self, source: Path) -> Destination:
        """Return where and how this input's result is written. Call this before the result is computed."""
        output = self.outputs[source]
        return Destination(output, output in self._replaceable, self.ledger.make_record(source))

    def fail(self, sources: list[Path], error: Exception) -> None:
        """Report an error that ends the work on these inputs, and go on with the others."""
        if self.options.debug or not self.is_folder:
            raise error
        failed = [source for source in sources if source in self.waiting]
        self.waiting -= set(failed)
        self.failed += failed
        reason = explain_error(error)
        is_named = len(sources) > 1 or str(sources[0]) in reason
        tell(f"{'error' if failed else 'warning'}: {reason if is_named else f'{sources[0]}: {reason}'}")

    @contextlib.contextmanager
    def attempt(self, source: Path) -> Iterator[None]:
        """Count this input as written if the block ends well, and else report the error."""
        try:
            yield
        except Exception as error:
            self.fail([source], error)
        else:
            self.waiting.remove(source)
            self.written += 1

    def run(self, work: Callable[[], None]) -> int:
        """Call `work` if anything is waiting, and return the exit code."""
        if self.waiting:
            with running(self.options):
                work()
        if self.is_folder:
            counts = [f"{self.written:,} written"]
            counts += [f"{self._skipped[state]:,} {words}" for state, words in _SKIPPED.items() if self._skipped[state]]
            if self.failed:
                counts.append(f"{len(self.failed):,} failed: {', '.join(map(str, self.failed))}")
            say(f"{len(self.outputs):,} {'input' if len(self.outputs) == 1 else 'inputs'}: {', '.join(counts)}")
        elif self._skipped:
            say(f"{self.options.output}: {_SKIPPED[next(iter(self._skipped))]}")
        return 1 if self.failed else 0

    def run_each(self, job: Callable[[Path, Destination], None]) -> int:
        """Call `job(input, destination)` for each input that is waiting, and return the exit code."""

        def work() -> None:
            for source in self.outputs:
                if source in self.waiting:
                    with self.attempt(source):
                        job(source, self.find_destination(source))

        return self.run(work)


def run_each(options: Namespace, job: Callable[[Path, Destination], None], suffixes: Collection[str] = ()) -> int:
    """Call `job(input, destination)` for each result that is to be made, and return the exit code."""
    return Batch(options, suffixes).run_each(job)
