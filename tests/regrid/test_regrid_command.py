"""`kbr-grid regrid`: schemes, weights, CDO's grids, meshes, and output as CSV and GeoTIFF."""

import csv

import model_grids as grids
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kbr_grid
from kbr_grid import regrid
from kbr_grid.cf.labels.cell_methods import is_flux_or_sum
from kbr_grid.cli import main
from kbr_grid.io.read.cdo_grids import described_grid, named_grid
from kbr_grid.regridding.remapping import Remapping


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command in the test's folder, and returns all that it says."""
    monkeypatch.chdir(tmp_path)

    def command(words, code=0):
        returned = main(["regrid", *words.split()])
        said = "".join(capsys.readouterr())
        assert returned == code, said
        return said

    return command


@pytest.fixture
def rain(tmp_path):
    ds, _ = grids.turned((50, 10), 1, 16)
    ds["f"] = ds["f"].expand_dims(time=pd.date_range("2020", periods=2)).assign_attrs(units="kg m-2 s-1")
    ds["landmask"] = (ds["lat"] > 48).astype("i1").drop_attrs()
    for day in range(3):
        ds.assign(f=ds["f"] + day).to_netcdf(tmp_path / f"rain{day}.nc")
    return ds


def test_the_summary_points_to_the_right_scheme(run, rain):
    said = run("rain0.nc -o plain.nc --resolution 2")
    assert "a sum, such as f." in said and "--scheme conservative" in said and "not regridded: landmask," in said
    assert "a flux" not in run("rain0.nc -o kept.nc --resolution 2 --scheme conservative")
    np.testing.assert_allclose(xr.load_dataset("kept.nc")["f"], regrid(rain, resolution=2, scheme="conservative")["f"])
    assert "landmask: " in run("rain0.nc -o classes.nc --resolution 2 --scheme majority")
    assert set(np.unique(xr.load_dataset("classes.nc")["landmask"].fillna(0))) == {0, 1}
    assert "--denoise acts on the fill" in run("rain0.nc -o no.nc --resolution 2 --scheme nearest --denoise", 1)


@pytest.mark.parametrize(
    "attrs, expected",
    [
        ({"units": units}, True)
        for units in ("W m**-2", "W/m2", "kg/m2/s", "mm", "mm/hr", "mm day-1", "J m-2", "kg m^-2")
    ]
    + [({"units": units}, False) for units in ("K", "m s-1", "m", "kg m-3", "kg kg-1", "m2 s-2", "mmol m-3")]
    + [({"cell_methods": "time: sum"}, True), ({"cell_methods": "time: mean"}, False)]
    + [({"units": "m", "long_name": "Total precipitation"}, True), ({"units": "m", "GRIB_stepType": "accum"}, True)]
    + [({"units": "%", "long_name": "Probability of precipitation"}, False)],
)
def test_what_is_a_flux_or_a_sum(attrs, expected):
    assert is_flux_or_sum(xr.Variable((), 0, attrs)) == expected


@pytest.mark.parametrize("flags", ["", "--scheme conservative", "--scheme conservative --weights w.nc"])
def test_a_batch_makes_its_weights_once(run, rain, monkeypatch, flags):
    made, make = [], Remapping.of
    monkeypatch.setattr(Remapping, "of", lambda *args, **kwargs: made.append(1) or make(*args, **kwargs))
    run(f"rain?.nc -o out/ --resolution 2 {flags}")
    assert len(made) == 1
    expected = regrid(rain, resolution=2, scheme="conservative" if flags else None)["f"] + 2
    np.testing.assert_allclose(xr.load_dataset("out/rain2.nc")["f"], expected)


def test_weights_are_made_if_absent_and_else_checked_and_used(run, rain, monkeypatch, tmp_path):
    assert "does not exist" in run("rain0.nc -o a.nc --weights w.nc", 1)
    flags = "--like global_2 --scheme conservative --weights w.nc"
    assert "saved as w.nc" in run(f"rain0.nc -o a.nc {flags} --mask landmask")
    saved = (tmp_path / "w.nc").read_bytes()
    monkeypatch.setattr(Remapping, "of", None)
    assert "from w.nc" in run(f"rain0.nc -o b.nc {flags} --mask landmask")
    assert "conservative scheme, from w.nc, with the mask" in run("rain0.nc -o c.nc --weights w.nc")
    for name in ("b.nc", "c.nc"):
        xr.testing.assert_equal(xr.load_dataset(name), xr.load_dataset("a.nc"))
    assert "are for another grid" in run("rain0.nc -o d.nc --like global_3 --weights w.nc", 1)
    assert "--scheme conservative, not for --scheme nearest" in run(
        "rain0.nc -o d.nc --scheme nearest --weights w.nc", 1
    )
    rain.isel(j=slice(1, None)).to_netcdf("other.nc")
    assert "on another grid" in run(f"other.nc -o d.nc {flags}", 1)
    assert (tmp_path / "w.nc").read_bytes() == saved and not (tmp_path / "d.nc").exists()


