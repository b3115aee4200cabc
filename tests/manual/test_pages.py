"""The code of the how-to pages and the worked examples runs, and does what the pages say."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import run_pages
import xarray as xr

import kbr_grid
from kbr_grid.cli import main

NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"


def numbers(text):
    return [float(number) for number in re.findall(NUMBER, text)]


def words(text):
    return re.sub(NUMBER, " ", text).split()


def assert_same_values(first, second, name):
    expected = xr.load_dataset(second)[name]
    np.testing.assert_allclose(xr.load_dataset(first)[name], expected, atol=1e-3 * float(expected.std()))


def cloudy_series(names, printed):
    assert_same_values("from_command.nc", "sst_filled.nc", "sst")
    assert abs(names["filled"]["sst"] - kbr_grid.examples.cloudy_sea()["truth"]).mean() < 0.1
    helped, alone = numbers(printed[0])
    assert helped < alone / 2


def daily_job(names, printed):
    sea, today = names["sea"], names["today"]["sst"]
    expected = sea.chunk(time=1).kbr.fill("sst", along="time", causal=True, mask="sea")["sst"][-1]
    np.testing.assert_allclose(today, expected, atol=1e-4)
    assert abs(today - sea["truth"][-1]).mean() < 0.15


def c3s_anomaly(names, printed):
    assert_same_values("from_command.nc", "rebuilt.nc", "temperature_anomaly")
    auto, paper, *triangulations = names["scores"]["rmse"].values
    assert max(auto, paper) < min(triangulations)
    assert names["ours"].dims == ("latitude", "longitude")


def stations_with_height(names, printed):
    assert_same_values("from_command.nc", "tmax.nc", "tmax")
    plain, with_height = numbers(printed[1])
    assert with_height < plain / 4


def conservative_rain(names, printed):
    assert_same_values("coarse/2020-01.nc", "january_5deg.nc", "pr")
    np.testing.assert_allclose(xr.load_dataset("coarse/2020-02.nc")["pr"], names["february"]["pr"])
    _, before, _, after = numbers(printed[0])
    assert after == pytest.approx(before, abs=2e-9)


def downscale_temperature(names, printed):
    assert_same_values("from_command.nc", "fine.nc", "t2m")
    interpolated, downscaled, _, covered = numbers(printed[0])
    assert downscaled < interpolated / 4
    assert 90 <= covered <= 98


def cluster(names, printed):
    assert_same_values("by_workers.nc", "by_threads.nc", "sst")
    np.testing.assert_allclose(names["filled"]["sst"], xr.load_dataset("by_threads.nc")["sst"], atol=1e-3)


def trust(names, printed):
    assert names["scores"]["rmse"].idxmin() == "auto"
    assert 90 <= numbers(printed[3])[-1] <= 99
    kept = xr.load_dataset("trusted.nc")["was_filled"].sum()
    assert 0 < kept < (names["ds"]["sst"].isnull() & names["ds"]["sea"]).sum()


def error_bars(names, printed):
    mean, error, truth, _ = numbers(printed[1])
    assert abs(mean - truth) < 2 * error < 0.3
    real, members, estimate = numbers(printed[2])
    assert estimate < real / 2
    assert members == pytest.approx(real, rel=0.3)


def chlorophyll_and_rain(names, printed):
    truth, median, members = numbers(printed[0])[::2]
    assert median < 0.9 * truth
    assert members == pytest.approx(truth, rel=0.15)
    (_, _, peak, wet), (_, _, smooth_peak, smooth_wet), drawn = map(numbers, printed[1].splitlines())
    assert abs(drawn[2] - peak) < abs(smooth_peak - peak) / 2
    assert abs(drawn[3] - wet) < abs(smooth_wet - wet) / 2


def currents_and_vorticity(names, printed):
    np.testing.assert_allclose(
        xr.load_dataset("vorticity.nc")["vorticity"], names["vorticity"]["as one field"], atol=1e-9
    )
    together, alone = numbers(printed[0])
    assert together < alone / 2
    share, weight, covered = numbers(printed[1])
    assert min(share, weight) > 0.9 and covered >= 90


def barriers(names, printed):
    straight, around = numbers(printed[0])
    assert around < straight / 4


def covariates(names, printed):
    plain, model, unrelated = numbers(printed[0])
    assert model < 0.6 * plain
    assert unrelated < 1.1 * plain
    unknown, known = numbers(printed[1])
    assert known < 0.6 * unknown


def derivatives(names, printed):
    assert float(names["vorticity"].sel(lat=90, lon=0)) == pytest.approx(40 / 6371e3, rel=1e-3)


def outliers(names, printed):
    clean, spoilt, robust, flagged, cold = numbers(printed[0])
    assert robust < 2 * clean < spoilt
    assert flagged == cold


def scores(names, printed):
    page = (run_pages.DOCS / "scores.md").read_text(encoding="utf-8")
    assert [name for name in names["report"] if f"`{name}`" not in page] == []


CLAIMS = {
    check.__name__.replace("_", "-"): check
    for check in (
        daily_job,
        *(cloudy_series, c3s_anomaly, stations_with_height, conservative_rain, downscale_temperature, cluster, trust),
        *(error_bars, currents_and_vorticity, chlorophyll_and_rain),
        *(barriers, covariates, derivatives, outliers, scores),
    )
}


@pytest.mark.filterwarnings("ignore:.*robust=True:UserWarning")  # outliers.md shows that warning
@pytest.mark.parametrize("page", run_pages.PAGES, ids=lambda page: page.stem)
def test_a_page_does_what_it_says(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = run_pages.run(page)
    for block, printed in done.outputs:
        assert words(printed) == words(block["shown"]), "refresh the page with docs/tools/run_pages.py"
    assert [picture for picture in run_pages.pictures_of(page) if not Path(picture).exists()] == []
    CLAIMS[page.stem](done.names, [printed for _, printed in done.outputs])


def test_our_calls_in_the_tables_of_other_tools_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ds = kbr_grid.examples.cloudy_sea().isel(time=slice(4)).thin(latitude=3, longitude=3)
    other = ds[["truth"]].thin(latitude=2, longitude=2)
    ds.to_netcdf("in.nc")
    other.to_netcdf("grid.nc")
    first = ds["truth"].isel(time=0, drop=True).rename(latitude="lat", longitude="lon")
    terrain = (100 * np.sin(5 * first["lat"]) * np.cos(3 * first["lon"])).to_dataset(name="height")
    table = terrain.assign(t=first).to_dataframe().dropna().reset_index()[::7].assign(t_error=0.1)
    X = table[["lat", "lon"]].to_numpy()
    names = {"kbr_grid": kbr_grid, "ds": ds, "other": other, "table": table, "terrain": terrain}
    names |= {"X": X, "y": table["t"].to_numpy(), "Xq": X + 0.01}

    page = (run_pages.DOCS / "how-to" / "from-other-tools.md").read_text(encoding="utf-8")
    calls = re.findall(r"^\| [^|]+ \| `([^`]+)` \|", page, re.MULTILINE)
    assert len(calls) == page.count("\n| ") - page.count("\n| Theirs")
    for call in calls:
        if call.startswith("kbr-grid "):
            assert main(shlex.split(call)[1:]) == 0, call
            Path("out.nc").unlink()
        else:
            exec(call, names)
