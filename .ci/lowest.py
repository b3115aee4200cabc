"""Print a pip constraint for each dependency that has a lower bound, which holds it at that very version."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).resolve().parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = {name: own for name, own in project["optional-dependencies"].items() if name not in ("test", "dev")}
for requirement in [*project["dependencies"], *(one for own in extras.values() for one in own)]:
    if bound := re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement):
        print(f"{bound[1]}=={bound[2]}")
