"""The schemes, and the arguments that mean something under each."""

from __future__ import annotations

from typing import Literal, TypeAlias

import numpy as np

from kbr_grid.adapters.options import Options
from kbr_grid.core.errors import Argument, InputError, Part

Scheme: TypeAlias = Literal["conservative", "nearest", "majority"] | None

SCHEMES = ("conservative", "nearest", "majority")
FOR_CATEGORIES = ("nearest", "majority")
"""These schemes copy the source's values. They fill no gap, and accept flags and masks too."""
BY_AREA = ("conservative", "majority")
"""These schemes need the overlaps of cells."""

# These are the arguments of the fill, each with the value at which it has no effect.
_FILL_DEFAULTS = {
    "frac": 1.0,
    "noise": 0.0,
    "seed": 0,
    "denoise": False,
    "method": None,
    "theta": None,
    "order": None,
    "bounds": None,
    "standard_error": False,
    "along": None,
    "causal": False,
    "covariates": None,
    "sample_error": None,
    "robust": False,
    "barrier": False,
    "realizations": None,
    "transform": None,
}


def checked_scheme(scheme: object) -> Scheme:
    if scheme is not None and not (isinstance(scheme, str) and scheme in SCHEMES):
        raise InputError(
            Argument("scheme", choices=SCHEMES),
            f' must be "conservative", "nearest" or "majority"; got {scheme!r}. Leave it out to interpolate where the '
            "target is finer, and to average where it is coarser.",
        )
    return scheme  # type: ignore[return-value]


def name_scheme(scheme: Scheme) -> Part:
    """Return the words by which a message refers to a scheme."""
    return "the default scheme" if scheme is None else Argument("scheme", scheme)


def check_arguments(scheme: Scheme, options: Options) -> None:
    """Refuse the arguments that a scheme could only ignore."""
    if options.coverage and scheme != "conservative":
        raise InputError(
            Argument("coverage", True),
            " gives the areas that a total is recovered with, and only ",
            name_scheme("conservative"),
            " keeps totals. Pass that too, or leave the first out.",
        )
    if scheme not in FOR_CATEGORIES:
        return
    for name, default in _FILL_DEFAULTS.items():
        value = options.call.get(name)
        if value is not None and not (np.isscalar(value) and value == default):
            raise InputError(
                Argument(name),
                " acts on the fill of the source's gaps, and ",
                name_scheme(scheme),
                " fills none: it only copies values. Leave one of the two out, or run fill first and regrid that.",
            )
