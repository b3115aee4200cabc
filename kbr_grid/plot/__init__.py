"""Internal: pictures of results, and the colours and coastlines that they share with the dashboard and the command.

Importing this loads no plotting library; calling `plot` does.
"""

from kbr_grid.plot.function import plot

__all__ = ["plot"]
