"""A second run tells current results from stale ones, and --update renews only the stale ones."""

import json
import os
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from kbr_grid.cli import commands
from kbr_grid.io.write import record


def day(number, offset=0):
    coords = {"time": [pd.Timestamp(2020, 1, 1 + number)], "lat": np.arange(6.0), "lon": np.arange(8.0)}
    return xr.Dataset({"sst": (("time", "lat", "lon"), np.full((1, 6, 8), 10.0 * number + offset))}, coords)


def value(path):
    return float(xr.load_dataset(path).sst.mean())


def write_times():
    return {path.name: path.stat().st_mtime_ns for path in Path("out").iterdir()}


@pytest.fixture
def run(cli, monkeypatch):
    """The command, with three daily inputs and a fill that changes nothing."""
    monkeypatch.setattr(commands, "fill_with_report", lambda ds, options: (ds, {}))
    os.mkdir("in")
    for number in range(3):
        day(number).to_netcdf(f"in/d{number}.nc")
    return cli


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("fill in/* -o out", "d1.nc"),
        ("fill in/* -o out --format zarr", "d1.zarr"),
        ("regrid in/* -o out --format geotiff --resolution 2 --scheme nearest", "d1.tif"),
    ],
)
def test_a_corrected_input_is_named_and_then_renewed_alone(run, line, name):
    run(line)
    before, status = write_times(), os.stat("in/d1.nc")
    day(1, offset=5).to_netcdf("in/d1.nc")
    os.utime("in/d1.nc", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert os.stat("in/d1.nc").st_size == status.st_size
    code, said, errors = run(line)
    assert (code, write_times()) == (0, before)
    assert errors.endswith(f"stale, because the input has changed. --update renews it: out/{name}\n")
    assert "0 written, 2 skipped as up to date, 1 stale" in said
    assert run(f"{line} --update")[::2] == (0, "")
    assert [key for key, time in write_times().items() if time != before[key]] == [name]
    assert "3 skipped as up to date" in run(f"{line} --update")[1]


def test_an_unchanged_rerun_reads_no_input(run, monkeypatch):
    run("fill in/* -o out --along time")
    monkeypatch.setattr(record, "_hash_file", None)
    monkeypatch.setattr("kbr_grid.io.read.opening.open_file", None)
    assert run("fill in/* -o out --along time --threads 1 --seed 0") == (
        0,
        "3 inputs: 0 written, 3 skipped as up to date\n",
        "",
    )


def test_copies_of_the_inputs_are_the_same_inputs(run):
    run("fill in/* -o out --along time")
    shutil.copytree("in", "copied", copy_function=shutil.copyfile)
    assert "3 skipped as up to date" in run("fill copied/* -o out --along time")[1]


def test_a_huge_input_is_judged_by_its_size_and_time(run, monkeypatch):
    monkeypatch.setattr(record, "_MAX_HASHED_BYTES", 0)
    monkeypatch.setattr(record, "_hash_file", None)
    run("fill in/* -o out")
    os.chmod("in/d0.nc", 0o600)
    os.utime("in/d1.nc", (0, 0))
    assert run("fill in/* -o out")[2].endswith("renews it: out/d1.nc\n")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--mask-file sea.nc", "(with --bounds 0 none)"),
        ("--mask-file sea.nc --bounds 0 none --standard-error", "(without --standard-error)"),
        ("--bounds 0 none", "(with --mask-file sea.nc)"),
        ("--bounds 0 none --mask-file land.nc", "the file of --mask-file has changed"),
    ],
)
def test_other_options_or_another_mask_make_a_result_stale(run, flags, words):
    for name, inside in (("sea.nc", 1), ("land.nc", 0)):
        xr.full_like(day(0).isel(time=0), inside).to_netcdf(name)
    run("fill in/d0.nc -o out/ --bounds 0 none --mask-file sea.nc")
    assert words in run(f"fill in/d0.nc -o out/ {flags}")[2]


@pytest.mark.parametrize("flags", ["--along time", "--mask observed"])
def test_every_result_of_a_series_depends_on_every_input(run, flags):
    run(f"fill in/* -o out {flags}")
    day(3).to_netcdf("in/d3.nc")
    _, said, errors = run(f"fill in/* -o out {flags}")
    assert "1 written, 3 stale" in said
    assert "out/d0.nc, out/d1.nc, out/d2.nc" in errors
    assert "3 written, 1 skipped" in run(f"fill in/* -o out {flags} --update")[1]


