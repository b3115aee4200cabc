"""The module names in the pickles of release 0.1.0. Only `pickle` imports this.

The internal classes become bare holders of their data, which `estimator.pickle_versions` then reads.
"""

from __future__ import annotations

import sys
from types import ModuleType

from kbr_grid.api.regressor import KineticRegressor


class Attributes:
    """Stands for a class that was pickled by its attributes."""


class Fields(tuple[object, ...]):
    """Stands for a named tuple."""

    def __new__(cls, *fields: object) -> Fields:
        return super().__new__(cls, fields)


_CLASSES: dict[str, dict[str, type]] = {
    "regressor": {"KineticRegressor": KineticRegressor},
    "auto_model": {"AutoModel": Attributes, "Nested": Attributes, "_Level": Fields},
    "auto": {"Tuning": Attributes, "Frame": Fields},
    "local": {"Ladder": Attributes},
    "space": {"Space": Attributes},
    "samples": {"Samples": Fields},
    "tree": {"Tree": Fields},
    "points_model": {"PaperModel": Attributes, "Plane": Attributes},
    "points": {"Cloud": Attributes},
}

for _name, _classes in _CLASSES.items():
    _module = ModuleType(f"{__name__}.{_name}")
    vars(_module).update(_classes)
    sys.modules[_module.__name__] = _module
