"""The derivatives of each scalar and each vector pair of a Dataset, as labelled variables."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.grid.vector_frames import component_angle, warn_of_assumed_frame
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.output.provenance import label_attrs, theta_name
from kbr_grid.cf.values.directions import stated_period
from kbr_grid.cf.values.fields import Field
from kbr_grid.cf.values.masks import pooled_dims
from kbr_grid.cf.values.vectors import VectorPair
from kbr_grid.core.errors import Argument, InputError, InputWarning, InPython
from kbr_grid.core.vectors import rotate
from kbr_grid.differentiation.metric import Geometry, geometry_of, units_per_length
from kbr_grid.differentiation.plan import DifferencePlan, GapWarning, scalar_layers, vector_layers
from kbr_grid.grids.axis_angle import measure_axis_angle
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.remap.apply.tiles import apply_plan

MASK_SLICES = 8
"""Without a mask, this many slices tell land from gaps. More would make one step of a lazy archive costly."""
_FILLED = re.compile(r"kbr_grid\.downscale\(.*$")
"""The last line of the history of a downscaled field, which has no θ to show that it was filled."""
_LINKS = ("grid_mapping", "coordinates")
_VECTOR_NAMES = {
    "wind": ("atmosphere_upward_relative_vorticity", "divergence_of_wind"),
    "sea_water": ("ocean_relative_vorticity", ""),
    "sea_ice": ("", "divergence_of_sea_ice_velocity"),
}
"""CF's standard names of the vorticity and the divergence, by a word in the components' standard name."""


def gap_warning() -> GapWarning:
    """Make the one warning of a call."""
    return GapWarning(
        InputWarning(
            "The input has gaps, so its derivatives are NaN in them and beside them. Fill them first with ",
            InPython(".kbr.fill()", "kbr-grid fill"),
            ". If the missing cells are land, pass ",
            Argument("mask", "observed"),
            " to get one-sided differences along the coast.",
        )
    )


def _domain(field: Field, ds: xr.Dataset) -> xr.Variable:
    """Return where a field exists, so that NaN there is a gap and NaN elsewhere is land."""
    variable = field.variable
    history = ds.attrs.get("history") or variable.attrs.get("history")
    if field.inside is not None:
        return field.inside
    if theta_name(field.name) in ds.coords or _FILLED.search(str(history)):
        return variable.notnull()  # The field has been filled, and what is still missing is meant to be.
    dims = [dim for dim in pooled_dims(ds, variable, field.layout) if variable.sizes[dim] > 1]
    if not dims:
        return xr.Variable((), True)
    steps = np.unique(np.linspace(0, variable.sizes[dims[0]] - 1, MASK_SLICES).round().astype(int))
    return variable.isel({dims[0]: steps}).notnull().any(dims[0])


def _marked(field: Field, ds: xr.Dataset) -> Any:
    """Return a field's tidy values, with NaN outside its mask and infinity in its gaps."""
    variable = field.variable
    values = field.layout.tidy(variable)
    values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
    domain = _domain(field, ds)
    sizes = {
        dim: domain.sizes.get(dim, size if dim in field.layout.dims else 1) for dim, size in variable.sizes.items()
    }
    marked = np.where(np.isnan(values) & field.layout.tidy(domain.set_dims(sizes)), values.dtype.type(np.inf), values)
    return marked.rechunk(values.chunks) if is_lazy(marked) else marked


