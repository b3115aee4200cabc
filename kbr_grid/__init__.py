"""Rebuild sparse, noisy or cloudy 2-D fields with kinetic-based regularization."""

import typing as _typing

from kbr_grid import accessor as _accessor  # noqa: F401  (registers .kbr)
from kbr_grid import examples
from kbr_grid._version import __version__
from kbr_grid.api.compare import compare
from kbr_grid.api.derivatives import derivatives
from kbr_grid.api.downscale import downscale
from kbr_grid.api.explain import explain
from kbr_grid.api.fill import fill
from kbr_grid.api.landscape import landscape
from kbr_grid.api.regressor import KineticRegressor
from kbr_grid.api.regrid import regrid
from kbr_grid.api.regridder import Regridder
from kbr_grid.api.sample import sample
from kbr_grid.dashboard import explore
from kbr_grid.io.read.opening import open_dataset

if _typing.TYPE_CHECKING:
    from kbr_grid.api.grid import grid

__all__ = [
    "KineticRegressor",
    "Regridder",
    "__version__",
    "compare",
    "derivatives",
    "downscale",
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


def __getattr__(name: str) -> _typing.Any:
    """`grid` is imported on first use, since the readers of tables would be over a third of the import's time."""
    if name != "grid":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from kbr_grid.api.grid import grid

    return grid


def __dir__() -> list[str]:
    """List the public names. The subpackages, `examples` apart, are internal, so completion does not offer them."""
    return [*__all__, *(name for name in globals() if name.startswith("__"))]
