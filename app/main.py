"""The dashboard, for `panel serve app`."""

from kbr_grid.dashboard.page import TITLE, Page

Page().servable(title=TITLE)
