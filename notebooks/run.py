"""Run the notebooks, and store them with fresh, small outputs.

    python notebooks/run.py                       # all, at full size
    python notebooks/run.py --quick quickstart    # only check that one runs, at a small size

Needs the "notebooks" extra.
"""

import argparse
import base64
import io
import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).resolve().parent
HTML_PICTURE = re.compile(r"""<img src=['"]data:image/png;base64,([^'"]+)""")
PROGRESS = re.compile(r"[^\r\n]*(\d+%\||kbr-grid is compiling)[^\r\n]*")


def execute(path: Path, quick: bool) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells if quick else ():
        cell.source = cell.source.replace("QUICK = False", "QUICK = True")
    resources = {"metadata": {"path": FOLDER}}
    NotebookClient(notebook, timeout=3600, record_timing=False, resources=resources).execute()
    make_plain(notebook)
    return notebook


def make_plain(notebook: nbformat.NotebookNode) -> None:
    """Drop reports of progress and HoloViews' scripts, and store its pictures as PNG, which every viewer shows."""
    for cell in notebook.cells:
        if cell.cell_type != "code":
            continue
        cell.outputs = [output for output in cell.outputs if not is_progress(output)]
        if "hv.extension(" in cell.source:
            cell.outputs = [output for output in cell.outputs if output.output_type != "display_data"]
        for output in cell.outputs:
            if picture := HTML_PICTURE.search(output.get("data", {}).get("text/html", "")):
                output.data = {"image/png": picture[1]}
                output.metadata = {}


def is_progress(output: nbformat.NotebookNode) -> bool:
    """Tell whether an output holds only a progress bar or the notice of compiling."""
    text = output.get("text", "")
    return bool(text.startswith("\r") or PROGRESS.search(text)) and not PROGRESS.sub("", text).strip()


def with_palette(png: str) -> str:
    """The same picture in 256 colours, at about a third of the size."""
    picture, small = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3).save(small, "PNG", optimize=True)
    return base64.b64encode(small.getvalue()).decode()


def shrink(notebook: nbformat.NotebookNode) -> None:
    """Drop the output of cells tagged "live", which needs a running kernel, and compress the pictures."""
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        if "live" in cell.metadata.get("tags", ()):
            cell.outputs = []
        for output in cell.get("outputs", ()):
            if "image/png" in output.get("data", ()):
                output.data["image/png"] = with_palette(output.data["image/png"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", nargs="?", default="", help="part of a notebook's name (default: all)")
    parser.add_argument("--quick", action="store_true", help="run at a small size and store nothing")
    options = parser.parse_args()
    notebooks = sorted(FOLDER.glob("*.ipynb"))
    chosen = [path for path in notebooks if Path(options.name).stem in path.stem]
    if not chosen:
        parser.error(f"no notebook matches {options.name!r}; choose from {[path.stem for path in notebooks]}")
    for path in chosen:
        notebook = execute(path, options.quick)
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
        if warnings := [output.text for output in outputs if output.get("name") == "stderr"]:
            raise SystemExit(f"{path.name} ran, but warned:\n{''.join(warnings)}")
        if not options.quick:
            shrink(notebook)
            nbformat.write(notebook, path)
        print(f"{path.name}: {sum('image/png' in output.get('data', ()) for output in outputs)} pictures", flush=True)


if __name__ == "__main__":
    main()
