"""A program as machine code that takes a range of runs, a SIMD vector of them at a time."""

import collections
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxekf.engine.batches.totals import sum_type
from jaxekf.engine.codegen import stages
from jaxekf.engine.codegen.arithmetic import across, apply, convert, select
from jaxekf.engine.codegen.buffers import Buffer, Place, Scratch, moved, strides_of
from jaxekf.engine.codegen.counts import Counter
from jaxekf.engine.codegen.ir import FLAG, POINTER, Function, Register, constant
from jaxekf.engine.codegen.target import NATIVE
from jaxekf.engine.cpu import cache, machine
from jaxekf.engine.cpu.digest import digest
from jaxekf.engine.cpu.machine import FIRST, SCRATCH, STEPS, STOP, TABLE
from jaxekf.engine.cpu.stretch import stretched
from jaxekf.engine.graph.layout import Layout
from jaxekf.engine.graph.nodes import Node
from jaxekf.engine.host import memory, waiting
from jaxekf.engine.program import Program

# ARM's 32 registers of 16 bytes hold as much as AVX2's 16 of 32, and LLVM pairs them.
_VECTOR_BYTES = 32
# With two vectors of runs, one is worked on while the other waits for a result.
_VECTORS_PER_TILE = 2
# A step of more operations has enough to do with one. A second only adds spills and compiling.
_SPILLS = 600


@dataclass(frozen=True)
class Kernel:
    stages: dict[str, Callable[..., None]]
    lanes: int
    work: int  # of one run
    shared_work: int
    link_bytes: int
    scratch_bytes: int  # for each thread
    tables: np.ndarray


def _lane_count(layout: Layout) -> int:
    varying = [node for node, _ in layout.operations() if node.varying]
    types = collections.Counter(node.dtype for node in [n for n in varying if n.depth] or varying)
    itemsize = 4 if types[np.dtype("f4")] > types[np.dtype("f8")] else 8
    features, is_noisy = machine.processor()[1], types[np.dtype("u4")] > types.total() / 4
    # Noise is made from words of 4 bytes, which fill AVX-512's registers only with 16 runs.
    if "+avx512f" in features:
        itemsize = 4 if is_noisy else itemsize
    elif "+avx2" in features and layout.scalarised and not is_noisy and types.total() > _SPILLS:
        return _VECTOR_BYTES // itemsize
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
    """It gets a table of addresses, its thread's scratch memory, a range of runs, and the steps."""

    def __init__(self, lanes: int, capacity: int | None) -> None:
        self.code, self.lanes = Function(_VECTOR_BYTES), lanes
        self.code.stretched = {capacity: STEPS} if capacity else {}
        self.scratch = Scratch(self.code, SCRATCH)

    def address(self, place: int) -> Register:
        return self.code.value(f"load ptr, {moved(self.code, TABLE, constant(8 * place))}", POINTER)

    def for_all_runs(self, body: Callable[..., None]) -> None:
        code = self.code

        def tile(now: list[Register]) -> list[Register]:
            numbers = [apply(code, "add", now[0], constant(lane)) for lane in range(self.lanes)]
            # Lanes past the end repeat the last run: they store what it stores, and count for 0.
            runs = [apply(code, "min", n, apply(code, "sub", STOP, constant(1))) for n in numbers]
            counted = apply(code, "lt", code.vector(numbers), STOP)

            def rows(place: int, node: Node) -> Buffer:
                length, *row_shape = node.shape or (1,)
                row = constant(math.prod(row_shape) * node.dtype.itemsize)
                start, size = self.address(place), apply(code, "mul", code.size(length), row)
                pointers = tuple(moved(code, start, apply(code, "mul", run, size)) for run in runs)
                return Buffer(code, pointers, node.dtype, ()).reshaped(node.shape)

            def sums(place: int, node: Node) -> Buffer:
                totals = _Sums(
                    code, (self.address(place),), sum_type(node.dtype), (), counted=counted
                )
                return totals.reshaped(node.shape)

            def counts(place: int, node: Node) -> Buffer:
                strides = strides_of(node.shape, 1)
                return Counter(code, (self.address(place),), node.dtype, strides, counted=counted)

            body(rows, sums, counts)
            return [apply(code, "add", now[0], constant(self.lanes))]

        code.loop([FIRST], lambda now: apply(code, "lt", now[0], STOP), tile)


class Compiler:
    """Makes the kernels of a program, or finds those of an equal one."""

    def __init__(self, program: Program) -> None:
        sized: tuple[Program, int | None] = stretched(program) or (program, None)
        self._program, self._capacity = sized
        self._share = program.steps / self._capacity if self._capacity else 1
        self._digest = digest(self._program.jaxpr)

    def _cached(self, purpose: Any, make: Callable[[], cache.Record]) -> cache.Record:
        program = self._program
        options = (program.per_run, program.summed, program.plan, program.counted, self._capacity)
        return cache.kept(self._digest, (purpose, options), make)

    @cached_property
    def _facts(self) -> dict[str, int]:
        def find() -> cache.Record:
            layout = self._program.layout(True, NATIVE)
            # Large arrays fill the SIMD units by themselves, so a few runs go faster one by one.
            always = layout.scalarised or layout.shared_work > layout.work
            fewest = 2 if always else _lane_count(layout)
            return cache.Record(
                {"fewest": fewest, "own": layout.work, "shared": layout.shared_work}
            )

        with waiting.compiling():
            return self._cached("facts", find).numbers

    def lanes_pay(self, runs: int) -> bool:
        return runs > 1 and runs >= self._facts["fewest"]

    def work(self, runs: int) -> float:
        """Of all these runs, found without compiling."""
        if runs == 1:
            return self._program.layout(False, NATIVE).shared_work * self._share
        return (runs * self._facts["own"] + self._facts["shared"]) * self._share

    def _compile(self, has_lanes: bool) -> cache.Record:
        program = self._program
        layout = program.layout(has_lanes, NATIVE)
        lanes = _lane_count(layout) if has_lanes else 1
        once, per_tile = _Stage(1, self._capacity), _Stage(lanes, self._capacity)
        written = stages.write(layout, program, has_lanes, once, per_tile)
        code = machine.object_code(machine.text_of({"shared": once.code, "runs": per_tile.code}))
        work, shared_work = layout.run_and_shared_work(has_lanes)
        numbers = {"lanes": lanes, "work": work, "shared_work": shared_work}
        scratch = max(once.scratch.size, per_tile.scratch.size)
        numbers |= {"link_bytes": written.link_bytes, "scratch_bytes": scratch}
        return cache.Record(numbers, code, written.tables.tobytes())

    def kernel(self, has_lanes: bool) -> Kernel:
        """Raises `Unsupported` for a graph that needs XLA."""
        numbers, code, tables = self._cached(has_lanes, partial(self._compile, has_lanes))
        aligned = memory.empty((len(tables),), np.uint8)
        aligned[:] = np.frombuffer(tables, np.uint8)
        work = {name: math.ceil(numbers[name] * self._share) for name in ("work", "shared_work")}
        functions = machine.functions_in(code, ("shared", "runs"))
        return Kernel(functions, tables=aligned, **numbers | work)
