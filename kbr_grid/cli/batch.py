"""Which input goes to which output, and going on when one of many fails."""

from __future__ import annotations

import contextlib
import glob
import os
from argparse import Namespace
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path

from kbr_grid.cli.cluster import running
from kbr_grid.cli.inputs import side_inputs
from kbr_grid.cli.messages import explained, say, tell
from kbr_grid.io.formats import existing_path, sniff
from kbr_grid.io.write.atomic import check_free
from kbr_grid.io.write.leftovers import recover

_NETCDF = (".nc", ".nc4", ".netcdf", ".cdf", ".h5")
_SUFFIX_OF_FORMAT = {"geotiff": ".tif", "csv": ".csv"}
_READ_ONLY = (".zip", ".grib", ".grib1", ".grib2", ".grb", ".grb2", ".tif", ".tiff", ".csv", ".tsv", ".txt", ".png")
_NOT_WRITTEN = (*_READ_ONLY, ".xlsx", ".xls", ".parquet", ".json", ".geojson", ".shp", ".gpkg", ".jpg", ".pdf")
"""An output with such an ending is not meant as a folder."""


def _is_zarr(path: Path) -> bool:
    return path.is_dir() and sniff(path) == "Zarr"


def _is_glob(word: str) -> bool:
    return any(char in word for char in "*?[") and not Path(word).expanduser().exists()


def _expanded(words: list[str]) -> list[Path]:
    """Each input once. A name that exists is taken as it is, even if it looks like a glob."""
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


def _in_folder(sources: list[Path], folder: Path, form: str | None) -> dict[Path, Path]:
    """Results are named after their inputs. Where names repeat, the folders that tell them apart are kept."""
    outputs = {source: folder / _result_name(source, form) for source in sources}
    if len(set(outputs.values())) < len(outputs):
        parents = {source: Path(os.path.abspath(source)).parent for source in sources}
        common = os.path.commonpath(list(parents.values()))
        outputs = {source: folder / parents[source].relative_to(common) / out.name for source, out in outputs.items()}
    firsts: dict[Path, Path] = {}
    for source, output in outputs.items():
        if (first := firsts.setdefault(output, source)) != source:
            raise ValueError(f'"{first}" and "{source}" would both become "{output}". Rename one, or run them apart.')
    return outputs


def _planned(options: Namespace, suffixes: Collection[str], joins: bool) -> tuple[dict[Path, Path], bool]:
    """The output of each input, and whether they go into a folder."""
    sources = _expanded(options.inputs)
    output = Path(options.output).expanduser()
    suffix = output.suffix.lower()
    is_store = suffix == ".zarr" or _is_zarr(output)
    is_folder = not is_store and (output.is_dir() or options.output.endswith(("/", os.sep)))
    if not is_folder and suffix in _NOT_WRITTEN and suffix not in suffixes:
        offered = " or ".join([".nc", ".zarr", *suffixes])
        raise ValueError(f'kbr-grid {options.command} does not write {suffix}. End "{output}" in {offered}.')
    is_one = not is_folder and (is_store or suffix in (*_NETCDF, *suffixes) or output.is_file())
    if is_one and len(sources) > 1 and not joins:
        series = "" if options.command == "grid" else ", or join them into one series with --along time"
        raise ValueError(
            f'{len(sources)} inputs give one result each, so "{output}" will not do. Name a folder{series}.'
        )
    if not is_one:
        return _in_folder(sources, output, options.format), True
    form = {".zarr": "zarr", ".tif": "geotiff", ".tiff": "geotiff", ".csv": "csv"}.get(suffix, "netcdf")
    if options.format not in (None, form):
        raise ValueError(f'"{output}" does not suit --format {options.format}. Its ending means {form}.')
    return {existing_path(source): output for source in sources}, False


def check_not_inputs(outputs: Iterable[Path], inputs: Iterable[str | Path | None]) -> None:
    """Refuse an output that is an input under any name, lies in a Zarr input, or is a store that holds one."""

    def identities(paths: Iterable[Path]) -> set[tuple[int, int]]:
        return {(status.st_dev, status.st_ino) for status in (path.stat() for path in paths if path.exists())}

    sources = [Path(path).expanduser().resolve() for path in inputs if path]
    stores = identities(filter(_is_zarr, sources))
    holders = identities({*sources, *(parent for source in sources for parent in source.parents)})
    for output in outputs:
        if identities([output]) & holders or identities(output.resolve().parents) & stores:
            raise ValueError(f'Writing "{output}" would overwrite an input, which is never done. Choose another name.')


class Batch:
    """The output of each input, and how far the work has come.

    `suffixes` are those that the command writes beside NetCDF and Zarr. If it `joins`, all inputs may share one output.
    """

    def __init__(self, options: Namespace, suffixes: Collection[str] = (), joins: bool = False) -> None:
        self.options = options
        self.outputs, self.is_folder = _planned(options, suffixes, joins)
        outputs = set(self.outputs.values())
        check_not_inputs(outputs, [*self.outputs, *side_inputs(options), getattr(options, "weights", None)])
        recover(output.resolve() for output in outputs)
        if not self.is_folder:
            check_free(outputs.pop(), options.overwrite)
        self.waiting = {
            source for source, out in self.outputs.items() if options.overwrite or not (out.is_file() or _is_zarr(out))
        }
        self.skipped = len(self.outputs) - len(self.waiting)
        self.written = 0
        self.failed: list[Path] = []

    def fail(self, sources: list[Path], error: Exception) -> None:
        """Report an error that ends the work on these inputs, and go on with the others."""
        if self.options.debug or not self.is_folder:
            raise error
        failed = [source for source in sources if source in self.waiting]
        self.waiting -= set(failed)
        self.failed += failed
        reason = explained(error)
        is_named = len(sources) > 1 or str(sources[0]) in reason
        tell(f"{'error' if failed else 'warning'}: {reason if is_named else f'{sources[0]}: {reason}'}")

    @contextlib.contextmanager
    def attempt(self, source: Path) -> Iterator[None]:
        """The block writes this input's result, or fails."""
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
            counts = [f"{self.written} written"]
            if self.skipped:
                counts.append(f"{self.skipped} skipped as they exist already (--overwrite replaces them)")
            if self.failed:
                counts.append(f"{len(self.failed)} failed: {', '.join(map(str, self.failed))}")
            say(f"{len(self.outputs)} {'input' if len(self.outputs) == 1 else 'inputs'}: {', '.join(counts)}")
        return 1 if self.failed else 0

    def run_each(self, job: Callable[[Path, Path], None]) -> int:
        """Call `job(input, output)` for each input that is waiting, and return the exit code."""

        def work() -> None:
            for source, output in self.outputs.items():
                if source in self.waiting:
                    with self.attempt(source):
                        job(source, output)

        return self.run(work)


def run_each(options: Namespace, job: Callable[[Path, Path], None], suffixes: Collection[str] = ()) -> int:
    """Call `job(input, output)` for what is not done yet, and return the exit code."""
    return Batch(options, suffixes).run_each(job)
