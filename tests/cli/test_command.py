import contextlib
import inspect
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kbr_grid
from kbr_grid.cli import commands
from kbr_grid.cli.summary import report_line


def cloudy():
    y, x = np.mgrid[:24, :30]
    values = np.stack([np.sin(x / 5 + step) + np.cos(y / 4) for step in range(3)]).astype("float32")
    values[np.random.default_rng(0).random(values.shape) < 0.3] = np.nan
    values[:, :4, :4] = np.nan
    sea = (("lat", "lon"), ((y >= 4) | (x >= 4)).astype("int8"))
    coords = {"lat": 50 - y[:, 0] / 2, "lon": x[0] / 2}
    return xr.Dataset({"sst": (("time", "lat", "lon"), values, {"units": "K"}), "sea": sea}, coords)


@pytest.fixture
def run(cli):
    """The command, in a folder that holds in.nc."""
    cloudy().to_netcdf("in.nc")
    return cli


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ("-o out.nc", {}),
        ("-o out.zarr --mask sea --standard-error", {"mask": "sea", "standard_error": True}),
        (
            "-o out.nc --var sst --frac 0.5 --noise 0.1 --seed 3 --no-denoise --theta 4000 --order 1 --mask observed",
            {"frac": 0.5, "noise": 0.1, "seed": 3, "denoise": False, "theta": 4000, "order": 1, "mask": "observed"},
        ),
        (
            "-o out.nc --method paper --dims lat,lon --geometry plane --periodic lon --bounds -1e-1 none "
            "--max-distance 1",
            {"method": "paper", "geometry": "plane", "periodic": "lon", "bounds": (-0.1, None), "max_distance": 1},
        ),
    ],
)
def test_fill_gives_the_numbers_of_the_accessor(run, flags, arguments):
    code, _, errors = run(f"fill in.nc {flags}")
    assert code == 0, errors
    xr.testing.assert_equal(xr.load_dataset(flags.split()[1]), cloudy().kbr.fill(**arguments))


def test_regrid_gives_the_numbers_of_the_accessor(run):
    expected = cloudy().kbr.regrid(resolution=1.5)
    assert run("regrid in.nc -o a.nc --resolution 1.5")[0] == run("regrid in.nc -o b.nc --like a.nc")[0] == 0
    for name in ("a.nc", "b.nc"):
        xr.testing.assert_allclose(xr.load_dataset(name).sst, expected.sst, atol=1e-6)


def test_grid_works_with_the_flags_that_its_errors_name(run):
    table = cloudy().sst[0].to_dataframe().dropna().reset_index()[::5].astype(float).round(4)
    pd.concat([table, table[:1].assign(sst=-9999)]).to_csv("bare.csv", header=False, index=False)
    line = "grid bare.csv -o out.nc --resolution 1"
    for flag in ("--columns lat,lon,value", "--missing -9999"):
        assert flag in run(line)[2]
        line += f" {flag}"
    assert run(line)[0] == 0
    np.testing.assert_array_equal(xr.load_dataset("out.nc").value, kbr_grid.grid(table, resolution=1).sst)


@pytest.mark.parametrize("command", ["fill", "regrid", "grid", "compare"])
def test_every_argument_is_a_flag(run, command):
    flags = run(f"{command} --help")[1]
    names = set(inspect.signature(getattr(kbr_grid, command)).parameters) - {"obj", "table", "chunks"}
    names -= {"record"} if command == "compare" else set()  # it prints a table, and writes no history
    assert [name for name in names if f"--{name.replace('_', '-')}" not in flags] == []
    assert f"examples:\n  kbr-grid {command}" in flags


def test_help_loads_nothing_heavy():
    run = subprocess.run([sys.executable, "-Ximporttime", "-m", "kbr_grid", "--help"], capture_output=True, text=True)
    assert "examples:" in run.stdout
    assert not {"numba", "panel", "netCDF4"} & {line.split("|")[-1].strip() for line in run.stderr.splitlines()}


