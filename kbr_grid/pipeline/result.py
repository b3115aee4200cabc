"""The output of `solve`: named layers of arrays, and a report on each slice.

A layer is declared here once. `fill`, `grid` and `regrid` restore, regrid and label every layer by its declaration.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np


@dataclass(frozen=True, eq=False)
class Layer:
    """One kind of output array."""

    name: str
    """The ending of the layer's variable in a Dataset, as in `sst_standard_error`."""
    kind: Literal["value", "error", "flag"]
    """Values and errors lie on the cells, in the variable's type and units. Flags are booleans at the samples."""
    long_name: str = "{}"
    """The CF long name, in which the braces stand for the long name of the variable."""
    standard_name_modifier: str = ""
    """The modifier that follows the variable's standard name (CF, appendix C)."""
    attrs: Mapping[str, Any] = field(default_factory=dict)
    regridded_comment: str = ""
    """What the layer means once it has been regridded."""


ESTIMATE = Layer("estimate", "value")
MEMBERS = Layer("members", "value")
"""The realizations, along a new first axis. In what the user gets, they take the place of the estimate."""
STANDARD_ERROR = Layer(
    "standard_error",
    "error",
    "standard error of {}",
    "standard_error",
    regridded_comment="regridded from the source's cells; the error of interpolating between them is not included",
)
OUTLIERS = Layer(
    "outlier",
    "flag",
    "samples of {} that their neighbours contradict",
    attrs={
        "standard_name": "quality_flag",
        "flag_values": np.array([0, 1], np.int8),
        "flag_meanings": "not_outlier outlier",
    },
    regridded_comment="1 where the cell lies on such a sample of the source; an estimate took that sample's place",
)
ANCILLARY_LAYERS = (STANDARD_ERROR, OUTLIERS)
"""The layers that become variables of their own, beside the estimate."""


@dataclass(frozen=True, eq=False)
class Result:
    """The layers that were asked for, and the entries of `pipeline.report` as arrays over the slices."""

    layers: Mapping[Layer, Any]
    report: Mapping[str, Any]

    @property
    def estimate(self) -> Any:
        return self.layers[ESTIMATE]

    @property
    def standard_error(self) -> Any:
        """The standard error, or None unless it was asked for."""
        return self.layers.get(STANDARD_ERROR)

    @property
    def outliers(self) -> Any:
        """True at the samples that `robust` left out, or None without `robust`."""
        return self.layers.get(OUTLIERS)

    @property
    def ancillaries(self) -> list[tuple[Layer, Any]]:
        """The layers beside the estimate, in the order of their declaration."""
        return [(layer, self.layers[layer]) for layer in ANCILLARY_LAYERS if layer in self.layers]

    def updated(self, layers: Mapping[Layer, Any] | None = None, /, **entries: Any) -> Result:
        """Return the result with some layers and some entries of the report added or replaced."""
        return Result({**self.layers, **(layers or {})}, {**self.report, **entries})

    def map(self, function: Callable[[Layer, Any], Any]) -> Result:
        """Return the result with each layer's array replaced by `function(layer, array)`."""
        return replace(self, layers={layer: function(layer, array) for layer, array in self.layers.items()})
