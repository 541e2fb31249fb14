"""A graph as two functions: "shared" does what all runs share, and "tiles" a range of runs.

Both get a table of addresses: the arguments, the results, and the memory that links the two.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxekf.engine import memory
from jaxekf.engine.codegen.arithmetic import apply
from jaxekf.engine.codegen.arrays import VECTOR_BYTES
from jaxekf.engine.codegen.buffers import Buffer, Scratch, moved
from jaxekf.engine.codegen.emit import Emitter
from jaxekf.engine.codegen.ir import POINTER, Function, Register, constant, type_of
from jaxekf.engine.codegen.writes import Writes
from jaxekf.engine.cpu.machine import FIRST, SCRATCH, STOP, TABLE, compile_functions
from jaxekf.engine.graph.layout import Layout
from jaxekf.engine.graph.nodes import Node

# With two vectors of runs, one is worked on while the other waits for a result.
_VECTORS_PER_TILE = 2


@dataclass(frozen=True)
class Kernel:
    stages: dict[str, Callable[..., None]]
    lanes: int
    work: int  # of one run
    shared_bytes: int
    scratch_bytes: int  # for each thread
    tables: list[np.ndarray]  # the constants that the code points to


def sum_type(dtype: Any) -> np.dtype:
    return np.dtype(np.float64 if dtype.kind == "f" else np.int64)


def lane_count(layout: Layout) -> int:
    types = [str(node.dtype) for node, _ in layout.operations() if node.varying]
    itemsize = 4 if types.count("float32") > types.count("float64") else 8
    return _VECTORS_PER_TILE * VECTOR_BYTES // itemsize


def _shared_values(layout: Layout) -> list[Node]:
    """What is computed without any run's data, and is needed by something that is not."""
    own: set[Node] = set()
    for node in layout.nodes:
        if node.varying or any(arg in own for arg in node.args):
            own.add(node)
    needed = {*layout.outputs, *(arg for node in own for arg in node.args)} - own
    return sorted((node for node in needed if node.args), key=lambda node: node.serial)


def _address(code: Function, place: int) -> Register:
    return code.value(f"load ptr, {moved(code, TABLE, constant(8 * place))}", POINTER)


def _array(code: Function, place: int, node: Node, runs: Sequence[Register] = ()) -> Buffer:
    """An argument or a result: all of it, or the rows of these runs."""
    start, size = _address(code, place), constant(memory.size_of(node))
    rows = tuple(moved(code, start, apply(code, "mul", run, size)) for run in runs)
    return Buffer(code, rows or (start,), node.dtype, ()).reshaped(node.shape)


def build(
    layout: Layout, per_run: Sequence[bool], summed: Sequence[bool], has_lanes: bool
) -> Kernel:
    """Raises `Unsupported` for a graph that needs XLA."""
    used, lanes = set(layout.nodes), lane_count(layout) if has_lanes else 1
    inputs = [(place, node) for place, node in enumerate(layout.inputs) if node in used]
    shared = _shared_values(layout) if has_lanes else []
    for node in (*layout.outputs, *shared, *(node for _, node in inputs)):
        type_of(node.dtype)  # refuses what has no place in memory here

    def begin(lanes: int) -> tuple[Emitter, Writes, int]:
        code = Function()
        emitter = Emitter(code, lanes, Scratch(code, SCRATCH))
        for place, node in inputs:
            if not per_run[place]:
                emitter.bind(node, _array(code, place, node))
        link = Scratch(code, _address(code, len(per_run) + len(summed)))
        return emitter, [(node, link.take(node.shape, node.dtype, 1)) for node in shared], link.size

    once, links, _ = begin(1)
    once.write(links)
    tiled, links, shared_bytes = begin(lanes)
    for node, buffer in links:
        tiled.bind(node, buffer)
    code = tiled.code

    def tile(now: list[Register]) -> list[Register]:
        numbers = [apply(code, "add", now[0], constant(lane)) for lane in range(lanes)]
        # Lanes past the end repeat the last run: they store what it stores, and count for nothing.
        runs = [apply(code, "min", run, apply(code, "sub", STOP, constant(1))) for run in numbers]
        counted = apply(code, "lt", code.vector(numbers), STOP)
        for place, node in inputs:
            if per_run[place]:
                tiled.bind(node, _array(code, place, node, runs))

        def target(place: int, node: Node, adds: bool) -> Buffer:
            if not adds:
                return _array(code, place, node, runs)
            sums = replace(_array(code, place, node), dtype=sum_type(node.dtype), counted=counted)
            return sums.reshaped(node.shape)

        results = enumerate(zip(layout.outputs, summed, strict=True), len(per_run))
        tiled.write([(node, target(place, node, adds)) for place, (node, adds) in results])
        return [apply(code, "add", now[0], constant(lanes))]

    code.loop([FIRST], lambda now: apply(code, "lt", now[0], STOP), tile)
    return Kernel(
        compile_functions({"shared": once.code, "tiles": code}),
        lanes,
        layout.work if has_lanes else 1 + layout.shared_work,
        shared_bytes,
        max(once.scratch.size, tiled.scratch.size),
        once.tables + tiled.tables,
    )
