"""The time and the memory of reading a large table, as ratios to `pandas.read_csv`.

    python benchmarks/tables.py

Each reader runs in a process of its own, with the same imports. Memory is that process's peak.
"""

from __future__ import annotations

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from kbr_grid.io.tables.observations import from_table

READERS = {"pandas": pd.read_csv, "ours": from_table}
STATIONS = 1000


def synthetic_table(rows: int) -> pd.DataFrame:
    """Daily readings at fixed stations, some of them missing."""
    rng = np.random.default_rng(0)
    day, station = np.divmod(np.arange(rows), STATIONS)
    return pd.DataFrame(
        {
            "station": [f"S{number}" for number in station],
            "date": pd.Timestamp("2020-01-01") + pd.to_timedelta(day, unit="D"),
            "lat": rng.uniform(40, 50, STATIONS).round(4)[station],
            "lon": rng.uniform(0, 10, STATIONS).round(4)[station],
            "t": rng.normal(280, 3, rows).round(2),
            "p": np.where(rng.random(rows) < 0.2, np.nan, rng.normal(900, 3, rows).round(1)),
        }
    )


def measure(reader: str, path: str) -> None:
    from_table(synthetic_table(10))  # what is imported on first use is no part of the reading
    start = time.process_time()
    READERS[reader](path)
    print(json.dumps([time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]))


def in_own_process(*words: str) -> str:
    return subprocess.run([sys.executable, __file__, *words], check=True, capture_output=True, text=True).stdout


def main() -> None:
    print("| Rows | File, MB | Time over pandas' | Memory over pandas' |\n|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "stations.csv"
        for rows in (100_000, 400_000, 1_600_000):
            # A child starts with its parent's peak, so the parent never holds the table.
            in_own_process("write", str(path), str(rows))
            theirs, ours = (np.array(json.loads(in_own_process(reader, str(path)))) for reader in READERS)
            seconds, memory = ours / theirs
            print(f"| {rows:,} | {path.stat().st_size / 1e6:.0f} | {seconds:.1f} | {memory:.2f} |")


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    elif sys.argv[1] == "write":
        synthetic_table(int(sys.argv[3])).to_csv(sys.argv[2], index=False)
    else:
        measure(*sys.argv[1:])