def test_cdos_weights_with_the_targets_own_names(run, rain, cdo):
    target = grids.boxes(np.arange(60, 39, -2), np.arange(-6, 26, 2))[0].rename(lat="latitude", lon="longitude")
    target.to_netcdf("like.nc")
    cdo("gencon,like.nc", "rain0.nc", "w.nc")
    run("rain1.nc -o out.nc --like like.nc --weights w.nc")
    expected = regrid(rain, target, scheme="conservative")["f"] + 1
    xr.testing.assert_allclose(xr.load_dataset("out.nc")["f"], expected, rtol=1e-6)


def test_a_mesh_from_its_own_file(run):
    output, mesh, _ = grids.fesom()
    output.to_netcdf("sst.nc")
    mesh.to_netcdf("mesh.nc")
    assert "--mesh" in run("sst.nc -o out.nc --resolution 1", 1)
    run("sst.nc --mesh mesh.nc -o out.nc --resolution 1")
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), regrid(xr.merge([output, mesh]), resolution=1))
    run("sst.nc --mesh mesh.nc --var u -o u.nc --resolution 1 --scheme conservative --weights w.nc")
    run("sst.nc --var u -o again.nc --weights w.nc")
    xr.testing.assert_equal(xr.load_dataset("again.nc")["u"], xr.load_dataset("u.nc")["u"])


NAMES = [
    "r36x18",
    "r36x19",
    "global_7",
    "F8",
    "n16",
    "t21grid",
    "t63grid",
    "tl95grid",
    "tc10grid",
    "t106grid",
    "zonal_10",
    "lon=-3.5_lat=40",
]


@pytest.mark.parametrize("name", NAMES)
def test_cdos_names_and_descriptions_give_cdos_grids(cdo, tmp_path, name):
    cdo(f"const,1,{name}", "grid.nc")
    (tmp_path / "grid.txt").write_text(cdo("griddes", "grid.nc"))
    expected = xr.load_dataset(tmp_path / "grid.nc").drop_vars("const")
    for grid in (named_grid(name), described_grid(tmp_path / "grid.txt")):
        assert set(grid.variables) == set(expected.variables) or name.startswith("zonal")
        for key, variable in grid.variables.items():
            in_order = (np.sort(values) if variable.ndim == 2 else values for values in (variable, expected[key]))
            np.testing.assert_allclose(*in_order, atol=1e-9)


def test_descriptions_by_hand(run, tmp_path):
    grids.globe(2, values=grids.smooth)[0].to_netcdf("in.nc")
    plain = "# Europe\ngridtype = lonlat\nxsize = 4\nysize = 3\nxfirst = -10\nxinc = 5\nyvals = 40 45\n  55\n"
    rotated = (
        plain.replace("lonlat", "projection") + "grid_mapping = pole\ngrid_mapping_name = rotated_latitude_longitude\n"
    )
    rotated += "grid_north_pole_latitude = 90.f\ngrid_north_pole_longitude = 180.\n"
    for description in (plain, rotated):
        (tmp_path / "grid.txt").write_text(description)
        run("in.nc -o out.nc --like grid.txt --overwrite")
        expected = grids.smooth(np.array([40, 45, 55])[:, None], np.array([-10, -5, 0, 5]))
        np.testing.assert_allclose(xr.load_dataset("out.nc")["f"], expected, atol=0.02)
    for wrong, words in (
        (plain.replace("  55", ""), "2 values in yvals"),
        (plain.replace("lonlat", "gme"), "type gme"),
    ):
        (tmp_path / "grid.txt").write_text(wrong)
        assert words in run("in.nc -o no.nc --like grid.txt", 1)
    assert "too large" in run("in.nc -o no.nc --like r900000x900000", 1)


