"""Internal: the dashboard. Importing this loads no Panel; calling into it does."""

from kbr_grid.dashboard.launch import explore, serve
from kbr_grid.dashboard.naming import given

__all__ = ["explore", "given", "serve"]
