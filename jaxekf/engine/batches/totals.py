"""Add up the sums of chunks of runs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

Sums = Mapping[Any, np.ndarray]


def sum_type(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int64) if dtype.kind in "biu" else np.promote_types(dtype, np.float64)


@np.errstate(all="ignore")
def add_up(chunks: Iterable[Sums]) -> Sums:
    """The totals, in the order of the chunks and in the first one's arrays."""
    totals: dict[Any, np.ndarray] = {}
    for sums in chunks:
        for key, subtotal in sums.items():
            if totals.setdefault(key, subtotal) is not subtotal:
                totals[key] += subtotal
    return totals


class SideBySide:
    """A chunk's sums in one array for each type. Many small ones would keep threads waiting."""

    def __init__(self, outputs: Mapping[int, np.ndarray]) -> None:
        self._sizes: dict[np.dtype, int] = defaultdict(int)
        self._parts = []
        for place, output in outputs.items():
            kind = sum_type(output.dtype)
            self._parts.append((place, output, kind, self._sizes[kind]))
            self._sizes[kind] += output.size

    def zeros(self) -> dict[Any, np.ndarray]:
        return {kind: np.zeros(size, kind) for kind, size in self._sizes.items()}

    def addresses(self, sums: Sums) -> Iterator[tuple[int, int]]:
        starts = {kind: array.ctypes.data for kind, array in sums.items()}
        return ((place, starts[kind] + at * kind.itemsize) for place, _, kind, at in self._parts)

    @np.errstate(all="ignore")
    def set_from(self, totals: Sums) -> None:
        for _, output, kind, at in self._parts:
            output[...] = totals[kind][at : at + output.size].reshape(output.shape)
