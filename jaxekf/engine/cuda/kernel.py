"""A program as GPU functions. A thread takes one run, and its warp adds up what is summed.

The arrays of the runs lie in memory as (warps, elements, threads of a warp), so neighbouring
threads touch neighbouring numbers. The runs are padded to whole blocks, so no thread is idle.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxekf.engine import elementary
from jaxekf.engine.batches.totals import sum_type
from jaxekf.engine.codegen import llvm, stages
from jaxekf.engine.codegen.arithmetic import apply, convert, select
from jaxekf.engine.codegen.arrays import Carried
from jaxekf.engine.codegen.buffers import Buffer, Index, Place, Scratch, moved
from jaxekf.engine.codegen.ir import (
    FLAG,
    INTEGER,
    POINTER,
    Function,
    Register,
    Unsupported,
    constant,
    module_text,
)
from jaxekf.engine.codegen.target import NATIVE
from jaxekf.engine.graph.nodes import Node
from jaxekf.engine.host import memory
from jaxekf.engine.program import Program

TARGET = replace(NATIVE, simd_functions={}, functions=elementary.WITHOUT_C)
WARP, BLOCK = 32, 64
# The driver compiles this for any later architecture.
_TRIPLE, _ARCHITECTURE = "nvptx64-nvidia-cuda", "sm_70"
_MOST_POINTERS = 4096 // 8
_WORD = np.dtype(np.int32)


@dataclass(frozen=True, eq=False)
class Entry:
    """One function of the device. It gets a pointer to each buffer that it reads or writes."""

    name: str
    text: str  # in LLVM's form
    reads: list[str]
    writes: list[str]

    @cached_property
    def ptx(self) -> str:
        target = llvm.binding().Target.from_triple(_TRIPLE)
        return llvm.compiled(self.text, target.create_target_machine(_ARCHITECTURE).emit_assembly)


@dataclass(frozen=True, eq=False)
class Kernel:
    shared: Entry | None
    runs: Entry
    totals: Entry | None
    warp: int  # threads, which is 1 for a single run
    work: int  # of one run
    shared_work: int
    sizes: dict[str, int]  # in bytes: the link, the first function's scratch, and a warp's others
    summed_elements: int  # of the largest sum
    tables: np.ndarray


def buffer_name(place: int) -> str:
    return f"buffer{place}"


def _pointer(name: str) -> Register:
    return Register(f"%{name}", POINTER)


def _thread_number(code: Function) -> Register:
    block, size, thread = (
        convert(code, code.call(f"llvm.nvvm.read.ptx.sreg.{name}.x", (), _WORD, 1), INTEGER)
        for name in ("ctaid", "ntid", "tid")
    )
    return apply(code, "add", apply(code, "mul", block, size), thread)


def _from_above(code: Function, x: Register, distance: int) -> Register:
    """`x` in the thread that is so much further along the warp, a word at a time."""
    words = x.dtype.itemsize // 4
    parts = code.value(f"bitcast {x} to {Register('', _WORD, words).type}", _WORD, words)
    everyone, by, last = (constant(number, _WORD) for number in (-1, distance, WARP - 1))
    shuffles = ([everyone, code.lane(parts, i), by, last] for i in range(words))
    parts = code.vector([code.call("llvm.nvvm.shfl.sync.down.i32", a, _WORD, 1) for a in shuffles])
    return code.value(f"bitcast {parts} to {x.type}", x.dtype)


@dataclass(frozen=True)
class _WarpSums(Buffer):
    """A store is of the sum over the warp's counted runs, taken in pairs in a fixed order."""

    counted: Register = constant(True, FLAG)  # noqa: RUF009
    lane: Register | None = None  # None: the thread is alone

    def store(self, place: Place, value: Register) -> None:
        code, store = self.code, super().store
        value = select(
            code, self.counted, convert(code, value, self.dtype), constant(0, self.dtype)
        )
        if self.lane is None:
            return store(place, value)
        for distance in (16, 8, 4, 2, 1):
            value = apply(code, "add", value, _from_above(code, value, distance))
        return code.when(apply(code, "eq", self.lane, constant(0)), lambda: store(place, value))


def _partial_type(dtype: np.dtype) -> np.dtype:
    """A warp adds float32 as it is: many GPUs are 64 times slower in float64."""
    return dtype if dtype.kind == "f" else INTEGER


