"""JAX finds this by its folder. `counters()` says what has been asked of the device so far."""

import ctypes

NAMES = [
    "launches",
    "threads",
    "kernel_seconds",
    "to_device",
    "to_host",
    "copies_to_host",
    "modules",
    "module_seconds",
]


def initialize():
    from jax._src import hardware_utils

    hardware_utils.has_visible_nvidia_gpu = lambda: True  # it looks for a device file


def counters():
    values = list((ctypes.c_double * 16).in_dll(ctypes.CDLL("libcuda.so.1"), "softgpu_counters"))
    return dict(zip([*NAMES, *(f"launches_on_{i}" for i in range(8))], values, strict=True))
