"""Run the code of the manual's pages as a reader would, and refresh the output and the pictures that they show.

    python docs/tools/run_pages.py                # every page that runs
    python docs/tools/run_pages.py cloudy-series  # those with this in their name

The `python` and `sh` blocks of a page run in order, in an empty folder. A `text` block right after a `python` block
holds what that prints. A block that needs what a test cannot have follows a comment: `<!-- not run: the reason -->`.
"""

from __future__ import annotations

import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from PIL import Image

DOCS = Path(__file__).resolve().parents[1]
PAGES = [
    *(page for page in sorted((DOCS / "how-to").glob("*.md")) if "```python" in page.read_text(encoding="utf-8")),
    *(DOCS / name for name in ("barriers.md", "covariates.md", "derivatives.md", "outliers.md", "scores.md")),
]
BLOCK = re.compile(
    r"(?P<skipped><!-- not run: [^\n]* -->\n+)?"
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<shown>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)


@dataclass
class Run:
    """What a page's code left: its variables, and each block that shows its output, with what it printed now."""

    names: dict[str, Any] = field(default_factory=lambda: {"__name__": "__main__"})
    outputs: list[tuple[re.Match[str], str]] = field(default_factory=list)


def run(page: Path) -> Run:
    """Run a page's blocks in the current folder."""
    done = Run()
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        if block["skipped"]:
            continue
        if block["language"] == "sh":
            subprocess.run(["sh", "-ec", block["code"]], env=os.environ | {"PATH": path}, check=True)
            continue
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], str(page), "exec"), done.names)
        if block["shown"] is not None:
            done.outputs.append((block, re.sub(r" +\n", "\n", printed.getvalue())))
    return done


def pictures_of(page: Path) -> list[str]:
    """The pictures that a page shows. Its code saves each under the same name."""
    return re.findall(r"!\[[^\]]*\]\(([^)]+)\)", page.read_text(encoding="utf-8"))


def store_picture(source: Path | io.BytesIO, target: Path) -> None:
    """Keep a picture in 256 colours, at about a third of its size."""
    picture = Image.open(source).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3).save(target, optimize=True)


def refresh(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        done = run(page)
        for picture in pictures_of(page):
            store_picture(Path(Path(picture).name), page.parent / picture)
    for block, printed in reversed(done.outputs):
        text = text[: block.start("shown")] + printed + text[block.end("shown") :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    wanted = sys.argv[1:] or [""]
    chosen = [page for page in PAGES if any(word in page.name for word in wanted)]
    if not chosen:
        sys.exit(f"No page has that in its name. Choose from {', '.join(page.stem for page in PAGES)}.")
    for page in chosen:
        refresh(page)
        print(f"{page.name}: refreshed", flush=True)