class _Stage(stages.Stage):
    def __init__(self, warp: int, sums: dict[int, int], sums_bytes: int) -> None:
        self.code = code = Function(vector_bytes=0)
        self._size, self._sums, self._sums_bytes = warp, sums, sums_bytes
        self._thread = _thread_number(code)
        self._warp = apply(code, "shift_right_logical", self._thread, constant(math.log2(warp)))
        self._lane = apply(code, "and", self._thread, constant(warp - 1))
        self._scratch_line, own = len(code.lines), _pointer("own_scratch")
        self.scratch = Scratch(code, own, warp, self._lane)

    def address(self, place: int) -> Register:
        return _pointer(buffer_name(place))

    def _of_warp(self, start: Register, size: int) -> Register:
        return moved(self.code, start, apply(self.code, "mul", self._warp, constant(size)))

    def rows(self, start: Register, shape: Sequence[int], dtype: Any) -> Buffer:
        start = self._of_warp(start, math.prod(shape) * dtype.itemsize * self._size)
        own = moved(self.code, start, (Index.of(self._lane) * dtype.itemsize).register(self.code))
        return Buffer(self.code, (own,), dtype, (), spacing=self._size).reshaped(shape)

    def for_all_runs(self, body: Callable[[stages.Finder, stages.Finder], None]) -> None:
        def sums(place: int, node: Node) -> Buffer:
            return _WarpSums(
                self.code,
                (self._of_warp(_pointer("partial"), self._sums_bytes),),
                _partial_type(node.dtype),
                (),
                offset=Index(self._sums[place]),
                counted=self.rows(_pointer("counted"), (), FLAG)(()),
                lane=self._lane if self._size > 1 else None,
            ).reshaped(node.shape)

        body(lambda place, node: self.rows(self.address(place), node.shape, node.dtype), sums)

    def finished(self) -> Function:
        """Only now is it known how much scratch memory a warp takes."""
        if self.scratch.size:
            self.code.lines[self._scratch_line : self._scratch_line] = [
                f"%scratch_start = mul {self._warp}, {self.scratch.size}",
                "%own_scratch = getelementptr i8, ptr %scratch, i64 %scratch_start",
            ]
        return self.code


def _totals(outputs: dict[int, Node], offsets: dict[int, int], size: int) -> Function:
    """A thread for each element, which adds the warps' sums in their order, in 64 bits."""
    code = Function(vector_bytes=0)
    thread = _thread_number(code)
    warps = convert(code, Buffer(code, (_pointer("warps"),), _WORD, ())(()), INTEGER)

    def add_up(place: int, node: Node) -> None:
        kind, wide, element = _partial_type(node.dtype), sum_type(node.dtype), Index.of(thread)
        strides, offset = (size, kind.itemsize), Index(offsets[place])
        partial = Buffer(code, (_pointer("partial"),), kind, strides, offset=offset)

        def add(now: Carried) -> Carried:
            term = convert(code, partial((Index.of(now[0]), element)), wide)
            return apply(code, "add", now[0], constant(1)), apply(code, "add", now[1], term)

        start = [constant(0), constant(0, wide)]
        _, total = code.loop(start, lambda now: apply(code, "lt", now[0], warps), add)
        result = Buffer(code, (_pointer(buffer_name(place)),), node.dtype, (node.dtype.itemsize,))
        result.store((element,), convert(code, total, node.dtype))

    for place, node in outputs.items():
        inside = apply(code, "lt", thread, constant(math.prod(node.shape)))
        code.when(inside, lambda place=place, node=node: add_up(place, node))  # type: ignore[misc]
    return code


def _entry(name: str, code: Function, written: set[str]) -> Entry:
    if foreign := sorted(line for line in code.declarations if "@llvm." not in line):
        raise Unsupported(f"the C library's {foreign[0].split('@')[1].split('(')[0]}")
    found = re.findall(r"ptr %(buffer\d+|scratch|partial|counted|warps)\b", "\n".join(code.lines))
    reads, writes = sorted(set(found) - written), sorted(set(found) & written)
    if len(reads) + len(writes) > _MOST_POINTERS:
        raise Unsupported(f"more than {_MOST_POINTERS} arrays")
    pointers = [f"ptr noalias {'readonly ' * (n in reads)}%{n}" for n in (*reads, *writes)]
    text = module_text({f"ptx_kernel void @{name}({', '.join(pointers)}) nounwind": code})
    return Entry(name, f'target triple = "{_TRIPLE}"\n{text}', reads, writes)


def build(program: Program, has_lanes: bool) -> Kernel:
    """Raises `Unsupported` for a graph that needs XLA."""
    layout, first = program.layout(has_lanes, TARGET), len(program.per_run)
    results = dict(enumerate(layout.outputs, first))
    summed = {place: node for place, node in results.items() if program.summed[place - first]}
    ends = np.cumsum([0, *(8 * math.prod(node.shape) for node in summed.values())]).tolist()
    offsets, warp = dict(zip(summed, ends, strict=False)), WARP if has_lanes else 1
    once, each = _Stage(1, {}, 0), _Stage(warp, offsets, ends[-1])
    written = stages.write(layout, program.per_run, program.summed, has_lanes, once, each)
    link, outputs = buffer_name(first + len(results)), set(map(buffer_name, results))
    summed = {place: node for place, node in summed.items() if memory.size_of(node)}
    return Kernel(
        _entry("shared", once.finished(), {link, "scratch"}) if written.link_bytes else None,
        _entry("runs", each.finished(), {*outputs, "partial", "scratch"}),
        _entry("totals", _totals(summed, offsets, ends[-1]), outputs) if summed else None,
        warp,
        *layout.own_and_shared_work(has_lanes),
        {
            "link": written.link_bytes,
            "shared scratch": once.scratch.size,
            "scratch": each.scratch.size,
            "partial": ends[-1],
        },
        max((math.prod(node.shape) for node in summed.values()), default=0),
        written.tables,
    )
