"""The dashboard, for `panel serve app`."""

from kbr_grid.dashboard.page import TITLE, load_page

load_page().servable(title=TITLE)
