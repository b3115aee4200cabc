"""What is reported of each slice."""

from __future__ import annotations

import warnings

import numpy as np

from kbr_grid.methods import choice
from kbr_grid.methods.model import Model
from kbr_grid.methods.settings import Settings

REPORT = {**choice.REPORT, "samples": "number of samples used", "filled": "number of gaps filled"}
OUTLIERS = {"outliers": "number of samples that their neighbours contradict"}
"""The entry that `robust` adds."""


def columns(covariates: int) -> tuple[str, ...]:
    """The report's entries. The last is known only once the gaps are filled."""
    return (*choice.REPORT, *(f"covariate_effect_{k}" for k in range(covariates)), "samples", "filled")


def row(model: Model | None, samples: int, settings: Settings, covariates: int) -> np.ndarray:
    """All but the last entry for one slice, with NaN for those that do not apply."""
    idle = {"theta": np.nan if settings.theta is None else settings.theta}
    entries = {**(model.report() if model else idle), "samples": samples}
    return np.array([entries.get(name, np.nan) for name in columns(covariates)[:-1]])


def warn_of_empty(label: str) -> None:
    """Warn in the same words for every batch, so that Python shows it once."""
    warnings.warn(f"{label} has a slice with no sample. Such slices stay empty.", UserWarning, stacklevel=1)
