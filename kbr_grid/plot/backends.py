"""Loading the plotting backends of HoloViews, and preparing a notebook to show its plots."""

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

    The inlined script, which is several MB long, is displayed and at once replaced by a short one. The short script
    fetches the same libraries from their CDNs, and runs only if the long one has not, as in a reopened notebook.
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

    def capture_scripts(inline: bool) -> list[dict[str, Any]]:
        with capture_output(stdout=False, stderr=False) as captured:
            load_notebook(inline=inline)
        return [output.data for output in captured.outputs]

    current = hv.Store.current_backend
    is_first = not getattr(hv.extension, "_loaded", False)
    # These calls set up the kernel's side. Their scripts are published below.
    with capture_output(stdout=False, stderr=False):
        hv.extension("bokeh", logo=False)
        pn.extension()
    if is_first:  # Beside two maps, a slider would be cut off by the notebook's edge.
        hv.output(widget_location="bottom")
    hv.Store.set_current_backend(current if current in hv.Store.renderers else "bokeh")
    for inlined, linked in zip(capture_scripts(inline=True), capture_scripts(inline=False), strict=True):
        if inlined == linked or _SCRIPT not in inlined:
            display(linked, raw=True)
            continue
        shown = display({_SCRIPT: f"{_LOADED} = true;\n{inlined[_SCRIPT]}"}, raw=True, display_id=True)
        shown.update({kind: f"if (!{_LOADED}) {{\n{script}\n}}" for kind, script in linked.items()}, raw=True)
