"""The search that walks the tree for sixteen places at once."""

import numpy as np
import pytest

from kbr_grid.core.nearest_cells import nearest_along_curve
from kbr_grid.core.samples import place, scattered
from kbr_grid.core.space import Space
from kbr_grid.core.tree import build


@pytest.mark.parametrize("space", [Space(), Space(sphere=True), Space(period=(0.0, 360.0))], ids=repr)
def test_the_nearest_sample_is_that_of_a_search_of_all_pairs(space):
    rng = np.random.default_rng(0)
    points, queries = (rng.uniform([-90, 0], [90, 360], (count, 2)) for count in (300, 1003))
    samples, _ = scattered(points, np.zeros(len(points)), space)
    places = place(queries, space)
    away = places[:, None] - samples.positions
    if space.period[1]:
        away[..., 1] = (away[..., 1] + 180) % 360 - 180
    expected = np.linalg.norm(away, axis=-1).argmin(axis=1)
    np.testing.assert_array_equal(nearest_along_curve(build(samples, leaf=2), places, space), expected)