def test_a_run_on_threads_does_not_load_distributed(run):
    line = [sys.executable, "-Ximporttime", "-m", "kbr_grid", "fill", "in.nc", "-o", "out.nc", "--theta", "4000"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "distributed" not in {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_the_summary_and_the_hint(run):
    gaps = cloudy().sst.isnull()
    _, said, errors = run("fill in.nc -o out.nc")
    assert errors == ""
    assert f"sst: {int(gaps.sum())} cells filled from {int((~gaps).sum()):,} samples in 3 slices; held-out" in said
    assert "θ" not in said
    assert f"{int(gaps.all('time').sum())} cells are empty in every slice" in said
    assert "--mask observed" in said
    assert "observed" not in run("fill in.nc -o masked.nc --mask sea")[1]


def test_a_mask_from_another_file(run):
    cloudy()[["sea"]].to_netcdf("land.nc")
    assert run("fill in.nc -o out.nc --var sst --mask-file land.nc --theta 4000")[0] == 0
    np.testing.assert_array_equal(xr.load_dataset("out.nc").sst[0].notnull(), cloudy().sea)


def test_a_batch_goes_on_and_a_rerun_does_what_is_missing(run, tmp_path):
    cloudy().to_zarr("in2.zarr", consolidated=False)
    (tmp_path / "in1.nc").write_text("<html>")
    code, said, errors = run("fill in* -o done --theta 4000")
    assert (code, said.splitlines()[-1]) == (1, "3 inputs: 2 written, 1 failed: in1.nc")
    assert "in1.nc" in errors
    before = os.stat("done/in.nc").st_mtime_ns
    cloudy().to_netcdf("in1.nc")
    code, said, _ = run("fill in* -o done --theta 4000")
    assert (code, "1 written, 2 skipped" in said) == (0, True)
    assert sorted(os.listdir("done")) == ["in.nc", "in1.nc", "in2.zarr"]
    assert os.stat("done/in.nc").st_mtime_ns == before


def test_inputs_of_one_name_keep_their_folders(run):
    for year in ("2020", "2021"):
        os.mkdir(year)
        cloudy().to_netcdf(f"{year}/sst.nc")
    assert run("fill */sst.nc -o done --theta 4000 --format zarr")[0] == 0
    assert os.listdir("done/2020") == os.listdir("done/2021") == ["sst.zarr"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fill in.nc -o in.nc --overwrite", "would overwrite an input"),
        ("fill in.nc -o link.nc --overwrite", "would overwrite an input"),
        ("fill in.nc -o . --overwrite", "would overwrite an input"),
        ("regrid in.nc -o other.nc --like other.nc --overwrite", "would overwrite an input"),
        ("fill in.nc -o other.nc", "Pass --overwrite"),
        ("fill in.nc other.nc -o out.nc", "Name a folder"),
        ("fill in.nc -o out.tif", "does not write .tif"),
        ("fill inn.nc -o out.nc", 'Did you mean "in.nc"'),
        ("fill *.grib -o out", "No file matches"),
        ("fill in.nc -o out.nc --var wind", 'Choose from "sst", "sea"'),
        ("fill in.nc -o out.nc --frac 25", "pass --frac 0.25"),
        ("fill in.nc -o out.nc --theta -1", "above 0"),
        ("fill in.nc -o out.nc --theta warm", "--theta: invalid number"),
        ("fill in.nc -o out.nc --theta 1 --method auto", "--method paper"),
        ("fill in.nc -o out.nc --mask land", '"sea", "observed"'),
        ("fill in.nc -o out.nc --workers 0", "1 or more"),
        ("regrid in.nc -o out.nc", "--resolution --like is required"),
        ("regrid in.nc -o out.nc --resolution 0.00001", "the limit is"),
        ("compare in.nc --slice time=3", "from 0 to 2"),
        ("compare in.nc --plot in.nc", ".png"),
        ("app absent.nc", "does not exist"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(run, tmp_path, line, words):
    os.symlink("in.nc", "link.nc")
    cloudy().to_netcdf("other.nc")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    code, _, errors = run(line)
    assert code != 0
    assert words in errors
    assert len(errors.splitlines()) == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_compare_prints_the_scores_and_draws(run, tmp_path):
    code, said, _ = run("compare in.nc --frac 0.5,0.8 --plot methods.png")
    assert code == 0
    printed = [float(line.split()[3]) for line in said.splitlines()[2:10]]
    expected = cloudy().sst.kbr.compare(frac=[0.5, 0.8]).rmse.transpose("frac", "method")
    np.testing.assert_allclose(printed, expected.values.ravel(), rtol=1e-3)
    assert (tmp_path / "methods.png").read_bytes().startswith(b"\x89PNG")


def test_app_hands_its_flags_to_the_dashboard(run, monkeypatch):
    calls = []
    monkeypatch.setattr("kbr_grid.dashboard.serve", lambda *args, **kwargs: calls.append((args, kwargs)))
    assert run("app in.nc --port 5100 --no-show")[0] == 0
    assert calls == [(("in.nc",), {"port": 5100, "address": "localhost", "show": False})]


def test_text_from_a_file_stays_text(run):
    cloudy().rename(sst="sst\x1b[2J").to_zarr("odd.zarr", consolidated=False)
    errors = run("fill odd.zarr -o out.nc --var wind")[2]
    assert "sst\\x1b[2J" in errors


def test_the_summary_states_what_was_taken_and_which_method(run):
    said = run("fill in.nc -o out.nc")[1]
    for words in ('axes: latitude is "lat"', "geometry: the sphere", 'time: "time" (3 steps', 'values: "sst" in K'):
        assert words in said
    assert "method: auto, local kriging" in said
    assert "θ" not in said
    said = run("fill in.nc -o paper.nc --theta 4000")[1]
    assert ("method: paper, kinetic-based" in said, "θ 4,000 km2" in said) == (True, True)


def test_the_summary_says_what_the_held_out_error_measures(run):
    plain = run("fill in.nc -o out.nc")[1]
    assert "held-out error: found by hiding some samples and predicting them (cross-validation)\n" in plain
    assert "wide gaps have a larger error" in run("fill in.nc -o paper.nc --method paper")[1]
    assert "before the change of grid" in run("regrid in.nc -o coarse.nc --resolution 2")[1]


def test_units_of_one_are_not_printed(run):
    ds = cloudy().rename(lat="y", lon="x")
    ds.y.attrs = ds.x.attrs = {"units": "1"}
    ds.to_netcdf("plain.nc")
    said = run("fill plain.nc -o out.nc --theta 1")[1]
    assert ("from 0 to 14.5)" in said, "distances in the coordinates' own units" in said) == (True, True)


def test_an_input_with_no_steps_is_called_so(run):
    cloudy().isel(time=slice(0)).to_netcdf("none.nc")
    assert "sst: nothing was filled, because the input has no steps" in run("fill none.nc -o out.nc")[1]


def test_the_summary_has_the_gain_from_other_steps_and_the_outliers():
    entries = {"filled": [5, 9], "samples": [4, 0], "held_out_rmse": [1, 1], "held_out_rmse_alone": [2, np.nan]}
    report = xr.Dataset({key: ("time", values) for key, values in (entries | {"outliers": [3, np.nan]}).items()})
    line = report_line("t", report, None)
    assert "(RMSE) 1; without the other steps 2; 3 outliers; slices with no sample, filled from the other" in line
    assert "outlier" not in report_line("t", report.assign(outliers=report.outliers * np.nan), None)


@pytest.mark.parametrize("change", ["rewrite", "remove", "mask"])
def test_an_input_that_changes_during_the_run_replaces_nothing(run, tmp_path, monkeypatch, change):
    cloudy()[["sea"]].to_netcdf("land.nc")
    (tmp_path / "out.nc").write_text("earlier")
    changed = tmp_path / ("land.nc" if change == "mask" else "in.nc")

    def meddle(*_):
        changed.unlink(missing_ok=True) if change == "remove" else changed.write_bytes(changed.read_bytes())

    monkeypatch.setattr("kbr_grid.cli.publishing.progress_bar", lambda *_: contextlib.nullcontext(meddle))
    code, _, errors = run("fill in.nc -o out.nc --overwrite --theta 4000 --mask-file land.nc")
    assert (code, f'"{changed.name}"' in errors, "while it was being read" in errors) == (1, True, True)
    assert (tmp_path / "out.nc").read_text() == "earlier"


def test_other_groups_are_copied_or_named(run):
    cloudy().to_netcdf("in.nc", group="night", mode="a")
    xr.Dataset({"gain": ("channel", [1.5, 2.5])}, attrs={"maker": "us"}).to_netcdf("in.nc", group="sensor", mode="a")
    _, said, errors = run("fill in.nc -o out.nc --theta 4000")
    assert ("groups copied unchanged: /night, /sensor" in said, errors) == (True, "")
    for group in ("night", "sensor"):
        xr.testing.assert_identical(xr.load_dataset("out.nc", group=group), xr.load_dataset("in.nc", group=group))
    assert "/night" in run("regrid in.nc -o coarse.nc --resolution 2 --theta 4000")[2]
    with xr.open_datatree("coarse.nc") as tree:
        assert list(tree.children) == ["sensor"]


def test_what_else_is_known_reaches_the_library(run, monkeypatch):
    ds = cloudy()
    ds.assign(depth=ds.sst[0], spread=ds.sst).to_netcdf("known.nc")
    ds.sst[0].fillna(0).rename("height").to_netcdf("terrain.nc")
    asked = []
    monkeypatch.setattr(commands, "fill_with_report", lambda ds, options: asked.append(options) or (ds, {}))
    flags = "--sample-error spread --robust --barrier --mask sea --circular 360 --no-record --no-progress --along time"
    code, said, errors = run(f"fill known.nc -o a.nc --covariates depth,height --covariates-file terrain.nc {flags}")
    assert (code, errors) == (0, "")
    assert 'values: "sst" in K, an angle with a period of 360\n' in said
    [options] = asked
    assert (options.covariates[0], options.covariates[1].name) == ("depth", "height")
    assert (options.sample_error, options.circular, options.along) == ("spread", 360, "time")
    assert (options.settings.robust, options.settings.barrier) == (True, True)
    assert (options.record, options.progress) == (False, False)
    assert '"height"' in run("fill in.nc -o b.nc --covariates hight --covariates-file terrain.nc")[2]
    assert "overwrite an input" in run("fill in.nc -o terrain.nc --covariates-file terrain.nc --overwrite")[2]


def test_a_bar_can_be_asked_for_and_refused(run, monkeypatch):
    assert "%|" in run("fill in.nc -o a.nc --theta 4000 --progress")[2]
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert run("fill in.nc -o b.nc --theta 4000 --no-progress")[2] == ""
