"""The parts of a background."""

import numpy as np
import pytest

from kbr_grid.core.space import Space
from kbr_grid.grids.grid import Grid
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.temporal.predictors import TemporalPredictors
from kbr_grid.methods.temporal.pyramid import Pyramid
from kbr_grid.methods.temporal.steps import Steps
from kbr_grid.methods.temporal.timeline import Timeline
from kbr_grid.pipeline.temporal.plan import Plan


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (13, 6)])
def test_the_bands_add_up_to_the_field(shape):
    field = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    pyramid = Pyramid(shape)
    np.testing.assert_allclose(pyramid.collapsed(pyramid.bands(field[None])[0]), field, atol=1e-5)


@pytest.mark.parametrize("poisoned", [0, 3, 5, 8])
def test_a_step_has_no_part_in_its_own_predictors(poisoned):
    random = np.random.default_rng(0)
    values = random.normal(size=(9, 6, 6))
    steps = Steps.of(values, (random.random(values.shape) < 0.6).astype(np.float32), Timeline.of(np.arange(9.0)))
    library = TemporalPredictors(steps, steps.bands_alone(), {})
    steps.values[poisoned] = np.nan
    for target, known in library.leave_one_out(library.nothing, range(9)):
        assert sorted(known.steps) == [step for step in range(9) if step != target]
        is_clean = np.isfinite(library.fields[known.steps]).all() and np.isfinite(known.sums).all()
        assert is_clean == (target == poisoned)


@pytest.mark.parametrize("columns", [10, 1440])
def test_the_regions_weights_sum_to_one_round_the_globe(columns):
    grid = Grid(np.linspace(-90, 90, 721), np.arange(columns) * 360 / columns, Space(sphere=True))
    total = np.zeros(grid.shape)
    regions = Plan(Timeline.of(np.arange(2.0)), grid, Settings()).regions
    for down, across in regions:
        np.add.at(total, (down.cells[:, None], across.cells), np.outer(down.weights, across.weights))
    np.testing.assert_allclose(total, 1)
    assert regions[0][1].cells[0] > regions[0][1].cells[regions[0][1].own.start]
