import io
import tempfile
import zipfile

import numpy as np
import pytest

import kbr_grid
from kbr_grid.dashboard import upload


@pytest.fixture
def page(cloudy, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    page = kbr_grid.explore(cloudy.thin(lat=2, lon=2))
    yield page
    page.close()


def send(page, name, content, size=None):
    """What the browser's side of the uploader does."""
    page.sidebar.uploader._handle_msg({"number": 1, "name": name, "size": len(content) if size is None else size})
    for start in range(0, len(content), 10_000):
        page.sidebar.uploader._handle_msg({"number": 1, "piece": content[start : start + 10_000]})
    return page.state.settle()


def stored(folder):
    return list(folder.glob("kbr-grid-upload-*"))


def test_an_upload_opens_replaces_the_last_and_goes_with_its_visitor(page, cloudy_file, tmp_path):
    for name in ("first.nc", "../second.nc"):
        state = send(page, name, cloudy_file.read_bytes())
        assert state.library.title == f"{name} (uploaded)" and state.case.given.shape == (32, 48)
        assert [path.name for folder in stored(tmp_path) for path in folder.iterdir()] == ["upload.nc"]
    assert "first.nc (uploaded)" not in state.library.param.title.objects
    page.close()
    assert not list(tmp_path.iterdir())


def test_bad_files_get_a_message_and_change_nothing(page, cloudy_file, tmp_path):
    whole, before = cloudy_file.read_bytes(), page.state.case
    for content, size, words in [
        (b"", None, "is empty"),
        (b"just some text", None, "not NetCDF"),
        (whole[: len(whole) // 2], None, "bad.nc"),
        (b"", upload.MAX_BYTES + 1, "an upload may have 1,000 MB"),
        (whole, 100, "size that it announced"),
    ]:
        page.state.message = ""
        state = send(page, "bad.nc", content, size)
        assert words in state.message and str(tmp_path) not in state.message
        assert state.case is before and not stored(tmp_path)
    state.theta *= 2
    assert state.settle().estimates["paper"].theta == state.theta


def test_half_an_upload_is_deleted_too(page, tmp_path):
    send(page, "slow.nc", b"CDF", size=1000)
    assert stored(tmp_path)
    page.close()
    assert not stored(tmp_path)


def test_a_zip_of_two_grids_asks_which_member(page, cloudy):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("fine.nc", bytes(cloudy.to_netcdf(engine="scipy")))
        file.writestr("coarse.nc", bytes(cloudy.thin(lat=4).to_netcdf(engine="scipy")))
    state = send(page, "cds.nc", archive.getvalue())
    assert state.library.asked == ("member", "fine.nc") and page.sidebar.question.visible
    state.library.answer("coarse.nc")
    assert state.settle().case.given.shape == (8, 48) and not page.sidebar.question.visible
    assert "member=&quot;coarse.nc&quot;" in page.take_away.code.content


def test_a_title_that_is_not_on_offer_opens_nothing(page, cloudy_file):
    before = page.state.subject
    page.state.library.title = str(cloudy_file)
    assert page.state.settle().subject is before


def test_two_visitors_share_nothing(page, cloudy, cloudy_file):
    other = kbr_grid.explore(cloudy.thin(lat=2, lon=2))
    before = other.state.estimates["paper"].values.copy()
    send(page, "private.nc", cloudy_file.read_bytes()).param.update(variable="salinity", order=0)
    page.state.settle()
    assert not any("private" in title for title in other.state.library.param.title.objects)
    assert not type(other.state.library).param.title.objects and not type(other.state).param.variable.objects
    assert (other.state.variable, other.state.order) == ("sst", 2)
    np.testing.assert_array_equal(other.state.settle().estimates["paper"].values, before)
