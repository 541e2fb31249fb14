"""A graph as two functions: what all runs share, done once, and the loop over tiles of runs.

Both get a table of addresses: the arguments, the results, and the memory that links the two.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxekf.engine.graph import Node, reachable
from jaxekf.engine.native.arithmetic import apply
from jaxekf.engine.native.buffers import Buffer, Scratch, moved
from jaxekf.engine.native.emit import Emitter
from jaxekf.engine.native.ir import INTEGER, POINTER, Function, Register, constant
from jaxekf.engine.native.machine import compile_functions
from jaxekf.engine.plans import Layout

_TABLE, _SCRATCH = Register("%table", POINTER), Register("%scratch", POINTER)
_FIRST, _STOP = Register("%first", INTEGER), Register("%stop", INTEGER)


@dataclass(frozen=True)
class Kernel:
    prepare: Callable[..., None]
    advance: Callable[..., None]
    lanes: int
    shared_bytes: int
    scratch_bytes: int
    tables: list[np.ndarray]


def sum_type(dtype: Any) -> np.dtype:
    return np.dtype(np.float64 if dtype.kind == "f" else np.int64)


def _shared_values(outputs: Sequence[Node]) -> list[Node]:
    """What is computed without any run's data, and is needed by something that is not."""
    own: set[Node] = set()
    for node in reachable(outputs, lambda _: True):
        if node.varying or any(arg in own for arg in node.args):
            own.add(node)
    needed = {*outputs, *(arg for node in own for arg in node.args)} - own
    return sorted((node for node in needed if node.args), key=lambda node: node.serial)


def _emitter(lanes: int) -> Emitter:
    code = Function()
    return Emitter(code, lanes, Scratch(code, _SCRATCH))


def _address(code: Function, number: int) -> Register:
    return code.value(f"load ptr, {moved(code, _TABLE, constant(8 * number))}", POINTER)


def _array(code: Function, number: int, node: Node, runs: Sequence[Register] = ()) -> Buffer:
    """An argument or a result: all of it, or the rows of these runs."""
    start, size = _address(code, number), constant(math.prod(node.shape) * node.dtype.itemsize)
    rows = tuple(moved(code, start, apply(code, "mul", run, size)) for run in runs)
    return Buffer(code, rows or (start,), node.dtype, ()).reshaped(node.shape)


def build(layout: Layout, summed: Sequence[bool], lanes: int) -> Kernel:
    """With one lane there is one run. Raises `Unsupported` for a graph that needs XLA."""
    once, tiled = _emitter(1), _emitter(lanes)
    used, inputs = set(reachable(layout.outputs, lambda _: True)), list(enumerate(layout.inputs))
    shared = _shared_values(layout.outputs) if lanes > 1 else []

    def link(emitter: Emitter) -> tuple[list[tuple[Node, Buffer]], int]:
        for number, node in inputs:
            if node in used and not node.varying:
                emitter.bind(node, _array(emitter.code, number, node))
        memory = Scratch(emitter.code, _address(emitter.code, len(inputs) + len(summed)))
        return [(node, memory.take(node.shape, node.dtype, 1)) for node in shared], memory.size

    once.write(link(once)[0])
    links, shared_bytes = link(tiled)
    for node, buffer in links:
        tiled.bind(node, buffer)
    code = tiled.code

    def tile(now: list[Register]) -> list[Register]:
        numbers = [apply(code, "add", now[0], constant(lane)) for lane in range(lanes)]
        # Lanes past the end repeat the last run: they store what it stores, and count for nothing.
        runs = [apply(code, "min", run, apply(code, "sub", _STOP, constant(1))) for run in numbers]
        counted = apply(code, "lt", code.vector(numbers), _STOP)
        for number, node in inputs:
            if node in used and node.varying:
                tiled.bind(node, _array(code, number, node, runs))
        writes = []
        for number, (node, adds) in enumerate(zip(layout.outputs, summed, strict=True), len(inputs)):
            target = _array(code, number, node, () if adds else runs)
            if adds:
                target = replace(target, dtype=sum_type(node.dtype), counted=counted)
            writes.append((node, target.reshaped(node.shape)))
        tiled.write(writes)
        return [apply(code, "add", now[0], constant(lanes))]

    code.loop([_FIRST], lambda now: apply(code, "lt", now[0], _STOP), tile)
    return Kernel(
        **compile_functions({"prepare": once.code, "advance": code}),
        lanes=lanes,
        shared_bytes=shared_bytes,
        scratch_bytes=max(once.scratch.size, tiled.scratch.size),
        tables=once.tables + tiled.tables,
    )
