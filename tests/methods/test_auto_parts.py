"""The pieces of `auto`, each against a plain NumPy version or an exact property."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import distance_transform_edt

from kbr_grid.core import holdout
from kbr_grid.core.neighbours import view
from kbr_grid.core.samples import place, scattered
from kbr_grid.core.space import FLAT, Space
from kbr_grid.core.tree import build, nearest, spacing
from kbr_grid.methods.kriging import patches, solver


def ladder(a, b, rungs):
    squares = ((a[:, None] - b) ** 2).sum(axis=-1)
    return sum(weight * np.exp(-squares / (2 * 4.0**k)) for k, weight in enumerate(rungs))


def corrected(at, noise, values, rungs, queries):
    """The estimate and its error's variance, from one bordered system."""
    system = np.block([[ladder(at, at, rungs) + np.diag(noise), np.ones((len(at), 1))], [np.ones(len(at)), 0]])
    right = np.vstack([ladder(at, queries, rungs), np.ones(len(queries))])
    weights = np.linalg.solve(system, right)
    return values @ weights[:-1], rungs.sum() - (weights * right).sum(axis=0)


@pytest.mark.parametrize("dims", [1, 2, 5])
def test_the_vector_solver_matches_numpy(dims):
    rng = np.random.default_rng(dims)
    count, items = 19, 12
    at, noise, values = 6 * rng.normal(size=(count, items, dims)), *rng.uniform(0.01, 1, (2, count, items))
    rungs, shape = rng.random((count, solver.RUNGS)), np.tile([1.0, 0, 1], (count, 1))
    starts = np.concatenate([[0], np.cumsum(rng.integers(0, 9, count))])
    queries = 6 * rng.normal(size=(starts[-1], dims))
    problem = solver.Problem(at, 0 * noise, noise, values, rungs, shape)
    found = solver.solve(problem, starts, queries, leave_out=True, doubt=True)
    for p in range(count):
        own = slice(starts[p], starts[p + 1])
        estimate, doubt = corrected(at[p], noise[p], values[p], rungs[p], queries[own])
        np.testing.assert_allclose(found.estimate[own], estimate, atol=1e-7)
        np.testing.assert_allclose(found.doubt[own], doubt, atol=1e-7)
        (others,), (doubt,) = corrected(at[p, :-1], noise[p, :-1], values[p, :-1], rungs[p], at[p, -1:])
        assert found.innovation[p, -1] == pytest.approx(values[p, -1] - others, abs=1e-7)
        assert found.psi[p, -1] / found.precision[p, -1] == pytest.approx(values[p, -1] - others, abs=1e-7)
        assert found.variance[p, -1] == pytest.approx(doubt + noise[p, -1], abs=1e-7)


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
    every, some = (patches.cover(tree, part, SPACES[name], step, 48) for part in (queries, queries[:50]))
    totals = np.bincount(every.queries, every.weights)
    if name == "sphere":  # its six maps overlap, and the sum is divided out
        assert totals.min() > 1 - 1e-9
    else:
        np.testing.assert_allclose(totals, 1)
    np.testing.assert_allclose(
        np.bincount(some.queries, some.weights**2), np.bincount(every.queries, every.weights**2)[:50]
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


def test_a_view_with_room_counts_every_sample_once():
    tree, queries, points = clustered(0, FLAT)
    items = view(tree, queries, FLAT, np.full(len(queries), 5.0), 0.25, 1000)
    assert ((tree.mass[items] * (items >= 0)).sum(axis=1) == len(points)).all()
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
