"""The parts that `compare` and `landscape` share: their cases, and eager or lazy work on whole slices."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from kbr_grid.adapters.arguments import Degradation, checked_frac, checked_noise, checked_seed, one_or_many
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.labels.axes import quoted
from kbr_grid.cf.values.fields import Field
from kbr_grid.core.errors import Argument, InputError


@dataclass(frozen=True)
class Cases:
    """Every combination of a field and a degradation. `coords` has one entry for each that was given as a list."""

    fields: Sequence[Field]
    degradations: Sequence[Degradation]
    coords: dict[str, list[Any]]

    def __iter__(self) -> Iterator[tuple[Field, Degradation]]:
        return product(self.fields, self.degradations)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.coords.values())

    @property
    def lazy(self) -> bool:
        return any(field.variable.chunks is not None for field in self.fields)

    @property
    def units(self) -> str:
        """The fields' units if they all have the same, and otherwise ""."""
        units = {text(field.variable, "units") for field in self.fields}
        return units.pop() if len(units) == 1 else ""


def cases_of(fields: Sequence[Field], frac: Any, noise: Any, seed: Any) -> Cases:
    """List the cases for these fields, which must share their dims, and for a `frac` and `noise` that may be lists."""
    names: list[Hashable] = [field.name for field in fields]
    if len({(field.variable.dims, field.layout.positions) for field in fields}) > 1:
        raise InputError(
            f"{quoted(names)} do not share their dims and grid. Choose among them with ", Argument("variables"), "."
        )
    if not fields[0].variable.size:
        raise ValueError(f"There is no slice to score: the dims are {dict(fields[0].variable.sizes)}. Select some.")
    fracs, many_fracs = one_or_many("frac", frac, checked_frac)
    noises, many_noises = one_or_many("noise", noise, checked_noise)
    listed = (("variable", names, len(names) > 1), ("frac", fracs, many_fracs), ("noise", noises, many_noises))
    degradations = [Degradation(*pair, checked_seed(seed)) for pair in product(fracs, noises)]
    return Cases(fields, degradations, {dim: list(values) for dim, values, many in listed if many})


def run(function: Callable[..., Any], lazy: bool, *arguments: Any, **constants: Any) -> Any:
    """Call a function, or delay the call if `lazy`. Lazy `arguments` then reach it as whole NumPy arrays."""
    if not lazy:
        return function(*arguments, **constants)
    import dask

    return dask.delayed(partial(function, **constants), pure=False)(*arguments)


def part(result: Any, key: Hashable, shape: tuple[int, ...], dtype: Any = np.float64) -> Any:
    """Extract one array from the result of `run`."""
    if isinstance(result, dict):
        return result[key]
    import dask
    import dask.array as da

    return da.from_delayed(dask.delayed(operator.getitem)(result, key), shape, dtype)


def slice_of(array: Any, index: tuple[int, ...]) -> Any:
    """Select one slice of tidy values, or of a domain that may be None or lack some slice dims."""
    if array is None or array.ndim == 2:
        return array
    return array[tuple(at if size > 1 else 0 for at, size in zip(index, array.shape, strict=False))]
