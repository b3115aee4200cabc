"""Internal: the dashboard. Importing this loads no Panel; calling into it does."""

from kbr_grid.dashboard.data.caller_code import given
from kbr_grid.dashboard.launch import explore, serve

__all__ = ["explore", "given", "serve"]
