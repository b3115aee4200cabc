"""Finding the two components of a horizontal vector, and the axes along which they point."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal, TypeAlias

import xarray as xr

from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.labels.axes import quoted
from kbr_grid.cf.labels.units import ratio_of_differences
from kbr_grid.cf.values.variables import UnknownVariableError
from kbr_grid.cf.vocabulary.words import as_phrase
from kbr_grid.core.errors import Argument, InputError, InputTypeError, InputWarning, InPython

Vectors: TypeAlias = Sequence[Hashable] | Sequence[Sequence[Hashable]] | Literal[False] | None

GRIB_KEY = "GRIB_uvRelativeToGrid"
"""cfgrib's attribute: 1 for components along the grid's axes. It outweighs the standard name, which never varies."""

DIRECTION_KEY = "component_direction"
"""Our attribute for a component with no standard name: "eastward", "northward", "grid_x" or "grid_y"."""

DIRECTION = re.compile(r"(?<![a-z])(grid_eastward|grid_northward|eastward|northward|x|y)(?![a-z])")
"""The word of a CF standard name that gives a component's direction."""

_NOT_A_COMPONENT = re.compile(r"\s|coordinate|^square_of|derivative|_[xy]_transport|^northward_.*transport")
"""Standard names that hold a direction, but do not turn as a vector does. A space precedes a modifier."""
_NONLINEAR_STATISTIC = re.compile(r"variance|standard_deviation|maximum|minimum|root_mean_square|range")
_GRID_WORDS = re.compile(r"\b(?:x|y|xi|eta|grid|[ij] axis|[uv] momentum)\b")
_EARTH_WORDS = re.compile(r"\b(?:east|north|eastward|northward|zonal|meridional)\b")
_PARTNER_WORDS = (("u", "v"), ("x", "y"), ("east", "north"), ("zonal", "meridional"), ("e", "n"))


@dataclass(frozen=True)
class VectorPair:
    """The names of a vector's components.

    They point along the grid's x and y axes if `along_grid`, and else east and north. `stated` is False if neither a
    standard name nor a GRIB key says which. `named` is True if the user gave the pair.
    """

    x: Hashable
    y: Hashable
    along_grid: bool = False
    stated: bool = True
    named: bool = True

    @property
    def names(self) -> tuple[Hashable, Hashable]:
        return self.x, self.y

    @property
    def label(self) -> str:
        return f'"{self.x}" and "{self.y}"'


@dataclass(frozen=True)
class Component:
    """A parsed standard name: the vector, which is the name without its direction, and the component's axis."""

    vector: str
    is_first: bool
    along_grid: bool


def parse_component(variable: xr.Variable) -> Component | None:
    """Read a standard name, and return None unless it is that of a vector's component."""
    name = text(variable, "standard_name").strip()
    directions = DIRECTION.findall(name)
    if len(directions) != 1 or _NOT_A_COMPONENT.search(name):
        return None
    word = directions[0]
    return Component(DIRECTION.sub("*", name), word == "x" or "east" in word, word not in ("eastward", "northward"))


def read_stated_frame(variable: xr.Variable) -> bool | None:
    """Tell whether the labels say that a component is along the grid, or return None if they do not say."""
    if GRIB_KEY in variable.attrs:
        return str(variable.attrs[GRIB_KEY]) == "1"
    if (component := parse_component(variable)) is not None:
        return component.along_grid
    direction = text(variable, DIRECTION_KEY)
    return direction.startswith("grid") if direction else None


def _suggests_grid(variable: xr.Variable) -> bool:
    """Tell whether a description speaks of the grid's axes, as those of WRF and ROMS do."""
    words = as_phrase(f"{text(variable, 'long_name')} {text(variable, 'description')}")
    return bool(_GRID_WORDS.search(words)) and not _EARTH_WORDS.search(words)


def _make_pair(ds: xr.Dataset, x: Hashable, y: Hashable, named: bool) -> VectorPair:
    """Describe two variables as a pair, and refuse them if their labels contradict that."""
    first, second = ds.variables[x], ds.variables[y]
    components = parse_component(first), parse_component(second)
    if (components[0] and not components[0].is_first) or (components[1] and components[1].is_first):
        raise InputError(
            Argument("vectors"),
            f' takes the eastward or x component first and the northward or y one second, but "{x}" and "{y}" have the '
            f'standard names "{text(first, "standard_name")}" and "{text(second, "standard_name")}". '
            "Change the order, or correct the names.",
        )
    frames = {read_stated_frame(first), read_stated_frame(second)} - {None}
    if len(frames) > 1:
        raise InputError(
            f'Of "{x}" and "{y}", one is labelled as along the grid and the other as eastward or northward. '
            "Correct their standard names, or pass ",
            Argument("vectors", False),
            ".",
        )
    units = text(first, "units"), text(second, "units")
    if all(units) and abs((ratio_of_differences(*units) or 0.0) - 1) > 1e-9:
        raise InputError(
            f'The components "{x}" and "{y}" have different units, "{units[0]}" and "{units[1]}". '
            "Convert one of them, or pass ",
            Argument("vectors", False),
            ".",
        )
    along_grid = True in frames if frames else _suggests_grid(first) or _suggests_grid(second)
    return VectorPair(x, y, along_grid, bool(frames), named)


