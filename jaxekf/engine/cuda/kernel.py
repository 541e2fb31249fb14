"""A program as GPU functions. A thread takes one run, and its warp adds up what is summed.

The arrays of the runs lie in memory as (warps, elements, threads of a warp), so neighbouring
threads touch neighbouring numbers. The runs are padded to whole blocks, so no thread is idle.
"""

import collections
import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import starmap

import numpy as np

from jaxekf.engine import elementary
from jaxekf.engine.codegen import llvm, stages
from jaxekf.engine.codegen.arithmetic import apply
from jaxekf.engine.codegen.buffers import Buffer, Index, Scratch, moved, strides_of
from jaxekf.engine.codegen.counts import Counter
from jaxekf.engine.codegen.ir import (
    FLAG,
    POINTER,
    Function,
    Register,
    Unsupported,
    constant,
    module_text,
)
from jaxekf.engine.codegen.target import NATIVE
from jaxekf.engine.cuda.sums import Warp, WarpSums, add_up_warps, partial_type
from jaxekf.engine.cuda.threads import WARP, warp_and_lane
from jaxekf.engine.graph.nodes import Node
from jaxekf.engine.host import memory
from jaxekf.engine.program import Program

TARGET = replace(NATIVE, simd_functions={}, functions=elementary.WITHOUT_C)
# The driver compiles this for any later architecture.
_TRIPLE, _ARCHITECTURE = "nvptx64-nvidia-cuda", "sm_70"
_MOST_POINTERS = 4096 // 8


@dataclass(frozen=True, eq=False)
class Entry:
    """One function of the device. It gets a pointer to each buffer that it reads or writes."""

    name: str
    text: str  # in LLVM's form
    reads: list[str]
    updates: list[str]  # those of the writes that it also reads
    writes: list[str]

    @cached_property
    def ptx(self) -> str:
        target = llvm.binding().Target.from_triple(_TRIPLE)
        machine = target.create_target_machine(_ARCHITECTURE)
        return llvm.compiled(self.text, machine, as_object=False).decode()


@dataclass(frozen=True, eq=False)
class Kernel:
    shared: Entry | None
    runs: Entry
    totals: Entry | None
    warp: int  # threads, which is 1 for a single run
    work: int  # of one run
    shared_work: int
    sizes: dict[str, int]  # in bytes: the link, the first function's scratch, and a warp's others
    summed_elements: int
    tables: np.ndarray


def buffer_name(place: int) -> str:
    return f"buffer{place}"


def _pointer(name: str) -> Register:
    return Register(f"%{name}", POINTER)


class _Stage(stages.Stage):
    def __init__(self, warp: int, sums: dict[int, int], sums_bytes: int) -> None:
        self.code = code = Function(vector_bytes=0)
        self._size, self._sums, self._sums_bytes = warp, sums, sums_bytes
        self._warp, self._lane = warp_and_lane(code, warp)
        self._scratch_line, scratch = len(code.lines), _pointer("own_scratch")
        self.scratch = Scratch(code, scratch, warp, self._lane)

    def address(self, place: int) -> Register:
        return _pointer(buffer_name(place))

    def _of_warp(self, start: Register, size: int) -> Register:
        return moved(self.code, start, apply(self.code, "mul", self._warp, constant(size)))

    def rows(self, start: Register, shape: Sequence[int], dtype: np.dtype) -> Buffer:
        start = self._of_warp(start, math.prod(shape) * dtype.itemsize * self._size)
        pointer = moved(
            self.code, start, (Index.of(self._lane) * dtype.itemsize).register(self.code)
        )
        return Buffer(self.code, (pointer,), dtype, (), spacing=self._size).reshaped(shape)

    def for_all_runs(self, body: Callable[..., None]) -> None:
        code, counted = self.code, self.rows(_pointer("counted"), (), FLAG)(())
        start = self._of_warp(_pointer("partial"), self._sums_bytes) if self._sums else None
        warp = Warp(code, self._lane, start) if start and self._size > 1 else None

        def rows(place: int, node: Node) -> Buffer:
            return self.rows(self.address(place), node.shape, node.dtype)

        def sums(place: int, node: Node) -> Buffer:
            assert start is not None
            kind, offset = partial_type(node.dtype), Index(self._sums[place])
            buffer = WarpSums(code, (start,), kind, (), offset=offset, counted=counted, warp=warp)
            return buffer.reshaped(node.shape)

        def counts(place: int, node: Node) -> Buffer:
            table, strides = (self.address(place),), strides_of(node.shape, 1)
            return Counter(code, table, node.dtype, strides, counted=counted, is_shared=True)

        body(rows, sums, counts)

    def finished(self) -> Function:
        """Only now is it known how much scratch memory a warp takes."""
        self.code.catch_up()
        if self.scratch.size:
            self.code.lines[self._scratch_line : self._scratch_line] = [
                f"%scratch_start = mul {self._warp}, {self.scratch.size}",
                "%own_scratch = getelementptr i8, ptr %scratch, i64 %scratch_start",
            ]
        return self.code