@pytest.mark.parametrize("flag", ["", "--update"])
def test_the_result_of_another_input_is_an_error(run, flag):
    run("fill in/d0.nc -o out/")
    os.rename("in", "next")
    day(7).to_netcdf("next/d0.nc")
    code, said, errors = run(f"fill next/* -o out {flag}")
    assert (code, value("out/d0.nc")) == (1, 0)
    assert '"out/d0.nc" is the result of another input, "in/d0.nc"' in errors
    assert "2 written, 1 failed" in said
    assert (run("fill next/* -o out --overwrite")[0], value("out/d0.nc")) == (0, 70)


def test_an_empty_file_is_no_result_and_a_damaged_one_is_stale(run):
    run("fill in/* -o out")
    os.truncate("out/d0.nc", 0)
    os.truncate("out/d1.nc", 900)
    Path("out/d2.nc").write_text("notes")
    code, said, errors = run("fill in/* -o out")
    assert (code, value("out/d0.nc"), "1 written, 1 stale" in said) == (1, 0, True)
    assert "the result cannot be read" in errors
    assert '"out/d2.nc" is not a result' in errors
    run("fill in/* -o out --update")
    assert (value("out/d1.nc"), Path("out/d2.nc").read_text()) == (10, "notes")


def test_a_result_without_a_known_record_is_skipped(run):
    run("fill in/d0.nc -o out/ --no-record")
    run("fill in/d1.nc -o out/")
    assert record.RECORD_ATTRIBUTE not in xr.load_dataset("out/d0.nc").attrs
    with netCDF4.Dataset("out/d1.nc", "a") as file:
        file.kbr_grid_record = json.dumps({"format": record.RECORD_FORMAT + 1})
    code, said, errors = run("fill in/* -o out --update --standard-error")
    assert (code, errors, "1 written, 2 skipped unchecked" in said) == (0, "", True)
    assert "Drop one" in run("fill in/* -o out --update --no-record")[2]


@pytest.mark.parametrize("inputs", ["in/d1.nc", "in/* --along time"])
def test_one_output_is_renewed_only_when_stale(run, inputs):
    line = f"fill {inputs} -o one.nc"
    Path("one.nc").touch()
    assert run(line)[0] == 0
    assert run(line)[0] == 1
    assert run(f"{line} --update") == (0, "one.nc: skipped as up to date\n", "")
    day(1, offset=30).to_netcdf("in/d1.nc")
    assert "is stale" in run(line)[2]
    assert (run(f"{line} --update")[0], value("one.nc") > 10) == (0, True)


def test_a_result_does_not_inherit_the_record_of_its_input(run):
    run("fill in/d0.nc -o first.nc")
    run("fill first.nc -o second.nc")
    run("fill first.nc -o bare.nc --no-record")
    stored = json.loads(xr.load_dataset("second.nc").kbr_grid_record)
    assert (stored["format"], stored["input"]["path"]) == (1, "first.nc")
    assert record.RECORD_ATTRIBUTE not in xr.load_dataset("bare.nc").attrs


@pytest.mark.parametrize("output", ["in/d0.nc/out/", "/proc/out/"])
def test_an_unwritable_folder_is_found_before_any_work(run, monkeypatch, output):
    monkeypatch.setattr(commands, "fill_with_report", None)
    code, _, errors = run(f"fill in/d1.nc in/d2.nc -o {output} --along time")
    assert (code, "Choose another" in errors, len(errors.splitlines())) == (1, True, 1)


@pytest.mark.parametrize("log", ["full", "closed", "absent"])
@pytest.mark.parametrize("name", ["stdout", "stderr"])
def test_a_batch_outlives_its_logs(run, monkeypatch, log, name):
    Path("in/d0.nc").write_text("<html>")
    with open("/dev/full", "w") as stream, monkeypatch.context() as patch:
        patch.setattr(f"sys.{name}", None if log == "absent" else stream)
        if log == "closed":
            stream.close()
        code, said, errors = run("fill in/* -o out --progress")
    assert (code, sorted(os.listdir("out"))) == (1, ["d1.nc", "d2.nc"])
    assert "2 written, 1 failed" in said or errors.count("error:") == 1


@pytest.mark.parametrize("flags", ["--mask observed", "--along time"])
def test_a_file_with_no_steps_is_named(cli, flags):
    for number in range(2):
        day(number).to_netcdf(f"d{number}.nc")
    day(2).isel(time=slice(0)).to_netcdf("d2.nc")
    code, _, errors = cli(f"fill d?.nc -o out {flags}")
    assert (code, "d2.nc" in errors, '"time" is empty' in errors) == (1, True, True), errors
