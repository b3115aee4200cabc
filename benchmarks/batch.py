"""Time the command on two files that are larger than its memory, and measure the peak of all its processes.

    python benchmarks/batch.py                  # 20,000 × 20,000, and 1,000 steps of 721 × 1440; needs 10 GB of disk
    python benchmarks/batch.py --side 2000 --steps 4     # a quick try
    python benchmarks/batch.py --job stack --command regrid -- --workers 2
    python benchmarks/batch.py --job daily      # one more day under --causal, in an archive of 400 files and one of 40

Flags after `--` go to the command. The fields are synthetic waves, with a quarter of the cells missing at random and
wide holes besides; the stack's holes move from step to step. Memory is the sum of the resident sets of the command
and its children, sampled every 50 ms, so pages that processes share count once for each.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np
import psutil
import xarray as xr

MISSING = 0.25
ROWS_AT_ONCE = 500
DAILY_ARCHIVES = (40, 400)
DAILY_REPEATS = 3
# Small days make the cost of the archive's length as visible as it can be.
DAILY_SIDE = 24


class Job(NamedTuple):
    steps: int
    rows: int
    columns: int
    sphere: bool

    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        if self.sphere:
            return np.linspace(90, -90, self.rows), np.arange(self.columns) * 360 / self.columns
        return np.arange(float(self.rows)), np.arange(float(self.columns))

    def truth(self, step: int, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        if self.sphere:
            lat, lon = np.radians(y)[:, None], np.radians(x)
            return np.sin(9 * lat) + np.cos(lat) ** 2 * np.sin(12 * lon + 0.1 * step + 5 * lat)
        return np.sin(y / 37)[:, None] * np.cos(x / 53) + 0.5 * np.cos(y / 211)[:, None] * np.sin(x / 19)


def write_input(path: Path, job: Job) -> None:
    """In strips, so that making the file needs little memory either."""
    rng = np.random.default_rng(0)
    y, x = job.axes()
    with netCDF4.Dataset(path, "w") as file:
        file.title = "Synthetic waves with gaps"
        units = ("days since 2000-01-01", *(("degrees_north", "degrees_east") if job.sphere else ("km", "km")))
        for name, values, unit in zip(("time", "y", "x"), (np.arange(job.steps), y, x), units, strict=True):
            file.createDimension(name, values.size)
            coordinate = file.createVariable(name, "f8", name)
            coordinate[:], coordinate.units = values, unit
        is_one_chunk = job.sphere or job.rows < ROWS_AT_ONCE
        chunks = (1, job.rows, job.columns) if is_one_chunk else (1, ROWS_AT_ONCE, ROWS_AT_ONCE)
        field = file.createVariable("wave", "f4", ("time", "y", "x"), chunksizes=chunks, fill_value=np.nan)
        for step in range(job.steps):
            for start in range(0, job.rows, chunks[1]):
                rows = np.arange(start, min(start + chunks[1], job.rows))
                strip = job.truth(step, y[rows], x).astype(np.float32)
                holes = np.sin(rows / 41 + step)[:, None] * np.sin(np.arange(job.columns) / 47 - step) > 0.85
                strip[holes | (rng.random(strip.shape, dtype=np.float32) < MISSING)] = np.nan
                field[step, start : start + rows.size] = strip


def run(arguments: list[str]) -> tuple[float, int]:
    """The seconds that the command took, and its peak memory in bytes."""
    launch = "import sys; from kbr_grid.cli import main; sys.exit(main())"
    began, peak = time.perf_counter(), 0
    command = psutil.Popen([sys.executable, "-c", launch, *arguments], stdout=subprocess.DEVNULL)
    while command.poll() is None:
        # A process may end between being listed and being measured.
        with contextlib.suppress(psutil.NoSuchProcess):
            peak = max(peak, sum(process.memory_info().rss for process in (command, *command.children(recursive=True))))
        time.sleep(0.05)
    if command.returncode:
        sys.exit(f"kbr-grid {' '.join(arguments)} failed with exit code {command.returncode}.")
    return time.perf_counter() - began, peak


def error_of(path: Path, job: Job) -> float:
    """The RMSE against the waves on the middle rows of the last step; NaN if a cell there is empty."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        middle = file.dimensions["y"].size // 2
        rows = slice(max(middle - 100, 0), middle + 100)
        error = file["wave"][-1, rows] - job.truth(job.steps - 1, file["y"][rows], file["x"][:])
    return float(np.sqrt(np.mean(error**2)))


