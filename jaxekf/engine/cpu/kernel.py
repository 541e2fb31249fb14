"""A program as machine code that takes a range of runs, a SIMD vector of them at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxekf.engine import memory
from jaxekf.engine.batches.totals import sum_type
from jaxekf.engine.codegen import stages
from jaxekf.engine.codegen.arithmetic import across, apply, convert, select
from jaxekf.engine.codegen.buffers import Buffer, Place, Scratch, moved
from jaxekf.engine.codegen.ir import FLAG, POINTER, Function, Register, constant
from jaxekf.engine.codegen.target import NATIVE
from jaxekf.engine.cpu import machine
from jaxekf.engine.cpu.machine import FIRST, SCRATCH, STOP, TABLE
from jaxekf.engine.graph.layout import Layout
from jaxekf.engine.graph.nodes import Node
from jaxekf.engine.program import Program

# ARM's 32 registers of 16 bytes hold as much as AVX2's 16 of 32, and LLVM pairs them.
_VECTOR_BYTES = 32
# With two vectors of runs, one is worked on while the other waits for a result.
_VECTORS_PER_TILE = 2


@dataclass(frozen=True)
class Kernel:
    stages: dict[str, Callable[..., None]]
    lanes: int
    work: int  # of one run
    link_bytes: int
    scratch_bytes: int  # for each thread
    tables: np.ndarray


def lane_count(layout: Layout) -> int:
    types = [str(node.dtype) for node, _ in layout.operations() if node.varying]
    itemsize = 4 if types.count("float32") > types.count("float64") else 8
    return _VECTORS_PER_TILE * _VECTOR_BYTES // itemsize


@dataclass(frozen=True)
class _Sums(Buffer):
    """A store adds the counted lanes to what is there."""

    counted: Register = constant(True, FLAG)  # noqa: RUF009

    @property
    def width(self) -> int:
        return self.counted.width

    def store(self, place: Place, value: Register) -> None:
        code = self.code
        value = convert(
            code, select(code, self.counted, value, constant(0, value.dtype)), self.dtype
        )
        total = across(code, "add", value) if self.width > 1 else value
        super().store(place, apply(code, "add", self(place), total))


class _Stage(stages.Stage):
    """It gets a table of addresses, its thread's scratch memory, and a range of runs."""

    def __init__(self, lanes: int) -> None:
        self.code, self.lanes = Function(_VECTOR_BYTES), lanes
        self.scratch = Scratch(self.code, SCRATCH)

    def address(self, place: int) -> Register:
        return self.code.value(f"load ptr, {moved(self.code, TABLE, constant(8 * place))}", POINTER)

    def for_all_runs(self, body: Callable[[stages.Finder, stages.Finder], None]) -> None:
        code = self.code

        def tile(now: list[Register]) -> list[Register]:
            numbers = [apply(code, "add", now[0], constant(lane)) for lane in range(self.lanes)]
            # Lanes past the end repeat the last run: they store what it stores, and count for 0.
            runs = [apply(code, "min", n, apply(code, "sub", STOP, constant(1))) for n in numbers]
            counted = apply(code, "lt", code.vector(numbers), STOP)

            def rows(place: int, node: Node) -> Buffer:
                start, size = self.address(place), constant(memory.size_of(node))
                each = tuple(moved(code, start, apply(code, "mul", run, size)) for run in runs)
                return Buffer(code, each, node.dtype, ()).reshaped(node.shape)

            def sums(place: int, node: Node) -> Buffer:
                totals = _Sums(
                    code, (self.address(place),), sum_type(node.dtype), (), counted=counted
                )
                return totals.reshaped(node.shape)

            body(rows, sums)
            return [apply(code, "add", now[0], constant(self.lanes))]

        code.loop([FIRST], lambda now: apply(code, "lt", now[0], STOP), tile)


def build(program: Program, has_lanes: bool) -> Kernel:
    """Raises `Unsupported` for a graph that needs XLA."""
    layout = program.layout(has_lanes, NATIVE)
    once, each = _Stage(1), _Stage(lane_count(layout) if has_lanes else 1)
    written = stages.write(layout, program.per_run, program.summed, has_lanes, once, each)
    functions = {"shared": once.code, "runs": each.code}
    return Kernel(
        machine.functions_in(machine.object_code(machine.text_of(functions)), [*functions]),
        each.lanes,
        layout.work if has_lanes else 1 + layout.shared_work,
        written.link_bytes,
        max(once.scratch.size, each.scratch.size),
        written.tables,
    )
