"""The report on each slice: its entries with their long names, and the table in which tasks deliver them."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from kbr_grid.pipeline import temporal
from kbr_grid.pipeline.tasks import Chunks, Index, Output, Task

if TYPE_CHECKING:
    from kbr_grid.methods.model import Model
    from kbr_grid.methods.settings import Settings

OF_MODEL = {
    "theta": "temperature of the kernel",
    "held_out_rmse": "root mean square error on held-out samples",
    "d_typ": "mean distance from a sample to its five nearest",
    "noise": "standard deviation of the part of the noise that has one size",
    "relative_noise": "standard deviation of the part of the noise that grows with the value, as a share of it",
    "elongation": "length of the kernel over its width",
    "bearing": "direction of the kernel's length, in degrees from the y axis (north) towards the x axis (east)",
    "follows_contours": "share of the field where the kernel is drawn out along the local contours",
}
"""The entries that a fitted model may report."""
LONG_NAMES = {
    **OF_MODEL,
    "samples": "number of samples used",
    "filled": "number of gaps filled",
    "outliers": "number of samples that their neighbours contradict",
    **temporal.REPORT,
}
"""Every entry that a report may have, except the effects of the covariates."""


def _columns(covariates: int) -> tuple[str, ...]:
    return (*OF_MODEL, *(f"covariate_effect_{k}" for k in range(covariates)), "samples")


def row(model: Model | None, samples: int, settings: Settings, covariates: int) -> np.ndarray:
    """Return one slice's row of the table, with NaN for the entries that do not apply."""
    without_model = {"theta": np.nan if settings.theta is None else settings.theta}
    values = {**(model.report() if model else without_model), "samples": samples}
    return np.array([values.get(name, np.nan) for name in _columns(covariates)])


def describe_table(rows: Mapping[Index, Task], slice_chunks: Chunks, covariates: int) -> Output:
    """Describe the table of all slices, from the task that gives the rows of each batch."""
    tasks = {(*batch, 0): task for batch, task in rows.items()}
    return Output(tasks, (*slice_chunks, (len(_columns(covariates)),)), float)


def entries(table: Any, filled: Any, covariates: int) -> dict[str, Any]:
    """Return the columns of the table by name, followed by the number of cells that were filled."""
    return {name: table[..., k] for k, name in enumerate(_columns(covariates))} | {"filled": filled}


class EmptySliceWarning:
    """Warns of slices with no sample, once for all the tasks of a call."""

    def __init__(self, label: str, is_wanted: bool = True) -> None:
        self._pending = [f"{label} has a slice with no sample. Such slices stay empty."] if is_wanted else []

    def give(self) -> None:
        try:
            message = self._pending.pop()  # This is one step, so only one of several threads warns.
        except IndexError:
            return
        warnings.warn(message, UserWarning, stacklevel=1)