@dataclass(frozen=True, eq=False)
class Differentiator:
    """Takes derivatives of the fields of `ds` that lie on one grid."""

    ds: xr.Dataset
    geometry: Geometry
    plan: DifferencePlan
    gaps: GapWarning

    @classmethod
    def of(cls, ds: xr.Dataset, field: Field, as_they_stand: bool, gaps: GapWarning) -> Differentiator:
        layout = field.layout
        if min(layout.grid.shape) < 2:
            dim = layout.dims[int(np.argmin(layout.grid.shape))]
            raise InputError(
                f'{field.label} has one cell along "{dim}", and a derivative needs at least two. Select a wider region.'
            )
        geometry = geometry_of(Frame(ds, layout, field.label, field.name), as_they_stand)
        return cls(ds, geometry, DifferencePlan(geometry.metric), gaps)

    def _layers(self, stack: Any, kernel: Callable[..., np.ndarray], like: Field) -> list[Any]:
        """Run a kernel on a tidy stack of layers, and return each layer of the result in the order of a field."""
        chunks = None
        if is_lazy(stack):
            stack = stack.rechunk({stack.ndim - 3: -1})
            chunks = stack.chunks[-2:]
        result = apply_plan(stack, self.plan, partial(kernel, gaps=self.gaps), np.nan, chunks)
        return [like.layout.restore_data(result[..., k, :, :], like.variable) for k in range(stack.shape[-3])]

    def of_scalar(self, field: Field) -> list[xr.Variable]:
        """Return the x derivative, the y derivative and the magnitude of the gradient."""
        values = _marked(field, self.ds)[..., None, :, :]
        stack = np.broadcast_to(values, (*values.shape[:-3], 3, *values.shape[-2:]))
        dx, dy, magnitude = self._layers(stack, partial(scalar_layers, period=stated_period(field.variable)), field)
        subject = text(field.variable, "long_name") or ("the field" if field.name is None else str(field.name))
        y_units, x_units = (units_per_length(text(field.variable, "units"), length) for length in self.geometry.units)
        y_words, x_words = (
            f"derivative of {subject} {way}" if way.startswith("along") else f"{way} derivative of {subject}"
            for way in self.geometry.directions
        )
        magnitude_units = x_units if x_units == y_units else ""
        return [
            _labelled(field, dx, label_attrs(x_words, x_units)),
            _labelled(field, dy, label_attrs(y_words, y_units)),
            _labelled(field, magnitude, label_attrs(f"magnitude of the gradient of {subject}", magnitude_units)),
        ]

    def of_pair(self, pair: VectorPair, fields: Sequence[Field]) -> list[xr.Variable]:
        """Return the vorticity and the divergence."""
        first, second = fields
        inside = None if second.inside is None else second.inside.transpose(*first.variable.dims)
        second = replace(second, variable=second.variable.transpose(*first.variable.dims), inside=inside)
        stack = np.stack([_marked(field, self.ds) for field in (first, second)], axis=-3)
        metric = self.geometry.metric
        if metric.along_axes:
            warn_of_assumed_frame(pair)
            angle = measure_axis_angle(metric.grid.y, metric.grid.x) if pair.along_grid else None
        else:
            angle = component_angle(self.ds, first.layout, pair)
        if angle is not None:
            is_gap = np.isinf(stack).any(axis=-3, keepdims=True)
            finite = np.where(is_gap, 0, stack)
            turned = np.stack(rotate(finite[..., 0, :, :], finite[..., 1, :, :], angle), axis=-3)
            stack = np.where(is_gap, np.inf, turned).astype(stack.dtype)
        y_length, x_length = self.geometry.units
        units = units_per_length(text(first.variable, "units"), x_length) if x_length == y_length else ""
        standard_name = text(first.variable, "standard_name")
        names = next((names for word, names in _VECTOR_NAMES.items() if word in standard_name), ("", ""))
        is_velocity = standard_name.endswith(("wind", "velocity")) and bool(units)
        variables = []
        layers = self._layers(stack, vector_layers, first)
        for data, what, name in zip(layers, ("relative vorticity", "horizontal divergence"), names, strict=True):
            attrs = label_attrs(f"{what} of ({pair.x}, {pair.y})", units)
            variables.append(_labelled(first, data, attrs | ({"standard_name": name} if name and is_velocity else {})))
        return variables


def _labelled(field: Field, data: Any, attrs: dict[str, str]) -> xr.Variable:
    """Make a variable on a field's cells, with the field's links to its coordinates and its grid mapping."""
    given = field.variable
    attrs = attrs | {key: given.attrs[key] for key in _LINKS if key in given.attrs}
    encoding: dict[Hashable, Any] = {key: given.encoding[key] for key in _LINKS if key in given.encoding}
    return xr.Variable(given.dims, data, attrs, encoding)
