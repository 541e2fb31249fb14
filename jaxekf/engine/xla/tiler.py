"""A tile of runs as ordinary JAX operations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxekf.engine.batches.tiles import Tiler, power_of_two_above
from jaxekf.engine.graph.layout import Layout
from jaxekf.engine.graph.nodes import Node, reachable
from jaxekf.engine.graph.targets import for_xla
from jaxekf.engine.host import memory
from jaxekf.engine.xla import hints
from jaxekf.engine.xla.emit import Emitter
from jaxekf.engine.xla.tuning import fits_one_kernel, most_lanes

_FEWEST_LANES = 32
# Fewer runs than these go faster one at a time than in a padded tile.
_FEWEST_SCALAR_RUNS, _FEWEST_ARRAY_RUNS = 5, 24
# A CPU chunk is long enough to hide the call, and small enough to be copied out of cache.
_CHUNK_OPERATIONS, _CHUNK_BYTES = 2 * 10**8, 2**21
_ACCELERATOR_RUNS = 2**20


@dataclass(frozen=True)
class XlaTiler(Tiler):
    for_cpu: bool

    def layout(self, has_lanes: bool = True) -> Layout:
        return self.program.layout(has_lanes, for_xla(self.for_cpu))

    def lanes(self, runs: int) -> int:
        if not self.for_cpu or runs == 1:
            return runs
        if runs < (_FEWEST_SCALAR_RUNS if self.layout().scalarised else _FEWEST_ARRAY_RUNS):
            return 1
        return min(most_lanes(self.layout()), max(power_of_two_above(runs), _FEWEST_LANES))

    def most_runs(self, device: jax.Device) -> int:
        layout, run_bytes = self.layout(), self.program.bytes_per_run
        if self.for_cpu:
            return max(
                min(_CHUNK_OPERATIONS // layout.work, _CHUNK_BYTES // run_bytes), most_lanes(layout)
            )
        return min(
            memory.for_one_call(device) // (layout.working_bytes + run_bytes), _ACCELERATOR_RUNS
        )

    def jit(self, function: Callable[..., Any], runs: int) -> Any:
        return hints.jit(function, self.for_cpu and self.lanes(runs) > 1)

    def tile(
        self, counted: Array, args: Sequence[Array], totals: Mapping[int, Array]
    ) -> list[Array]:
        program, lanes = self.program, len(counted)
        layout, emitter = self.layout(lanes > 1), Emitter(lanes, self.for_cpu)

        def columns(node: Node) -> Sequence[Node]:
            return node.args if node.op == "columns" else [node]

        needed = list(dict.fromkeys(column for node in layout.outputs for column in columns(node)))
        used, inputs = set(reachable(needed, lambda _: True)), [layout.counted, *layout.inputs]
        arguments = {
            node: jnp.moveaxis(arg, 0, -1) if node.varying else arg[0] if has_runs else arg
            for node, arg, has_runs in zip(
                inputs, [counted, *args], [True, *program.per_run], strict=True
            )
            if node in used
        }

        def evaluate(*values: Array) -> list[Array]:
            return emitter.evaluate(needed, dict(zip(arguments, values, strict=True)))

        is_one_kernel = self.for_cpu and fits_one_kernel(layout)
        results = (hints.as_one_kernel(evaluate) if is_one_kernel else evaluate)(
            *arguments.values()
        )
        computed = dict(zip(needed, results, strict=True))

        def finish(number: int, node: Node) -> Array:
            values = [computed[column] for column in columns(node)]
            value = emitter.join(node, values) if node.op == "columns" else values[0]
            if program.summed[number]:
                return totals[number] + (value if lanes > 1 else jnp.where(counted[0], value, 0))
            return jnp.moveaxis(value, -1, 0) if node.varying else lax.broadcast(value, (lanes,))

        return [finish(*result) for result in enumerate(layout.outputs)]
