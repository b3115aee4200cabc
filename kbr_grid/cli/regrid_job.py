"""Run `kbr-grid regrid`: load, check or make the weights for each input, and report them in the summary."""

from __future__ import annotations

import contextlib
import glob
from argparse import Namespace
from collections.abc import Hashable, Iterator
from dataclasses import replace
from pathlib import Path

import xarray as xr

from kbr_grid.adapters.options import Options
from kbr_grid.cf.labels.cell_methods import is_flux_or_sum
from kbr_grid.cf.mesh.conventions import meshes_of
from kbr_grid.cli.delivery import each_gridded
from kbr_grid.cli.inputs import Grids, given, layout_of, method_arguments, named_variables
from kbr_grid.cli.storable import make_storable
from kbr_grid.core.errors import Argument, InputError
from kbr_grid.io.read.opening import open_dataset
from kbr_grid.io.write.atomic import OutputExistsError
from kbr_grid.io.write.geotiff import write_geotiff
from kbr_grid.io.write.table import write_table
from kbr_grid.io.write.writing import Writer
from kbr_grid.regridding.dispatch import Reports, ToTarget, regrid_fields
from kbr_grid.regridding.grids.descriptions import meshes_of_file, with_meshes
from kbr_grid.regridding.schemes import FOR_CATEGORIES, Scheme, check_arguments, name_scheme
from kbr_grid.regridding.selection import Selection, select_variables
from kbr_grid.regridding.targets import Target
from kbr_grid.regridding.weights import files
from kbr_grid.regridding.weights.fixed import FixedWeights, describe, main_frame, prepare_source, with_fixed_weights

WRITERS: dict[str, Writer] = {".csv": write_table, ".tif": write_geotiff, ".tiff": write_geotiff}
_MOST_NAMES = 6


def _some(names: list[Hashable]) -> str:
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(map(str, names[:_MOST_NAMES])) + more


def _resolved(path: str) -> Path:
    return Path(path).expanduser().resolve()


