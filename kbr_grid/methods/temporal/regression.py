"""The regression of one step on some complete fields, with coefficients that vary by band and smoothly in space.

    band_k(z) = Σ_j β_k,j(x) · band_k(p_j) + e_k,    Var e_k = σ_k²(x)
    β_k = prior_k + δ_k,    δ_0 ~ N(0, P),    δ_k = δ_{k-1} + N(0, CHANGE² · P)

The bands of the step and of the predictors are taken under the step's own gaps, so that the gaps distort both alike.
A fine band has thousands of values and a coarse one a handful, yet the coarse ones decide the middle of a cloud. So a
Kalman filter (Kalman, 1960) carries the coefficients from each band to the next.

The coefficients are fitted at the nodes of a coarse lattice, each to the samples around it with Gaussian weights
(geographically weighted regression; Brunsdon et al., 1996), and are interpolated linearly between the nodes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, islice, pairwise, product
from typing import NamedTuple

import numpy as np

from kbr_grid.core.jit import inner
from kbr_grid.core.simd import LANES, load_from, store_from
from kbr_grid.methods.temporal.kalman import PRIOR_VALUES, update_nodes
from kbr_grid.methods.temporal.pyramid import Pyramid
from kbr_grid.methods.temporal.steps import spread_cells

NODE_SPACING = 72
"""The nodes of the lattice are about this many cells apart."""
KERNEL_WIDTH = 0.7
"""The standard deviation of a node's Gaussian weights, as a share of `NODE_SPACING`."""
KERNEL_CELLS = 2.0
"""In a coarse band the weights are widened by this many of the band's own cells."""
CHANGE = 0.9
"""The change of the coefficients from one band to the next, as a share of their prior standard deviation."""
COMMON_GAIN = 0.15
"""The prior standard deviation of a factor on all the prior's weights together."""
INDEPENDENCE = 0.4
"""The share of a band's values that count as independent."""
RIM_LIMIT = 4.0
"""A value at a gap's rim says much about its inside, so it counts in full, however little of its cell was seen. But a
band's values count as at most this many times their coverage, since a few samples are no evidence on a wide band."""
COEFFICIENT_FACTOR = 3.5
"""In a gap, the coefficients add this many times the variance that the filter gives them."""
ANALOGUE_LEVELS = 3
"""Predictors that look like the target are recognised in this many of the finest bands,"""
ANALOGUE_VALUES = 40.0
"""whose values count as at most this many, so that several good analogues share the variance."""
FULL_NODES = 25
LEAST_VALUES = 0.3
"""To bound the memory, more independent nodes than that share their values, but each keeps this share of its own."""
FIRST_UNCERTAIN_LEVEL = 2
"""Finer bands have so many values that their coefficients are as good as known."""
_TINY = 1e-14


class Predictor(NamedTuple):
    """A complete field, with the prior of its coefficients."""

    row: np.ndarray
    factor: float
    """The row times this factor is in the units of the regression."""
    mean: np.ndarray | float
    """The prior mean of the coefficient, for each level or for all."""
    deviation: float
    """The prior standard deviation of the coefficient."""
    is_step: bool = False
    """Whether it is another step as it stands, which may turn out to be an analogue of the target."""


class Fit(NamedTuple):
    """The posterior of the regression. The first axis is the level, and the next two are the lattice's."""

    coefficients: np.ndarray
    variance: np.ndarray
    """σ_k²."""
    gap_variance: np.ndarray
    """σ_k² and the mean variance that the coefficients' errors add in a gap."""
    target_variance: np.ndarray
    """The mean square of the step's own band, which σ_k² would be with no predictor."""
    coefficient_variance: np.ndarray
    """A row of pᵀ Cov[β] p, the variance that the coefficients' errors add. It is empty unless asked for."""


def lattice_shape(pyramid: Pyramid) -> tuple[int, int]:
    """Return the number of nodes along each axis. Each node is the centre of one tile of the field."""
    down, across = (max(round(cells / NODE_SPACING), 1) for cells in pyramid.shape)
    return down, across


