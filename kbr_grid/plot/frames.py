"""Sliders over the dims that a picture does not show."""

from __future__ import annotations

import html
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr
from holoviews.core import Dimensioned

from kbr_grid.plot.wording import position_label

Position = dict[Hashable, int]

MAX_EMBEDDED_VALUES = 200_000
"""A panel with up to this many values is drawn in advance, so that its slider works without a Python kernel."""
MAX_EMBEDDED_FRAMES = 40


def plain_title(words: str) -> str:
    """Replace braces, which HoloViews reads as fields, and dollar signs, which Bokeh and Matplotlib read as TeX."""
    return words.replace("{", "(").replace("}", ")").replace("$", "＄")


def position_words(ds: xr.Dataset, position: Position) -> str:
    """Format a position for a title. A number is preceded by its dim's name, and a date or a name is not."""
    words = []
    for dim, index in position.items():
        is_number = dim not in ds.indexes or ds[dim].dtype.kind in "fiu"
        words.append(f"{dim} {position_label(ds, dim, index)}" if is_number else position_label(ds, dim, index))
    return ", ".join(words)


def _slider(ds: xr.Dataset, dim: Hashable) -> tuple[hv.Dimension, list[Any]]:
    """Return a dim's slider and its values, which are the coordinate if that is numbers or dates, else the indices."""
    label = html.escape(str(dim))
    index = ds.indexes.get(dim)
    if index is not None and index.dtype.kind in "fiuM" and index.is_unique and not index.hasnans:
        keys = list(ds[dim].values) if index.dtype.kind == "M" else index.tolist()
        return hv.Dimension(str(dim), label=label, values=sorted(keys), default=keys[0]), keys

    def format_index(at: int) -> str:
        return html.escape(position_label(ds, dim, int(at)))

    keys = list(range(ds.sizes[dim]))
    return hv.Dimension(str(dim), label=label, values=keys, value_format=format_index), keys


def over(ds: xr.Dataset, dims: Sequence[Hashable], draw: Callable[[Position], Dimensioned], size: int) -> Dimensioned:
    """Call `draw` at each position along these dims, with sliders. `size` is the number of values in one frame."""
    fixed = {dim: 0 for dim in dims if ds.sizes[dim] == 1}
    free = [dim for dim in dims if dim not in fixed]
    if not free:
        return draw(fixed)
    sliders, keys = zip(*(_slider(ds, dim) for dim in free), strict=True)

    def frame(*values: Any) -> Dimensioned:
        indices = []
        for slider_keys, value in zip(keys, values, strict=True):
            indices.append(
                slider_keys.index(np.datetime64(value) if isinstance(slider_keys[0], np.datetime64) else value)
            )
        return draw({**fixed, **dict(zip(free, indices, strict=True))})

    count = math.prod(map(len, keys))
    is_lazy = any(variable.chunks for variable in ds.data_vars.values())
    if is_lazy or count > MAX_EMBEDDED_FRAMES or count * size > MAX_EMBEDDED_VALUES:
        return hv.DynamicMap(frame, kdims=list(sliders), cache_size=4)
    return hv.HoloMap({values: frame(*values) for values in itertools.product(*keys)}, kdims=list(sliders))


def side_by_side(panels: Sequence[Dimensioned], columns: int, shared_axes: bool = True) -> Dimensioned:
    """Arrange several panels as a layout, or return a single panel as it is."""
    if len(panels) == 1:
        return panels[0]
    layout = hv.Layout(list(panels)).cols(columns)
    layout.opts(title="", shared_axes=shared_axes, backend="bokeh")
    return layout.opts(title="", sublabel_format="", fig_size=130, hspace=0.45, vspace=0.3, backend="matplotlib")
