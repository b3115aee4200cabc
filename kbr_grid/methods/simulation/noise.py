"""The white noise behind the members: normal numbers that depend only on a key, a site and the member's number.

A site is a node of a lattice, a sample or a target. Its number is a hash, not the next of a sequence, so no tile,
chunk, thread or count of members can change it (Salmon and others, Parallel random numbers, 2011).

In a series, each site keeps its number for a lifetime L of its own, and then draws a new one. With a random phase, two
steps Δ apart share the number with probability max(1 - Δ/L, 0). For L ~ Gamma(2, τ) that averages to exp(-Δ/τ). So

    correlation(Δ) = lasting_share + (persistent_share - lasting_share) · exp(-Δ / timescale)

where the lasting share of the sites never draw anew. A step can thus be drawn without drawing any other. Lifetimes are
rounded to powers of two, so that a timescale that changes from step to step changes few of them.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from kbr_grid.core.jit import inlined, inner
from kbr_grid.methods.simulation.keys import PER_HASH, Draw

QUANTILE_BITS = 12
"""A normal number is one of 2 to this power equally likely quantiles, which reach to 3.7 standard deviations."""
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Source(NamedTuple):
    """A `Draw` for some members, in the form that compiled loops take."""

    key: int
    series_key: int
    time: float
    persistent_share: float
    timescale: float
    lasting_share: float
    first_group: int
    groups: int
    quantiles: np.ndarray

    @classmethod
    def of(cls, draw: Draw, members: range) -> Source:
        """`members` must start and stop at multiples of `PER_HASH`."""
        assert members.start % PER_HASH == members.stop % PER_HASH == 0
        memory = float(draw.time), float(draw.persistent_share), float(draw.timescale), float(draw.lasting_share)
        return cls(
            draw.key, draw.series_key, *memory, members.start // PER_HASH, len(members) // PER_HASH, _quantiles()
        )


@cache
def _quantiles() -> np.ndarray:
    from scipy.special import ndtri

    quantiles = ndtri((np.arange(2**QUANTILE_BITS) + 0.5) / 2**QUANTILE_BITS)
    return quantiles / quantiles.std()


@inlined
def scramble(state: np.uint64) -> np.uint64:
    """Apply the finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@inlined
def _uniform(bits: np.uint64, part: int) -> float:
    """Return one of the four numbers in (0, 1) that 64 bits hold."""
    return (float((bits >> np.uint64(16 * part)) & np.uint64(0xFFFF)) + 0.5) / 0x10000


@inlined
def put_normals(source: Source, site: np.uint64, out: np.ndarray, row: int) -> None:
    """Write one site's numbers, one for each member, to a row of `out`."""
    for group in range(source.groups):
        counter = site + np.uint64(source.first_group + group) * GOLDEN
        bits = scramble(counter ^ np.uint64(source.key))
        if source.persistent_share > 0:
            traits = scramble(counter ^ np.uint64(source.series_key))
            if _uniform(traits, 0) < source.lasting_share:
                bits = scramble(traits)
            elif _uniform(traits, 0) < source.persistent_share:
                lifetime = -source.timescale * math.log(_uniform(traits, 1) * _uniform(traits, 2))
                octave = math.floor(math.log2(lifetime) + 0.5)
                epoch = math.floor(source.time * 2.0**-octave + _uniform(traits, 3))
                bits = scramble(scramble(traits + np.uint64(octave)) + np.uint64(epoch) * GOLDEN)
        for member in range(PER_HASH):
            quantile = (bits >> np.uint64(16 * member)) & np.uint64(2**QUANTILE_BITS - 1)
            out[np.uint64(row), np.uint64(PER_HASH * group + member)] = source.quantiles[quantile]


@inner
def _fill_white(source: Source, position_bits: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        site = GOLDEN
        for axis in range(position_bits.shape[1]):
            site = scramble(site + position_bits[row, axis])
        put_normals(source, site, out, row)


def white_noise(draw: Draw, members: range, positions: np.ndarray) -> np.ndarray:
    """Return (positions, members) standard normal numbers. Only equal positions have correlated numbers."""
    out = np.empty((len(positions), len(members)))
    without_negative_zeros = np.ascontiguousarray(positions + 0.0, np.float64)
    _fill_white(Source.of(draw, members), without_negative_zeros.view(np.uint64), out)
    return out