@lru_cache(maxsize=64)
def interpolation(cells: int, nodes: int) -> np.ndarray:
    """Return the (cells, nodes) matrix that interpolates linearly from the nodes to the cells along one axis."""
    places = np.clip((np.arange(cells) + 0.5) * nodes / cells - 0.5, 0, nodes - 1)
    return np.maximum(1 - np.abs(places[:, None] - np.arange(nodes)), 0).astype(np.float32)


def interpolate(pyramid: Pyramid, at_nodes: np.ndarray) -> np.ndarray:
    """Interpolate (levels, node rows, node columns) to a row."""
    _, down, across = at_nodes.shape
    levels = zip(pyramid.shapes, at_nodes.astype(np.float32), strict=True)
    return np.concatenate(
        [(interpolation(h, down) @ own @ interpolation(w, across).T).ravel() for (h, w), own in levels]
    )


@inner
def _add_weighted(total: np.ndarray, row: np.ndarray, lines: np.ndarray, layout: np.ndarray) -> None:
    """Multiply a predictor's bands by their interpolated coefficients, and add them to the total.

    `lines` has one line for each row of nodes. It holds the coefficients at every column, level after level.
    """
    down, at = len(lines), 0
    for level in range(len(layout)):
        height, width = layout[level, 1], layout[level, 2]
        for i in range(height):
            place = min(max((i + 0.5) * down / height - 0.5, 0.0), down - 1.0)
            above = int(place)
            upper, lower, share = lines[above], lines[min(above + 1, down - 1)], np.float32(place - above)
            first = layout[level, 0] + i * width
            for j in range(0, width - LANES + 1, LANES):
                weights = load_from(upper, at + j) + share * (load_from(lower, at + j) - load_from(upper, at + j))
                store_from(total, first + j, load_from(total, first + j) + weights * load_from(row, first + j))
            for j in range(width - width % LANES, width):
                total[first + j] += (upper[at + j] + share * (lower[at + j] - upper[at + j])) * row[first + j]
        at += width


def combine(pyramid: Pyramid, predictors: Sequence[Predictor], coefficients: np.ndarray) -> np.ndarray:
    """Return the row of Σ_j β_k,j(x) · band_k(p_j)."""
    scaled = np.moveaxis(coefficients * [one.factor for one in predictors], -1, 1).astype(np.float32)
    levels = zip(scaled, pyramid.shapes, strict=True)
    lines = np.concatenate([own @ interpolation(width, own.shape[2]).T for own, (_, width) in levels], axis=2)
    total = np.zeros(pyramid.size, np.float32)
    for predictor, own in zip(predictors, np.ascontiguousarray(lines), strict=True):
        _add_weighted(total, predictor.row.astype(np.float32, copy=False), own, pyramid.layout)
    return total


@lru_cache(maxsize=8)
def _kernels(pyramid: Pyramid, lattice: tuple[int, int]) -> list[np.ndarray]:
    """Return for each axis the (levels, nodes, tiles) weights of each tile's samples at each node."""
    widths = np.hypot(KERNEL_WIDTH * NODE_SPACING, KERNEL_CELLS * 2.0 ** np.arange(len(pyramid.parts)))
    centres = (np.arange(nodes) * cells / nodes for cells, nodes in zip(pyramid.shape, lattice, strict=True))
    return [np.exp(-0.5 * ((along[:, None] - along) / widths[:, None, None]) ** 2) for along in centres]


