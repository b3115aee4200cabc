"""MkDocs hooks that add the README, the licence and the notebooks to the site.

The pages are written to be read in the repository. So their links lead to files there, and are changed here.
"""

from __future__ import annotations

import base64
import json
import re
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    added: dict[str, str | bytes] = {
        "index.md": readme.replace("](docs/", "](").replace("](LICENSE)", "](LICENSE.txt)"),
        "LICENSE.txt": (ROOT / "LICENSE").read_bytes(),
    }
    for notebook in sorted((ROOT / "notebooks").glob("*.ipynb")):
        added |= _notebook_files(notebook)
    for name, content in added.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = re.sub(r"\]\((?:\.\./)?((?:\.\./)*notebooks/\w+)\.ipynb\)", r"](\1.md)", markdown)
    # In a table, GitHub needs a bar inside code to be escaped. Python-Markdown would show the backslash.
    return re.sub(r"(?m)^\|.*", lambda row: re.sub(r"`[^`]*`", _without_escapes, row[0]), markdown)


def _without_escapes(code: re.Match[str]) -> str:
    return code[0].replace(r"\|", "|")


def _notebook_files(notebook: Path) -> Iterator[tuple[str, str | bytes]]:
    """A notebook as it is stored, its pictures, and a page that shows it. Nothing is run."""
    parts = []
    for cell in json.loads(notebook.read_bytes())["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            parts.append(source.replace("](../docs/", "](../"))
            continue
        parts.append(f"```python\n{source}\n```")
        for output in cell["outputs"]:
            data = output.get("data", {})
            if "image/png" in data:
                picture = f"{notebook.stem}_{len(parts)}.png"
                yield f"notebooks/{picture}", base64.b64decode("".join(data["image/png"]))
                parts.append(f"![The picture that this code draws]({picture})")
            elif text := "".join(output.get("text") or data.get("text/plain", "")):
                parts.append(f"```text\n{text.rstrip()}\n```")
    parts.append(f"[Download this notebook]({notebook.name})")
    yield f"notebooks/{notebook.name}", notebook.read_bytes()
    yield f"notebooks/{notebook.stem}.md", "\n\n".join(parts)
