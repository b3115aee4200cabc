"""What the user asks to have read from a table or a Dataset of points."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from kbr_grid.cf.points.pooling import Pooling
from kbr_grid.core.errors import Argument, InputError, InputTypeError
from kbr_grid.io.tables.sentinels import Codes

Names: TypeAlias = Hashable | Sequence[Hashable] | None


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `grid` that say what to read. Whatever is None is detected from the data."""

    values: Names = None
    x: Hashable | None = None
    y: Hashable | None = None
    time: Hashable | None = None
    date_format: str | None = None
    codes: Codes = field(default_factory=Codes)
    pooling: Pooling = field(default_factory=Pooling)
    covariates: object = None
    sample_error: object = None
    prefer_degrees: bool = True
    """Whether latitude and longitude are preferred where there are also x and y."""

    @property
    def value_names(self) -> list[Hashable]:
        """The names of the values, which are none if they are to be detected."""
        if self.values is None:
            return []
        if isinstance(self.values, list | tuple | pd.Index | np.ndarray):
            return list(dict.fromkeys(self.values))
        return [self.values]

    @property
    def covariate_names(self) -> list[Hashable]:
        """The covariates that are given by name. The table need not have them."""
        given = self.covariates if isinstance(self.covariates, list | tuple) else [self.covariates]
        return [name for name in given if name is not None and isinstance(name, Hashable)]

    @property
    def error_name(self) -> str | None:
        """The name of the sample error, if it is given by one."""
        return self.sample_error if isinstance(self.sample_error, str) else None

    @property
    def has_error_array(self) -> bool:
        return self.error_name is None and np.ndim(self.sample_error) > 0  # type: ignore[arg-type]


def error_numbers(sample_error: object) -> np.ndarray:
    """Return a sample error that is given as an array, as float64."""
    try:
        if isinstance(sample_error, pd.Series):
            return sample_error.to_numpy(dtype=np.float64, na_value=np.nan)
        if isinstance(sample_error, xr.DataArray):
            return sample_error.values.astype(np.float64)
        return np.ma.filled(np.ma.asarray(sample_error, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        raise InputTypeError(Argument("sample_error"), " must be a number, a name or an array of numbers.") from None


def wrong_error_shape(shape: tuple[int, ...], wanted: str) -> InputError:
    return InputError(
        Argument("sample_error"),
        f" has the shape {shape}, but it needs one entry for each of {wanted}. Or give a name.",
    )
