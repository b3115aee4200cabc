"""CF's ragged arrays, which store the samples of many features along one dim (CF, sections 9.3.3 and 9.3.4).

A count with the attribute `sample_dimension` says how many consecutive samples each feature has. An index with the
attribute `instance_dimension` says which feature each sample belongs to. Profiles at stations or along tracks use both.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from kbr_grid.cf.labels.attributes import decode_variable, text
from kbr_grid.core.errors import InputError

_UNUSED = -1
"""The index of a sample that belongs to no feature: room that a file keeps for later."""


class _Link(NamedTuple):
    feature_dim: Hashable
    feature: np.ndarray
    """For each sample, its index along `feature_dim`."""
    counts: np.ndarray | None = None


def _whole_numbers(variable: xr.Variable, for_missing: int) -> np.ndarray:
    values = np.asarray(decode_variable(variable.to_base_variable()).values, np.float64)
    return np.where(np.isfinite(values) & (values >= 0), values, for_missing)


def _from_counts(name: Hashable, variable: xr.Variable, sample_dim: str, size: int) -> _Link:
    counts = _whole_numbers(variable, 0)
    if counts.sum() > size:
        raise InputError(
            f'The counts in "{name}" of this ragged array add up to {counts.sum():,.0f}, but "{sample_dim}" has only '
            f"{size:,} samples. If it was cut with isel or sel, grid the whole, and mask the values with where instead."
        )
    counts = counts.astype(np.intp)
    feature = np.full(size, _UNUSED)
    feature[: counts.sum()] = np.repeat(np.arange(counts.size), counts)
    return _Link(variable.dims[0], feature, counts)


def _from_index(name: Hashable, variable: xr.Variable, feature_dim: str, size: int) -> _Link:
    feature = _whole_numbers(variable, _UNUSED)
    if feature.max(initial=0) >= max(size, 1):
        raise InputError(
            f'The index "{name}" of this ragged array runs up to {feature.max():.0f}, but "{feature_dim}" has only '
            f"{size:,} features, which CF counts from 0. Correct the index."
        )
    return _Link(feature_dim, feature.astype(np.intp))


def _take(variable: xr.Variable, dim: Hashable, new_dim: Hashable, index: np.ndarray) -> xr.Variable:
    taken = variable.isel({dim: xr.Variable([new_dim], np.maximum(index, 0))})
    if (index == _UNUSED).any():
        taken = taken.where(xr.Variable([new_dim], index != _UNUSED))
    return xr.Variable(taken.dims, taken.data, variable.attrs, variable.encoding)


class Ragged:
    """The links from the sample dims of a Dataset to the dims of its features. It is false if there are none."""

    def __init__(self, ds: xr.Dataset) -> None:
        self.links: list[Hashable] = []
        """The names of the counts and the indexes."""
        self._by_sample_dim: dict[Hashable, _Link] = {}
        for name, variable in ds.variables.items():
            sample_dim = text(variable, "sample_dimension")
            feature_dim = text(variable, "instance_dimension")
            if sample_dim or feature_dim:
                self.links.append(name)
            if variable.ndim != 1:
                continue
            if sample_dim in ds.dims and sample_dim != variable.dims[0]:
                link = _from_counts(name, variable, sample_dim, ds.sizes[sample_dim])
                self._check_unused(ds, name, sample_dim, link)
                self._by_sample_dim[sample_dim] = link
            elif feature_dim in ds.dims and feature_dim != variable.dims[0]:
                self._by_sample_dim[variable.dims[0]] = _from_index(name, variable, feature_dim, ds.sizes[feature_dim])

    def __bool__(self) -> bool:
        return bool(self._by_sample_dim)

    @property
    def dims(self) -> set[Hashable]:
        """The dims of the samples and of the features."""
        return {*self._by_sample_dim, *(link.feature_dim for link in self._by_sample_dim.values())}

    @staticmethod
    def _check_unused(ds: xr.Dataset, name: Hashable, sample_dim: str, link: _Link) -> None:
        """Refuse values that no row count covers.

        They mean that features were cut away, so the rest may be misaligned.
        """
        is_unused = link.feature == _UNUSED
        if not is_unused.any():
            return
        floats = (
            variable
            for variable in ds.variables.values()
            if variable.dims == (sample_dim,) and variable.dtype.kind == "f"
        )
        unwritten = np.float32(9.9e36)
        if any(
            (np.abs(decode_variable(variable.to_base_variable()).values[is_unused]) < unwritten).any()
            for variable in floats
        ):
            raise InputError(
                f'The counts in "{name}" of this ragged array add up to {(~is_unused).sum():,}, but "{sample_dim}" has '
                f"{is_unused.size:,} samples with values. If it was cut with isel or sel, grid the whole, and mask the "
                "values with where instead."
            )

    def holds_samples(self, dims: Collection[Hashable]) -> bool:
        """Tell whether these dims are those of samples, and not of profiles, stations or tracks."""
        feature_dims = {link.feature_dim for link in self._by_sample_dim.values()}
        return any(dim in self._by_sample_dim and dim not in feature_dims for dim in dims)

    def _beside(self, sample_dim: Hashable, other_dim: Hashable) -> np.ndarray | None:
        """Return each sample's index along another sample dim that has as many samples in each feature.

        The World Ocean Database gives each variable a sample dim of its own, which skips the casts that lack it.
        """
        link = self._by_sample_dim.get(sample_dim)
        other = self._by_sample_dim.get(other_dim)
        if link is None or other is None or link.counts is None or other.counts is None:
            return None
        if link.feature_dim != other.feature_dim or ((link.counts != other.counts) & (link.counts > 0)).any():
            return None
        shift = (np.cumsum(other.counts) - other.counts) - (np.cumsum(link.counts) - link.counts)
        return np.where(link.feature == _UNUSED, _UNUSED, np.arange(link.feature.size) + shift[link.feature])

    def _chain(self, sample_dim: Hashable) -> list[_Link]:
        """Return the links from a sample dim up to its profiles, and on to their stations."""
        chain: list[_Link] = []
        while sample_dim in self._by_sample_dim and len(chain) < len(self._by_sample_dim):
            chain.append(self._by_sample_dim[sample_dim])
            sample_dim = chain[-1].feature_dim
        return chain

    def _index(self, sample_dim: Hashable, dim: Hashable) -> np.ndarray | None:
        """Return each sample's index along `dim`, or None if `dim` is not linked to the sample dim."""
        index = None
        for link in self._chain(sample_dim):
            index = link.feature if index is None else np.where(index == _UNUSED, _UNUSED, link.feature[index])
            if link.feature_dim == dim:
                return index
        return self._beside(sample_dim, dim)

    def _target(self, dim: Hashable, dims: Sequence[Hashable]) -> Hashable | None:
        """Return the one of `dims` that stands for `dim`."""
        if dim in dims:
            return dim
        for candidate in dims:
            if (
                any(link.feature_dim == dim for link in self._chain(candidate))
                or self._beside(candidate, dim) is not None
            ):
                return candidate
        return None

    def reaches(self, variable: xr.Variable, dims: Sequence[Hashable]) -> bool:
        """Tell whether a variable has a value for each element of something on `dims`."""
        targets = [self._target(dim, dims) for dim in variable.dims]
        return None not in targets and len(set(targets)) == len(targets)

    def dims_of(self, variable: xr.Variable, dims: Sequence[Hashable]) -> list[Hashable]:
        """Return the dims that `spread` gives a variable."""
        return [self._target(dim, dims) for dim in variable.dims]

    def spread(self, variable: xr.Variable, dims: Sequence[Hashable]) -> xr.Variable:
        """Broadcast a variable of the features to `dims`, so that every sample has its feature's value."""
        for dim, target in zip(variable.dims, self.dims_of(variable, dims), strict=True):
            index = None if dim == target else self._index(target, dim)
            if index is not None:
                variable = _take(variable, dim, target, index)
        return variable
