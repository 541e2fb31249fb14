"""How much memory there is, and arrays that JAX can adopt without a copy."""

import math
import os
from functools import cache
from typing import Any

import numpy as np

from jaxekf.engine.host import limits

_ALIGNMENT = 64
_ASSUMED_BYTES = 16 * 2**30  # where the system does not say
# An accelerator holds a call's arrays in two layouts, beside XLA's temporaries.
_DEVICE_SHARE = 0.2


def size_of(array: Any) -> int:
    return math.prod(array.shape) * array.dtype.itemsize


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """NumPy asks for huge pages, which makes fresh memory several times cheaper than XLA's."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


@cache
def of_host() -> int:
    """The machine's memory, or this process's limit if that is lower."""
    if not hasattr(os, "sysconf"):
        return _ASSUMED_BYTES
    return int(min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), limits.on_memory()))


def of_device(device: Any) -> int:
    return (device.memory_stats() or {}).get("bytes_limit") or of_host()


def for_one_call(device: Any) -> int:
    return int(of_device(device) * _DEVICE_SHARE)


def require(size: int, advice: str) -> None:
    if size > of_host():
        raise MemoryError(
            f"the result would take {size / 2**30:,.1f} GiB, and this machine has "
            f"{of_host() / 2**30:,.1f} GiB. {advice}"
        )
