"""How the benchmarks time, and what they say of the machine."""

import platform
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax

from jaxekf.engine.host.threads import core_count


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return result, time.perf_counter() - start


def best_times(
    works: Mapping[str, Callable[[], Any]], turns: int = 3, seconds: float = 0.25
) -> dict[str, float]:
    """Each one's shortest time. They take turns, so that a slow spell of the machine hits all."""
    best = dict.fromkeys(works, float("inf"))
    for _ in range(turns):
        for name, work in works.items():
            spent = 0.0
            while spent < seconds:
                took = timed(work)[1]
                best[name], spent = min(best[name], took), spent + took
    return best


def alternating(ours: Callable[[], Any], theirs: Callable[[], Any], turns: int = 3) -> float:
    """Their median time over ours. Each call follows one of the other, and so gets cold memory."""
    own, other = zip(*([timed(ours)[1], timed(theirs)[1]] for _ in range(turns)), strict=True)
    return statistics.median(other) / statistics.median(own)


def peak_mebibytes() -> float:
    """Of this process. Linux carries `ru_maxrss` over from the parent, so it is asked directly."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_fresh_process(module: str, *arguments: Any) -> list[float]:
    """The numbers on the last line that the module prints."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return [float(word) for word in printed.splitlines()[-1].split()]


def machine(*packages: str) -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next(
        (line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine()
    )
    versions = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("jax", *packages) if find_spec(name)
    )
    device = jax.devices()[0].device_kind
    return (
        f"{cpu}, {core_count()} cores; JAX device {device}; Python {platform.python_version()}, "
        f"{versions}."
    )
