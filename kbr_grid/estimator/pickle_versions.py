"""The versions of a pickled `KineticRegressor`, and the migration from each to the next.

Version 1, of release 0.1.0, holds the instance's attributes, with internal objects under `_model`, which
`kbr_grid.method` makes readable. Version 2 has `format_version`, and holds the result of `Fitted.stored` under
`_fitted`. A state that lacks `robust` gets `robust=False`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

FORMAT_VERSION = 2


def _kriging_of_version_1(tuning: Any) -> dict[str, Any]:
    _, dimensions, d_typ, value = tuning.frame
    old = tuning.ladder
    none = np.empty(0)
    return {
        "used": np.empty(0, bool),
        "units": {
            "dimensions": dimensions,
            "d_typ": d_typ,
            "value": value,
            "covariates": none,
            "covariate_means": none,
        },
        "covariance": {
            "sills": old.rungs,
            "nugget": old.noise,
            "relative_nugget": old.relative_noise,
            "anisotropy": np.reshape(old.stretch, (1, 2)),
            "slopes": none,
            "slope_variances": none,
        },
        "calibration": None,
    }


def _fitted_of_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """Extract the samples, with θ or the covariance, from a state of version 1.

    Version 1 fitted several covariances to samples along tracks. These are dropped, and one is fitted on loading.
    """
    model = state["_model"]
    kriging = None
    if state["report_"]["method"] == "paper":
        points, values = model.points, model.values
        settings = {"method": "paper", "theta": model.theta, "order": model.order, "seed": model.seed}
        # Only the general path, whose class was `Cloud`, had a cutoff.
        settings["general_path"] = hasattr(model.path, "cutoff")
    else:
        levels = model._nested.levels
        (_, positions, _, _, table), tuning = levels[0]
        points, values = positions[:, : state["n_features_in_"]], table[:, 0]
        settings = {"method": "auto", "seed": state["seed"]}
        if len(levels) == 1 and tuning.ladder is not None:
            kriging = _kriging_of_version_1(tuning)
    training = {"points": points, "values": values, "sample_error": None, "covariates": np.empty((len(points), 0))}
    return {"training": training, "settings": settings, "kriging": kriging}


def migrate(state: dict[str, Any]) -> dict[str, Any]:
    """Convert a state of any version to the current form, without its version number."""
    state = {"robust": False, **state}
    version = state.pop("format_version", 1)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This KineticRegressor was saved in format {version}, and this kbr-grid reads up to {FORMAT_VERSION}. "
            "Upgrade kbr-grid."
        )
    if version == 1 and "_model" in state:
        state["_fitted"] = _fitted_of_version_1(state)
        del state["_model"]
    return state
