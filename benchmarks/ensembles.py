"""The scores of `realizations` on real fields, for the tables in docs/ensembles.md.

    python benchmarks/ensembles.py                  # all parts
    python benchmarks/ensembles.py skewed history   # some of: images, series, history, causal, skewed

It needs the real files and the scoreboard in ../shared, whose `ensembles.py` defines the scores of the first parts.
`history` asks whether a member's errors are correlated from step to step as the real errors are, and
`causal` asks the same with `causal=True`.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from importlib import import_module, util
from typing import Any

import numpy as np
import xarray as xr
from accuracy_cases import SHARED, board
from scipy import ndimage

MEMBERS = 20
CLOUD_PERSISTENCE = 2.0
"""The synthetic clouds of `history` are smoothed over this many steps, so that a cell stays hidden for several."""
FEWEST_STEPS = 4
"""A cell's mean over time is scored if it was hidden, with a known truth, in at least this many steps."""


def scoreboard(name: str) -> Any:
    """Load a file of the scoreboard by its path, since this folder has files of the same names."""
    spec = util.spec_from_file_location(f"scoreboard_{name}", SHARED / "scoreboard" / f"{name}.py")
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def real_series() -> Iterator[tuple[str, xr.DataArray, xr.DataArray | None]]:
    """Yield the name, the values and the domain of each real series."""
    alboran = board.load("alboran_sst.nc")
    yield "Alboran sea temperature, days", alboran["SST"].where(alboran["mask"] == 1), alboran["mask"] == 1
    yield "Madrid land temperature, days", board.load("series_lst_madrid.nc")["lst"][:30], None
    yield "Vladivostok land temperature, days", board.load("series_lst_vladivostok.nc")["lst"], None
    yield "UK air temperature, hours", sys.modules["series"].uk()[:30], None


def history(**arguments: Any) -> None:
    """Print the spread of each cell's mean over its hidden steps, over the real error of that mean.

    The figure is divided by the same ratio for single steps, so 1 means that the correlation in time is right. It is
    also given for members that are shuffled from step to step, which makes their errors independent.
    """
    for name, truth, domain in real_series():
        rng = np.random.default_rng(0)
        width = np.sqrt(truth[0].size) / 12
        hidden = ndimage.gaussian_filter(rng.normal(size=truth.shape), (CLOUD_PERSISTENCE, width, width)) > 0
        filled = truth.where(~hidden).kbr.fill(along="time", mask=domain, realizations=MEMBERS, **arguments).values
        scored = hidden & truth.notnull().values & np.isfinite(filled[0])
        centre = filled.mean(axis=0)
        real, drawn = np.where(scored, truth.values - centre, 0), np.where(scored, filled - centre, 0)
        shuffled = np.stack([drawn[rng.permutation(MEMBERS), step] for step in range(len(truth))], axis=1)
        cells = scored.sum(axis=0) >= FEWEST_STEPS

        def inflation(errors: np.ndarray, cells: np.ndarray = cells) -> float:
            """Return the size of the sums over time, over the size that independent errors would give."""
            errors = errors[..., cells]
            return float(np.sqrt(np.sum(errors.sum(axis=-2) ** 2) / np.sum(errors**2)))

        covered = np.abs(real.sum(axis=0)) <= 2.09 * drawn.sum(axis=1).std(axis=0, ddof=1) * np.sqrt(1 + 1 / MEMBERS)
        print(
            f"{name:36} members {inflation(drawn) / inflation(real):.2f}",
            f"shuffled {inflation(shuffled) / inflation(real):.2f}  covered {covered[cells].mean():.2f}",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.modules["series"] = scoreboard("series")
    scores = scoreboard("ensembles")
    parts = {
        "images": lambda: print(scores.score(import_module("gaps").images())),
        "series": lambda: print(scores.score_series(scores.SERIES)),
        "history": history,
        "causal": lambda: history(causal=True),
        "skewed": lambda: print(scores.score_skewed()),
    }
    for part in sys.argv[1:] or parts:
        print(part)
        parts[part]()
