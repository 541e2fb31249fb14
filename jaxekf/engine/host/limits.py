"""The limits that a container or a batch system puts on this process."""

import math
import os
from collections.abc import Iterator
from pathlib import Path


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """This process's control group and all above it, in either version of the interface."""
    for line in _read(root / "proc/self/cgroup").splitlines() or ["0::/"]:
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            for mount in {controllers, controller if controllers else ""}:
                yield from (root / "sys/fs/cgroup" / mount / up for up in (group, *group.parents))


def _from_slurm(name: str) -> float:
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdigit() and int(text) else math.inf


def _slurm_cores() -> float:
    return min(_from_slurm("CPUS_PER_TASK"), _from_slurm("CPUS_ON_NODE"))


def on_cores(root: Path = Path("/")) -> float:
    """How many cores' worth of time it may take, or infinity."""
    limits = [_slurm_cores()]
    for group in _groups(root, "cpu"):
        old = (_read(group / f"cpu.cfs_{name}_us") for name in ("quota", "period"))
        words = (_read(group / "cpu.max") or " ".join(old)).split()
        if len(words) == 2 and words[0].isdigit():
            limits.append(math.ceil(int(words[0]) / int(words[1])))
    return min(limits)


def on_memory(root: Path = Path("/")) -> float:
    """In bytes, or infinity."""
    mebibytes = min(
        _from_slurm("MEM_PER_NODE"), _from_slurm("MEM_PER_CPU") * _from_slurm("CPUS_ON_NODE")
    )
    names = ("memory.max", "memory.limit_in_bytes")
    texts = (_read(group / name).strip() for group in _groups(root, "memory") for name in names)
    return min([mebibytes * 2**20, *(int(text) for text in texts if text.isdigit())])
