"""The error and the time of filling a pair as one vector field, over those of its two components filled alone.

    python benchmarks/vectors.py              # all parts
    python benchmarks/vectors.py real time    # some of: real, synthetic, time

`real` needs the files in ../shared/data. Its first four regions guided the method's constants, and the others did not.
"""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr
from accuracy_cases import SHARED
from scipy import ndimage, stats

import kbr_grid

UV = ("u", "v")
SPARSE_SHARE = 0.1
CLOUD_WIDTH = 2.5
"""The clouds are white noise that is smoothed over this many cells, and hide half of the field."""


def real_fields() -> Iterator[tuple[str, xr.Dataset]]:
    """Yield geostrophic currents from altimetry, and monthly mean winds."""
    sea = kbr_grid.open_dataset(SHARED / "data" / "currents_gulf_stream.nc")[["ugos", "vgos"]].load()
    sea = sea.rename(ugos="u", vgos="v", latitude="lat", longitude="lon")
    wind = kbr_grid.open_dataset(SHARED / "data" / "winds_global.nc").load()
    yield "Gulf Stream", sea.isel(lat=slice(20, 68), lon=slice(60, 132))
    yield "Subtropical gyre", sea.isel(lat=slice(40), lon=slice(20, 100))
    yield "North Pacific winds", wind.sel(lat=slice(0, 65), lon=slice(120, 250))
    yield "Southern Ocean winds", wind.sel(lat=slice(-65, -10), lon=slice(20, 200))
    yield "Currents, with their coasts", sea
    yield "Global winds", wind


def random_flow(shape: tuple[int, int], rotational_share: float, slope: float, seed: int = 0) -> xr.Dataset:
    """Draw a periodic flow whose energy spectrum falls as the wavenumber to the power `slope`."""
    rng = np.random.default_rng(seed)
    k_y, k_x = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")
    amplitude = (np.hypot(k_y, k_x) ** 2 + 40.0**-2) ** ((slope - 3) / 4)
    psi, chi = np.fft.fft2(rng.normal(size=(2, *shape))) * amplitude * 1j
    psi, chi = psi * rotational_share**0.5, chi * (1 - rotational_share) ** 0.5
    u, v = np.fft.ifft2([k_x * chi - k_y * psi, k_y * chi + k_x * psi]).real
    return on_plane(u / u.std(), v / u.std())


def on_plane(u: np.ndarray, v: np.ndarray) -> xr.Dataset:
    coords = {dim: np.arange(float(size)) for dim, size in zip("yx", u.shape, strict=True)}
    return xr.Dataset({"u": (("y", "x"), u), "v": (("y", "x"), v)}, coords)


def synthetic_fields() -> Iterator[tuple[str, xr.Dataset]]:
    """Yield flows that suit the model, and flows that contradict its assumptions."""
    shape = (64, 80)
    y, x = np.indices(shape)
    rough = random_flow(shape, 1, -5 / 3)
    yield "Rotational, k⁻³", random_flow(shape, 1, -3)
    yield "Rotational, k^(-5/3)", rough
    yield "Divergent, k⁻³", random_flow(shape, 0, -3)
    yield "Half and half", random_flow(shape, 0.5, -3)
    noise = np.random.default_rng(1).normal(0, 0.3, (2, *shape))
    yield "Rotational, with 30% noise", random_flow(shape, 1, -3) + on_plane(*noise)
    share = np.clip((x - 30) / 20, 0, 1)
    yield "Rotational beside divergent", random_flow(shape, 1, -3) * share + random_flow(shape, 0, -3, 1) * (1 - share)
    jet = np.cosh((y - 32 - 10 * np.sin(x / 9)) / 2.5) ** -2.0
    yield "A narrow meandering jet", on_plane(jet, jet * 10 / 9 * np.cos(x / 9)) + 0.01 * rough
    front = np.tanh((y - 32 - 0.3 * (x - 40)) / 0.7)
    yield "A straight shear front", on_plane(front, 0.3 * front) + 0.03 * rough
    radius = np.hypot(y - 30.3, x - 41.2)
    swirl = 4 / np.maximum(radius, 4) ** 2
    yield "A Rankine vortex", on_plane(-(y - 30.3) * swirl, (x - 41.2) * swirl)


