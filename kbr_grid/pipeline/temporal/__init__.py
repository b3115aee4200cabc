"""Each step of a series with the help of the others, on NumPy or on dask.

`plan` cuts the series into fixed blocks of steps and regions of the grid. `memory` and `graph` run the `tasks` that
make each step's background, and `gridded` kriges what the background leaves.
"""

REPORT = {
    "held_out_rmse_alone": "root mean square error on the same held-out samples without the other steps",
    "uses_other_steps": "1 if the other steps are used, and 0 if they did not help on held-out samples",
}
