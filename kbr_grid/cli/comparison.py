"""Run `kbr-grid compare`: print the table of scores, and gather the maps for the picture."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from kbr_grid.api.compare import compare as scores_of
from kbr_grid.api.sample import sample
from kbr_grid.cf.values.directions import circular_of_each, period_of
from kbr_grid.cf.values.variables import with_gaps
from kbr_grid.cf.values.vectors import find_pairs
from kbr_grid.cli import summary
from kbr_grid.cli.batch import check_not_inputs
from kbr_grid.cli.cluster import running
from kbr_grid.cli.inputs import grids_of, in_chunks, method_arguments, open_input, side_inputs
from kbr_grid.cli.messages import progress_bar, say
from kbr_grid.cli.station_comparison import draw_scatter, is_of_stations, station_scores
from kbr_grid.core import angles
from kbr_grid.io.changes import Stamp, check_unchanged
from kbr_grid.io.write.atomic import check_free, whole_or_nothing
from kbr_grid.validation.cross_validation import ALONE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEADINGS = {"l1": "L1", "rmse": "RMSE", "linf": "Linf", "r2": "R2", "seconds": "seconds", "empty": "empty"}
_SWEEPS = ("frac", "noise")
_COLUMNS = "L1 is the mean absolute error, Linf the largest error, and empty the number of places left without a value"


def _selected(ds: xr.Dataset, positions: list[tuple[str, int]]) -> xr.Dataset:
    for dim, index in positions:
        if dim not in ds.dims:
            raise ValueError(f'--slice names "{dim}", which is not a dim. Choose from {", ".join(map(str, ds.dims))}.')
        if not -ds.sizes[dim] <= index < ds.sizes[dim]:
            raise ValueError(f'"{dim}" has no index {index}. Choose from 0 to {ds.sizes[dim] - 1}.')
        ds = ds.isel({dim: index})
    return ds


def _cell(number: float, form: str) -> str:
    return "-" if np.isnan(number) else format(number, form)


def _lines(scores: xr.Dataset) -> Iterator[str]:
    sweeps = [dim for dim in _SWEEPS if dim in scores.dims]
    rows = [[*sweeps, "method", *_HEADINGS.values()]]
    forms = {"r2": ".4f", "seconds": ".3f", "empty": ","}
    for index in np.ndindex(*(scores.sizes[dim] for dim in (*sweeps, "method"))):
        row = scores.isel(dict(zip((*sweeps, "method"), index, strict=True)))
        labels = [str(row[dim].item()) for dim in (*sweeps, "method")]
        rows.append([*labels, *(_cell(row[key].item(), forms.get(key, ".4g")) for key in _HEADINGS)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for cells in rows:
        aligned = (
            cell.ljust(width) if column <= len(sweeps) else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(cells, widths, strict=True))
        )
        yield "  " + "  ".join(aligned)


def _maps(
    ds: xr.Dataset, name: Hashable, result: xr.Dataset, dims: tuple[Hashable, ...], arguments: dict[str, Any]
) -> xr.Dataset:
    """Return the input, its samples, the estimates and their errors, for the first slice and case of a sweep."""
    how: dict[str, Any] = {key: arguments[key] for key in ("seed", "mask", "dims", "along") if key in arguments}
    how |= {key: np.ravel(arguments[key])[0].item() for key in _SWEEPS if key in arguments}
    maps = xr.Dataset(
        {
            "input": with_gaps(ds[name]).variable,
            "samples": sample(ds, [name], **how)[name].variable,
            "estimate": result["estimate"].variable,
        }
    )
    period = period_of(ds.variables[name], arguments.get("circular"), name)
    pair = (maps["estimate"], maps["input"])
    maps["difference"] = angles.difference(*pair, period) if period else pair[0] - pair[1]
    return maps.isel({dim: 0 for dim in maps.dims if dim not in (*dims, "method")}).transpose(..., *dims)


def _picture_path(options: Namespace) -> Path | None:
    if options.plot is None:
        return None
    path = Path(options.plot).expanduser()
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise ValueError(f'The picture cannot be saved as "{path}". End its name in .png, .pdf or .svg.')
    check_not_inputs([path], [options.input, *side_inputs(options)])
    check_free(path, options.overwrite)
    return path


def _say_scores(name: Hashable, scores: xr.Dataset, against: str, units: object) -> None:
    say(f"{name}: errors against {against}{'' if units in ('', '1') else f', in {units}'}")
    for line in _lines(scores[list(_HEADINGS)]):
        say(line)


def _save(figure: Figure, path: Path, options: Namespace) -> None:
    with whole_or_nothing(path, options.overwrite) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=110)
    say(f"  picture: {path}")


def _compare_stations(options: Namespace, arguments: dict[str, Any], path: Path | None) -> set[str]:
    """Print the tables, and return the methods in them."""
    for name, result in station_scores(options, arguments):
        _say_scores(name, result, "held-out stations", result["rmse"].attrs.get("units", ""))
        if path:
            _save(draw_scatter(name, result), path, options)
            path = None
    say(f"  cross-validation: {result.attrs['cross_validation']}")
    return set(result["method"].values)


def _compare_fields(options: Namespace, arguments: dict[str, Any], path: Path | None) -> set[str]:
    """Print the tables, and return the methods in them."""
    from kbr_grid.io.write.streaming import stream

    methods: set[str] = set()
    stamps = [*options.stamps, Stamp.of(options.input)]
    with open_input(options.input, options) as opened, running(options):
        selected = _selected(opened, options.slice or [])
        grids = grids_of(selected, options)
        ds = in_chunks(selected, grids)
        circular = circular_of_each({name: ds.variables[name] for name in grids}, options.circular)
        pairs = [
            pair
            for pair in find_pairs(ds, arguments.get("vectors"), grids)
            if pair.named or grids[pair.x] == grids[pair.y]
        ]
        for name, dims in grids.items():
            arguments["circular"] = circular[name]
            arguments["vectors"] = next((pair.names for pair in pairs if name in pair.names), False)
            result = scores_of(ds, [name], **arguments)
            methods |= set(result["method"].values)
            lazy = xr.Dataset({key: result[key].variable for key in _HEADINGS})
            if path:
                lazy = lazy.assign(_maps(ds, name, result, dims, arguments))
            done = lazy.copy(data={key: np.empty(entry.shape, entry.dtype) for key, entry in lazy.items()})
            with progress_bar(str(name), options.progress) as progress:
                stream([(lazy[key].chunk().data, done[key].data) for key in lazy], progress)
            check_unchanged(stamps)
            done = done.assign_coords({dim: result[dim].values for dim in ("method", *_SWEEPS) if dim in done.dims})
            _say_scores(name, done, result.attrs["scored_on"], ds[name].attrs.get("units", ""))
            if path:
                from kbr_grid.cli.picture import draw_maps

                _save(draw_maps(done, selected, name, arguments, result.attrs["scored_on"]), path, options)
                path = None
        summary.say_taken(ds, grids, options)
    return methods


def compare(options: Namespace) -> int:
    """Print a table for each variable, and draw the first."""
    arguments = method_arguments(options)
    path = _picture_path(options)
    methods = (_compare_stations if is_of_stations(options) else _compare_fields)(options, arguments, path)
    say(f"  columns: {_COLUMNS}")
    for method, meaning in summary.METHODS.items():
        say(f"  {method}: {meaning}")
    say("  delaunay, clough-tocher: SciPy's linear and cubic interpolation (griddata)")
    if ALONE in methods:
        alone = "step by itself, without the other steps" if options.along else "component of a vector by itself"
        say(f"  {ALONE}: auto on each {alone}")
    return 0
