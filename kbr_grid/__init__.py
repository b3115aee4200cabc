"""Rebuild sparse, noisy or cloudy 2-D fields with kinetic-based regularization."""

from kbr_grid import examples
from kbr_grid._version import __version__

__all__ = ["__version__", "examples"]
