"""Which input goes to which output, and going on when one of many fails."""

from __future__ import annotations

import contextlib
import glob
import os
from argparse import Namespace
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from kbr_grid.cli.cluster import running
from kbr_grid.cli.messages import explained, say, tell
from kbr_grid.io.formats import existing_path, sniff
from kbr_grid.io.write.atomic import check_free
from kbr_grid.io.write.leftovers import recover

_NETCDF = (".nc", ".nc4", ".netcdf", ".cdf", ".h5")
_READ_ONLY = (".zip", ".grib", ".grib1", ".grib2", ".grb", ".grb2", ".tif", ".tiff", ".csv", ".tsv", ".txt", ".png")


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
    stem = source.stem if suffix in (*_NETCDF, *_READ_ONLY, ".zarr") else source.name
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


def _planned(options: Namespace, suffixes: Collection[str]) -> tuple[dict[Path, Path], bool]:
    """The output of each input, and whether they go into a folder."""
    sources, output = _expanded(options.inputs), Path(options.output).expanduser()
    suffix = output.suffix.lower()
    is_store = suffix == ".zarr" or _is_zarr(output)
    is_folder = not is_store and (output.is_dir() or options.output.endswith(("/", os.sep)))
    if not is_folder and suffix in _READ_ONLY and suffix not in suffixes:
        offered = " or ".join([".nc", ".zarr", *suffixes])
        raise ValueError(f'kbr-grid {options.command} does not write {suffix}. End "{output}" in {offered}.')
    is_one = not is_folder and (is_store or suffix in (*_NETCDF, *suffixes) or output.is_file())
    if is_one and len(sources) > 1:
        raise ValueError(f'{len(sources)} inputs give one result each, so "{output}" will not do. Name a folder.')
    if not is_one:
        return _in_folder(sources, output, options.format), True
    if options.format and (options.format == "zarr") != (suffix == ".zarr"):
        raise ValueError(f'"{output}" does not suit --format {options.format}. Only Zarr names end in .zarr.')
    return {existing_path(sources[0]): output}, False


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


def run_each(options: Namespace, job: Callable[[Path, Path], None], suffixes: Collection[str] = ()) -> int:
    """Call `job(input, output)` for what is not done yet, and return the exit code.

    `suffixes` are those that the job can write beside NetCDF and Zarr.
    """
    outputs, is_batch = _planned(options, suffixes)
    others = [getattr(options, flag, None) for flag in ("like", "mask_file", "weights")]
    check_not_inputs(outputs.values(), [*outputs, *others])
    recover(output.resolve() for output in outputs.values())
    if not is_batch:
        [(source, output)] = outputs.items()
        check_free(output, options.overwrite)
        with running(options):
            job(source, output)
        return 0
    kept = [] if options.overwrite else [source for source, out in outputs.items() if out.is_file() or _is_zarr(out)]
    failed = []
    with running(options) if len(kept) < len(outputs) else contextlib.nullcontext():
        for source, output in outputs.items():
            if source in kept:
                continue
            try:
                job(source, output)
            except Exception as error:
                if options.debug:
                    raise
                failed.append(source)
                reason = explained(error)
                tell(f"error: {reason}" if str(source) in reason else f"error: {source}: {reason}")
    counts = [f"{len(outputs) - len(kept) - len(failed)} written"]
    counts += [f"{len(kept)} skipped as they exist already (--overwrite replaces them)"] if kept else []
    counts += [f"{len(failed)} failed: {', '.join(map(str, failed))}"] if failed else []
    say(f"{len(outputs)} input{'s' * (len(outputs) > 1)}: {', '.join(counts)}")
    return 1 if failed else 0
