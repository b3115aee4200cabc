"""The accuracy figures of docs/regridding.md.

    python benchmarks/regridding.py FOLDER

The folder holds era5_europe.nc, era5_global_old_layout.nc, melting.nc and the three files of SIC97.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import kbr_grid

THINNED = {"era5_europe.nc": "t2m", "melting.nc": "temperature", "sic97_dem.nc": "elevation"}


def rmse(error: xr.DataArray) -> float:
    return float(np.sqrt((error**2).mean(skipna=False)))


def global_mean(field: xr.DataArray, step: float) -> float:
    north, south = (
        np.sin(np.radians((field.latitude.astype(float) + side).clip(-90, 90))) for side in (step / 2, -step / 2)
    )
    return float(field.weighted(north - south).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder

    print("| Field | Kept | RMSE | Bilinear | Ratio |\n|---|---|--:|--:|--:|")
    for file, name in THINNED.items():
        whole = kbr_grid.open_dataset(folder / file)[name].squeeze(drop=True).load()
        for step in (2, 4):
            rows, columns = ((size - 1) // step * step + 1 for size in whole.shape)
            truth = whole[:rows, :columns]
            thin = truth[::step, ::step]
            ours, bilinear = rmse(kbr_grid.regrid(thin, truth) - truth), rmse(thin.interp_like(truth) - truth)
            print(f"| {file} | 1 in {step} | {ours:.3g} | {bilinear:.3g} | {ours / bilinear:.2f} |")

    globe = kbr_grid.open_dataset(folder / "era5_global_old_layout.nc")["t2m"].load()
    for step in (0.3, 0.75, 2, 5):
        drift = global_mean(kbr_grid.regrid(globe, resolution=step), step) - global_mean(globe, 0.25)
        print(f"Global mean from 0.25° to {step}°: {drift:+.1e} K")

    rain = kbr_grid.grid(folder / "sic97_train.csv", like=kbr_grid.open_dataset(folder / "sic97_dem.nc"))["rainfall"]
    unseen = pd.read_csv(folder / "sic97_test.csv").to_xarray()
    error = rain.interp(x=unseen["x"], y=unseen["y"]) - unseen["rainfall"]
    print(
        f"SIC97, RMSE at the {error.size} other gauges: {rmse(error):.1f}; they vary by {unseen['rainfall'].std():.1f}"
    )


if __name__ == "__main__":
    main()
