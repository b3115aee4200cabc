"""What every task of one call shares."""

from __future__ import annotations

from dataclasses import dataclass, field

from kbr_grid.core.space import Space
from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline.outlier_warning import OutlierWarning


@dataclass(frozen=True)
class Setup:
    settings: Settings
    space: Space
    shape: tuple[int, int]
    tiles: int
    block: int
    """The side of the blocks whose means stand for distant samples: 1 on a grid of one tile."""
    halo: float
    outlier_warning: OutlierWarning | None = field(default=None, repr=False)
    threads: int = 1
    """The threads that one tile may use: more than one only if there are too few tiles to keep every core busy."""
    fit_threads: int = 1
    """The threads that the fit of one slice may use."""

    @property
    def needs_spacing(self) -> bool:
        """Whether the training set must state d_typ. Kriging measures it for itself if it is given the whole slice."""
        return self.tiles > 1 or self.settings.method == "paper"
