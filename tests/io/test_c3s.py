import http.server
import shutil
import threading

import cdsapi
import numpy as np
import pytest
import xarray as xr

from kbr_grid.examples import c3s_anomaly
from kbr_grid.examples.c3s import anomaly_of, cached_anomalies


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("KBR_GRID_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def era5(shared):
    return shared / "era5_vietnam_new_layout.nc"


@pytest.fixture
def requests(era5, monkeypatch):
    """What a stand-in client was asked for. It always answers with Vietnam, 2005 to 2024."""
    asked = []

    class Client:
        def __init__(self, **patience):
            pass

        def retrieve(self, name, request, target=None):
            asked.append((name, request))
            shutil.copyfile(era5, target)

    monkeypatch.setattr(cdsapi, "Client", Client)
    return asked


def test_the_request_the_arithmetic_and_the_cache(requests, era5):
    assert cached_anomalies() == []
    ds = c3s_anomaly(2016, baseline=(2005, 2007))
    xr.testing.assert_identical(c3s_anomaly(2016, baseline=(2005, 2007)), ds)
    assert cached_anomalies() == [(2016, (2005, 2007))]
    [(name, request)] = requests
    assert name == "reanalysis-era5-single-levels-monthly-means"
    assert request["year"] == ["2005", "2006", "2007", "2016"]
    assert (request["variable"], request["area"], len(request["month"])) == (["2m_temperature"], [72, -25, 34, 40], 12)
    monthly = xr.load_dataset(era5).t2m.values.astype(float)
    days = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
    year = np.average(monthly[132:144], axis=0, weights=days + (days == 28))
    expected = year - np.average(monthly[:36], axis=0, weights=np.tile(days, 3))
    np.testing.assert_allclose(ds.temperature_anomaly, expected, atol=1e-6)


def test_an_incomplete_baseline_is_an_error_and_is_not_cached(requests):
    with pytest.raises(ValueError, match="baseline 1991 to 2020 is incomplete: 168 months are missing, from 1991-01"):
        c3s_anomaly()
    assert cached_anomalies() == []


def test_one_missing_month_counts(era5):
    with pytest.raises(ValueError, match="from 2006-02 to 2006-02"):
        anomaly_of(xr.load_dataset(era5).drop_isel(valid_time=13), 2016, (2005, 2010))


def test_without_a_key_it_says_how_to_get_one(tmp_path, monkeypatch):
    monkeypatch.setenv("CDSAPI_RC", str(tmp_path / "absent"))
    monkeypatch.delenv("CDSAPI_KEY", raising=False)
    with pytest.raises(RuntimeError, match=r"cds\.climate\.copernicus\.eu/profile.*\.cdsapirc"):
        c3s_anomaly()


@pytest.mark.parametrize(("status", "words"), [(503, "is down"), (429, "is down"), (401, "your own key")])
def test_an_outage_ends_within_minutes_and_is_not_blamed_on_the_key(monkeypatch, status, words):
    class StandIn(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(status)

        do_POST = do_GET

        def log_message(self, *_):
            pass

    slept = []
    monkeypatch.setattr("time.sleep", slept.append)
    with http.server.HTTPServer(("127.0.0.1", 0), StandIn) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("CDSAPI_URL", f"http://127.0.0.1:{server.server_port}/api")
        monkeypatch.setenv("CDSAPI_KEY", "stand-in")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        try:
            with pytest.raises(RuntimeError, match=words):
                c3s_anomaly()
        finally:
            server.shutdown()
    assert sum(slept) <= 120
