"""The keys that select a slice's random numbers. `noise` makes the numbers."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

PER_HASH = 4
"""One 64-bit hash gives the numbers of this many successive members."""
BATCH = 24
"""Up to this many members are drawn at once: three vectors of eight lanes."""


class Draw(NamedTuple):
    """Which random numbers one slice gets."""

    key: int
    """Equal keys give equal numbers. Make it with `key_of`, from the seed and whatever identifies the slice."""
    series_key: int = 0
    """The same for what the steps of a series share."""
    time: float = 0.0
    persistent_share: float = 0.0
    """The share of the variance that is correlated from step to step."""
    timescale: float = 1.0
    """The time in which that correlation falls to 1/e, in the units of `time`."""
    lasting_share: float = 0.0
    """The share of the variance that all steps have in common. It is a part of `persistent_share`."""

    def stream(self, *labels: object) -> Draw:
        """Return an independent draw for the same slice, one for each choice of `labels`."""
        return self._replace(key=key_of(self.key, *labels), series_key=key_of(self.series_key, *labels))


def key_of(*labels: object) -> int:
    """Hash the text of some labels into a 63-bit key, which is the same in every process."""
    text = "\0".join(map(str, labels))
    return int.from_bytes(hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest(), "little") >> 1


def aligned_batches(members: range) -> Iterator[range]:
    """Cover the members with ranges of at most `BATCH`, which start and stop at multiples of `PER_HASH`."""
    start, stop = members.start - members.start % PER_HASH, members.stop + -members.stop % PER_HASH
    return (range(first, min(first + BATCH, stop)) for first in range(start, stop, BATCH))
