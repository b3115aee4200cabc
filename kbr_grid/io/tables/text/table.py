"""A table with what its file says beside the cells: units, and how its numbers are written."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from kbr_grid.cf.vocabulary.words import plain_name
from kbr_grid.core.errors import InputError, InputWarning
from kbr_grid.io.tables.text.names import listed
from kbr_grid.io.tables.text.numbers import cell_at, factorize, is_missing, numbers_and_suffixes, proven_marks

SAMPLE_CELLS = 1000
"""What kind of cells a column holds is judged from about this many, spread over its length."""


@dataclass(frozen=True, eq=False)
class Table:
    """A table's cells and their metadata. The index of `frame` gives each row's line or number for messages."""

    frame: pd.DataFrame
    units: Mapping[Hashable, str] = field(default_factory=dict)
    """Each column's units, from a row of units."""
    marks: Mapping[Hashable, str | None] = field(default_factory=dict)
    """Each column's decimal mark, where it is known."""
    twins: Mapping[Hashable, Hashable] = field(default_factory=dict)
    """The columns that share a name in the file, each with that name."""
    doubts: Mapping[Hashable, str] = field(default_factory=dict)
    """The warning that each doubtful column gives if it is used."""

    @cached_property
    def names(self) -> list[Hashable]:
        return list(self.frame.columns)

    def find(self, name: Hashable) -> Hashable | None:
        """Return the column of this name, or else the only one that differs from it in case, punctuation or units."""
        if name in self.names:
            return name
        close = [column for column in self.names if plain_name(column) == plain_name(name)]
        return close[0] if len(close) == 1 else None

    def named(self, name: Hashable) -> Hashable:
        """Find a column as `find` does, and raise an error if there is none."""
        column = self.find(name)
        if column is None:
            raise InputError(f'The table has no column "{name}". Choose from {listed(self.names)}.')
        return column

    def check_single(self, name: Hashable) -> None:
        """Refuse a column that cannot be told from another by its name."""
        if name in self.twins:
            raise InputError(f'Two columns are named "{self.twins[name]}". Rename one.')

    def sample(self, name: Hashable, missing: Collection[str] = ()) -> list[str]:
        """Return a sample of a column's cells that are not missing, as text."""
        index, distinct = factorize(self.frame[name])
        texts = np.array([str(cell) for cell in distinct[:SAMPLE_CELLS]], dtype=object)
        # A column that is nearly all "NA" is still judged by its few other cells.
        is_filled = np.array([not is_missing(text, missing) for text in texts], dtype=bool)
        rows = index[(index >= 0) & (index < len(texts))]
        return list(texts[spread_over(rows[is_filled[rows]])])

    def measures(self, name: Hashable, missing: Collection[str] = ()) -> tuple[np.ndarray, str]:
        """Return a column as float64 with NaN for missing cells, and the units that its cells state, or ""."""
        if name in self.doubts:
            warnings.warn(InputWarning(self.doubts[name]), stacklevel=2)
        cells = self.frame[name]
        values, suffixes = numbers_and_suffixes(cells, self.marks.get(name), missing)
        if len(suffixes) > 1:
            first, second, *_ = suffixes
            raise InputError(f"{cell_at(cells, suffixes[second])}, is not in {first} as others are. Use one unit.")
        return values, next(iter(suffixes), "")

    def numbers(self, name: Hashable, missing: Collection[str] = ()) -> np.ndarray:
        """Return a column as float64 with NaN for missing cells."""
        return self.measures(name, missing)[0]

    def numbers_or_none(self, name: Hashable, missing: Collection[str] = ()) -> np.ndarray | None:
        """Parse a column as `numbers` does, or return None if it holds something else."""
        if self.frame[name].dtype.kind in "bmM":
            return None
        try:
            return numbers_and_suffixes(self.frame[name], self.marks.get(name), missing)[0]
        except InputError:
            return None


def spread_over(cells: np.ndarray) -> np.ndarray:
    """Pick about `SAMPLE_CELLS` cells, evenly from the first to the last."""
    return cells[:: max(1, len(cells) // SAMPLE_CELLS)]


def deduplicate_names(names: Sequence[Hashable]) -> tuple[list[Hashable], dict[Hashable, Hashable]]:
    """Number repeated names as pandas does (QF, QF.1), and map each of them to its original name."""
    counts = Counter(names)
    seen: Counter[Hashable] = Counter()
    distinct: list[Hashable] = []
    for name in names:
        unique = name if not seen[name] else f"{name}.{seen[name]}"
        while seen[name] and unique in counts:
            unique = f"{unique}_"
        distinct.append(unique)
        seen[name] += 1
    return distinct, {unique: name for unique, name in zip(distinct, names, strict=True) if counts[name] > 1}


def decimal_marks(samples: Mapping[Hashable, Iterable[str]], usual: str | None) -> dict[Hashable, str | None]:
    """Choose each column's decimal mark, from its own cells, else from the other columns, else as `usual`."""
    proofs = {name: proven_marks(cells) for name, cells in samples.items()}
    overall = set().union(*proofs.values())
    marks: dict[Hashable, str | None] = {}
    for name, cells in samples.items():
        proven = proofs[name] or overall
        if len(proven) == 1:
            marks[name] = next(iter(proven))
        else:
            marks[name] = None if proofs[name] or any("," in cell for cell in cells) else usual
    return marks
