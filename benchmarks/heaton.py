"""Score kbr-grid on the MODIS competition of Heaton and others (2019), and print the table of docs/accuracy.md.

    python benchmarks/heaton.py     # needs ../shared/data/heaton_satellite.nc

The split and the scores are the competition's. The interval score is that of Gneiting and Raftery (2007) at 95%.
"""

from __future__ import annotations

import time

import numpy as np
import xarray as xr
from accuracy_cases import SHARED
from scipy.interpolate import griddata
from scipy.ndimage import label
from scipy.stats import norm

import kbr_grid

ALPHA = 0.05
"""The prediction intervals are meant to miss this share of the test cells."""


def probabilistic_scores(errors: np.ndarray, deviations: np.ndarray) -> list[str]:
    """Return the CRPS, the interval score and the coverage of normal predictions."""
    z = errors / deviations
    crps = deviations * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi))
    half_width = norm.ppf(1 - ALPHA / 2) * deviations
    interval = 2 * half_width + 2 / ALPHA * np.maximum(np.abs(errors) - half_width, 0)
    return [f"{crps.mean():.2f}", f"{interval.mean():.2f}", f"{np.mean(np.abs(errors) <= half_width):.0%}"]


def with_scipy(observed: np.ndarray) -> np.ndarray:
    """Return SciPy's linear interpolation, with the nearest sample outside the samples' convex hull."""
    seen = np.isfinite(observed)
    cells = (np.argwhere(seen), observed[seen], tuple(np.indices(observed.shape)))
    linear = griddata(*cells, method="linear")
    return np.where(np.isnan(linear), griddata(*cells, method="nearest"), linear)


def main() -> None:
    data = xr.load_dataset(SHARED / "data" / "heaton_satellite.nc")
    observed, truth = data["observed"].values, data["truth"].values
    test = np.isnan(observed) & np.isfinite(truth)
    gaps, _ = label(np.isnan(observed))
    widest = gaps == np.bincount(gaps[test]).argmax()

    def fill(method: str) -> tuple[np.ndarray, np.ndarray | None]:
        result = kbr_grid.fill(data[["observed"]], method=method, standard_error=True, geometry="plane")
        return result["observed"].values, result["observed_standard_error"].values

    entrants = {
        "`auto`": lambda: fill("auto"),
        "`paper`": lambda: fill("paper"),
        "SciPy's `griddata`, linear": lambda: (with_scipy(observed), None),
    }
    print("| Method | RMSE | MAE | CRPS | Interval score | Coverage | RMSE outside the widest gap | Seconds |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for name, run in entrants.items():
        run()
        start = time.perf_counter()
        estimate, deviation = run()
        seconds = time.perf_counter() - start
        errors = estimate - truth
        rmse, outside = (np.sqrt(np.mean(errors[cells] ** 2)) for cells in (test, test & ~widest))
        spread = ["", "", ""] if deviation is None else probabilistic_scores(errors[test], deviation[test])
        cells = [name, f"{rmse:.2f}", f"{np.abs(errors[test]).mean():.2f}", *spread, f"{outside:.2f}", f"{seconds:.1f}"]
        print("| " + " | ".join(cells) + " |")
    print(f"\nThe widest gap holds {np.mean(widest[test]):.0%} of the {test.sum():,} test cells.")


if __name__ == "__main__":
    main()
