"""Internal: the panes of the page, each of which watches the visitor's state."""
