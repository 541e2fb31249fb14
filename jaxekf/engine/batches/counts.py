"""How often each number occurs in each element of a result, over all runs.

Generated code counts in a table of 64-bit words, each with a tag above a count. The tag is the
element's place and the number. Every element has a row, in which a number's place follows from
its low bits, so neighbouring numbers share a cache line. If another number has taken that place,
it goes to a hashed part that all elements share. If that fills up, the runs are made again with a
larger one. Counts are whole numbers, so they do not depend on the order of the threads.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxekf.engine.batches.tiles import power_of_two_above
from jaxekf.engine.host import memory

NUMBER_BITS, COUNT_BITS = 16, 26
# The first words of a table: two masks, where the hashed part starts, and whether it is full.
ROW_MASK, HASH_MASK, HASH_START, FULL, HEADER = range(5)
_LONGEST_ROW, _FEWEST_HASHED = 1024, 1024
_MOST_ELEMENTS = 2 ** (63 - NUMBER_BITS - COUNT_BITS)


def header_of(elements: int, runs: int, room: int) -> tuple[np.ndarray, int]:
    """A table's first words and its length. `room` multiplies the hashed part."""
    if elements > _MOST_ELEMENTS or runs >> COUNT_BITS:
        raise MemoryError(f"cannot count {elements:,} series of {runs:,} runs: use fewer steps")
    row = min(power_of_two_above(runs), _LONGEST_ROW)
    hashed = power_of_two_above(max(elements * row // 8, _FEWEST_HASHED)) * room
    start = HEADER + elements * row
    memory.require(8 * (start + hashed), "Most of that is histograms: use fewer steps.")
    return np.array([row - 1, hashed - 1, start, 0], np.int64), start + hashed


def empty_table(elements: int, runs: int, room: int) -> np.ndarray:
    header, length = header_of(elements, runs, room)
    table = np.zeros(length, np.int64)
    table[:HEADER] = header
    return table


def table_of(numbers: np.ndarray) -> np.ndarray:
    """The table of numbers that are at hand, with the runs first."""
    numbers = numbers.reshape(len(numbers), -1)
    tags = numbers + (np.arange(numbers.shape[1]) << NUMBER_BITS)
    tags, counts = np.unique(tags[numbers >= 0], return_counts=True)
    return np.concatenate([np.zeros(HEADER, np.int64), (tags + 1) << COUNT_BITS | counts])


@dataclass(frozen=True)
class Counts:
    """What a result marked `Counted` comes back as. Its tables may still be on their devices."""

    shape: tuple[int, ...]
    tables: Sequence[Any]
    with_more_room: Callable[[], "Counts"] | None = None

    def rows(self) -> np.ndarray:
        """Sorted rows of (element · 2¹⁶ + number, count), with elements in column-major order."""
        tables = [np.asarray(table).view(np.int64) for table in self.tables]
        if self.with_more_room and any(table[FULL] for table in tables):
            return self.with_more_room().rows()
        words = np.concatenate([table[HEADER:][table[HEADER:] != 0] for table in tables])
        words -= 1 << COUNT_BITS
        if len(self.shape) > 1:
            places = np.arange(math.prod(self.shape))
            moves = places.reshape(self.shape, order="F").ravel() - places
            words += (moves << NUMBER_BITS + COUNT_BITS)[words >> NUMBER_BITS + COUNT_BITS]
        words.sort()
        tags, counts = words >> COUNT_BITS, words & (1 << COUNT_BITS) - 1
        return np.stack([tags, counts], 1) if len(tables) == 1 else added_by_key(tags, counts)


def added_by_key(keys: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A row for each of the sorted keys, with the sum of its counts."""
    last = np.flatnonzero(np.diff(keys, append=-1))
    return np.stack([keys[last], np.diff(np.cumsum(counts)[last], prepend=0)], 1)
