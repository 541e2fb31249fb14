"""How much memory there is, and arrays that JAX can adopt without a copy."""

import ctypes
import math
import os
import sys
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxekf.engine.host import limits

_ALIGNMENT = 64
# An accelerator holds a call's arrays in two layouts, beside XLA's temporaries.
_DEVICE_SHARE = 0.2


def size_of(array: Any) -> int:
    return math.prod(array.shape) * array.dtype.itemsize


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """NumPy asks for huge pages, which makes fresh memory several times cheaper than XLA's."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def _of_windows(kernel32: Any) -> int:
    status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its own length, and then the total
    if not kernel32.GlobalMemoryStatusEx(status):
        raise OSError("Windows does not say how much memory there is")
    return status[1]


@cache
def of_host() -> int:
    """The machine's memory, or this process's limit if that is lower."""
    if sys.platform == "win32":
        return _of_windows(ctypes.windll.kernel32)
    return int(min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), limits.on_memory()))


def of_device(device: jax.Device) -> int:
    return (device.memory_stats() or {}).get("bytes_limit") or of_host()


def for_one_call(device: jax.Device) -> int:
    return int(of_device(device) * _DEVICE_SHARE)


def require(size: int, advice: str) -> None:
    if size > of_host():
        raise MemoryError(
            f"the result would take {size / 2**30:,.1f} GiB, and this machine has "
            f"{of_host() / 2**30:,.1f} GiB. {advice}"
        )
