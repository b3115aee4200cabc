import numpy as np
import pytest
import xarray as xr
from scenes import assert_close, globe

from kbr_grid.cf.grid.alignment import on_field
from kbr_grid.cf.grid.layout import find_layout
from kbr_grid.core.errors import InputError

HEIGHT = (100 * globe()).assign_attrs(units="m")
DAYS = np.datetime64("2020-01-01") + np.arange(3)
SCENE = xr.Dataset({"sst": globe().expand_dims(time=DAYS).transpose("lon", "time", "lat"), "height": HEIGHT})


def placed(given, ds=SCENE, argument="covariates"):
    return on_field(given, ds, ds.variables["sst"], find_layout(ds, "sst"), argument)


@pytest.mark.parametrize(
    "given",
    [
        "height",
        HEIGHT[::-1],
        100 * globe(lon=np.arange(-180.0, 180, 5)),
        HEIGHT.expand_dims(band=1).chunk(20),
        HEIGHT.values.T,
    ],
)
def test_any_form_comes_in_the_fields_order(given):
    variable = placed(given)
    assert (variable.dims, variable.shape, variable.chunks) == (("lon", "time", "lat"), (72, 1, 36), None)
    assert_close(variable[:, 0], HEIGHT.T, 1e-9)


def test_steps_are_matched_by_their_dates():
    given = HEIGHT + xr.DataArray([2, 1, 0], {"time": DAYS[::-1].astype("M8[ns]")})
    assert_close(placed(given)[0, :, 0] - HEIGHT.values[0, 0], [0, 1, 2], 1e-9)


def test_a_coordinate_is_spread_over_the_cells():
    assert_close(placed("lat")[:, 0], np.broadcast_to(HEIGHT["lat"], (72, 36)), 0)


def test_its_gaps_are_nan():
    high = (HEIGHT > 50).values
    for given in (HEIGHT.where(~high, -9999).assign_attrs(_FillValue=-9999), np.ma.array(HEIGHT, mask=high).T):
        assert (placed(given)[:, 0].isnull().values == high.T).all()


def test_it_is_lazy_with_the_fields_chunks(no_compute):
    with no_compute():
        assert placed(HEIGHT, SCENE.chunk(lon=40, time=1)).chunks == ((40, 32), (1,), (36,))


def test_an_error_in_other_units_is_converted_or_pointed_out():
    error = xr.full_like(HEIGHT, 200.0)
    assert_close(placed(error.assign_attrs(units="mK"), argument="sample_error"), 0.2, 1e-12)
    for same in ("kelvin", "degree_Celsius", "degrees C", ""):
        assert_close(placed(error.assign_attrs(units=same), argument="sample_error"), 200, 1e-9)
    with pytest.warns(UserWarning, match='"%".*"K"'):
        assert_close(placed(error.assign_attrs(units="%"), argument="sample_error"), 200, 0)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ("depth", 'covariates="depth" names no variable. Choose from "sst", "height"'),
        (HEIGHT[1:], "covariates is on another grid: it has 35 cells.*regrid"),
        (HEIGHT.assign_coords(lon=HEIGHT["lon"] + 1), 'covariates is on another grid: its "lon" runs 1 to 356'),
        (HEIGHT.rename(lon="x"), 'covariates is on another grid: it has the dim "x"'),
        (HEIGHT.expand_dims(time=DAYS + 1), 'covariates has other steps: its "time"'),
        (HEIGHT.values, r"covariates has shape \(36, 72\).*\(72, 36\)"),
    ],
)
def test_a_misfit_names_the_argument_and_the_remedy(given, words):
    with pytest.raises(InputError, match=words):
        placed(given)