def _choose_cells(pyramid: Pyramid, coverage: np.ndarray, values_per_node: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells of the row that the coefficients are fitted to, and the ascending number of each one's tile.

    The tiles of all the levels are numbered in one sequence.
    """
    down, across = lattice = lattice_shape(pyramid)
    nodes = down * across
    by_row, by_column = _kernels(pyramid, lattice)
    independent = nodes**2 / (by_row[0].sum() * by_column[0].sum())  # Each node draws on several tiles.
    most = int(values_per_node * min(independent, max(FULL_NODES, LEAST_VALUES * independent)))
    seen = coverage > 0
    by_level = [spread_cells(seen[part], most) for part in pyramid.parts[:-1]]
    cells, levels = np.concatenate(by_level), np.repeat(np.arange(len(by_level)), [own.size for own in by_level])
    start, height, width = (column.take(levels) for column in pyramid.layout.T)
    rows, columns = np.divmod(cells, width)
    tiles = levels * nodes + (2 * rows + 1) * down // (2 * height) * across + (2 * columns + 1) * across // (2 * width)
    order = np.argsort(tiles, kind="stable")
    return (start + cells)[order], tiles[order]


def _products(
    pyramid: Pyramid, fields: Sequence[Predictor], coverage: np.ndarray, values_per_node: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield for each level the nodes' sums of products of the fields, and their numbers of independent values."""
    down, across = lattice = lattice_shape(pyramid)
    levels, nodes = len(pyramid.parts) - 1, down * across
    cells, tiles = _choose_cells(pyramid, coverage, values_per_node)
    covered = coverage[cells]
    weights = np.where(tiles < nodes, covered, 1.0)
    counts, covered = (np.bincount(tiles, column, levels * nodes) for column in (weights, covered))
    independent = INDEPENDENCE * np.minimum(1, RIM_LIMIT * covered / (counts + _TINY))
    roots = np.sqrt(weights * independent[tiles])
    table = np.empty((len(fields), cells.size), np.float32)
    for line, field in zip(table, fields, strict=True):
        pyramid.bands_under_gaps(field.row, coverage).take(cells, out=line, mode="clip")
    factors = np.array([field.factor for field in fields])
    bounds = pairwise(np.searchsorted(tiles, np.arange(levels * nodes + 1)).tolist())
    by_rows, by_columns = (kernel[:levels] for kernel in _kernels(pyramid, lattice))
    values = by_rows @ (counts * independent).reshape(levels, down, across) @ by_columns.swapaxes(1, 2)
    scales = np.outer(factors, factors)
    for own_values, by_row, by_column in zip(values, by_rows, by_columns, strict=True):
        sums = np.zeros((nodes, *scales.shape))
        for tile, (start, stop) in enumerate(islice(bounds, nodes)):
            if stop > start:
                own = table[:, start:stop] * roots[start:stop]
                np.dot(own, own.T, out=sums[tile])
        sums = (by_column @ (by_row @ sums.reshape(down, -1)).reshape(down, across, -1)).reshape(sums.shape)
        sums *= scales
        yield sums, own_values.ravel()


def _prior_variances(
    products: Sequence[tuple[np.ndarray, np.ndarray]], prior: np.ndarray, predictors: Sequence[Predictor]
) -> np.ndarray:
    """Move the coefficients' usual prior variances towards the few steps that look like the target.

    Each step alone is fitted to what the prior's combination leaves. If it explains more than chance would, it gets
    its squared slope, times the posterior probability that it is the best one. The others need explain only the rest.
    """
    pooled, values = np.zeros(products[0][0].shape[1:]), 0.0
    for (sums, counts), weights in zip(products, prior, strict=False):
        total = sums.sum(axis=0)
        along_prior = total[:, :-1] @ weights
        total = total - np.outer(along_prior, along_prior) / (along_prior[:-1] @ weights + _TINY)
        pooled += total * counts.sum() / (abs(total[-1, -1]) + _TINY)
        values += float(counts.sum())
    sizes = np.maximum(pooled.diagonal(), 1e-6 * pooled[-1, -1]) + _TINY
    explained = np.minimum(pooled[-1, :-1] ** 2 / (sizes[:-1] * sizes[-1]), 0.99)
    explained *= [one.is_step for one in predictors]
    beyond_chance = np.maximum(1 - 2 * np.log(2 * explained.size) / (values * explained + _TINY), 0)
    odds = (1 - explained) ** (-min(values, ANALOGUE_VALUES) / 2)
    shares = explained * beyond_chance * odds / odds.sum()
    usual = np.square([one.deviation for one in predictors])
    return usual * (1 - shares.sum() ** 2) + np.minimum(shares * sizes[-1] / sizes[:-1], 1)


def _spans(weights: np.ndarray) -> dict[int, slice]:
    """Return the cells to which each node of an `interpolation` gives weight, leaving out nodes that have none."""
    reached = enumerate(map(np.flatnonzero, weights.T))
    return {node: slice(cells[0], cells[-1] + 1) for node, cells in reached if cells.size}


def _coefficient_variance(
    pyramid: Pyramid, level: int, predictors: Sequence[Predictor], covariance: np.ndarray
) -> np.ndarray:
    """Return pᵀ Cov[β] p on one level, with the nodes' covariances interpolated."""
    (height, width), (down, across) = pyramid.shapes[level], lattice_shape(pyramid)
    bands = np.array([pyramid.level(one.row, level) * np.float32(one.factor) for one in predictors])
    by_row, by_column = interpolation(height, down), interpolation(width, across)
    row_spans, column_spans = _spans(by_row), _spans(by_column)
    variance = np.zeros((height, width))
    for i, j in product(row_spans, column_spans):
        rows, columns = row_spans[i], column_spans[j]
        near = bands[:, rows, columns].astype(np.float64).reshape(len(bands), -1)
        weights = by_row[rows, i, None] * by_column[columns, j]
        variance[rows, columns] += weights * np.einsum("pc,pc->c", covariance[i * across + j] @ near, near).reshape(
            weights.shape
        )
    return variance.ravel()


def regress(
    pyramid: Pyramid,
    target: Predictor,
    coverage: np.ndarray,
    predictors: Sequence[Predictor],
    prior_variance: np.ndarray,
    band_variance: np.ndarray,
    probes: Sequence[np.ndarray],
    values_per_node: int,
    standard_error: bool = False,
) -> Fit:
    """Fit the coefficients to the target where `coverage` has it.

    `band_variance` is the usual mean square of each band, and `probes` are cells that stand for each level.
    """
    levels, lattice = len(pyramid.parts), lattice_shape(pyramid)
    nodes = lattice[0] * lattice[1]
    prior = np.empty((levels, len(predictors)))
    for column, one in zip(prior.T, predictors, strict=True):
        column[:] = one.mean
    coefficients = np.repeat(prior[:, None], nodes, axis=1)
    variance = np.repeat(prior_variance[:, None], nodes, axis=1)
    in_gaps, alone = variance.copy(), variance.copy()
    uncertain = np.zeros(pyramid.size if standard_error else 0, np.float32)
    if coverage[-1]:
        count, probed = len(predictors), np.concatenate(probes)
        everywhere = np.array([one.row.take(probed) for one in predictors]) * [[one.factor] for one in predictors]
        probe_bounds = np.cumsum([0, *(own.size for own in probes)])
        products = _products(pyramid, [*predictors, target], coverage, values_per_node)
        finest = list(islice(products, ANALOGUE_LEVELS))
        independent = np.diag(_prior_variances(finest, prior, predictors))
        departure, covariance = np.zeros((nodes, count)), np.zeros((nodes, count, count))
        for level, (sums, counts) in enumerate(chain(finest, products)):
            mean, bands = prior[level], everywhere[:, probe_bounds[level] : probe_bounds[level + 1]]
            overall = bands @ bands.T / max(bands.shape[1], 1)
            covariance += (independent + COMMON_GAIN**2 * mean[:, None] * mean) * (CHANGE**2 if level else 1)
            update_nodes(sums, counts, overall, mean, prior_variance[level], departure, covariance, variance[level])
            coefficients[level] += departure
            in_gaps[level] = variance[level] + COEFFICIENT_FACTOR * (covariance.reshape(nodes, -1) @ overall.ravel())
            alone[level] = (sums[:, -1, -1] + PRIOR_VALUES * band_variance[level]) / (counts + PRIOR_VALUES)
            if standard_error and level >= FIRST_UNCERTAIN_LEVEL:
                uncertain[pyramid.parts[level]] = _coefficient_variance(pyramid, level, predictors, covariance)
    variance, in_gaps, alone = (array.reshape(levels, *lattice) for array in (variance, in_gaps, alone))
    return Fit(coefficients.reshape(levels, *lattice, -1), variance, in_gaps, alone, uncertain)