def test_points_as_csv_keep_text_as_text(run, rain, tmp_path):
    rows = [
        "id,=name,lat,lon,height",
        '007,"=HYPERLINK(""x"")",50,10,-3.5',
        '010,"-Zürich, CH",47.4,8.5,408',
        "011,@far,0,0,",
    ]
    (tmp_path / "stations.csv").write_text("\n".join(rows), encoding="utf-8")
    run("rain0.nc -o out.csv --like stations.csv")
    with open("out.csv", encoding="utf-8", newline="") as file:
        header, *table = csv.reader(file)
    assert header == ["time", "id", "'=name", "lat", "lon", "height", "f"] and len(table) == 6
    assert [row[2] for row in table[:3]] == ['\'=HYPERLINK("x")', "'-Zürich, CH", "'@far"]
    assert table[3][:2] == ["2020-01-02", "007"] and table[3][5] == "-3.5" and table[2][-1] == ""
    assert float(table[1][-1]) == pytest.approx(grids.smooth(47.4, 8.5), abs=1e-5)
    assert "the target is a grid" in run("rain0.nc -o grid.csv --resolution 2", 1)


def test_geotiff_has_its_bands_and_its_place(run, rain, shared):
    import rasterio

    run("rain0.nc -o out.tif --resolution 2")
    expected = regrid(rain, resolution=2)["f"]
    with rasterio.open("out.tif") as image:
        assert image.crs == "EPSG:4326" and image.descriptions[1].startswith("f time=2020-01-02")
        assert image.transform.e == -2 and image.units[0] == "kg m-2 s-1"
        np.testing.assert_allclose(next(image.sample([(10, 50)])), expected.sel(lat=50, lon=10))
        np.testing.assert_allclose(image.read(), expected[:, ::-1])
    source = kbr_grid.open_dataset(shared / "brightness_projected.nc").drop_vars(["lat", "lon"])
    source["data"] = (source["data"] // 20).fillna(0).astype("u1").assign_attrs(grid_mapping="stereographic")
    source.assign_coords({k: (source[k] / 1000).assign_attrs(units="km") for k in "yx"}).to_netcdf("km.nc")
    run("km.nc -o classes.tif --resolution 100 --scheme majority")
    written = kbr_grid.open_dataset("classes.tif")
    assert written["band_data"].encoding["dtype"] == "uint8"
    table = pd.DataFrame({"lat": [50.0, 65, 40], "lon": [0.0, -20, 15]})
    expected = regrid(regrid(source, resolution=1e5, scheme="majority"), table, scheme="nearest")["data"]
    np.testing.assert_array_equal(regrid(written, table, scheme="nearest")["band_data"][0], expected)
    assert "is curvilinear" in run("km.nc -o no.tif --like rain0.nc", 1)


def test_many_files_on_a_mesh_as_one_series(run):
    source, _ = grids.icon(2)
    for day in range(2):
        steps = (
            (source["f"] + day)
            .where(source["clat"] > 0)
            .expand_dims(time=[np.datetime64("2020-01-01", "ns") + np.timedelta64(day, "D")])
        )
        source.assign(f=steps).to_netcdf(f"day{day}.nc")
    run("day?.nc -o out/ --resolution 10 --scheme conservative --mask observed")
    expected = regrid(xr.load_dataset("day1.nc"), resolution=10, scheme="conservative", mask="observed")
    xr.testing.assert_allclose(xr.load_dataset("out/day1.nc")["f"], expected["f"])


def test_the_result_never_replaces_the_weights_that_the_run_saves(run, rain, tmp_path):
    assert "both for the result" in run("rain0.nc -o w.nc --resolution 2 --weights ./w.nc --overwrite", code=1)
    assert not (tmp_path / "w.nc").exists()


@pytest.mark.parametrize("table", ["a,b\n50,10\n", "50.5,10.5,3.5\n51.5,11.5,4.5\n"])
def test_a_table_without_positions_gets_a_remedy_that_regrid_has(run, rain, tmp_path, table):
    (tmp_path / "points.csv").write_text(table)
    said = run("rain0.nc -o out.csv --like points.csv", code=1)
    assert 'columns such as "lat" and "lon"' in said and "--" not in said


def test_an_unknown_grid_name_and_a_resolution_in_metres_are_pointed_out(run, rain):
    assert "r360x180" in run("rain0.nc -o out.nc --like gme10", code=1)
    assert "--resolution 25000 is in degrees" in run("rain0.nc -o out.nc --resolution 25000")
