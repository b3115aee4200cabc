"""The samples that one tile is estimated from: its own, its halo's, and block means of everything else."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from kbr_grid.core.samples import Samples, merge
from kbr_grid.core.tree import Tree, build
from kbr_grid.engine.survey import Job, Piece, Plan, beyond


class Around:
    """The samples of slices that share their mask. The first piece is the tile. Lists are made only if asked for."""

    def __init__(self, job: Job, pieces: Sequence[Piece], plans: Sequence[Plan], slices: Sequence[int]) -> None:
        self.job, self.pieces, self.slices = job, pieces, slices
        self.plans = [plans[index] for index in slices]
        self.seen = [piece._replace(values=piece.values[slices[0], None]).seen()[0] for piece in pieces]

    @cached_property
    def _merged(self) -> tuple[Samples, np.ndarray]:
        parts = [piece.samples(seen, self.slices)[0] for piece, seen in zip(self.pieces, self.seen, strict=True)]
        if blocks := [plan.blocks for plan in self.plans if plan.blocks is not None]:
            outside = np.flatnonzero(beyond(blocks[0], parts, self.job.block))
            values = np.concatenate([own.values.take(outside, axis=0) for own in blocks], axis=1)
            parts.append(blocks[0].pick(outside)._replace(values=values))
        return merge(parts)

    @property
    def samples(self) -> Samples:
        return self._merged[0]

    @cached_property
    def items(self) -> list[np.ndarray]:
        """Where each piece's samples are in `samples`, in Hilbert order, and last where the block means are."""
        order = self._merged[1]
        place = np.empty_like(order)
        place[order] = np.arange(order.size)
        return np.split(place, np.cumsum([np.count_nonzero(seen) for seen in self.seen]))

    @cached_property
    def tree(self) -> Tree:
        return build(self.samples)
