"""The pieces of `auto`, each against a plain NumPy version or an exact property."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import distance_transform_edt

from kbr_grid.core import holdout
from kbr_grid.core.neighbours import Reach, nearest_items
from kbr_grid.core.samples import place, scattered
from kbr_grid.core.space import FLAT, Space
from kbr_grid.core.tree import build, nearest, spacing
from kbr_grid.methods.kriging.covariance import STRUCTURES
from kbr_grid.methods.kriging.neighbourhood import patches
from kbr_grid.methods.kriging.solve import solver
from kbr_grid.methods.kriging.solve.cholesky import Systems


def covariance(a, b, sills, dims):
    """Gaussian structures in the first `dims` columns, and a linear drift in the others."""
    squares = ((a[:, None, :dims] - b[:, :dims]) ** 2).sum(axis=-1)
    return sum(sill * np.exp(-squares / (2 * 4.0**k)) for k, sill in enumerate(sills)) + a[:, dims:] @ b[:, dims:].T


def kriged(at, noise, values, sills, queries, dims):
    """The estimate and the kriging variance, from one bordered system."""
    matrix = covariance(at, at, sills, dims) + np.diag(noise)
    system = np.block([[matrix, np.ones((len(at), 1))], [np.ones(len(at)), 0]])
    right = np.vstack([covariance(at, queries, sills, dims), np.ones(len(queries))])
    weights = np.linalg.solve(system, right)
    return values @ weights[:-1], np.diag(covariance(queries, queries, sills, dims)) - (weights * right).sum(axis=0)


@pytest.mark.parametrize(("dims", "drifts"), [(1, 0), (2, 0), (2, 3), (5, 1)])
def test_the_vector_solver_matches_numpy(dims, drifts):
    rng = np.random.default_rng(dims)
    count, size = 19, 12
    scale = [6] * dims + [1] * drifts
    at, noise, values = scale * rng.normal(size=(count, size, len(scale))), *rng.uniform(0.01, 1, (2, count, size))
    sills, round_shape = rng.random((count, STRUCTURES)), np.tile([1.0, 0, 1], (count, 1))
    starts = np.concatenate([[0], np.cumsum(rng.integers(0, 40, count))])
    queries = scale * rng.normal(size=(starts[-1], len(scale)))
    systems = Systems(at, 0 * noise, 0 * noise + 1, noise, values, sills, round_shape, dims)
    found = solver.solve(systems, starts, queries, leave_out=True, variance=True)
    np.testing.assert_array_equal(solver.solve(systems, starts, queries).estimate, found.estimate)
    for p in range(count):
        own = slice(starts[p], starts[p + 1])
        estimate, variance = kriged(at[p], noise[p], values[p], sills[p], queries[own], dims)
        np.testing.assert_allclose(found.estimate[own], estimate, atol=1e-7)
        np.testing.assert_allclose(found.variance[own], variance, atol=1e-7)
        (others,), (variance,) = kriged(at[p, :-1], noise[p, :-1], values[p, :-1], sills[p], at[p, -1:], dims)
        assert found.innovation[p, -1] == pytest.approx(values[p, -1] - others, abs=1e-7)
        assert found.dual[p, -1] / found.precision[p, -1] == pytest.approx(values[p, -1] - others, abs=1e-7)
        assert found.innovation_variance[p, -1] == pytest.approx(variance + noise[p, -1], abs=1e-7)


SPACES = {"plane": FLAT, "periodic": Space(period=(0.0, 360.0)), "sphere": Space(sphere=True)}


def clustered(seed, space):
    rng = np.random.default_rng(seed)
    points = np.vstack([rng.uniform([-90, 0], [90, 360], (200, 2)), rng.normal([20, 100], 2, (800, 2))])
    tree = build(scattered(points, np.zeros(len(points)), space)[0], leaf=2)
    return tree, place(rng.uniform([-90, 0], [90, 360], (500, 2)), space), place(points, space)


@given(st.integers(0, 999), st.sampled_from(list(SPACES)))
def test_patch_weights_sum_to_one_and_do_not_depend_on_other_queries(seed, name):
    tree, anywhere, points = clustered(seed, SPACES[name])
    queries, step = np.vstack([anywhere, points[-100:]]), 2.6 * spacing(tree, SPACES[name])
    every, some = (
        patches.cover(tree, part, SPACES[name], step, patches.WIDE_CUTOFF) for part in (queries, queries[:50])
    )
    assert np.bincount(every.targets, every.weights).min() > 0.2
    with mock.patch.multiple(patches, CUTOFF=0.0, MINOR_SHARE=0.0, WIDE_MINOR_SHARE=0.0):
        whole_tents = patches.cover(tree, queries, SPACES[name], step, 0.0)
    totals = np.bincount(whole_tents.targets, whole_tents.weights)
    if name == "sphere":  # its six maps overlap, and the sum is divided out
        assert totals.min() > 1 - 1e-9
    else:
        np.testing.assert_allclose(totals, 1)
    np.testing.assert_allclose(
        np.bincount(some.targets, some.weights**2), np.bincount(every.targets, every.weights**2)[:50]
    )


@pytest.mark.parametrize("name", SPACES)
def test_nearest_samples_match_a_search_of_all_pairs(name):
    space = SPACES[name]
    tree, queries, points = clustered(0, space)
    away = queries[:, None] - points
    if name == "periodic":
        away[..., 1] = (away[..., 1] + 180) % 360 - 180
    expected = space.arc(np.sort(np.linalg.norm(away, axis=-1), axis=1)[:, :6])
    np.testing.assert_allclose(nearest(tree, queries, space, 6), expected)


def test_a_neighbourhood_with_room_counts_every_sample_once():
    tree, queries, points = clustered(0, FLAT)
    items = nearest_items(tree, queries, FLAT, 1000, Reach(np.full(len(queries), 5.0), np.zeros(len(queries)), 0.25))
    assert ((tree.counts[items] * (items >= 0)).sum(axis=1) == len(points)).all()
    assert (items >= 0).sum(axis=1).mean() < 300


def depth(held, seen):
    """How far the held-out cells are from the samples that remain."""
    return distance_transform_edt(~(seen & ~held))[held].mean()


def test_held_out_samples_look_like_the_gaps():
    y, x = np.indices((120, 150))
    sparse = np.random.default_rng(0).random(y.shape) < 0.3
    clear = np.sin(y / 9) * np.sin(x / 11) < 0.5
    for seen in (sparse, clear):
        held = holdout.gap_like(seen, ~seen, 0)
        assert not (held & ~seen).any()
        assert 0.6 < depth(held, seen) / depth(~seen, seen) < 1.6
