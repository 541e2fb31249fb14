"""A tile of runs as one launch of the kernel, and which programs are worth a kernel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxekf.engine.batches.tiles import Tiler
from jaxekf.engine.codegen.ir import Unsupported
from jaxekf.engine.cuda import call
from jaxekf.engine.cuda.kernel import BLOCK, TARGET, Entry, Kernel, buffer_name, build
from jaxekf.engine.graph.layout import Layout
from jaxekf.engine.host import memory
from jaxekf.engine.program import Program

# A display's watchdog ends a launch after 2 s. These allow for a card that does 5e10 operations
# a second in float64, and a thread that does 2e8.
_OPERATIONS_PER_LAUNCH, _OPERATIONS_PER_THREAD = 5 * 10**10, 2 * 10**8
_BYTES_PER_LAUNCH = 2**30
# A thread has 255 registers of 4 bytes. With a state of more than this, most of a step is spills.
_MOST_CARRIED_BYTES = 1600


def _carried_bytes(layout: Layout) -> int:
    loops = (node.params for node, _ in layout.operations() if node.op in ("scan", "while"))
    return max((sum(map(memory.size_of, loop.carry)) for loop in loops), default=0)


def _words(size: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((size // 4,), np.uint32)


@dataclass(frozen=True)
class CudaTiler(Tiler):
    kernel: Kernel
    most_unrolled = 16

    @classmethod
    def of(cls, program: Program, has_lanes: bool) -> "CudaTiler":
        """Raises `Unsupported` for a program that is better left to XLA."""
        layout, forced = program.layout(has_lanes, TARGET), program.plan in ("scalar", "array")
        if not forced and (not layout.scalarised or _carried_bytes(layout) > _MOST_CARRIED_BYTES):
            raise Unsupported("a state too large for a thread's registers")
        if max(layout.work, layout.shared_work) > _OPERATIONS_PER_THREAD:
            raise Unsupported("a run too long for one launch")
        tiler = cls(program, build(program, has_lanes))
        if has_lanes and tiler._runs_per_launch < BLOCK:
            raise Unsupported("a run that needs too much memory")
        return tiler

    @property
    def _runs_per_launch(self) -> int:
        kernel, sizes = self.kernel, self.kernel.sizes
        own = self.program.bytes_per_run + (sizes["scratch"] + sizes["partial"]) // kernel.warp
        return min(_OPERATIONS_PER_LAUNCH // kernel.work, _BYTES_PER_LAUNCH // own)

    def lanes(self, runs: int) -> int:
        if self.kernel.warp == 1:
            return 1
        blocks = math.ceil(runs / BLOCK)
        return BLOCK * math.ceil(blocks / math.ceil(blocks / (self._runs_per_launch // BLOCK)))

    def most_runs(self, device: Any) -> int:
        return min(memory.for_one_call(device) // self.program.bytes_per_run, 2**30)

    def tile(self, counted: Array, args: Sequence[Array]) -> list[Array]:
        program, kernel, lanes, warp = self.program, self.kernel, len(counted), self.kernel.warp
        warps, first, avals = lanes // warp, len(args), program.jaxpr.out_avals
        link, tables = (buffer_name(first + len(avals) + i) for i in range(2))

        def by_warp(arg: Array) -> Array:
            return arg.reshape(warps, warp, math.prod(arg.shape[1:])).swapaxes(1, 2)

        found: dict[str, Any] = {
            "counted": counted,
            "warps": np.int32(warps),
            tables: kernel.tables,
        }
        for place, (arg, each) in enumerate(zip(args, program.per_run, strict=True)):
            found[buffer_name(place)] = by_warp(arg) if each else arg
        shapes = {link: _words(kernel.sizes["link"])}
        shapes["partial"] = _words(warps * kernel.sizes["partial"])
        for place, (aval, summed) in enumerate(zip(avals, program.summed, strict=True), first):
            shape = aval.shape if summed else (warps, aval.size, warp)
            shapes[buffer_name(place)] = jax.ShapeDtypeStruct(shape, aval.dtype)

        def launch(entry: Entry, threads: int, scratch: int) -> None:
            results = [(shapes | {"scratch": _words(scratch)})[name] for name in entry.writes]
            block, operands = min(threads, BLOCK), [found[name] for name in entry.reads]
            values = call.launch(entry, math.ceil(threads / block), block, operands, results)
            found.update(zip(entry.writes, values, strict=True))

        if kernel.shared and kernel.shared.writes:
            launch(kernel.shared, 1, kernel.sizes["shared scratch"])
        if kernel.runs.writes:
            launch(kernel.runs, lanes, warps * kernel.sizes["scratch"])
        if kernel.totals:
            launch(kernel.totals, kernel.summed_elements, 0)

        def result(place: int, aval: Any, summed: bool) -> Array:
            shape = aval.shape if summed else (lanes, *aval.shape)
            if not aval.size:
                return jnp.zeros(shape, aval.dtype)
            value = found[buffer_name(place)]
            return value if summed else value.swapaxes(1, 2).reshape(shape)

        return list(map(result, range(first, first + len(avals)), avals, program.summed))
