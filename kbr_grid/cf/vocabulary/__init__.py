"""Internal: the names by which grids and tables are both understood: positions, times, flags and directions.

The codes for missing values are in `core/sentinels.py`, since they are also looked for in plain arrays.
"""
