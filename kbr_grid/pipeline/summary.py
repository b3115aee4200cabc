"""The first pass over a field: each tile is summarised."""

from __future__ import annotations

import hashlib
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from kbr_grid.core.draws import is_validation
from kbr_grid.core.errors import Argument, InputWarning
from kbr_grid.core.samples import Samples, approximate_median
from kbr_grid.core.tree import NEIGHBOURS, PROBES, build, spacing, spacing_at
from kbr_grid.grids import stencils
from kbr_grid.grids.paths import Paths
from kbr_grid.grids.tile_data import TileData
from kbr_grid.grids.tiles import positions
from kbr_grid.methods.choice import training_set_size
from kbr_grid.pipeline.setup import Setup

WINDOW_SAMPLES = 2_500
"""Each tile gives the training set a window of at least this many samples."""
CORE = 0.85
"""Samples are held out only within this share of the window's radius. At its rim the neighbours are block means."""
PLACES = 1000
"""At most this many of a tile's targets tell the model how deep the gaps are."""
NEARLY_FULL = 0.9
CODE = 1e15
"""A lone value beyond this may be a fill value."""


class TrainingWindow(NamedTuple):
    """The samples that one tile gives to the training set."""

    samples: Samples
    validation: np.ndarray


class TileSummary(NamedTuple):
    """One slice of one tile."""

    mask: bytes
    blocks: Samples
    wanted: int
    isolated: bool
    """Whether the wanted cells are scarce, and lie among samples."""
    places: np.ndarray
    """The positions of some of the wanted cells."""
    lowest: float
    highest: float
    level: float
    """A sample near the median."""
    squares: float
    """The sum of the samples' squared departures from their mean."""
    d_typ: float
    window: TrainingWindow | None
    paths: Paths | None = None
    """The paths through the mask under `barrier`, where the tile is the whole grid."""


def digest(mask: np.ndarray) -> bytes:
    return hashlib.sha1(np.packbits(mask).tobytes(), usedforsecurity=False).digest()


def groups(keys: Iterable[Hashable]) -> list[list[int]]:
    """Return the positions of equal keys, leaving out None."""
    found = defaultdict(list)
    for index, key in enumerate(keys):
        if key is not None:
            found[key].append(index)
    return list(found.values())


