"""Spread the runs of a program over threads and local devices, a chunk at a time."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxekf.engine import memory
from jaxekf.engine.graph.targets import for_xla
from jaxekf.engine.program import Program
from jaxekf.engine.threads import core_count, in_threads
from jaxekf.engine.xla.hints import jit
from jaxekf.engine.xla.tiles import lane_count, on_one_device, over_tiles, power_of_two_above
from jaxekf.engine.xla.tuning import most_lanes

# A CPU chunk is long enough to hide the call, and small enough to be copied out of cache.
_CHUNK_OPERATIONS = 2 * 10**8
_CHUNK_BYTES = 2**21
BRIEF_OPERATIONS = 10**7
# An accelerator holds a chunk's arrays in two layouts, beside XLA's temporaries.
_DEVICE_MEMORY_SHARE = 0.2
_ACCELERATOR_RUNS = 2**20


def _bytes_per_run(program: Program) -> int:
    arguments = zip(program.jaxpr.in_avals, program.per_run, strict=True)
    results = zip(program.jaxpr.out_avals, program.summed, strict=True)
    own = [a for a, each in arguments if each] + [a for a, summed in results if not summed]
    return max(sum(map(memory.size_of, own)), 1)


def _runs_per_device(program: Program, share: int, for_cpu: bool, device: Any) -> int:
    """How many of its `share` of the runs a worker takes in one call."""
    layout = program.layout(True, for_xla(for_cpu))
    if for_cpu:
        most = min(_CHUNK_OPERATIONS // layout.work, _CHUNK_BYTES // _bytes_per_run(program))
        most = max(most, most_lanes(layout))
    else:
        live = layout.working_bytes + _bytes_per_run(program)
        most = min(int(memory.of_device(device) * _DEVICE_MEMORY_SHARE) // live, _ACCELERATOR_RUNS)
    return min(power_of_two_above(share), power_of_two_above(max(most, 1) + 1) // 2)


def _chunk_function(program: Program, size: int, for_cpu: bool, mesh: Mesh) -> Any:
    """`size` runs on each device. Sums come back device by device, along a leading axis."""

    lanes = lane_count(program, size, for_cpu)

    def on_device(count: jax.Array, *args: jax.Array) -> list[jax.Array]:
        results = over_tiles(program, size, lanes, for_cpu, count[0], args)
        return [r[None] if summed else r for r, summed in zip(results, program.summed, strict=True)]

    if mesh.size == 1:
        return jit(on_device, for_cpu and lanes > 1)
    split = PartitionSpec("runs")
    specs = (split, *(split if each else PartitionSpec() for each in program.per_run))
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return jit(sharded, for_cpu and lanes > 1)


def _rows(array: np.ndarray, start: int, size: int) -> np.ndarray:
    """`size` rows from `start`; past the end, the last row again."""
    if start + size <= len(array):
        return array[start : start + size]
    return array[np.minimum(np.arange(start, start + size), len(array) - 1)]


def by_xla(
    program: Program, runs: int | None, args: Sequence[Any], for_cpu: bool, devices: list[Any]
) -> Sequence[Any]:
    threads = max(core_count() // len(devices), 1) if for_cpu else 1
    size = 1
    if runs is not None and runs > 1:
        share = math.ceil(runs / (threads * len(devices)))
        size = _runs_per_device(program, share, for_cpu, devices[0])
    if runs is None or runs <= size or (for_cpu and _is_brief(program, runs)):
        has_lanes = for_cpu and lane_count(program, runs or 1, for_cpu) > 1
        whole = partial(on_one_device, program=program, runs=runs, for_cpu=for_cpu)
        return program.remember(("whole", runs, for_cpu), lambda: jit(whole, has_lanes))(*args)
    return _in_chunks(program, args, runs, size, threads, for_cpu, devices)


def _is_brief(program: Program, runs: int) -> bool:
    """Whether starting threads would take longer than they save."""
    return runs * program.layout(True, for_xla(True)).work < BRIEF_OPERATIONS


def _in_chunks(
    program: Program,
    args: Sequence[Any],
    runs: int,
    size: int,
    threads: int,
    for_cpu: bool,
    devices: list[Any],
) -> list[np.ndarray]:
    mesh, chunk = Mesh(np.array(devices), ("runs",)), size * len(devices)
    everywhere = NamedSharding(mesh, PartitionSpec()) if mesh.size > 1 else devices[0]
    args = [
        np.asarray(arg) if each else jax.device_put(arg, everywhere)
        for arg, each in zip(args, program.per_run, strict=True)
    ]

    def arguments(start: int) -> list[Any]:
        counts = np.clip(runs - start - size * np.arange(mesh.size), 0, size).astype(np.int32)
        pairs = zip(args, program.per_run, strict=True)
        return [counts, *(_rows(arg, start, chunk) if each else arg for arg, each in pairs)]

    compiled = program.remember(
        ("chunk", size, for_cpu, mesh),
        lambda: _chunk_function(program, size, for_cpu, mesh).lower(*arguments(0)).compile(),
    )
    avals = program.jaxpr.out_avals
    outputs = [
        np.zeros(aval.shape, np.promote_types(aval.dtype, np.int64))
        if summed
        else memory.empty((runs, *aval.shape), aval.dtype)
        for aval, summed in zip(avals, program.summed, strict=True)
    ]

    def work(start: int) -> dict[int, np.ndarray]:
        results = [np.asarray(result) for result in compiled(*arguments(start))]
        for output, result, summed in zip(outputs, results, program.summed, strict=True):
            if not summed:
                output[start : start + chunk] = result[: runs - start]
        return {i: results[i] for i, summed in enumerate(program.summed) if summed}

    # Two threads a core, so that one chunk is computed while another is copied out.
    for sums in in_threads(work, range(0, runs, chunk), 2 * threads):
        for i, by_device in sums.items():
            outputs[i] += by_device.sum(0, outputs[i].dtype)
    pairs = zip(outputs, avals, strict=True)
    with np.errstate(over="ignore"):
        return [out.astype(aval.dtype, copy=False) for out, aval in pairs]
