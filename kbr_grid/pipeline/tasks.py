"""A description of work as tasks on blocks of arrays, which either executor can run.

A description reads `Source` arrays block by block, passes the blocks through `Task`s, and names the tasks whose results
are the blocks of each `Output` array. Describing work computes nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

Chunks = tuple[tuple[int, ...], ...]
Index = tuple[int, ...]
Progress = Callable[[int, int], object]
"""Takes the amount of work that is done, and the total amount."""


class Source:
    """A NumPy or dask array that tasks read in blocks. It broadcasts along missing axes and those of size 1."""

    def __init__(self, array: Any, chunks: Chunks) -> None:
        self.array = array[(None,) * (len(chunks) - array.ndim)] if array.ndim < len(chunks) else array
        self.chunks = tuple((1,) if size == 1 else sizes for sizes, size in zip(chunks, self.array.shape, strict=True))

    def block(self, *index: int) -> Block:
        return Block(self, tuple(i if size != 1 else 0 for i, size in zip(index, self.array.shape, strict=True)))


class Reread(Source):
    """A source that dask reads a second time once the tasks `after` are done, so that it need not wait in memory."""

    def __init__(self, source: Source, after: Sequence[Task]) -> None:
        super().__init__(source.array, source.chunks)
        self.source = source
        self.after = after


class Block(NamedTuple):
    """One block of a source, as an argument of a task."""

    source: Source
    position: Index


class Task:
    """One call of a function. Arguments that are tasks, blocks or lists of them are replaced by their values.

    `key` is the name of the step followed by indices, and is unique within a description. A task whose key is None is
    evaluated inside each task that uses it. So is a `light` task in memory, while dask runs it once, by itself, and can
    then free its arguments. `cost` is the task's weight in the progress bar.
    """

    __slots__ = ("arguments", "cost", "function", "key", "light")

    def __init__(
        self,
        key: tuple[Hashable, ...] | None,
        function: Callable[..., Any],
        *arguments: Any,
        cost: int = 0,
        light: bool = False,
    ) -> None:
        self.key = key
        self.function = function
        self.arguments = arguments
        self.cost = cost
        self.light = light


class Output(NamedTuple):
    """An array in these chunks. The task at each block's index gives its values, in any shape of the right size."""

    tasks: Mapping[Index, Task]
    chunks: Chunks
    dtype: Any


class Executor(Protocol):
    """Runs descriptions of work."""

    def run(self, outputs: Mapping[str, Output | Source], identity: object) -> dict[str, Any]:
        """Return the arrays of one description. A source among the outputs is returned as the tasks read it.

        `identity` holds whatever the results depend on besides the sources. dask makes its task names from it.
        """

    def part(self, start: float, stop: float) -> Executor:
        """Return an executor for the part of the work that spans these shares of the progress bar."""


def block_indices(chunks: Chunks) -> Iterator[Index]:
    """Iterate over the indices of all blocks, in row-major order."""
    return np.ndindex(*map(len, chunks))


def split_chunks(chunks: Chunks, most: int) -> Chunks:
    """Split chunks evenly until no block has more than `most` elements. The last axes are kept whole the longest."""
    result: list[tuple[int, ...]] = []
    for sizes in reversed(chunks):
        counts = [-(-size // most) for size in sizes]
        split = tuple((size + k) // count for size, count in zip(sizes, counts, strict=True) for k in range(count))
        result.insert(0, split)
        most = max(1, most // max(split, default=1))
    return tuple(result)
