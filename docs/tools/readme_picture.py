"""Draw the README's picture, docs/before-after.png: `python docs/tools/readme_picture.py`."""

import io

from matplotlib.figure import Figure
from run_pages import DOCS, store_picture

import kbr_grid

DAYS = slice(9, 14)
LAND, CLOUD = "#d9cdb4", "#f2f2f2"


def main() -> None:
    ds = kbr_grid.examples.cloudy_sea()
    rows = {"Before": ds["sst"], "After": ds.kbr.fill("sst", along="time", mask="sea")["sst"]}
    figure = Figure(figsize=(11, 3.05), dpi=110, layout="constrained")
    panels = figure.subplots(len(rows), DAYS.stop - DAYS.start)
    for row, (label, series) in zip(panels, rows.items(), strict=True):
        row[0].set_ylabel(label, fontsize=12)
        for axes, day in zip(row, series[DAYS], strict=True):
            image = axes.imshow(day, "viridis", vmin=16, vmax=21, origin="lower")
            axes.contourf(ds["sea"], levels=[-1, 0.5], colors=LAND)
            axes.set(xticks=[], yticks=[], facecolor=CLOUD)
    for axes, date in zip(panels[0], ds["time"][DAYS].dt.strftime("%d %B").values, strict=True):
        axes.set_title(date, fontsize=10)
    figure.colorbar(image, ax=panels, pad=0.01, extend="both", label="Synthetic sea temperature (°C)")
    picture = io.BytesIO()
    figure.savefig(picture)
    store_picture(picture, DOCS / "before-after.png")


if __name__ == "__main__":
    main()