class Job:
    """A job holds the target and the weights for one run of the command."""

    def __init__(self, flags: Namespace) -> None:
        self.flags = flags
        self.options = Options.of(given(flags, ["variables", "coverage"]) | method_arguments(flags))
        self.scheme: Scheme = flags.scheme
        self.fixed: FixedWeights | None = None
        self.is_checked = False
        self.said: set[str] = set()
        self.news: list[str] = []
        if flags.weights and _resolved(flags.weights) == _resolved(flags.output):
            raise InputError(f'"{flags.output}" is named both for the result and for the weights. Rename one of them.')
        if flags.weights and _resolved(flags.weights).exists():
            self._load()
        check_arguments(self.scheme, self.options)
        has_target = flags.like is not None or flags.resolution is not None
        if self.fixed is None and not has_target:
            raise InputError(
                f'"{flags.weights}" does not exist. To make the weights, give the target by ',
                Argument("resolution"),
                " or ",
                Argument("like"),
                ".",
            )
        self.target = Target.of(flags.like, flags.resolution) if has_target else None
        is_batch = len(flags.inputs) > 1 or glob.has_magic(flags.inputs[0])
        self.to_target = None if self.target is None else ToTarget(self.target, self.options, self.scheme, is_batch)
        self.meshes = None
        if flags.mesh:
            with open_dataset(flags.mesh) as grid:
                self.meshes = meshes_of_file(grid, flags.mesh)

    def _load(self) -> None:
        self.fixed = files.load(self.flags.weights)
        scheme = self.fixed.remapping.scheme
        if self.scheme not in (None, scheme):
            raise InputError(
                f'The weights in "{self.flags.weights}" are for ',
                name_scheme(scheme),
                ", not for ",
                name_scheme(self.scheme),
                ". Name another file with ",
                Argument("weights"),
                ".",
            )
        self.scheme = scheme
        has_mask = self.options.mask is None and (self.fixed.source_masks or self.fixed.target_mask is not None)
        masked = ", with the mask that they hold" if has_mask else ""
        self.news.append(f"weights: {scheme or 'default'} scheme, from {self.flags.weights}{masked}")

    def _make_weights(self, ds: xr.Dataset, target: Target) -> FixedWeights:
        """Make the weights. They include a mask only if it is named and is the same for all slices."""
        is_observed = isinstance(self.options.mask, str) and self.options.mask == "observed"
        fixed = FixedWeights.of(
            ds, target, replace(self.options, mask=None) if is_observed else self.options, self.scheme
        )
        masks = [mask for mask in (*fixed.source_masks.values(), fixed.target_mask) if mask is not None]
        return replace(fixed, source_masks={}, target_mask=None) if any(mask.ndim > 2 for mask in masks) else fixed

    def _check_weights(self, ds: xr.Dataset, target: Target, fixed: FixedWeights) -> FixedWeights:
        """Check that the weights lead to the target that the flags give, and adopt that target's labels."""
        ds, options, known = prepare_source(ds, self.options, fixed)
        source = main_frame(ds, options) if known is None else fixed.remapping.source
        wanted = target.frame(source, options, self.scheme)
        if checked := fixed.with_target(wanted):
            return checked
        raise InputError(
            f'The weights in "{self.flags.weights}" are for another grid. They lead from '
            f"{describe(fixed.remapping.source)} to {describe(fixed.remapping.target)}, and the target has "
            f"{describe(wanted)}. Name another file with ",
            Argument("weights"),
            ", or leave the target out.",
        )

    def _with_weights_file(self, ds: xr.Dataset) -> tuple[xr.Dataset, Reports]:
        target = self.target
        if target is None or self.is_checked:
            assert self.fixed is not None
            return with_fixed_weights(ds, self.options, self.fixed)
        fixed = self._check_weights(ds, target, self.fixed or self._make_weights(ds, target))
        # Only weights that suit the input's variables are saved.
        made = with_fixed_weights(ds, self.options, fixed)
        if self.fixed is None:
            # Another run may have saved its own meanwhile. Those are left as they are.
            with contextlib.suppress(OutputExistsError):
                files.save(fixed, self.flags.weights, overwrite=False)
                self.news.append(f"weights: {self.scheme or 'default'} scheme, saved as {self.flags.weights}")
        self.fixed = fixed
        self.is_checked = True
        return made

    def _with_mesh(self, ds: xr.Dataset) -> xr.Dataset:
        return ds if self.meshes is None else with_meshes(ds, *self.meshes)

    def _selection(self, ds: xr.Dataset, categories: bool) -> tuple[xr.Dataset, Selection]:
        ds = self._with_mesh(ds)
        ds, options, known = (
            (ds, self.options, None) if self.fixed is None else prepare_source(ds, self.options, self.fixed)
        )
        return ds, select_variables(ds, options, categories, known)

    def grids(self, opened: xr.Dataset, flags: Namespace) -> Grids:
        """Return the variables to regrid, each with its horizontal dims as the input names them."""
        # Chunking keeps 2-D positions from being read just to learn their dims.
        ds, selection = self._selection(opened.chunk(), self.scheme in FOR_CATEGORIES)
        return {
            name: layout_of(ds, name, flags).dims
            if mesh is None
            else (opened[name].dims[ds[name].get_axis_num(mesh.dim)],)
            for name, mesh in selection.items()
            if name in opened.data_vars
        }

    def regrid(self, given_ds: xr.Dataset) -> tuple[xr.Dataset, Reports]:
        ds = self._with_mesh(given_ds)
        flags = self.flags
        if flags.weights:
            result, reports = self._with_weights_file(ds)
        else:
            assert self.to_target is not None
            like = flags.like and Path(flags.like).name
            call = {"like": like, "resolution": flags.resolution, "scheme": self.scheme, **self.options.call}
            result, reports = regrid_fields(ds, self.options, self.scheme, self.to_target, call)
        if self.scheme in FOR_CATEGORIES:
            # Nothing was filled, so each line only gives the new size.
            reports = {name: xr.Dataset() for name in self.grids(given_ds, flags)}
        return (result, reports) if Path(flags.output).suffix.lower() in WRITERS else make_storable(result, reports)

    def _advice(self, ds: xr.Dataset, result: xr.Dataset) -> Iterator[str]:
        if self.scheme in FOR_CATEGORIES:
            return
        ds, selection = self._selection(ds, categories=False)
        fluxes = [name for name in selection if is_flux_or_sum(ds.variables[name])]
        at_points = any(mesh.is_stations for mesh in meshes_of(result).values())
        if fluxes and self.scheme is None and not at_points:
            yield (
                f"hint: the default scheme does not keep the total of a flux or a sum, such as {_some(fluxes)}. "
                "To keep it, pass --scheme conservative."
            )
        if self.options.variables is None:
            everything = self._selection(ds, categories=True)[1]
            if left_out := [name for name in everything if name not in (*selection, *named_variables(self.flags))]:
                yield (
                    f"not regridded: {_some(left_out)}, taken for flags, classes, counts or error estimates. To regrid "
                    "such a variable, name it with --var, or use --scheme nearest or majority."
                )

    def notes(self, ds: xr.Dataset, result: xr.Dataset) -> Iterator[str]:
        """Yield the lines for the summary that this run has not printed yet."""
        for line in (*self.news, *self._advice(ds, result)):
            if line not in self.said:
                self.said.add(line)
                yield line


def run(flags: Namespace) -> int:
    job = Job(flags)
    return each_gridded(flags, job.regrid, writers=WRITERS, notes=job.notes, find_grids=job.grids)
