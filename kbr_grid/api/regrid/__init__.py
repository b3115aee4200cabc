"""`regrid` and `Regridder`: fields onto another grid, a mesh or points."""

from kbr_grid.api.regrid.function import regrid, regrid_with_report
from kbr_grid.api.regrid.regridder import Regridder

__all__ = ["Regridder", "regrid", "regrid_with_report"]
