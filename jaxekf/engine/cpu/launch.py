"""Call a program's kernel on the caller's own arrays, on all cores."""

import ctypes
import math
import threading
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from itertools import chain
from queue import SimpleQueue
from typing import Any

import jax
import numpy as np

from jaxekf.engine.batches import counts
from jaxekf.engine.batches.totals import SideBySide, add_up
from jaxekf.engine.cpu.kernel import Kernel
from jaxekf.engine.host import memory
from jaxekf.engine.host.threads import core_count, on_all_cores
from jaxekf.engine.program import Program

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:  # it may move, and XLA then does the work under a caller's `jit`
    buffer_callback = None  # type: ignore[assignment]
CAN_CALL_BACK = buffer_callback is not None

Arrays = tuple[list[np.ndarray], list[np.ndarray]]  # a call's arguments and results

# A chunk takes a millisecond or more. Its size does not depend on the cores, so nor does a sum.
_CHUNK_OPERATIONS, _MOST_CHUNKS = 2 * 10**7, 512
# Each chunk's sums are cleared and added apart, so it takes more runs if enough chunks remain.
_RUNS_FOR_SUMS, _ENOUGH_CHUNKS = 1024, 32
# Each thread counts in tables of its own, which together may take this share of the memory.
_TABLES_SHARE = 1 / 8


def _as_argument(arg: Any, aval: Any, lead: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(arg, aval.dtype, order="C")
    if array.shape != (*lead, *aval.shape):  # machine code would read past its end
        raise ValueError(f"an argument has shape {array.shape}; expected {(*lead, *aval.shape)}")
    return array


def fill(
    kernel: Kernel,
    program: Program,
    runs: int | None,
    args: Sequence[Any],
    outputs: Sequence[np.ndarray],
    room: int = 1,
) -> list[dict[int, np.ndarray]]:
    """Returns each thread's tables of counts, by the places of their results."""
    lead, count = ((), 1) if runs is None else ((runs,), runs)
    chunk_runs = max(_CHUNK_OPERATIONS / kernel.work, count / _MOST_CHUNKS)
    if any(program.summed):
        chunk_runs = max(chunk_runs, min(_RUNS_FOR_SUMS, count / _ENOUGH_CHUNKS))
    size = kernel.lanes * math.ceil(chunk_runs / kernel.lanes)
    threads = min(core_count(), math.ceil(count / size))
    series = {i: program.jaxpr.out_avals[i].size for i in program.counted}
    if table_bytes := 8 * sum(counts.header_of(n, count, room)[1] for n in series.values()):
        threads = min(threads, max(int(memory.of_host() * _TABLES_SHARE) // table_bytes, 1))
    working = kernel.link_bytes + threads * kernel.scratch_bytes
    memory.require(working, "Most of that is held while a run is computed: use fewer steps.")

    inputs = zip(args, program.jaxpr.in_avals, program.per_run, strict=True)
    arguments = [_as_argument(arg, aval, lead * has_runs) for arg, aval, has_runs in inputs]
    arrays = [*arguments, *outputs, memory.empty((kernel.link_bytes,), np.uint8), kernel.tables]
    addresses = [array.ctypes.data for array in arrays]
    sums = SideBySide({len(args) + i: outputs[i] for i, adds in enumerate(program.summed) if adds})
    tables = [
        {i: counts.empty_table(n, count, room) for i, n in series.items()} for _ in range(threads)
    ]
    idle = SimpleQueue[tuple[np.ndarray, list[int]]]()  # a thread's scratch and its addresses
    for thread_tables in tables:
        thread_addresses = addresses.copy()
        for i, table in thread_tables.items():
            thread_addresses[len(args) + i] = table.ctypes.data
        idle.put((memory.empty((kernel.scratch_bytes,), np.uint8), thread_addresses))

    def call(stage: str, first: int) -> dict[Any, np.ndarray]:
        scratch, thread_addresses = workplace = idle.get()
        try:
            table, subtotals = (ctypes.c_void_p * len(arrays))(*thread_addresses), sums.zeros()
            for place, address in sums.addresses(subtotals):
                table[place] = address
            stop = min(first + size, count)
            kernel.stages[stage](table, scratch.ctypes.data, first, stop, program.steps)
        finally:
            idle.put(workplace)
        return subtotals

    zeros, firsts, chunk = call("shared", 0), range(0, count, size), partial(call, "runs")
    chunks = on_all_cores(chunk, firsts) if threads > 1 else (chunk(at) for at in firsts)
    with closing(chunks):
        sums.set_from(add_up(chain([zeros], chunks)))
    return tables


def launch(
    kernel: Kernel, program: Program, runs: int | None, args: Sequence[Any], room: int = 1
) -> list[Any]:
    """A counted result comes as a list of tables, whose hashed parts have so much `room`."""
    results = enumerate(program.results(runs))
    outputs = [memory.empty((0,) if i in program.counted else s, kind) for i, (s, kind) in results]
    tables = fill(kernel, program, runs, args, outputs, room)
    return [[t[i] for t in tables] if i in program.counted else y for i, y in enumerate(outputs)]


class PreparedRun:
    """`launch` for one run, with all its memory laid out in advance."""

    def __init__(self, kernel: Kernel, program: Program) -> None:
        self._kernel, self._steps, self._busy = kernel, program.steps, threading.Lock()
        self._arguments = [memory.empty(aval.shape, aval.dtype) for aval in program.jaxpr.in_avals]
        self._outputs = [memory.empty(*result) for result in program.results(None)]
        self._scratch = memory.empty((kernel.scratch_bytes,), np.uint8)
        arrays = [*self._arguments, *self._outputs, self._scratch[:0], kernel.tables]  # no link
        self._table = (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
        self._scratch_address = self._scratch.ctypes.data

    def __call__(self, args: Sequence[Any]) -> list[np.ndarray] | None:
        """None while another thread is using it."""
        if not self._busy.acquire(blocking=False):
            return None
        try:
            for place, arg in zip(self._arguments, args, strict=True):
                place[...] = arg
            self._kernel.stages["runs"](self._table, self._scratch_address, 0, 1, self._steps)
            return [output.copy() for output in self._outputs]
        finally:
            self._busy.release()


def call_back(
    work: Callable[[Arrays], Any], program: Program, runs: int | None, *args: Any
) -> list[Any]:
    """Inside a caller's `jit`, have `work` fill in the program's results in XLA's own buffers."""

    def callback(_: Any, outputs: Sequence[Any], *buffers: Any) -> None:
        work(([*map(np.asarray, buffers)], [*map(np.asarray, outputs)]))

    shapes = [jax.ShapeDtypeStruct(*result) for result in program.results(runs)]
    return buffer_callback(callback, shapes)(*args)
