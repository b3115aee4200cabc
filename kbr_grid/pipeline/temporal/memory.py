"""The backgrounds of a series in memory, in threads."""

from __future__ import annotations

from functools import partial, reduce
from itertools import count, product
from typing import Any

import numpy as np

from kbr_grid.core.threads import threads
from kbr_grid.grids.tiles import Window
from kbr_grid.methods.temporal.climatology import Climatology, added
from kbr_grid.methods.temporal.region import Block, RegionDiagnostics, layer_count
from kbr_grid.pipeline.tasks import Progress
from kbr_grid.pipeline.temporal import tasks
from kbr_grid.pipeline.temporal.plan import Plan
from kbr_grid.pipeline.temporal.tasks import Inputs


def in_memory(inputs: Inputs, plan: Plan, progress: Progress | None) -> tuple[np.ndarray, np.ndarray]:
    """The layers of `Region.backgrounds` along a new first axis, and `tasks.verdict` along a last."""
    values = inputs.values
    others = list(np.ndindex(values.shape[:-3]))
    blocks, regions = range(len(plan.blocks)), range(len(plan.regions))
    layers = np.empty((layer_count(plan.settings), *values.shape), values.dtype)
    table = np.empty((*values.shape[:-2], len(tasks.COLUMNS) + len(inputs.covariates)))
    whole_grid = Window(*(slice(0, size) for size in plan.grid.shape))
    barrier = inputs.barrier(plan.settings)
    finished = count(1)

    def part(layer: Any, at: tuple[int, ...], block: int, region: int) -> Any:
        if layer is None:
            return None
        return tasks.cut(np.broadcast_to(layer, values.shape)[at][plan.blocks[block]], *plan.regions[region])

    def block_of(at: tuple[int, ...], block: int, region: int) -> Block:
        own = partial(part, at=at, block=block, region=region)
        timeline = plan.timeline.part(plan.blocks[block])
        return tasks.block_of(timeline, own(values), own(inputs.sample_error), list(map(own, inputs.covariates)))

    def climatology(at: tuple[int, ...], region: int) -> Climatology | None:
        if not plan.has_distant_steps:
            return None
        walls = part(barrier, at, 0, region)
        return reduce(added, (tasks.summary(plan.settings.robust, block_of(at, k, region), walls) for k in blocks))

    def work(
        at: tuple[int, ...], wholes: list[Climatology | None], job: tuple[int, int]
    ) -> tuple[np.ndarray, list[RegionDiagnostics]]:
        block, region = job
        window = plan.window(block)
        done = tasks.backgrounds(
            plan.request(block, region),
            plan.grid.space,
            window.index(block),
            [block_of(at, near, region) for near in window],
            wholes[region],
            part(inputs.domain, at, block, region),
            part(barrier, at, block, region),
            *tasks.axes_of(plan.grid, *plan.regions[region]),
        )
        if progress is not None:
            progress(next(finished), len(others) * len(blocks) * len(regions))
        return done

    with threads(len(blocks) * len(regions)) as each:
        for at in others:
            wholes = list(each(partial(climatology, at), regions))
            results = each(partial(work, at, wholes), product(blocks, regions))
            for steps in plan.blocks:
                parts, notes = zip(*(next(results) for _ in regions), strict=True)
                table[*at, steps] = tasks.verdict(notes)
                layers[:, *at, steps] = tasks.blended(
                    plan.settings.barrier, whole_grid, plan.regions, table[*at, steps], parts
                )
    return layers, table
