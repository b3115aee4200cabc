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

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kbr_grid.core.jit import jit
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
PRIOR_VALUES = 2.0
"""The prior's σ² counts as this many values."""
ANCHOR_VALUES = 2.0
"""The prior's weights count as this many values spread over the whole field, so a few samples cannot upset a band."""
COEFFICIENT_FACTOR = 3.5
"""In a gap, the coefficients add this many times the variance that the filter gives them."""
ANALOGUE_LEVELS = 3
"""Predictors that look like the target are recognised in this many of the finest bands,"""
ANALOGUE_VALUES = 40.0
"""whose values count as at most this many, so that several good analogues share the variance."""
FULL_NODES = 25
LEAST_VALUES = 0.3
"""To bound the memory, more independent nodes than that share their values, but each keeps this share of its own."""
ITERATIONS = 2
"""σ² and the coefficients are each estimated this many times in each band."""
ROUNDING = 1e-9
"""σ² is at least this share of what the predictors could add, which keeps the systems well conditioned."""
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


@jit(fastmath=True)
def _add_weighted(total: np.ndarray, row: np.ndarray, at_nodes: np.ndarray, layout: np.ndarray) -> None:
    """Add interpolate(at_nodes) · row to the total."""
    _, down, across = at_nodes.shape
    for level in range(len(layout)):
        height, width = layout[level, 1], layout[level, 2]
        for i in range(height):
            place = min(max((i + 0.5) * down / height - 0.5, 0.0), down - 1.0)
            above = int(place)
            upper, lower = at_nodes[level, above], at_nodes[level, min(above + 1, down - 1)]
            start = 0
            left = upper[0] + (place - above) * (lower[0] - upper[0])
            for node in range(across + 1):  # The cells from `start` to `stop` lie between this node and the one before.
                last = min(node, across - 1)
                right = upper[last] + (place - above) * (lower[last] - upper[last])
                centre = (node + 0.5) * width / across - 0.5
                stop = min(int(centre + 1), width)
                slope = np.float32((right - left) * across / width)
                first = np.float32(right + slope * (start - centre))
                offset = layout[level, 0] + i * width
                sums, band = total[offset + start : offset + stop], row[offset + start : offset + stop]
                for j in range(stop - start):
                    sums[j] += (first + slope * np.float32(j)) * band[j]
                start, left = stop, right


def combine(pyramid: Pyramid, predictors: Sequence[Predictor], coefficients: np.ndarray) -> np.ndarray:
    """Return the row of Σ_j β_k,j(x) · band_k(p_j)."""
    total = np.zeros(pyramid.size, np.float32)
    for predictor, at_nodes in zip(predictors, np.moveaxis(coefficients, -1, 0), strict=True):
        row = predictor.row.astype(np.float32, copy=False)
        _add_weighted(total, row, np.ascontiguousarray(at_nodes * predictor.factor), pyramid.layout)
    return total


def _kernel(pyramid: Pyramid, level: int) -> np.ndarray:
    """Return the (nodes, tiles) weights of each tile's samples at each node."""
    width = np.hypot(KERNEL_WIDTH * NODE_SPACING, KERNEL_CELLS * 2.0**level)
    factors = []
    for cells, nodes in zip(pyramid.shape, lattice_shape(pyramid), strict=True):
        centres = np.arange(nodes) * cells / nodes
        factors.append(np.exp(-0.5 * ((centres[:, None] - centres) / width) ** 2))
    return (factors[0][:, None, :, None] * factors[1][None, :, None]).reshape(len(factors[0]) * len(factors[1]), -1)


def _tiles(pyramid: Pyramid, level: int, cells: np.ndarray) -> np.ndarray:
    """Return the number of the tile that holds each of these cells of a level."""
    (height, width), (down, across) = pyramid.shapes[level], lattice_shape(pyramid)
    rows, columns = np.divmod(cells, width)
    return (2 * rows + 1) * down // (2 * height) * across + (2 * columns + 1) * across // (2 * width)