def add_one_day(folder: Path, days: int, flags: list[str]) -> float:
    """Fill an archive of daily files, and return the least processor time that filling one more day then takes.

    The command runs in this process, since the time to start Python would hide the cost of a longer archive.
    """
    from kbr_grid.cli import main as command

    write_input(folder / "all.nc", Job(days + DAILY_REPEATS, DAILY_SIDE, DAILY_SIDE, False))
    series = xr.load_dataset(folder / "all.nc")
    seconds = []
    for count in range(1, days + DAILY_REPEATS + 1):
        series.isel(time=[count - 1]).to_netcdf(folder / f"day{count:04}.nc")
        if count < days:
            continue
        line = ["fill", f"{folder}/day*.nc", "-o", f"{folder}/filled", "--along", "time", "--causal", *flags]
        began = time.process_time()
        with contextlib.redirect_stdout(io.StringIO()) as summary:
            command(line)
        if count > days:
            seconds.append(time.process_time() - began)
            if f"1 written, {count - 1} skipped as up to date" not in summary.getvalue():
                sys.exit(f"The run did not write just the new day:\n{summary.getvalue()}")
    return min(seconds)


def report_daily(folder: str | None, flags: list[str]) -> None:
    seconds = {}
    for days in DAILY_ARCHIVES:
        with tempfile.TemporaryDirectory(dir=folder) as archive:
            seconds[days] = add_one_day(Path(archive), days, flags)
        print(f"One more day of {DAILY_SIDE} × {DAILY_SIDE} after {days} files: {seconds[days]:.2f} s", flush=True)
    print(f"Ratio: {seconds[max(seconds)] / seconds[min(seconds)]:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--side", type=int, default=20_000, help="the field's cells along each axis")
    parser.add_argument("--steps", type=int, default=1000, help="the stack's time steps")
    parser.add_argument("--job", choices=["field", "stack", "daily"], action="append", help="default: field and stack")
    parser.add_argument("--command", choices=["fill", "regrid"], action="append", help="default: fill")
    parser.add_argument("--folder", help="where the temporary files go")
    parser.add_argument("flags", nargs="*", help="for the command, after --")
    options = parser.parse_args()

    if "daily" in (options.job or ()):
        report_daily(options.folder, options.flags)
        options.job.remove("daily")
        if not options.job:
            return

    print("| Job | Command | Input (GB) | Time (s) | Peak memory (GB) | RMSE |\n|---|---|--:|--:|--:|--:|")
    jobs = {"field": Job(1, options.side, options.side, False), "stack": Job(options.steps, 721, 1440, True)}
    for job in (jobs[name] for name in options.job or jobs):
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            source, result = Path(folder, "in.nc"), Path(folder, "out.nc")
            write_input(source, job)
            for command in options.command or ["fill"]:
                coarser = ["--resolution", f"{4 * np.diff(job.axes()[1])[0]:g}"] * (command == "regrid")
                seconds, peak = run([command, str(source), "-o", str(result), *coarser, *options.flags])
                shown = " ".join([command, *coarser, *options.flags])
                print(
                    f"| {job.steps:,} × {job.rows:,} × {job.columns:,} | {shown} "
                    f"| {source.stat().st_size / 1e9:.2f} | {seconds:.0f} | {peak / 1e9:.2f} "
                    f"| {error_of(result, job):.2g} |",
                    flush=True,
                )
                result.unlink()


if __name__ == "__main__":
    main()
