"""Checks on the arrays that a user passes to the regressor. Some wording is what scikit-learn's own checks look for."""

from __future__ import annotations

import sys
import warnings
from typing import Any

import numpy as np

from kbr_grid.core.sentinels import blank_huge_codes


def scikit_learn_class(name: str, otherwise: type) -> Any:
    """Return scikit-learn's exception or warning of that name if scikit-learn is loaded, and else `otherwise`."""
    return getattr(sys.modules.get("sklearn.exceptions"), name, otherwise)


def _as_floats(data: Any, name: str) -> np.ndarray:
    if hasattr(data, "toarray"):
        raise TypeError(f"{name} is a sparse matrix, and sparse input is not supported. Pass {name}.toarray().")
    array = np.asarray(data)
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} is complex. Use its real and imaginary parts apart.")
    if array.dtype.kind in "mM":
        raise ValueError(f"{name} holds dates or durations. Convert them to numbers, such as days since a start.")
    try:
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must hold only numbers ({error}). Drop or convert the other entries.") from None
    return np.where(np.ma.getmaskarray(data), np.nan, array) if np.ma.is_masked(data) else array


def _require_finite(array: np.ndarray, name: str) -> None:
    if not np.isfinite(array).all():
        rows = np.flatnonzero(~np.isfinite(array).reshape(len(array), -1).all(axis=1))
        raise ValueError(
            f"{name} holds NaN, inf or a masked entry in {rows.size} of {len(array)} rows, first in row {rows[0]}. "
            "Drop those rows."
        )


def as_points(data: Any) -> np.ndarray:
    """Convert X to a finite float64 array of shape (n, D)."""
    points = _as_floats(data, "X")
    if points.ndim != 2:
        raise ValueError(
            f"X must have shape (points, dimensions), not {points.shape}. Reshape your data: X.reshape(-1, 1) for "
            "points on a line, X.reshape(1, -1) for one point."
        )
    if not points.shape[1]:
        raise ValueError(f"X has 0 feature(s) (shape={points.shape}) while a minimum of 1 is required: add a column.")
    _require_finite(points, "X")
    return points


def as_values(data: Any, count: int, name: str = "y") -> np.ndarray:
    """Convert values to one finite float64 for each of `count` points."""
    if data is None:
        raise ValueError("KineticRegressor requires y to be passed, but the target y is None.")
    values = _as_floats(data, name)
    if values.ndim == 2 and values.shape[1] == 1:
        message = f"A column-vector {name} was passed when a 1d array was expected. Pass {name}.ravel()."
        warnings.warn(message, scikit_learn_class("DataConversionWarning", UserWarning), stacklevel=3)
        values = values[:, 0]
    if values.ndim != 1:
        raise ValueError(f"{name} must have shape ({count},), not {values.shape}. Use one regressor for each quantity.")
    if len(values) != count:
        raise ValueError(f"X has {count} rows and {name} has {len(values)}. Pass one value for each row of X.")
    if not count:
        raise ValueError("X has no rows. At least 1 sample is needed.")
    _require_finite(values, name)
    return values


def as_covariates(data: Any, count: int) -> np.ndarray:
    """Convert covariates to shape (count, k), with NaN where one is missing. None gives k = 0."""
    if data is None:
        return np.empty((count, 0))
    table = _as_floats(data, "covariates")
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or len(table) != count:
        raise ValueError(f"covariates must have shape ({count}, k), not {table.shape}. Pass one row for each row of X.")
    return blank_huge_codes(np.where(np.isfinite(table), table, np.nan), "A covariate")


def as_sample_error(data: Any, count: int) -> np.ndarray | None:
    """Convert `sample_error` to one standard deviation for each of `count` samples."""
    if data is None:
        return None
    errors = as_values(np.full(count, data) if np.ndim(data) == 0 else data, count, "sample_error")
    if (errors < 0).any():
        raise ValueError(
            f"sample_error is negative in row {np.argmax(errors < 0)}. It is a standard deviation: pass 0 or more."
        )
    return errors


def column_names(data: Any) -> np.ndarray | None:
    """Return a table's column names if all are strings, and else None."""
    names = list(getattr(data, "columns", ()))
    return np.array(names, dtype=object) if names and all(isinstance(name, str) for name in names) else None


def _label_duplicates(points: np.ndarray) -> np.ndarray | None:
    """Number the distinct locations and return each point's number, or None if there are no duplicates."""
    key = np.zeros(len(points), dtype=np.uint64)
    for axis in points.T:  # Sorting one hash per row is many times faster than sorting the rows.
        key ^= (axis + 0.0).view(np.uint64)
        key ^= key >> np.uint64(32)
        key *= np.uint64(0x9E3779B97F4A7C15)
    ranked = np.sort(key)
    repeated = ranked[1:][ranked[1:] == ranked[:-1]]
    if not repeated.size:
        return None
    may_repeat = np.isin(key, repeated)
    locations = np.cumsum(~may_repeat) - 1
    locations[may_repeat] = (
        locations[-1] + 1 + np.unique(points[may_repeat] + 0.0, axis=0, return_inverse=True)[1].ravel()
    )
    return locations


def merge_duplicates(
    points: np.ndarray, values: np.ndarray, errors: np.ndarray | None, covariates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, np.ndarray]:
    """Return new arrays in which coincident samples are replaced by their mean, weighted by any known errors."""
    locations = _label_duplicates(points)
    if locations is None:
        return np.array(points, order="C"), values.copy(), None if errors is None else errors.copy(), covariates
    weights = np.ones(len(points)) if errors is None else 1 / (errors**2 + (1e-6 * errors.max()) ** 2 + 1e-100)
    weights /= np.bincount(locations, weights)[locations]
    distinct = np.empty((locations.max() + 1, points.shape[1]))
    distinct[locations] = points
    table = np.empty((len(distinct), covariates.shape[1]))
    for k, column in enumerate(covariates.T):
        table[:, k] = np.bincount(locations, weights * column)
    errors = None if errors is None else np.sqrt(np.bincount(locations, (weights * errors) ** 2))
    return distinct, np.bincount(locations, weights * values), errors, table
