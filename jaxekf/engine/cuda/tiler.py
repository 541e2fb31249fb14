"""A tile of runs as one launch of the kernel, and which programs are worth a kernel."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxekf.engine.batches import counts
from jaxekf.engine.batches.tiles import Tiler
from jaxekf.engine.codegen.ir import Unsupported
from jaxekf.engine.cuda import call
from jaxekf.engine.cuda.kernel import TARGET, Entry, Kernel, buffer_name, build
from jaxekf.engine.cuda.threads import BLOCK, WARP
from jaxekf.engine.host import memory
from jaxekf.engine.program import Program

# A display's watchdog ends a launch after 2 s. These allow for a card that does 5e10 operations
# a second in float64, and a thread that does 2e8.
_OPERATIONS_PER_LAUNCH, _OPERATIONS_PER_THREAD = 5 * 10**10, 2 * 10**8
_BYTES_PER_LAUNCH = 2**30


def _words(size: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((size // 4,), np.uint32)


@dataclass(frozen=True)
class CudaTiler(Tiler):
    kernel: Kernel
    room: int = 1  # in the hashed parts of the tables of counts
    most_unrolled = 16

    @classmethod
    def of(cls, program: Program, has_lanes: bool) -> "CudaTiler":
        """Raises `Unsupported` for a program that is better left to XLA."""
        layout, forced = program.layout(has_lanes, TARGET), program.plan in ("scalar", "array")
        # Many runs keep the device busy even if each thread loops over arrays in memory.
        if not forced and not layout.scalarised and not has_lanes:
            raise Unsupported("a single run with arrays too large for one thread")
        if max(layout.work, layout.shared_work) > _OPERATIONS_PER_THREAD:
            raise Unsupported("a run too long for one launch")
        tiler = cls(program, build(program, has_lanes))
        if has_lanes and tiler._runs_per_launch < BLOCK:
            raise Unsupported("a run that needs too much memory")
        return tiler

    @property
    def _runs_per_launch(self) -> int:
        kernel, sizes = self.kernel, self.kernel.sizes
        run_bytes = (
            self.program.bytes_per_run + (sizes["scratch"] + sizes["partial"]) // kernel.warp
        )
        return min(_OPERATIONS_PER_LAUNCH // kernel.work, _BYTES_PER_LAUNCH // run_bytes)

    def lanes(self, runs: int) -> int:
        if self.kernel.warp == 1:
            return 1
        blocks = math.ceil(runs / BLOCK)
        return BLOCK * math.ceil(blocks / math.ceil(blocks / (self._runs_per_launch // BLOCK)))

    def most_runs(self, device: jax.Device) -> int:
        return min(memory.for_one_call(device) // self.program.bytes_per_run, 2**30)

    def first_totals(self, runs: int) -> dict[int, Array]:
        def table(elements: int) -> Array:
            header, length = counts.header_of(elements, runs, self.room)
            return jnp.pad(header.view(np.uint32), (0, 2 * (length - len(header))))

        avals = self.program.jaxpr.out_avals
        return super().first_totals(runs) | {i: table(avals[i].size) for i in self.program.counted}

    def tile(
        self, counted: Array, args: Sequence[Array], totals: Mapping[int, Array]
    ) -> list[Array]:
        program, kernel, lanes, warp = self.program, self.kernel, len(counted), self.kernel.warp
        warps, first, avals = lanes // warp, len(args), program.jaxpr.out_avals
        link, tables = (buffer_name(first + len(avals) + i) for i in range(2))

        def by_warp(arg: Array) -> Array:
            return arg.reshape(warps, warp, math.prod(arg.shape[1:])).swapaxes(1, 2)

        buffers: dict[str, Any] = {
            "counted": counted,
            "warps": np.int32(warps),
            tables: kernel.tables,
        }
        for place, (arg, has_runs) in enumerate(zip(args, program.per_run, strict=True)):
            buffers[buffer_name(place)] = by_warp(arg) if has_runs else arg
        shapes = {link: _words(kernel.sizes["link"])}
        shapes["partial"] = _words(warps * kernel.sizes["partial"])
        for place, (aval, summed) in enumerate(zip(avals, program.summed, strict=True), first):
            shape = aval.shape if summed else (warps, aval.size, warp)
            shapes[buffer_name(place)] = jax.ShapeDtypeStruct(shape, aval.dtype)
        for number in program.counted:
            name = buffer_name(first + number)
            buffers[name], shapes[name] = totals[number], _words(4 * totals[number].size)

        def launch(entry: Entry, threads: int, scratch: int) -> None:
            results = [(shapes | {"scratch": _words(scratch)})[name] for name in entry.writes]
            block, operands = min(threads, BLOCK), [buffers[n] for n in entry.reads + entry.updates]
            values = call.launch(entry, math.ceil(threads / block), block, operands, results)
            buffers.update(zip(entry.writes, values, strict=True))

        if kernel.shared and kernel.shared.writes:
            launch(kernel.shared, 1, kernel.sizes["shared scratch"])
        if kernel.runs.writes:
            launch(kernel.runs, lanes, warps * kernel.sizes["scratch"])
        if kernel.totals:
            launch(kernel.totals, WARP * kernel.summed_elements, 0)

        def result(number: int, aval: Any, summed: bool) -> Array:
            name = buffer_name(first + number)
            if number in program.counted:
                return buffers[name]
            if summed:
                return totals[number] + buffers[name] if aval.size else totals[number]
            if not aval.size:
                return jnp.zeros((lanes, *aval.shape), aval.dtype)
            return buffers[name].swapaxes(1, 2).reshape(lanes, *aval.shape)

        return list(map(result, range(len(avals)), avals, program.summed))
