"""Make a group stand alone, by bringing in what it uses from other groups.

CF 2.7 lets an attribute name a variable by an absolute path, by a relative path, or by a bare name, which is looked
for in the group and then in each ancestor.
"""

from __future__ import annotations

import posixpath
from collections.abc import Hashable, Iterator
from pathlib import PurePosixPath

import xarray as xr

from kbr_grid.io.read.stores import Groups, lazy_dataset, stored_variables
from kbr_grid.io.tables.columns import role

Place = tuple[str, Hashable]
"""A variable's group and name."""

_NAMING = ("coordinates", "bounds", "climatology", "grid_mapping", "ancillary_variables")
# In these attributes a word that ends in a colon, such as "area:", is a term and not a variable.
_NAMING_BY_TERM = ("cell_measures", "formula_terms")


def _is_position(name: Hashable) -> bool:
    return role(name) in ("latitude", "longitude")


def fields_in(group: xr.Dataset) -> list[str]:
    """List the variables that look like fields, judging by their shape alone."""
    return [
        str(name)
        for name, variable in group.data_vars.items()
        if variable.dtype.kind in "fiu" and sum(size > 2 for size in variable.shape) >= 2 and not _is_position(name)
    ]


def ancestors_of(key: str) -> list[str]:
    """List a group's ancestors, the nearest first."""
    return [str(parent) for parent in PurePosixPath(key).parents]


def _resolve_reference(word: str, key: str, groups: Groups) -> Place | None:
    """Find the variable that a word of an attribute in the group `key` refers to."""
    if "/" in word:
        candidates = [posixpath.split(posixpath.normpath(posixpath.join(key, word)))]
    else:
        candidates = [(holder, word) for holder in (key, *ancestors_of(key))]
    return next(((at, name) for at, name in candidates if at in groups and name in groups[at].variables), None)


def _unnamed_coordinates(groups: Groups, key: str) -> Iterator[Place]:
    """Yield the coordinates that apply to a group although no attribute names them.

    These are its ancestors' axes, and latitudes and longitudes that are kept in a group without fields.
    """
    group = groups[key]
    ancestors = ancestors_of(key)
    known = {role(name) if _is_position(name) else name for name in group.variables}
    for other in dict.fromkeys([*ancestors, *groups]):
        for name, variable in groups[other].variables.items():
            meaning = role(name) if _is_position(name) else name
            fits = variable.ndim and all(group.sizes.get(dim) == size for dim, size in variable.sizes.items())
            if other in ancestors:
                wanted = variable.dims == (name,) or _is_position(name)
            else:
                wanted = _is_position(name) and not fields_in(groups[other])
            if fits and wanted and meaning not in known:
                known.add(meaning)
                yield other, name


class StandaloneGroup:
    """A group together with the variables that it uses from other groups, all under names without paths."""

    def __init__(self, groups: Groups, key: str) -> None:
        self._groups = groups
        self._sizes = dict(groups[key].sizes)
        self._variables: dict[Hashable, xr.Variable] = {}
        self.names: dict[Place, Hashable] = {(key, name): name for name in stored_variables(groups[key])}
        """The name that each variable has in this group."""
        self._waiting = list(self.names)
        unnamed = list(_unnamed_coordinates(groups, key))
        for place in unnamed:
            self._adopt(place)
        while self._waiting:
            place = self._waiting.pop(0)
            self._variables[self.names[place]] = self._rewrite_references(place)
        self.coordinates = [self.names[place] for place in unnamed if place in self.names]
        """The adopted variables that are coordinates, whether or not an attribute says so."""
        unlimited = {
            dim
            for holder in (key, *ancestors_of(key))
            for dim in groups[holder].encoding.get("unlimited_dims", ())
            if dim in self._sizes
        }
        self.group = lazy_dataset(
            self._variables, groups[key].attrs, groups[key].encoding | {"unlimited_dims": unlimited}
        )

    def _adopt(self, place: Place) -> Hashable | None:
        """Bring a variable into this group and return its new name, or None if its dims have other sizes here."""
        if place in self.names:
            return self.names[place]
        holder, name = place
        sizes = self._groups[holder].variables[name].sizes
        if any(self._sizes.setdefault(dim, size) != size for dim, size in sizes.items()):
            return None
        while name in self.names.values():
            name = f"{PurePosixPath(holder).name or 'root'}_{name}"
        self.names[place] = name
        self._waiting.append(place)
        return name

    def _strip_path(self, word: str, holder: str, attribute: str) -> str:
        bare = word.removesuffix(":")
        if bare != word and attribute in _NAMING_BY_TERM:
            return word
        place = _resolve_reference(bare, holder, self._groups)
        name = None if place is None else self._adopt(place)
        return word if name is None else f"{name}{word[len(bare) :]}"

    def _rewrite_references(self, place: Place) -> xr.Variable:
        holder, name = place
        variable = self._groups[holder].variables[name].copy(deep=False)
        for attribute in (*_NAMING, *_NAMING_BY_TERM):
            if isinstance(value := variable.attrs.get(attribute), str):
                plain = [self._strip_path(word, holder, attribute) for word in value.split()]
                if plain != value.split():
                    variable.attrs[attribute] = " ".join(plain)
        return variable
