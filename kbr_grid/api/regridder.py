"""`Regridder`: weights that are made once, applied to any number of Datasets, and kept in a file."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from kbr_grid.adapters.arguments import Bounds
from kbr_grid.adapters.containers import giving_fields
from kbr_grid.adapters.options import Circular, Covariates, Method, Options, SampleError
from kbr_grid.cf.grid.layout import Periodic
from kbr_grid.cf.grid.targets import Resolution
from kbr_grid.cf.output.provenance import Gridded
from kbr_grid.cf.values.masks import Mask
from kbr_grid.cf.values.pint_arrays import without_pint
from kbr_grid.cf.values.variables import Variables
from kbr_grid.cf.values.vectors import Vectors
from kbr_grid.regridding.schemes import Scheme, checked_scheme

if TYPE_CHECKING:
    from kbr_grid.regridding.targets import Like
    from kbr_grid.regridding.weights.fixed import FixedWeights


def _plain(value: Any) -> Any:
    return without_pint(value) if isinstance(value, xr.Dataset | xr.DataArray) else value


class Regridder:
    """The weights from one grid to a target, made once. Call it on any Dataset or DataArray on that grid.

    ``regridder(ds)`` gives what ``regrid`` gives, and takes its arguments for the fill. It is lazy if `ds` is, and runs
    on a cluster. A field on another grid is refused.

    Parameters
    ----------
    source : Dataset or DataArray
        An object on the source's grid or mesh. Its coordinates and bounds are enough, so a model's grid file will do.
    like, resolution, scheme
        As for `regrid`.
    mask : DataArray, array or str, optional
        As for `regrid`. It is taken from `source` or `like` now, also if it is a name or "observed", and holds for
        every later call.
    dims, periodic, geometry
        As for `fill`. On a mesh with several kinds of cells, `dims` names the one dim to regrid from.

    Attributes
    ----------
    coverage : DataArray
        The share of each target cell that lies on the source, inside the mask.
    scheme : str or None

    Examples
    --------
    >>> import numpy as np, xarray as xr, kbr_grid
    >>> centres = np.arange(4) + 0.5
    >>> rain = xr.DataArray(np.arange(16.0).reshape(4, 4), coords={"y": centres, "x": centres}, name="rain")
    >>> regridder = kbr_grid.Regridder(rain, resolution=2, scheme="conservative", mask=rain > 0)
    >>> regridder.coverage.values
    array([[0.75, 1.  ],
           [1.  , 1.  ]])
    >>> round(float((regridder(rain) * regridder.coverage).sum()) * 2 * 2, 9), float(rain.sum())
    (120.0, 120.0)
    >>> regridder.save("weights.nc")
    >>> kbr_grid.Regridder.load("weights.nc")(rain).values[1]
    array([10.5, 12.5])
    """

    def __init__(
        self,
        source: xr.Dataset | xr.DataArray,
        like: Like = None,
        resolution: Resolution | None = None,
        scheme: Scheme = None,
        mask: Mask = None,
        *,
        dims: Sequence[Hashable] | None = None,
        periodic: Periodic = None,
        geometry: str | None = None,
    ) -> None:
        from kbr_grid.regridding.targets import Target
        from kbr_grid.regridding.weights.fixed import FixedWeights

        options = Options.of({"mask": _plain(mask), "dims": dims, "periodic": periodic, "geometry": geometry})
        self._fixed = FixedWeights.of(
            _plain(source), Target.of(_plain(like), resolution), options, checked_scheme(scheme)
        )

    @classmethod
    def _of(cls, fixed: FixedWeights) -> Regridder:
        regridder = cls.__new__(cls)
        regridder._fixed = fixed
        return regridder

    @property
    def scheme(self) -> Scheme:
        """The name of the scheme, or None for the default one."""
        return self._fixed.remapping.scheme

    def __call__(
        self,
        obj: Gridded,
        variables: Variables = None,
        *,
        frac: float = 1.0,
        noise: float = 0.0,
        seed: int = 0,
        denoise: bool | None = None,
        method: Method = None,
        theta: float | None = None,
        order: int | None = None,
        max_distance: float | None = None,
        bounds: Bounds | None = None,
        standard_error: bool = False,
        along: Hashable | None = None,
        causal: bool = False,
        covariates: Covariates = None,
        sample_error: SampleError = None,
        robust: bool = False,
        barrier: bool = False,
        realizations: int | None = None,
        transform: Literal["log"] | None = None,
        circular: Circular = None,
        vectors: Vectors = None,
        coverage: bool = False,
        record: bool = True,
        progress: bool | None = None,
    ) -> Gridded:
        """Regrid a Dataset, a DataArray or a DataTree. The arguments are those of `regrid`."""
        arguments = {name: value for name, value in locals().items() if name not in ("self", "obj")}
        from kbr_grid.regridding.weights.fixed import with_fixed_weights

        @giving_fields
        def apply(obj: Gridded, variables: Variables, covariates: Covariates, sample_error: SampleError) -> Gridded:
            converted = {"variables": variables, "covariates": covariates, "sample_error": sample_error}
            options = Options.of(arguments | converted).with_settings(validate=False)
            return with_fixed_weights(obj, options, self._fixed)[0]

        return apply(obj, variables, covariates, sample_error)

    @property
    def coverage(self) -> xr.DataArray:
        """The share of each target cell that lies on the source's cells inside the mask, from 0 to 1.

        Under the conservative scheme, Σ result × coverage × target area equals Σ field × source area over those
        cells. Under the default and the nearest scheme it is the share of a cell's weights, and takes no account of
        where the source ends within the cell. It has the mask's other dims, and a dim "variable" if "observed" gave
        each variable a mask of its own.
        """
        from kbr_grid.regridding.weights.coverage import coverage_of

        return coverage_of(self._fixed)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
        """Write the weights as NetCDF in ESMF's layout (S, row, col), with the two grids and checksums.

        ``ncks --map`` and xESMF read the file. Give xESMF ``unmapped_to_nan=True``, or empty cells become 0.

        Parameters
        ----------
        path : str or path
            The file to write. It appears only once it is complete.
        overwrite : bool, default True
            False makes an existing file an error.
        """
        from kbr_grid.regridding.weights import files

        files.save(self._fixed, path, overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Regridder:
        """Read weights that `save`, CDO (``cdo gencon``) or ESMF_RegridWeightGen wrote.

        Another tool's weights are applied as they are, whatever their normalisation.
        """
        from kbr_grid.regridding.weights import files

        return cls._of(files.load(path))

    def __getstate__(self) -> dict[str, Any]:
        from kbr_grid.io.weight_files import FORMAT
        from kbr_grid.regridding.weights.groups import as_groups

        groups = as_groups(self._fixed)
        return {"format": FORMAT, "groups": {name: group.to_dict(data="array") for name, group in groups.items()}}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        from kbr_grid.io.weight_files import check_format
        from kbr_grid.regridding.weights.groups import from_groups

        check_format(state.get("format"), "This pickled Regridder")
        self._fixed = from_groups({name: xr.Dataset.from_dict(group) for name, group in state["groups"].items()})

    def __repr__(self) -> str:
        from kbr_grid.regridding.weights.fixed import describe

        fixed = self._fixed
        masked = ", with a mask" if fixed.source_masks or fixed.target_mask is not None else ""
        return (
            f"<kbr_grid.Regridder, {self.scheme or 'default'} scheme{masked}>\n"
            f"from {describe(fixed.remapping.source)}\nto   {describe(fixed.remapping.target)}"
        )


Regridder.__module__ = "kbr_grid"  # Pickles then name the public class, wherever its file is.