def clouds(shape: tuple[int, ...], rng: np.random.Generator, width: float = CLOUD_WIDTH) -> np.ndarray:
    return ndimage.gaussian_filter(rng.normal(size=shape), width) > 0


def vorticity(ds: xr.Dataset) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The land is NaN.
        return ds.kbr.derivatives(vectors=UV)["vorticity"].values


def score(truth: xr.Dataset, hidden: np.ndarray) -> tuple[float, float, float]:
    """Return the ratios of the vector's and the vorticity's RMS errors, and the coverage of the standard error."""
    domain = truth["u"].notnull()
    hidden = hidden & domain.values
    given = truth.where(domain.copy(data=~hidden))
    together = given.kbr.fill(UV, vectors=UV, mask=domain, standard_error=True)
    errors = []
    for filled in (together, given.kbr.fill(UV, vectors=False, mask=domain)):
        misses = np.array([(filled[name] - truth[name]).values[hidden] for name in UV])
        curl = (vorticity(filled[list(UV)]) - vorticity(truth))[hidden]
        errors.append(np.sqrt([np.mean(misses**2), np.nanmean(curl**2)]))
    covered = [abs(together[name] - truth[name]) < 1.96 * together[f"{name}_standard_error"] for name in UV]
    return *(errors[0] / errors[1]), float(np.mean([part.values[hidden] for part in covered]))


def print_scores(fields: Iterator[tuple[str, xr.Dataset]]) -> None:
    print("| Field | 10% of the cells: vector | vorticity | covered | Half clouded: vector | vorticity | covered |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    rows = []
    for seed, (name, truth) in enumerate(fields):
        rng, shape = np.random.default_rng(seed), truth["u"].shape
        rows += (pair := [score(truth, rng.random(shape) > SPARSE_SHARE), score(truth, clouds(shape, rng))])
        print(f"| {name} |", *("{:.2f} | {:.2f} | {:.0%} |".format(*row) for row in pair), flush=True)
    print("Geometric means: vector {:.2f}, vorticity {:.2f}\n".format(*stats.gmean(rows)[:2]))


def print_times() -> None:
    print("| Synthetic field | Gaps | Components alone, s | Pair, s | Ratio |\n|---|---|--:|--:|--:|")
    rng = np.random.default_rng(0)
    globe = random_flow((361, 720), 0.9, -3).assign_coords(y=np.linspace(-90, 90, 361), x=np.arange(720) / 2)
    fields = {"48 × 72": random_flow((48, 72), 1, -3), "500 × 500": random_flow((500, 500), 1, -3)}
    for name, truth in (fields | {"Global, 0.5°": globe.rename(y="lat", x="lon")}).items():
        shape = truth["u"].shape
        gaps = {f"{share:.0%} at random": rng.random(shape) < share for share in (0.01, 0.9)}
        gaps["half clouded"] = clouds(shape, rng, shape[0] ** 0.33)
        for kind, hidden in gaps.items():
            given = truth.where(truth["u"].copy(data=~hidden))
            seconds = []
            for vectors in (False, UV):
                runs = []
                for _ in range(5 if hidden.size < 10_000 else 1):  # The small field also loads the compiled code.
                    start = time.process_time()
                    given.kbr.fill(vectors=vectors, progress=False)
                    runs.append(time.process_time() - start)
                seconds.append(min(runs))
            print(
                f"| {name} | {kind} | {seconds[0]:.2f} | {seconds[1]:.2f} | {seconds[1] / seconds[0]:.1f} |", flush=True
            )


if __name__ == "__main__":
    parts = sys.argv[1:] or ["real", "synthetic", "time"]
    if "real" in parts:
        print_scores(real_fields())
    if "synthetic" in parts:
        print_scores(synthetic_fields())
    if "time" in parts:
        print_times()
