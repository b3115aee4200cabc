"""Block means stand for their samples."""

import numpy as np
import pytest

from kbr_grid.core import hilbert
from kbr_grid.core.samples import Samples


@pytest.mark.parametrize("origin", [0.0, 5e6])
def test_blocks_keep_the_mass_the_means_and_the_spread(origin):
    rng = np.random.default_rng(0)
    keys, rows, columns = hilbert.walk(rng.random((21, 30)) < 0.3)
    positions = origin + np.stack([2.0 * rows, 0.5 * columns, 0 * rows], axis=1)
    samples = Samples.single(keys, positions, rng.normal(size=(keys.size, 2)))
    blocks = samples.blocks(4)

    square = rows // 4 * 100 + columns // 4
    members = [square == name for name in dict.fromkeys(square)]
    np.testing.assert_array_equal(blocks.counts, [own.sum() for own in members])
    np.testing.assert_allclose(blocks.values, [samples.values[own].mean(axis=0) for own in members])
    np.testing.assert_allclose(blocks.positions, [positions[own].mean(axis=0) for own in members], rtol=1e-14)
    np.testing.assert_allclose(blocks.spread, [positions[own].var(axis=0).sum() for own in members])
    assert blocks.extent() == pytest.approx(np.sqrt(positions.var(axis=0).sum()))


@pytest.mark.parametrize("share", [0.0, 0.5 * hilbert.FEW, 0.3])
def test_few_cells_and_many_come_in_the_order_of_their_keys(share):
    top, left = 13, 1029
    chosen = np.random.default_rng(0).random((70, 90)) < share
    keys, rows, columns = hilbert.walk(chosen, top, left)

    all_keys, all_rows, all_columns = hilbert.walk(np.ones_like(chosen), top, left)
    kept = chosen[all_rows, all_columns]
    np.testing.assert_array_equal([keys, rows, columns], [all_keys[kept], all_rows[kept], all_columns[kept]])
    assert (np.diff(keys) > 0).all()
