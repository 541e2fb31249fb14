"""Add up the sums of chunks of runs."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np


def sum_type(dtype: Any) -> np.dtype:
    return np.dtype(np.int64) if dtype.kind in "biu" else np.promote_types(dtype, np.float64)


def add_up(chunks: Iterable[Mapping[int, np.ndarray]], outputs: Sequence[np.ndarray]) -> None:
    """Set each output that the chunks have sums for. They are added in order, in 64 bits."""
    totals: dict[int, np.ndarray] = {}
    for sums in chunks:
        for place, part in sums.items():
            with np.errstate(all="ignore"):
                totals[place] = np.add(totals.get(place, 0), part, dtype=sum_type(part.dtype))
    for place, total in totals.items():
        with np.errstate(all="ignore"):
            outputs[place][...] = total
