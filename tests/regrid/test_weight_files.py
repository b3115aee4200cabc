"""Weights files: damage is noticed, other tools' weights are applied as they are, and NCO takes ours."""

import pickle
import shutil
import subprocess

import h5py
import model_grids as grids
import numpy as np
import pytest
import xarray as xr

from kbr_grid import Regridder


def regional():
    coords = {"lat": np.arange(30.5, 38), "lon": np.arange(0.5, 8)}
    return xr.DataArray(np.random.default_rng(0).uniform(0, 1, (8, 8)) ** 8, coords, name="f").to_dataset()


def write_esmf(path, matrix, method):
    """Write weights from `regional` to cells twice as large, in ESMF's layout."""
    rows, columns = np.nonzero(matrix)
    ds = xr.Dataset({"S": ("n_s", matrix[rows, columns]), "row": ("n_s", rows + 1), "col": ("n_s", columns + 1)})
    for side, prefix, step in (("a", "src", 1), ("b", "dst", 2)):
        y, x = np.meshgrid(np.arange(30 + step / 2, 38, step), np.arange(step / 2, 8, step), indexing="ij")
        ds[f"yc_{side}"], ds[f"xc_{side}"] = (f"n_{side}", y.ravel()), (f"n_{side}", x.ravel())
        ds[f"{prefix}_grid_dims"] = (f"{prefix}_grid_rank", np.array(y.shape, np.int32))
    ds.assign_attrs(ESMF_regrid_method=method).to_netcdf(path)


@pytest.mark.parametrize(
    "method, row",
    [
        ("Second-order Conservative", [-0.3, 0.8, 0.8, -0.3]),
        ("Higher-order Patch", [-0.3, 0.8, 0.8, -0.3]),
        ("Nearest destination to source", [0, 1, 1, 0]),
        ("First-order Conservative", [0, 0.5, 0.2, 0]),
    ],
)
def test_foreign_weights_give_their_own_product_also_when_saved_again(tmp_path, method, row):
    along = np.kron(np.eye(4), [0.5, 0.5])
    along[1, 1:5] = row
    matrix = np.kron(along, along)
    write_esmf(tmp_path / "esmf.nc", matrix, method)
    loaded = Regridder.load(tmp_path / "esmf.nc")
    loaded.save(tmp_path / "ours.nc")
    source = regional()
    for regridder in (loaded, Regridder.load(tmp_path / "ours.nc"), pickle.loads(pickle.dumps(loaded))):
        for given in (source, source.chunk(lat=4)):
            np.testing.assert_allclose(regridder(given)["f"].values.ravel(), matrix @ source["f"].values.ravel())
        assert regridder.coverage.max() <= 1


def test_cdos_destarea_weights_give_cdos_result_and_keep_a_sum(cdo, tmp_path, monkeypatch):
    source = grids.globe(10, values=grids.smooth)[0]
    source["f"] = source["f"].where(grids.rough(source["f"].shape) > 0.3)
    source.to_netcdf(tmp_path / "in.nc")
    monkeypatch.setenv("CDO_REMAP_NORM", "destarea")
    cdo("gencon,r12x6", "in.nc", "weights.nc")
    cdo("remap,r12x6,weights.nc", "in.nc", "out.nc")
    assert xr.load_dataset(tmp_path / "weights.nc").attrs["normalization"] == "destarea"
    regridder = Regridder.load(tmp_path / "weights.nc")
    np.testing.assert_allclose(regridder(source)["f"], xr.load_dataset(tmp_path / "out.nc")["f"], rtol=1e-12)
    source["f"].attrs["cell_methods"] = "area: sum"
    np.testing.assert_allclose(regridder(source)["f"].sum(), source["f"].sum(), rtol=1e-9)


@pytest.mark.parametrize("name", ["S", "operator/x_sharp", "operator/source_y", "masks/mask_0", "target/lon"])
@pytest.mark.parametrize("whole", [False, True])
def test_zeroed_bytes_are_noticed(tmp_path, name, whole):
    source = regional()
    path = tmp_path / "weights.nc"
    Regridder(source, resolution=2, scheme="conservative", mask=source["lat"] + source["lon"] > 33).save(path)
    with h5py.File(path) as file:
        chunk = file[name].id.get_chunk_info(0)
    with open(path, "r+b") as file:
        file.seek(chunk.byte_offset)
        file.write(bytes(chunk.size if whole else chunk.size // 2))
    with pytest.raises(ValueError, match="damaged"):
        Regridder.load(path)


KINDS = {
    "regular": lambda: grids.globe(15, values=grids.smooth)[0],
    "curvilinear": lambda: grids.turned((40, 170), 4, 10)[0].isel(j=slice(None, None, -1)),
    "faces": lambda: grids.icon(1)[0],
    "nodes": lambda: grids.fesom()[1],
}


@pytest.mark.parametrize("kind", KINDS)
def test_saved_corners_go_counterclockwise_around_the_saved_areas(tmp_path, kind):
    dims = ["nod2"] if kind == "nodes" else None
    Regridder(KINDS[kind](), resolution=30, scheme="conservative", dims=dims).save(tmp_path / "weights.nc")
    file = xr.load_dataset(tmp_path / "weights.nc")
    centres = grids.unit(file["yc_a"].values, file["xc_a"].values)
    corners = grids.unit(file["yv_a"].values, file["xv_a"].values)
    following = np.roll(corners, -1, axis=1)
    volume = np.einsum("cd,ckd->ck", centres, np.cross(corners, following))
    cosines = np.einsum("cd,ckd->ck", centres, corners + following) + (corners * following).sum(axis=-1)
    ratio = 2 * np.arctan2(volume, 1 + cosines).sum(axis=1) / file["area_a"].values
    assert np.median(ratio) == pytest.approx(1, abs=0.01)
    assert ratio.min() > 0.9


@pytest.mark.skipif(shutil.which("ncks") is None, reason="needs NCO")
@pytest.mark.parametrize("scheme", [None, "conservative"])
def test_nco_applies_our_weights(tmp_path, scheme):
    source = KINDS["regular"]()
    source.to_netcdf(tmp_path / "in.nc")
    regridder = Regridder(source, "r18x10", scheme=scheme)
    regridder.save(tmp_path / "weights.nc")
    subprocess.run(["ncks", "--map=weights.nc", "in.nc", "out.nc"], cwd=tmp_path, check=True)
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc")["f"], regridder(source)["f"], rtol=1e-12)
