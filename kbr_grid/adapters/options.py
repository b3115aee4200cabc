"""The arguments of one call, which are checked once and then passed down in one object."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import xarray as xr
from numpy.typing import ArrayLike

from kbr_grid.adapters import arguments as check
from kbr_grid.adapters.along import observed_so_far
from kbr_grid.adapters.arguments import Degradation
from kbr_grid.adapters.auxiliary import named_variables
from kbr_grid.cf.grid.layout import Periodic
from kbr_grid.cf.values.directions import circular_of_each
from kbr_grid.cf.values.fields import Field, fields_of
from kbr_grid.cf.values.masks import Mask
from kbr_grid.cf.values.variables import Variables
from kbr_grid.cf.values.vectors import Vectors, list_pairs
from kbr_grid.core.errors import Argument, InputError
from kbr_grid.methods.settings import Settings

Method: TypeAlias = Literal["auto", "paper"] | None
Covariates: TypeAlias = Hashable | xr.DataArray | xr.Dataset | Sequence[Hashable | xr.DataArray] | None
SampleError: TypeAlias = float | Hashable | xr.DataArray | ArrayLike | None
Circular: TypeAlias = float | Literal[False] | None

_SETTINGS = (
    *("method", "theta", "order", "denoise", "max_distance", "bounds", "standard_error", "robust", "barrier"),
    *("realizations", "transform"),
)
_KRIGING_ONLY = ("along", "covariates", "sample_error", "robust", "barrier")
_UNRECORDED = ("obj", "table", "chunks", "record", "progress")


@dataclass(frozen=True, eq=False)
class Options:
    """The options of `fill` and its relatives. The fields have the names of their arguments."""

    call: Mapping[str, Any]
    """Every argument as it was given, for the line of history."""
    settings: Settings
    degradation: Degradation
    variables: Variables = None
    mask: Mask = None
    dims: Sequence[Hashable] | None = None
    periodic: Periodic = None
    geometry: str | None = None
    along: Hashable | None = None
    covariates: Covariates = None
    sample_error: SampleError = None
    circular: Circular = None
    vectors: Vectors = None
    coverage: bool = False
    record: bool = True
    progress: bool | None = None
    coast_warnings: dict[str, object] = field(default_factory=dict)
    """State that the call's variables share, so that only the first whose gaps are the land or the sea warns."""

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Options:
        """Check a public function's `locals()`, or some of them. Arguments that only it knows are kept in `call`."""

        def select(*names: str) -> dict[str, Any]:
            return {name: arguments[name] for name in names if name in arguments}

        degradation = check.checked_degradation(**select("frac", "noise", "seed"))
        settings = check.checked_settings(noise=degradation.noise, seed=degradation.seed, **select(*_SETTINGS))
        causal = check.checked_switch("causal", arguments.get("causal") or False)
        settings = replace(settings, along=arguments.get("along") is not None, causal=causal)
        if causal and not settings.along:
            raise InputError(
                Argument("causal"),
                " estimates each step from the earlier steps of a series, so it needs ",
                Argument("along"),
                " to name the dim of the steps. Without that, each step is estimated from itself alone anyway.",
            )
        if settings.method == "paper":
            _refuse_kriging_terms(arguments)
        progress = arguments.get("progress")
        return cls(
            call={name: value for name, value in arguments.items() if name not in _UNRECORDED},
            settings=settings,
            degradation=degradation,
            circular=check.checked_circular(arguments.get("circular")),
            vectors=None if arguments.get("vectors") is None else list_pairs(arguments["vectors"]),
            coverage=check.checked_switch("coverage", arguments.get("coverage", False)),
            record=check.checked_switch("record", arguments.get("record", True)),
            progress=None if progress is None else check.checked_switch("progress", progress),
            **select("variables", "mask", "dims", "periodic", "geometry", "along", "covariates", "sample_error"),
        )

    def with_settings(self, **changes: Any) -> Options:
        """Return these options with some of the numerical settings changed."""
        return replace(self, settings=replace(self.settings, **changes))

    def fields(self, obj: xr.Dataset | xr.DataArray) -> list[Field]:
        """List the fields of `obj` to rebuild. Covariates and sample errors are left out unless they are asked for."""
        self.check_barrier()
        fields = fields_of(
            obj,
            self.variables,
            mask=self.mask,
            dims=self.dims,
            periodic=self.periodic,
            geometry=self.geometry,
            besides=named_variables(obj, self.covariates, self.sample_error),
            along=self.along,
        )
        if self.settings.causal and isinstance(self.mask, str) and self.mask == "observed":
            return [observed_so_far(obj, field, self.along) for field in fields]
        return fields

    def circular_of(self, fields: Sequence[Field]) -> dict[Hashable | None, float | None]:
        """Resolve `circular` for each of the fields, keyed by its name."""
        return circular_of_each({field.name: field.variable for field in fields}, self.circular)

    def check_barrier(self) -> None:
        """Refuse `barrier` without a mask."""
        if self.settings.barrier and self.mask is None:
            raise InputError(
                Argument("barrier"),
                " measures distances around the cells outside a mask, and there is none. Give one with ",
                Argument("mask"),
                ", such as the name of a variable that is 1 at sea.",
            )


def _refuse_kriging_terms(arguments: Mapping[str, Any]) -> None:
    if arguments.get("realizations") is not None:
        raise InputError(
            Argument("realizations"),
            " draws from the kriging's covariance, and the paper's method has none. Leave it out, or use ",
            Argument("method", "auto"),
            " without ",
            Argument("theta"),
            " and ",
            Argument("order"),
            ".",
        )
    for name in _KRIGING_ONLY:
        value = arguments.get(name)
        if value is not None and value is not False:
            raise InputError(
                Argument(name),
                " is a term of the kriging system, and the paper's method has none such. Leave it out, or use ",
                Argument("method", "auto"),
                " without ",
                Argument("theta"),
                " and ",
                Argument("order"),
                ".",
            )
