"""--causal with a file for each day: one more day is computed alone, and leaves the earlier results current."""

import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from kbr_grid.cli import commands
from kbr_grid.cli.causal import TimeSpan, find_histories
from kbr_grid.io.read import opening
from kbr_grid.methods.temporal import timeline
from kbr_grid.pipeline.temporal import gridded

LINE = "fill in/* -o out --along time --causal"


def cloudy(days, calendar="standard"):
    day, y, x = np.indices((days, 12, 14))
    values = np.sin(x / 4 + day / 5) + np.cos(y / 3)
    values[np.random.default_rng(0).random(values.shape) < 0.3] = np.nan
    times = xr.date_range("2020-02-26", periods=days, calendar=calendar, use_cftime=calendar != "standard")
    return xr.Dataset({"sst": (("time", "lat", "lon"), values)}, {"time": times, "lat": y[0, :, 0], "lon": x[0, 0]})


def arrive(ds, days):
    """Files with a scalar time, whose names run against the order of their times."""
    os.makedirs("in", exist_ok=True)
    for day in days:
        ds.isel(time=day).to_netcdf(f"in/{99 - day}.nc")


@pytest.fixture
def short_memory(monkeypatch):
    """In place of the fill: each step's sum with the two before it, under a history of two steps."""
    monkeypatch.setattr(timeline, "CAUSAL_HISTORY", 2)

    def add_earlier(ds, options):
        sst = ds.sst.fillna(0)
        return ds.assign(sst=sum(sst.shift(time=lag, fill_value=0) for lag in range(3))), {}

    monkeypatch.setattr(commands, "fill_with_report", add_earlier)
    return lambda ds: add_earlier(ds, None)[0]


def test_each_new_day_is_kriged_alone_and_equals_the_whole_series(cli, monkeypatch):
    ds = cloudy(4)
    expected = ds.kbr.fill(along="time", causal=True, mask="observed", standard_error=True)
    kriged = []
    solve = gridded.solve_step_for_members
    monkeypatch.setattr(gridded, "solve_step_for_members", lambda *args: kriged.append(1) or solve(*args))
    for day in range(4):
        arrive(ds, [day])
        kriged.clear()
        code, said, errors = cli(f"{LINE} --mask observed --standard-error")
        assert (code, errors, "stale" in said) == (0, "", False)
        assert len(kriged) == min(day, 1)  # The first day has no past, and is filled as a lone slice.
        xr.testing.assert_equal(xr.load_dataset(f"out/{99 - day}.nc"), expected.isel(time=day))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_new_day_opens_only_its_history(cli, short_memory, monkeypatch, calendar):
    ds = cloudy(7, calendar)
    arrive(ds, range(6))
    cli(LINE)
    arrive(ds, [6])
    opened = set()
    open_file = opening.open_file
    monkeypatch.setattr(opening, "open_file", lambda path, *a, **k: opened.add(path.name) or open_file(path, *a, **k))
    assert cli(LINE)[1].endswith("7 inputs: 1 written, 6 skipped as up to date\n")
    assert opened == {"93.nc", "94.nc", "95.nc"}
    xr.testing.assert_allclose(xr.load_dataset("out/93.nc"), short_memory(ds).isel(time=6))


@pytest.mark.parametrize("is_late", [False, True], ids=["corrected", "late"])
def test_a_corrected_or_late_day_makes_only_the_days_that_use_it_stale(cli, short_memory, is_late):
    ds = cloudy(7)
    arrive(ds, [day for day in range(7) if not (is_late and day == 2)])
    cli(LINE)
    ds.sst[2] += 5
    arrive(ds, [2])
    assert cli(LINE)[2].splitlines()[0].endswith("--update renews them: out/95.nc, out/96.nc")
    assert f"{2 if is_late else 3} written" in cli(f"{LINE} --update")[1]
    for day in range(7):
        xr.testing.assert_allclose(xr.load_dataset(f"out/{99 - day}.nc"), short_memory(ds).isel(time=day))


def test_the_oldest_inputs_may_be_deleted_but_not_one_between(cli, short_memory):
    arrive(cloudy(5), range(5))
    cli(LINE)
    os.remove("in/99.nc")
    assert "4 skipped as up to date" in cli(LINE)[1]
    os.remove("in/96.nc")
    assert cli(LINE)[2].endswith("renews it: out/95.nc\n")


def test_a_bad_or_repeated_day_is_named(cli, short_memory):
    ds = cloudy(5)
    arrive(ds, range(5))
    cli(LINE)
    ds.isel(time=1).to_netcdf("in/again.nc")
    assert "is repeated" in cli(LINE)[2]
    Path("in/again.nc").write_text("<html>")
    code, _, errors = cli(LINE)
    assert (code, "again.nc" in errors, "stale" in errors, len(os.listdir("out"))) == (1, True, False, 5)


def test_causal_needs_along(cli):
    arrive(cloudy(2), range(2))
    code, _, errors = cli("fill in/* -o out --causal")
    assert (code, "--along" in errors, len(errors.splitlines())) == (1, True, 1)


@given(st.lists(st.integers(0, 39), min_size=1, max_size=200), st.booleans())
def test_a_history_holds_every_step_that_may_inform_a_file(owners, in_order):
    owners = np.array(sorted(owners) if in_order else owners)
    steps = {owner: np.flatnonzero(owners == owner) for owner in set(owners)}
    histories = find_histories({owner: TimeSpan("", [at[0]], [at[-1]], at.size) for owner, at in steps.items()})
    for at, owner in enumerate(owners):
        assert set(owners[max(at - timeline.CAUSAL_HISTORY, 0) : at + 1]) <= set(histories[owner])
        assert not in_order or max(histories[owner]) == owner
