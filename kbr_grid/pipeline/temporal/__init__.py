"""Each step of a series with the help of the others.

For grids, `gridded` describes the tasks, `step` solves one step, and `held_out` measures its error. `stations`
estimates the readings that stations missed.
"""

REPORT = {
    "held_out_rmse_alone": "root mean square error on the same held-out samples without the other steps",
    "uses_other_steps": "1 if the other steps are expected to lower the error noticeably, and otherwise 0",
    "gap_depth": "median distance in cells from a gap to the nearest sample of its step",
    "held_out_depth": "greatest distance in cells at which samples could be held out; "
    "the held-out errors are NaN if gap_depth is greater",
}
