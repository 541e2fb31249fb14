"""Call a program's kernel on the caller's own arrays, in threads."""

import ctypes
import math
import os
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxekf.engine import memory
from jaxekf.engine.native import machine
from jaxekf.engine.native.arrays import VECTOR_BYTES
from jaxekf.engine.native.ir import Unsupported, type_of
from jaxekf.engine.native.kernel import Kernel, build, sum_type
from jaxekf.engine.native.target import NATIVE
from jaxekf.engine.plans import Layout
from jaxekf.engine.program import Program
from jaxekf.engine.threads import core_count, in_threads

# A chunk takes a millisecond or two. Its size does not depend on the cores, so nor does a sum.
_CHUNK_OPERATIONS = 3 * 10**7
_TOO_LONG = "Use fewer steps, or split the sequence."


def _lane_count(layout: Layout) -> int:
    sizes = [n.dtype.itemsize for n, _ in layout.operations() if n.varying and n.dtype in (np.float32, np.float64) and n.dtype is not None]
    return int(os.environ.get("V", 2)) * VECTOR_BYTES // int(np.median(sizes or [8]))


def kernel_for(program: Program, runs: int | None) -> Kernel | None:
    """None where XLA has to do the work."""
    has_lanes = runs is not None and runs > 1

    def make() -> Kernel | None:
        try:
            for aval in program.jaxpr.out_avals:
                type_of(aval.dtype)
            layout = program.layout(has_lanes, NATIVE)
            summed = [each and has_lanes for each in program.summed]
            return build(layout, summed, _lane_count(layout) if has_lanes else 1)
        except Unsupported as e:
            if os.environ.get("LOG"):
                with open(os.environ["LOG"], "a") as f: print(os.environ.get("PYTEST_CURRENT_TEST"), e, file=f)
            return None

    wanted = machine.AVAILABLE and program.plan not in ("xla", "gpu") and runs != 0
    return program.remember(("native", has_lanes), make) if wanted else None


def _as_argument(arg: Any, aval: Any, lead: tuple[int, ...]) -> np.ndarray:
    if not isinstance(aval.dtype, np.dtype):  # a random key, which the kernel does not read
        return np.empty(0)
    array = np.asarray(arg, aval.dtype, order="C")
    if array.shape != (*lead, *aval.shape):  # machine code would read past its end
        raise ValueError(f"an argument has shape {array.shape}; expected {(*lead, *aval.shape)}")
    return array


def launch(kernel: Kernel, program: Program, runs: int | None, args: Sequence[Any]) -> list[Any]:
    lead, count, avals = () if runs is None else (runs,), runs or 1, program.jaxpr.out_avals
    triples = zip(args, program.jaxpr.in_avals, program.per_run, strict=True)
    arguments = [_as_argument(arg, aval, lead * each) for arg, aval, each in triples]
    added = [i for i, summed in enumerate(program.summed) if summed and kernel.lanes > 1]
    outputs = [
        memory.empty(aval.shape if summed else (*lead, *aval.shape), aval.dtype)
        for aval, summed in zip(avals, program.summed, strict=True)
    ]
    work = program.layout(kernel.lanes > 1, NATIVE).work
    size = kernel.lanes * math.ceil(_CHUNK_OPERATIONS / work / kernel.lanes)
    threads = min(core_count(), math.ceil(count / size))
    memory.require(kernel.shared_bytes + threads * kernel.scratch_bytes, _TOO_LONG)
    shared, local = memory.empty((kernel.shared_bytes,), np.uint8), threading.local()
    addresses = [array.ctypes.data for array in (*arguments, *outputs, shared)]

    def call(function: Any, first: int) -> dict[int, np.ndarray]:
        if not hasattr(local, "scratch"):
            local.scratch = memory.empty((kernel.scratch_bytes,), np.uint8)
        table = (ctypes.c_void_p * len(addresses))(*addresses)
        sums = {i: np.zeros(avals[i].shape, sum_type(avals[i].dtype)) for i in added}
        for i, array in sums.items():
            table[len(arguments) + i] = array.ctypes.data
        function(table, local.scratch.ctypes.data, first, min(first + size, count))
        return sums

    totals, firsts = call(kernel.prepare, 0), range(0, count, size)
    advance = lambda first: call(kernel.advance, first)  # noqa: E731
    with np.errstate(all="ignore"):
        for sums in in_threads(advance, firsts, threads) if threads > 1 else map(advance, firsts):
            for i in added:
                totals[i] += sums[i]
        for i in added:
            outputs[i][...] = totals[i]
    return jax.device_put(outputs, may_alias=True)
