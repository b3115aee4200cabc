"""Applying a function of a Dataset to each group of a DataTree that holds gridded quantities."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence

import xarray as xr

from kbr_grid.cf.grid.grid_mapping import is_grid_mapping
from kbr_grid.cf.labels.axes import Labels, NoGridError, quoted
from kbr_grid.cf.values.contents import Content, contents_of
from kbr_grid.cf.values.variables import NoQuantityError, UnknownVariableError, Variables, listed_names
from kbr_grid.core.errors import Argument, InputError, InputWarning, parts_of

OfGroup = Callable[[xr.Dataset, Variables], xr.Dataset]

_SMALLEST_SIDE = 3
"""A variable with two dims of this length or more may be a field. Bounds and pairs are shorter."""


def _fits(variable: xr.Variable, ds: xr.Dataset) -> bool:
    return all(ds.sizes.get(dim) == size for dim, size in variable.sizes.items())


def _positions(ds: xr.Dataset, within: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Return the latitudes and longitudes of `ds` that lie on the dims of `within`."""
    return {name: ds.variables[name] for name in Labels(ds).geographic if _fits(ds.variables[name], within)}


def _borrow_variables(node: xr.DataTree, ds: xr.Dataset, named: Collection[Hashable]) -> dict[Hashable, xr.Variable]:
    """Collect what a group needs from other groups and does not inherit: positions, grid mappings and named variables.

    They come from its ancestors (CF, section 2.7). Positions may also be in one other group, as in satellite swaths.
    """
    borrowed: dict[Hashable, xr.Variable] = {}
    placed = bool(Labels(ds).geographic)
    for parent in node.parents:
        ancestor = parent.to_dataset(inherit=False)
        if not placed and (positions := _positions(ancestor, ds)):
            borrowed |= positions
            placed = True
        for name, variable in ancestor.variables.items():
            if (name in named or is_grid_mapping(variable)) and _fits(variable, ds):
                borrowed.setdefault(name, variable)
    if not placed:
        offers = [_positions(other.to_dataset(inherit=False), ds) for other in node.root.subtree]
        offers = [offer for offer in offers if offer]
        borrowed |= offers[0] if len(offers) == 1 else {}
    return {name: variable for name, variable in borrowed.items() if name not in ds.variables}


def _possible_fields(ds: xr.Dataset) -> list[Hashable]:
    positions = Labels(ds).geographic
    contents = contents_of(ds)
    wide = [name for name in ds.data_vars if sum(size >= _SMALLEST_SIDE for size in ds.variables[name].shape) >= 2]
    return [name for name in wide if name not in positions and contents[name] is Content.QUANTITY]


def _is_marked(ds: xr.Dataset, name: Hashable, dims: Sequence[Hashable] | None) -> bool:
    try:
        return Labels(ds).axes("", ds.variables[name].sizes, ds.variables[name], dims).marked
    except NoGridError:
        return False


def _holds_only_tables(ds: xr.Dataset, dims: Sequence[Hashable] | None) -> bool:
    """Tell whether a group's variables have no marked horizontal dims, as in a table of calibrations."""
    fields = _possible_fields(ds)
    return bool(fields) and not Labels(ds).geographic and not any(_is_marked(ds, name, dims) for name in fields)


def _changed_dims(before: xr.Dataset, after: xr.Dataset) -> set[Hashable]:
    def same(dim: Hashable) -> bool:
        if before.sizes[dim] != after.sizes.get(dim):
            return False
        return dim not in before.xindexes or (dim in after.variables and before.variables[dim].equals(after[dim]))

    return {dim for dim in before.sizes if not same(dim)}


def _warn_of_passed_groups(passed: Iterable[str]) -> None:
    if passed := list(passed):
        warning = InputWarning(
            f"No horizontal grid was found in the group {quoted(passed)}, so nothing in it is rebuilt. To have it "
            "rebuilt, name its variables with ",
            Argument("variables"),
            " and its two horizontal dims with ",
            Argument("dims"),
            ".",
        )
        warnings.warn(warning, stacklevel=2)


def _choose_groups(
    groups: dict[str, xr.Dataset], variables: Variables, dims: Sequence[Hashable] | None
) -> dict[str, Variables]:
    """Return the groups to try, each with those of `variables` that it holds."""
    if variables is None:
        marked = any(_is_marked(ds, name, dims) for ds in groups.values() for name in _possible_fields(ds))
        return {
            path: None for path, ds in groups.items() if ds.data_vars and not (marked and _holds_only_tables(ds, dims))
        }
    available = {name: None for ds in groups.values() for name in ds.data_vars}
    names = listed_names(variables, available)
    if unknown := [name for name in names if name not in available]:
        raise UnknownVariableError(f"No group has a data variable {quoted(unknown)}. Choose from {quoted(available)}.")
    by_group = {path: [name for name in names if name in ds.data_vars] for path, ds in groups.items()}
    return {path: group_variables for path, group_variables in by_group.items() if group_variables}


def over_groups(
    tree: xr.DataTree,
    function: OfGroup,
    variables: Variables,
    dims: Sequence[Hashable] | None,
    named: Collection[Hashable],
    keep_rest: bool,
) -> xr.DataTree:
    """Apply `function` to each group that holds a field or one of `variables`, and return a tree of the same shape.

    `named` are the variables that other arguments name. With `keep_rest`, the other groups pass through, less what
    lies on a grid that the function has replaced.
    """
    nodes = dict(tree.subtree_with_keys)
    datasets = {path: node.to_dataset(inherit=True) for path, node in nodes.items()}
    borrowed = {path: _borrow_variables(nodes[path], ds, named) for path, ds in datasets.items()}
    groups = {path: ds.assign_coords(borrowed[path]) for path, ds in datasets.items()}

    results = {}
    failures = {}
    replaced_dims: set[Hashable] = set()
    for path, group_variables in _choose_groups(groups, variables, dims).items():
        try:
            result = function(groups[path], group_variables)
        except Exception as error:
            if group_variables is None and isinstance(error, NoGridError | NoQuantityError):
                failures[path] = error
                continue
            error.add_note(f'This is in the group "{nodes[path].path}".')
            raise
        changed = _changed_dims(groups[path], result)
        replaced_dims |= changed
        results[path] = result if changed else result.drop_vars(borrowed[path], errors="ignore")
    if not results:
        likeliest = max(failures, key=lambda path: len(_possible_fields(groups[path])), default=None)
        reason = () if likeliest is None else (f' In "{nodes[likeliest].path}": ', *parts_of(failures[likeliest]))
        raise InputError("No group of the tree holds a quantity on a grid.", *reason)

    rest = {path: ds for path, ds in datasets.items() if path not in results}
    if variables is None:
        passed = (path for path, ds in rest.items() if set(_possible_fields(ds)) - set(named))
        _warn_of_passed_groups(nodes[path].path for path in passed)
    for path, ds in rest.items():
        results[path] = ds.drop_dims(replaced_dims & set(ds.dims)) if keep_rest else xr.Dataset()
    return xr.DataTree.from_dict({path: results[path] for path in nodes}, name=tree.name)