def _totals(outputs: dict[int, Node], offsets: dict[int, int], stride: int) -> Function:
    code = Function(vector_bytes=0)

    def flat(place: int, node: Node) -> tuple[int, int, Buffer]:
        result = Buffer(code, (_pointer(buffer_name(place)),), node.dtype, (node.dtype.itemsize,))
        return offsets[place], math.prod(node.shape), result

    add_up_warps(_pointer("partial"), stride, _pointer("warps"), [*starmap(flat, outputs.items())])
    return code


def _round_shared_products(code: Function) -> None:
    """Let only a product with one use be fused into a sum, as on a CPU.

    Otherwise it has two values: x y may be 1 in a comparison, while 1 - x y is negative.
    """
    text = "\n".join(code.lines)
    uses = collections.Counter(re.findall(r"%v\d+", text))  # and each one's definition
    for negated, source in reversed(re.findall(r"(%v\d+) = fneg \w+ (%v\d+)", text)):
        uses[source] += uses[negated] - 2
    code.lines = [
        line.replace("fmul contract", "fmul") if uses[line.partition(" ")[0]] > 2 else line
        for line in code.lines
    ]


def _entry(name: str, code: Function, written: set[str], tables: Collection[str] = ()) -> Entry:
    if foreign := sorted(line for line in code.declarations if "@llvm." not in line):
        raise Unsupported(f"the C library's {foreign[0].split('@')[1].split('(')[0]}")
    _round_shared_products(code)
    buffers = re.findall(r"ptr %(buffer\d+|scratch|partial|counted|warps)\b", "\n".join(code.lines))
    reads, writes = sorted(set(buffers) - written), sorted(set(buffers) & written)
    if len(reads) + len(writes) > _MOST_POINTERS:
        raise Unsupported(f"more than {_MOST_POINTERS} arrays")
    # A table of counts comes twice, as an operand and as the result in the same memory.
    updates = [name for name in writes if name in tables]
    pointers = [f"ptr noalias readonly %{name}" for name in reads]
    pointers += [f"ptr %{name}.before" for name in updates]
    pointers += [f"ptr {'noalias ' * (name not in updates)}%{name}" for name in writes]
    text = module_text({f"ptx_kernel void @{name}({', '.join(pointers)}) nounwind": code})
    return Entry(name, f'target triple = "{_TRIPLE}"\n{text}', reads, updates, writes)


def build(program: Program, has_lanes: bool) -> Kernel:
    """Raises `Unsupported` for a graph that needs XLA."""
    layout, first = program.layout(has_lanes, TARGET), len(program.per_run)
    results = dict(enumerate(layout.outputs, first))
    summed = {place: node for place, node in results.items() if program.summed[place - first]}
    ends = np.cumsum([0, *(8 * math.prod(node.shape) for node in summed.values())]).tolist()
    offsets, warp = dict(zip(summed, ends, strict=False)), WARP if has_lanes else 1
    once, per_warp = _Stage(1, {}, 0), _Stage(warp, offsets, ends[-1])
    written = stages.write(layout, program, has_lanes, once, per_warp)
    link, outputs = buffer_name(first + len(results)), set(map(buffer_name, results))
    summed = {place: node for place, node in summed.items() if memory.size_of(node)}
    tables = [buffer_name(first + number) for number in program.counted]
    return Kernel(
        _entry("shared", once.finished(), {link, "scratch"}) if written.link_bytes else None,
        _entry("runs", per_warp.finished(), {*outputs, "partial", "scratch"}, tables),
        _entry("totals", _totals(summed, offsets, ends[-1]), outputs) if summed else None,
        warp,
        *layout.run_and_shared_work(has_lanes),
        {
            "link": written.link_bytes,
            "shared scratch": once.scratch.size,
            "scratch": per_warp.scratch.size,
            "partial": ends[-1],
        },
        sum(math.prod(node.shape) for node in summed.values()),
        written.tables,
    )
