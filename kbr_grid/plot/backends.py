"""Make HoloViews ready to draw, and a notebook ready to show it."""

from __future__ import annotations

import sys
from typing import Any

_SCRIPT = "application/javascript"
_LOADED = "window.kbrGridHasBokeh"


def load_backends() -> None:
    """Register Bokeh, for the screen, and Matplotlib, for picture files. A backend that is in use stays in use."""
    import holoviews as hv
    import holoviews.plotting.bokeh

    current = hv.Store.current_backend if hv.Store.current_backend in hv.Store.renderers else "bokeh"
    import holoviews.plotting.mpl

    hv.Store.set_current_backend(current)
    if not getattr(hv.extension, "_loaded", False):
        prepare_notebook()


def prepare_notebook() -> None:
    """In a notebook, load Bokeh's JavaScript so that it needs no network, and leave none of it in the saved file.

    The script, several MB long, is shown and at once replaced by a short one. That one fetches the same libraries
    from their makers' servers, and runs only where the long one has not: in a notebook that is opened again.
    """
    if "ipykernel" not in sys.modules:
        return
    import holoviews as hv
    import panel as pn
    from IPython import get_ipython
    from IPython.display import display
    from IPython.utils.capture import capture_output
    from panel.io.notebook import load_notebook

    if not hasattr(get_ipython(), "kernel"):
        return

    def published(inline: bool) -> list[dict[str, Any]]:
        with capture_output(stdout=False, stderr=False) as captured:
            load_notebook(inline=inline)
        return [output.data for output in captured.outputs]

    current = hv.Store.current_backend
    is_first = not getattr(hv.extension, "_loaded", False)
    with capture_output(stdout=False, stderr=False):  # these set up the kernel's side; their scripts follow below
        hv.extension("bokeh", logo=False)
        pn.extension()
    if is_first:  # beside two maps, a slider would be cut off by the notebook's edge
        hv.output(widget_location="bottom")
    hv.Store.set_current_backend(current if current in hv.Store.renderers else "bokeh")
    for long, short in zip(published(inline=True), published(inline=False), strict=True):
        if long == short or _SCRIPT not in long:
            display(short, raw=True)
            continue
        shown = display({_SCRIPT: f"{_LOADED} = true;\n{long[_SCRIPT]}"}, raw=True, display_id=True)
        shown.update({kind: f"if (!{_LOADED}) {{\n{script}\n}}" for kind, script in short.items()}, raw=True)
