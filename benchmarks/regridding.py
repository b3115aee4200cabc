"""The accuracy figures of docs/regridding.md.

    python benchmarks/regridding.py FOLDER

The folder holds era5_europe.nc, era5_global_old_layout.nc, oisst_global.nc, melting.nc and the three files of SIC97.
The conservative scheme is compared with `cdo`, which must be installed.
"""

from __future__ import annotations

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from regridding_speed import write_curvilinear

import kbr_grid

THINNED = {"era5_europe.nc": "t2m", "melting.nc": "temperature", "sic97_dem.nc": "elevation"}


def rmse(error: xr.DataArray) -> float:
    return float(np.sqrt((error**2).mean(skipna=False)))


def global_mean(field: xr.DataArray, step: float) -> float:
    north, south = (
        np.sin(np.radians((field.latitude.astype(float) + side).clip(-90, 90))) for side in (step / 2, -step / 2)
    )
    return float(field.weighted(north - south).mean())


def against_cdo(label: str, source: xr.Dataset, name: str, target: str, work: Path) -> None:
    """A row: the integral's change, by the areas in the saved weights, and the difference from `cdo remapcon`."""
    source = source.assign({name: source[name].astype(float)}).drop_encoding()
    source.to_netcdf(work / "in.nc")
    command = ["cdo", "-s", "-b", "F64", f"remapcon,{target}", "in.nc", "cdo.nc"]
    subprocess.run(command, cwd=work, check=True, capture_output=True)
    regridder = kbr_grid.Regridder(source, target, scheme="conservative", mask="observed")
    regridder.save(work / "weights.nc")
    areas = xr.load_dataset(work / "weights.nc")
    ours = regridder(source)[name].values.ravel()
    before = np.nansum(source[name].values.ravel() * areas["area_a"].values)
    after = np.nansum(ours * regridder.coverage.values.ravel() * areas["area_b"].values)
    miss = (ours - xr.load_dataset(work / "cdo.nc")[name].values.ravel()) / float(source[name].std())
    print(
        f"| {label} | {abs(after / before - 1):.0e} | {np.sqrt(np.nanmean(miss**2)):.0e} | {np.nanmax(abs(miss)):.0e} |"
    )


def conservative(folder: Path) -> None:
    print("\n| Source and target | Change of the integral | From CDO, RMS | From CDO, largest |\n|---|--:|--:|--:|")
    air = kbr_grid.open_dataset(folder / "era5_global_old_layout.nc").load()
    sea = kbr_grid.open_dataset(folder / "oisst_global.nc")[["sst"]].squeeze(drop=True).load()
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        write_curvilinear(work / "curvilinear.nc", 180, 350, 25)
        curvilinear = str(work / "curvilinear.nc")
        moved = kbr_grid.regrid(air, curvilinear, scheme="conservative", record=False)
        against_cdo("ERA5, 0.25° to 1°", air, "t2m", "r360x181", work)
        against_cdo("ERA5, 0.25° to Gaussian F48", air, "t2m", "F48", work)
        against_cdo("OISST with its land, 2° to 5°", sea, "sst", "global_5", work)
        against_cdo("ERA5, 0.25° to curvilinear", air, "t2m", curvilinear, work)
        against_cdo("That result to 2°", moved, "t2m", "global_2", work)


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
    conservative(folder)


if __name__ == "__main__":
    main()