def are_named_alike(x: Hashable, y: Hashable) -> bool:
    """Tell whether two names differ only in their direction, as "u10" and "v10" do."""
    first, second = str(x).lower(), str(y).lower()
    return any(
        first[: match.start()] + other + first[match.end() :] == second
        for word, other in _PARTNER_WORDS
        for match in re.finditer(word, first)
    )


def _match_standard_names(ds: xr.Dataset, among: Collection[Hashable]) -> Iterator[tuple[Hashable, Hashable]]:
    groups: dict[tuple[str, bool], tuple[list[Hashable], list[Hashable]]] = {}
    for name in ds.data_vars:
        component = parse_component(ds.variables[name])
        if component and not _NONLINEAR_STATISTIC.search(text(ds.variables[name], "cell_methods")):
            groups.setdefault((component.vector, component.along_grid), ([], []))[not component.is_first].append(name)
    for firsts, seconds in groups.values():
        for x in list(firsts):
            if alike := [y for y in seconds if are_named_alike(x, y)]:
                firsts.remove(x)
                seconds.remove(alike[0])
                yield x, alike[0]
        if len(firsts) == len(seconds) == 1:
            yield firsts[0], seconds[0]
        elif any(x in among for x in firsts) and any(y in among for y in seconds):
            warning = InputWarning(
                f"It is unclear which of {quoted(firsts)} goes with which of {quoted(seconds)}, so they are treated "
                "as scalars. Name the pairs with ",
                Argument("vectors"),
                ".",
            )
            warnings.warn(warning, stacklevel=2)


def list_pairs(vectors: Vectors) -> list[tuple[Hashable, Hashable]]:
    """Check the form of the `vectors` argument, and return the pairs of names that it holds."""
    if vectors is None or vectors is False:
        return []
    is_nested = isinstance(vectors, list | tuple) and all(isinstance(item, list | tuple) for item in vectors)
    pairs: list = list(vectors) if is_nested else [vectors]
    for pair in pairs:
        if not isinstance(pair, list | tuple) or len(pair) != 2 or not all(isinstance(n, Hashable) for n in pair):
            raise InputTypeError(
                Argument("vectors"),
                " takes the names of two components, as in ",
                Argument("vectors", ("u", "v")),
                InPython(", or a list of such pairs, or False"),
                ".",
            )
    names = [name for pair in pairs for name in pair]
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise InputError(Argument("vectors"), f" names {quoted(repeated)} twice. Give each component once.")
    return [(x, y) for x, y in pairs]


@contextmanager
def scalars_unless_named(names: Sequence[Hashable], named: bool) -> Iterator[None]:
    """Turn the refusal of a pair into a warning, unless the user named it. Its components then remain scalars."""
    try:
        yield
    except InputError as error:
        if named:
            raise
        warnings.warn(
            InputWarning(f'"{names[0]}" and "{names[1]}" are treated as scalars. ', *error.parts), stacklevel=3
        )


def find_pairs(
    obj: xr.Dataset | xr.DataArray, vectors: Vectors = None, among: Collection[Hashable] | None = None
) -> list[VectorPair]:
    """Find the pairs that `vectors` names, or with None those that CF's standard names show.

    `among` holds the variables being worked on: a pair that is found by its standard names needs both components
    there. If such a pair cannot be used, its components remain scalars, with a warning. A named pair gets an error.
    """
    named = list_pairs(vectors)
    if isinstance(obj, xr.DataArray):
        if named:
            raise InputTypeError(Argument("vectors"), " names two variables, so it needs a Dataset that holds both.")
        return []
    if unknown := [name for pair in named for name in pair if name not in obj.data_vars]:
        raise UnknownVariableError(
            Argument("vectors"),
            f" names {quoted(unknown)}, which is no data variable. Choose from {quoted(obj.data_vars)}.",
        )
    if vectors is not None:
        return [_make_pair(obj, x, y, named=True) for x, y in named]
    among = obj.data_vars if among is None else among
    pairs = []
    for x, y in _match_standard_names(obj, among):
        if x in among and y in among:
            with scalars_unless_named((x, y), named=False):
                pairs.append(_make_pair(obj, x, y, named=False))
    return pairs