def _training_window(
    samples: Samples, cells: tuple[np.ndarray, np.ndarray], tile: TileData, setup: Setup, isolated: bool
) -> TrainingWindow:
    """Return all of a tile's samples, or a window of them around a central sample."""
    top, left = tile.window.corner
    quota = max(0 if isolated else training_set_size(setup.settings) // setup.tiles, WINDOW_SAMPLES)
    core = np.ones(samples.size, bool)
    if setup.tiles > 1 and samples.size > quota:
        values = samples.values[:, 0]
        varied = np.flatnonzero(values[1:] != values[:-1])  # a plateau, such as no rain, teaches nothing
        centre = varied[varied.size // 2] if varied.size else samples.size // 2
        away = np.maximum(*(np.abs(axis // setup.block - axis[centre] // setup.block) for axis in cells))
        radius = np.partition(away, quota)[quota]
        inside = np.flatnonzero(away <= radius)
        core = away[inside] <= CORE * radius
        samples = samples.pick(inside)
        cells = cells[0][inside], cells[1][inside]
    index = (top + cells[0].astype(np.int64)) * setup.shape[1] + left + cells[1]
    return TrainingWindow(samples, is_validation(setup.settings.seed, index) & core)


def _d_typ(samples: Samples, cells: tuple[np.ndarray, np.ndarray], seen: np.ndarray, setup: Setup) -> float:
    """Estimate a tile's d_typ. In a nearly full tile, the cells around each probe suffice, so no full tree is built."""
    probes = max(PROBES // 2 // setup.tiles, PROBES // 4)
    if setup.tiles == 1 or samples.size < NEARLY_FULL * seen.size:
        return spacing(build(samples), setup.space, probes)
    chosen = np.linspace(0, samples.size - 1, probes // 4).astype(np.intp)
    close = stencils.mark_cells(seen.shape, *stencils.cells_around(cells[0][chosen], cells[1][chosen]))
    near = samples.pick(close.take(cells[0] * seen.shape[1] + cells[1]))
    return spacing_at(build(near), samples.positions[chosen], setup.space)


def _places(tile: TileData, wanted: np.ndarray) -> np.ndarray:
    cells = np.flatnonzero(wanted)
    return positions(tile.grid, *np.divmod(cells[:: cells.size // PLACES + 1], wanted.shape[1]))


def _warn_of_wild(setup: Setup, samples: Samples, values: np.ndarray, extreme: float, fitted: bool) -> None:
    """Warn of a value such as 1e20 among ordinary ones, a fill value that the file does not declare, or of outliers."""
    others = np.abs(values[values != extreme]) if abs(extreme) >= CODE else values[:0]
    if others.size and others.max() < 1e-6 * abs(extreme):
        other_remedy = (", or pass ", Argument("robust", True)) if setup.outlier_warning else ()
        warning = InputWarning(
            f"The value {extreme:.6g} is used as a sample, and spoils the estimate. If it marks a gap, make it NaN "
            "first, or declare it as missing_value",
            *other_remedy,
            ".",
        )
        warnings.warn(warning, stacklevel=1)
    elif fitted and setup.outlier_warning:
        setup.outlier_warning.look_at(samples, values)


def _paths(tile: TileData, domain: np.ndarray) -> list[Paths | None]:
    """Find the paths through each slice's mask, once for slices that share a mask."""
    masks = [digest(mask) for mask in domain]
    made = {key: Paths.through(domain[masks.index(key)], tile.grid) for key in set(masks)}
    return [made[masks[index % len(masks)]] for index in range(len(tile.values))]


def summarise(setup: Setup, tile: TileData, domain: np.ndarray | None) -> list[TileSummary]:
    """Summarise each slice of a tile."""
    settings = setup.settings
    seen = tile.seen()
    paths: list[Paths | None] = [None] * len(seen)
    if settings.barrier and domain is not None:
        seen &= domain
        paths = _paths(tile, domain)
    wanted = tile.wanted(domain, settings.denoise)
    masks = [digest(mask) for mask in seen]
    alike = tile.sample_error is None and not tile.covariates
    found = {}
    for slices in groups(masks if alike else range(len(masks))):
        samples, rows, columns = tile.samples(seen[slices[0]], slices)
        blocks = samples.blocks(setup.block) if setup.block > 1 and rows.size else samples
        needed = setup.tiles > 1 or settings.standard_error or wanted[slices].any()
        d_typ = np.nan
        if needed and setup.needs_spacing and rows.size > NEIGHBOURS:
            d_typ = _d_typ(samples, (rows, columns), seen[slices[0]], setup)
        for index, values, means in zip(slices, samples.values.T.copy(), blocks.values.T.copy(), strict=True):
            fitted = bool(needed and rows.size and training_set_size(settings))
            lowest = float(values.min(initial=np.inf))
            highest = float(values.max(initial=-np.inf))
            _warn_of_wild(setup, samples, values, max(lowest, highest, key=abs), fitted)
            isolated = stencils.are_isolated(wanted[index], seen[index])
            own = samples._replace(values=values[:, None])
            found[index] = TileSummary(
                mask=masks[index],
                blocks=blocks._replace(values=means[:, None]),
                wanted=int(np.count_nonzero(wanted[index])),
                isolated=isolated,
                places=_places(tile, wanted[index]) if training_set_size(settings) else np.empty((0, 3)),
                lowest=lowest,
                highest=highest,
                level=approximate_median(values),
                squares=float(values.var() * values.size) if values.size else 0.0,
                d_typ=d_typ,
                window=_training_window(own, (rows, columns), tile, setup, isolated) if fitted else None,
                paths=paths[index],
            )
    return [found[index] for index in range(len(masks))]