def _products(
    pyramid: Pyramid, level: int, cells: np.ndarray, table: np.ndarray, coverage: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's sums of products of the rows of `table`, and its number of independent values."""
    weights = np.ones(cells.size) if level else coverage.astype(np.float64)
    nodes = int(np.prod(lattice_shape(pyramid)))
    tiles = _tiles(pyramid, level, cells)
    counts = np.bincount(tiles, weights, nodes)
    factors = INDEPENDENCE * np.minimum(1, RIM_LIMIT * np.bincount(tiles, coverage, nodes) / (counts + _TINY))
    roots = np.sqrt(weights * factors[tiles])
    sums = np.empty((nodes, len(table), len(table)))
    for tile, chosen in enumerate(
        np.split(np.argsort(tiles, kind="stable"), np.bincount(tiles, None, nodes).cumsum()[:-1])
    ):
        own = table.take(chosen, axis=1) * roots[chosen]
        sums[tile] = own @ own.T
    kernel = _kernel(pyramid, level)
    return np.tensordot(kernel, sums, 1), kernel @ (counts * factors)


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


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _update(
    sums: np.ndarray,
    counts: np.ndarray,
    overall: np.ndarray,
    prior_variance: float,
    prior: np.ndarray,
    departure: np.ndarray,
    covariance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Make one band's step of the filter at all the nodes, and return δ, its covariance and σ²."""
    gram, cross, total = sums[:, :-1, :-1], sums[:, -1, :-1], sums[:, -1, -1]

    def squares(coefficients: np.ndarray) -> np.ndarray:
        return np.maximum(total + (coefficients * (_times(gram, coefficients) - 2 * cross)).sum(axis=1), 0)

    least = _TINY + ROUNDING * (covariance * (gram + overall)).trace(axis1=1, axis2=2)
    precision = np.linalg.inv(covariance)
    before = _times(precision, departure)
    slope = cross - gram @ prior
    precision += ANCHOR_VALUES * overall / (prior_variance + least[:, None, None])
    unexplained = squares(prior + departure)
    for _ in range(ITERATIONS):  # σ² and the coefficients are estimated in turn, as in expectation-maximisation.
        noise = (unexplained + PRIOR_VALUES * prior_variance) / (counts + PRIOR_VALUES) + least
        covariance = np.linalg.inv(precision + gram / noise[:, None, None])
        departure = _times(covariance, before + slope / noise[:, None])
        unexplained = np.maximum((covariance * gram).sum(axis=(1, 2)), 0) + squares(prior + departure)
    return departure, covariance, (unexplained + PRIOR_VALUES * prior_variance) / (counts + PRIOR_VALUES)


def _coefficient_variance(
    pyramid: Pyramid, level: int, predictors: Sequence[Predictor], covariance: np.ndarray
) -> np.ndarray:
    """Return pᵀ Cov[β] p on one level, with the nodes' covariances interpolated."""
    (height, width), (down, across) = pyramid.shapes[level], lattice_shape(pyramid)
    bands = np.array([pyramid.level(one.row, level) * np.float32(one.factor) for one in predictors])
    by_row, by_column = interpolation(height, down), interpolation(width, across)
    variance = np.zeros((height, width))
    for node, (i, j) in enumerate(np.ndindex(down, across)):
        rows, columns = np.flatnonzero(by_row[:, i])[:, None], np.flatnonzero(by_column[:, j])
        near = bands[:, rows, columns].astype(np.float64)
        weights = by_row[rows, i] * by_column[columns, j]
        variance[rows, columns] += weights * (np.tensordot(covariance[node], near, 1) * near).sum(axis=0)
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
    prior = np.array([np.broadcast_to(one.mean, levels) for one in predictors]).T
    coefficients = np.repeat(prior[:, None], nodes, axis=1)
    variance = np.repeat(prior_variance[:, None], nodes, axis=1)
    in_gaps, alone = variance.copy(), variance.copy()
    uncertain = np.zeros(pyramid.size if standard_error else 0, np.float32)
    if coverage[-1]:
        parts = pyramid.parts[:-1]
        shared = _kernel(pyramid, 0).sum() / nodes  # Each node draws on this many tiles.
        most = int(values_per_node * min(nodes / shared, max(FULL_NODES, LEAST_VALUES * nodes / shared)))
        cells = [spread_cells(coverage[part] > 0, most) for part in parts]
        chosen = np.concatenate([part.start + own for part, own in zip(parts, cells, strict=True)])
        probed = np.concatenate(probes)
        factors = np.array([one.factor for one in (*predictors, target)])[:, None]
        table = np.empty((len(factors), chosen.size), np.float32)
        for line, one in zip(table, (*predictors, target), strict=True):
            line[:] = pyramid.bands_under_gaps(one.row, coverage).take(chosen)
        tables = np.split(table, np.cumsum([own.size for own in cells]), axis=1)
        everywhere = np.array([one.row[probed] for one in predictors]) * factors[:-1]
        overalls = np.split(everywhere, np.cumsum([own.size for own in probes]), axis=1)

        def products(level: int) -> tuple[np.ndarray, np.ndarray]:
            sums, counts = _products(pyramid, level, cells[level], tables[level], coverage[parts[level]][cells[level]])
            return sums * factors * factors.T, counts

        finest = [products(level) for level in range(min(ANALOGUE_LEVELS, len(parts)))]
        independent = np.diag(_prior_variances(finest, prior, predictors))
        departure, covariance = np.zeros((nodes, len(predictors))), np.zeros((nodes, 1, 1))
        for level, part in enumerate(parts):
            change = (independent + COMMON_GAIN**2 * np.outer(prior[level], prior[level])) * (CHANGE**2 if level else 1)
            sums, counts = finest[level] if level < len(finest) else products(level)
            overall = overalls[level] @ overalls[level].T / max(probes[level].size, 1)
            departure, covariance, variance[level] = _update(
                sums, counts, overall, prior_variance[level], prior[level], departure, covariance + change
            )
            coefficients[level] += departure
            in_gaps[level] = variance[level] + COEFFICIENT_FACTOR * (covariance * overall).sum(axis=(1, 2))
            alone[level] = (sums[:, -1, -1] + PRIOR_VALUES * band_variance[level]) / (counts + PRIOR_VALUES)
            if standard_error and level >= FIRST_UNCERTAIN_LEVEL:
                uncertain[part] = _coefficient_variance(pyramid, level, predictors, covariance)
    variance, in_gaps, alone = (array.reshape(levels, *lattice) for array in (variance, in_gaps, alone))
    return Fit(coefficients.reshape(levels, *lattice, -1), variance, in_gaps, alone, uncertain)
