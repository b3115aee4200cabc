"""Rebuild sparse, noisy or cloudy 2-D fields with kinetic-based regularization."""

from kbr_grid import accessor as _accessor  # noqa: F401  (registers .kbr)
from kbr_grid import examples
from kbr_grid._version import __version__
from kbr_grid.dashboard import explore
from kbr_grid.fields.compare import compare
from kbr_grid.fields.explain import explain
from kbr_grid.fields.fill import fill
from kbr_grid.fields.landscape import landscape
from kbr_grid.fields.regrid import regrid
from kbr_grid.fields.sample import sample
from kbr_grid.files.gridding import grid
from kbr_grid.files.opening import open_dataset
from kbr_grid.method.regressor import KineticRegressor

__all__ = [
    "KineticRegressor",
    "__version__",
    "compare",
    "examples",
    "explain",
    "explore",
    "fill",
    "grid",
    "landscape",
    "open_dataset",
    "regrid",
    "sample",
]


def __dir__() -> list[str]:
    """The public names. The subpackages, `examples` apart, are internal, so completion does not offer them."""
    return [*__all__, *(name for name in globals() if name.startswith("__"))]
