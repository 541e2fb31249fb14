"""Compare and time every backend of this machine, for a bug report."""

import platform
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from importlib import metadata
from typing import Any

import jax
import numpy as np

from jaxekf.analysis.explain import explain
from jaxekf.core.version import VERSION
from jaxekf.engine.host import memory
from jaxekf.engine.host.threads import core_count
from jaxekf.studies.monte_carlo import monte_carlo
from jaxekf.systems import BY_NAME

SYSTEMS = ("drug", "lotka-volterra", "vehicle", "pendulum", "reactor", "oscillator")
_PACKAGES = ("jax", "jaxlib", "jax-cuda13-plugin", "jax-cuda12-plugin", "llvmlite", "numpy")
_AGREEMENT = 1e-6


def _devices() -> list[jax.Device]:
    """The CPU first, since it gives the reference."""
    devices = [jax.local_devices()[0]]
    with suppress(RuntimeError):  # JAX may have been told to leave the CPU out
        devices.insert(0, jax.local_devices(backend="cpu")[0])
    return list(dict.fromkeys(devices))


def _facts() -> Iterator[str]:
    versions = [f"jaxekf {VERSION}", f"Python {platform.python_version()}"]
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    yield ", ".join(versions)
    yield f"{platform.platform()}, {core_count()} cores, {memory.of_host() / 2**30:.1f} GiB"
    yield "Devices: " + ", ".join(
        f"{device} ({device.device_kind})" for device in jax.local_devices()
    )


def _trial(system: str, runs: int, plan: Any) -> tuple[str, np.ndarray, float, float]:
    """The backend, the RMSE, and the times of the first call and of a step of a run."""
    experiment = BY_NAME[system]()
    name, marks = experiment.names[0], [time.perf_counter()]
    backend = explain(experiment, name, runs=runs, plan=plan).backend
    study = partial(monte_carlo, experiment, name, runs=runs, plan=plan, progress=False)
    for _ in range(2):
        rmse = study()[name].rmse
        marks.append(time.perf_counter())
    first, second = np.diff(marks)
    return backend, rmse, first, second / runs / experiment.steps


def report(systems: Sequence[str], runs: int) -> bool:
    """Print each line as it is known. Returns whether all backends agree with plain `vmap`."""
    if unknown := set(systems) - set(BY_NAME):
        raise ValueError(f"{sorted(unknown)} are not among the systems {', '.join(BY_NAME)}")
    print(*_facts(), sep="\n\n")
    print(f"\nStudies of {runs:,} runs of each system's first filter, in float64:\n")
    print("| system | device | backend | first call, s | ns a step | RMSE against vmap |")
    print("|---|---|---|---|---|---|")
    devices, is_healthy = _devices(), True
    ways = [
        (devices[0], "vmap"),
        *((target, plan) for target in devices for plan in ("xla", "auto")),
    ]
    for system in systems:
        reference = None
        for device, plan in ways:
            try:
                with jax.default_device(device):
                    backend, rmse, first, step = _trial(system, runs, plan)
            except RuntimeError as error:  # as XLA reports a device's faults
                print(f"| {system} | {device} | plan={plan} | | | FAILED: {error!r:.200} |")
                is_healthy = False
                continue
            reference = rmse if reference is None else reference
            gap = np.max(np.abs(rmse - reference)) / np.max(reference)
            is_healthy &= bool(gap <= _AGREEMENT)
            verdict = f"{gap:.0e}" + " DIFFERS" * (not gap <= _AGREEMENT)
            cells = (system, device, backend, f"{first:.1f}", f"{1e9 * step:,.1f}", verdict)
            print("|", " | ".join(map(str, cells)), "|", flush=True)
    print("\nAll backends agree." if is_healthy else "\nThe backends do not agree.")
    return is_healthy
