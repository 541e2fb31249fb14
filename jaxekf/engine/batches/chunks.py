"""Spread the runs of a program over threads and local devices, a chunk at a time."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.core import ShapedArray
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxekf.engine.batches.counts import Counts, table_of
from jaxekf.engine.batches.placement import on_one_device
from jaxekf.engine.batches.tiles import Tiler, power_of_two_above
from jaxekf.engine.batches.totals import add_up, sum_type
from jaxekf.engine.host import memory, waiting
from jaxekf.engine.host.threads import in_threads
from jaxekf.engine.program import Program

_NUMBERS_AT_ONCE, _FEWEST_AT_ONCE = 2**22, 64


def at_once(tiler: Tiler, runs: int | None, args: Sequence[Any]) -> Sequence[Any]:
    def compile_() -> Any:
        jitted = tiler.jit(partial(tiler.on_one_device, runs), runs or 1)
        with waiting.compiling():
            jitted.lower(*args).compile()
        return jitted

    return tiler.program.remember((tiler, runs), compile_)(*args)


def _rows(array: np.ndarray, start: int, size: int) -> np.ndarray:
    """`size` rows from `start`; past the end, the last row again."""
    if start + size <= len(array):
        return array[start : start + size]
    return array[np.minimum(np.arange(start, start + size), len(array) - 1)]


def in_chunks(
    tiler: Tiler, runs: int, args: Sequence[Any], devices: list[jax.Device], threads: int
) -> Sequence[Any]:
    """Through the host's memory, with so many threads for each device."""
    program, share = tiler.program, math.ceil(runs / (threads * len(devices)))
    fitting = power_of_two_above(max(tiler.most_runs(devices[0]), 1) + 1) // 2
    size = min(power_of_two_above(share), fitting)
    if runs <= size:
        return at_once(tiler, runs, on_one_device(args))
    mesh, chunk = Mesh(np.array(devices), ("runs",)), size * len(devices)
    everywhere = NamedSharding(mesh, PartitionSpec()) if mesh.size > 1 else devices[0]
    args = [
        np.asarray(arg) if has_runs else jax.device_put(arg, everywhere)
        for arg, has_runs in zip(args, program.per_run, strict=True)
    ]

    def arguments(start: int) -> list[Any]:
        counts = np.clip(runs - start - size * np.arange(mesh.size), 0, size).astype(np.int32)
        pairs = zip(args, program.per_run, strict=True)
        return [counts, *(_rows(arg, start, chunk) if has_runs else arg for arg, has_runs in pairs)]

    def compile_() -> Any:
        with waiting.compiling():
            return tiler.jit(tiler.on_each_device(size, mesh), size).lower(*arguments(0)).compile()

    compiled = program.remember((tiler, size, mesh), compile_)
    outputs = [memory.empty(*result) for result in program.results(runs)]

    def work(start: int) -> dict[int, np.ndarray]:
        sums = {}
        for place, result in enumerate(map(np.asarray, compiled(*arguments(start)))):
            if program.summed[place]:
                sums[place] = np.asarray(result.sum(0, sum_type(result.dtype)))
            else:
                outputs[place][start : start + chunk] = result[: runs - start]
        return sums

    # Twice the threads, so that one chunk is computed while another is copied out.
    for place, total in add_up(in_threads(work, range(0, runs, chunk), 2 * threads)).items():
        with np.errstate(all="ignore"):
            outputs[place][...] = total
    return outputs


def counted_on_host(
    program: Program,
    runs: int | None,
    args: Sequence[Any],
    make: Callable[[int | None, Sequence[Any]], Sequence[Any]],
) -> Sequence[Any]:
    """`make(runs, args)` for a backend that cannot count, and gives each run's numbers instead."""
    if not program.counted:
        return make(runs, args)
    assert runs is not None
    avals = program.jaxpr.out_avals
    numbers = sum(avals[place].size for place in program.counted)
    size = power_of_two_above(max(_NUMBERS_AT_ONCE // numbers, _FEWEST_AT_ONCE))
    pieces: list[list[Any]] = [[] for _ in avals]
    for start in range(0, runs, size):
        stop, pairs = min(start + size, runs), zip(args, program.per_run, strict=True)
        results = make(
            stop - start, [arg[start:stop] if has_runs else arg for arg, has_runs in pairs]
        )
        for place, result in enumerate(map(np.asarray, results)):
            pieces[place].append(table_of(result) if place in program.counted else result)

    def joined(place: int, aval: ShapedArray) -> Any:
        if place in program.counted:
            return Counts(aval.shape, pieces[place])
        if not program.summed[place]:
            return np.concatenate(pieces[place])
        with np.errstate(all="ignore"):
            return np.sum(pieces[place], 0, sum_type(aval.dtype)).astype(aval.dtype)

    return [joined(*result) for result in enumerate(avals)]
