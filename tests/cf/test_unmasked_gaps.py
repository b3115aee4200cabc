"""Gaps that are the land, the sea or the sea floor."""

import numpy as np
import pytest
import xarray as xr

import kbr_grid
from kbr_grid.cf.values import coasts
from kbr_grid.cf.values.fields import fields_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def iberia():
    """Return a synthetic field around Iberia, and where it is land."""
    lat, lon = np.arange(46, 34, -0.25), np.arange(346, 366, 0.25) % 360
    field = xr.DataArray(np.add.outer(lat, 0 * lon), {"lat": lat, "lon": lon}, name="t")
    land = field.copy(data=coasts._surface_at(*np.meshgrid(lat, lon, indexing="ij")) == 1)
    assert land.sel(lat=40.5, lon=356.25)  # Madrid
    assert not land.sel(lat=45, lon=355)  # the Bay of Biscay
    return field, land


@pytest.mark.parametrize("side", ["land", "sea"])
@pytest.mark.parametrize("chunks", [None, {"time": 1, "lon": 40}])
def test_one_warning_when_the_gaps_are_the_land_or_the_sea(iberia, side, chunks):
    field, land = iberia
    clouds = np.random.default_rng(0).random((2, *field.shape)) < 0.4
    field = field.where(land != (side == "land")).expand_dims(time=2).where(~clouds).transpose("lon", ...)
    field = field.chunk(chunks) if chunks else field
    field = xr.Dataset({"t": field, "s": field})
    for call in (kbr_grid.fill, lambda field, **how: kbr_grid.regrid(field, resolution=1, **how)):
        with pytest.warns(UserWarning, match=f'no sample on the {side}.*mask="observed"') as caught:
            call(field, theta=1e3).compute()
        assert len(caught) == 1


def test_a_coarse_global_analysis_warns_although_its_sea_reaches_over_the_coast(shared):
    with pytest.warns(UserWarning, match="no sample on the land"):
        coasts.watch_coasts(fields_of(kbr_grid.open_dataset(shared / "oisst_global.nc"))[0], {})


def test_no_warning_under_a_mask_a_distance_or_a_cloud(iberia):
    field, land = iberia
    kbr_grid.fill(field.where(~land), mask=~land, theta=1e3)
    kbr_grid.fill(field.where(~land), max_distance=30, theta=1e3)
    kbr_grid.fill(field.where((field["lon"] > 300) & (field["lon"] < 350)), theta=1e3)


@pytest.mark.parametrize(
    "dim, attrs, is_vertical",
    [
        ("depth", None, True),
        ("st_ocean", None, True),
        ("isobaricInhPa", {}, True),
        ("p", {"units": "hPa"}, True),
        ("a", {"positive": "down"}, True),
        ("member", None, False),
        ("a", {}, False),
    ],
)
def test_observed_is_a_mask_for_each_level_unless_the_levels_are_the_series(dim, attrs, is_vertical):
    values = np.ones((2, 2, 3, 4))
    values[:, 1, :, 0] = values[0, :, 0, 1] = np.nan
    field = xr.DataArray(values, {} if attrs is None else {dim: (dim, [1, 2], attrs)}, ("time", dim, "y", "x"))
    assert int((~fields_of(field, mask="observed")[0].inside).sum()) == (3 if is_vertical else 0)
    assert fields_of(field, mask="observed", along=dim)[0].inside.all()
