"""Evaluate a graph with JAX, every per-run value having a last axis of lanes."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxekf.engine.graph.loops import Loop
from jaxekf.engine.graph.nodes import Node, reachable
from jaxekf.engine.graph.schedule import stored_nodes
from jaxekf.engine.xla import lanes
from jaxekf.engine.xla.hints import in_memory


class Emitter:
    def __init__(self, lane_count: int, for_cpu: bool) -> None:
        self.lane_count = lane_count
        self.for_cpu = for_cpu

    def evaluate(self, outputs: Sequence[Node], inputs: Mapping[Node, Any]) -> list[Any]:
        nodes = [n for n in reachable(outputs, lambda n: n not in inputs) if n not in inputs]
        stored = stored_nodes([n for n in nodes if n.args], outputs) if self.for_cpu else set()
        env = dict(inputs)
        for node in nodes:
            value = self._node(node, [env[arg] for arg in node.args])
            env[node] = in_memory(value) if node in stored else value
        return [env[node] for node in outputs]

    def like(self, target: Node, node: Node, value: Array) -> Array:
        """`node`'s value, given lanes if `target` has them."""
        needs_lanes = target.varying and not node.varying
        return lanes.spread(value, self.lane_count) if needs_lanes else value

    def _node(self, node: Node, values: list[Any]) -> Any:
        match node.op:
            case "constant" | "captured":
                return node.params
            case "result":
                return values[0][node.params]
            case "branch":
                return values[0]
            case "element":
                return _element(values[0], node.params)
            case "pack" | "columns":
                return self.join(node, values)
            case "total":
                return self._total(node, *values)
            case "scan" | "while":
                return self._loop(node, values)
        return lanes.apply(node, values, self.lane_count)

    def join(self, node: Node, values: Sequence[Array]) -> Array:
        parts = [self.like(node, *pair) for pair in zip(node.args, values, strict=True)]
        joined = jnp.stack(parts, axis=len(node.args[0].shape))
        return joined.reshape(node.shape + (self.lane_count,) * node.varying)

    def _total(self, node: Node, value: Array, counted: Array) -> Array:
        value = self.like(node.args[1], node.args[0], value)
        value = lax.select(jnp.broadcast_to(counted, value.shape), value, jnp.zeros_like(value))
        return lanes.across(lax.add, value) if self.for_cpu else value.sum(-1, node.dtype)

    def _loop(self, node: Node, values: list[Any]) -> list[Array]:
        loop: Loop = node.params
        carried, first = len(loop.carry), len(loop.carry) + len(loop.items)
        outside = dict(zip(node.args[first:], values[first:], strict=True))

        def step(carry: list[Array], items: Sequence[Array]) -> tuple[list[Array], list[Array]]:
            inputs = dict(zip([*loop.carry, *loop.items], [*carry, *items], strict=True))
            results = self.evaluate([*loop.next_carry, *loop.outputs], outside | inputs)
            return list(map(self.like, loop.carry, loop.next_carry, results)), results[carried:]

        def unfinished(carry: list[Array]) -> Array:
            if not loop.carry[0].varying:
                return carry[0]
            return lanes.across(lax.bitwise_or, carry[0]) if self.for_cpu else carry[0].any()

        initial = list(map(self.like, loop.carry, node.args, values))
        if loop.length is None:
            return lax.while_loop(unfinished, lambda carry: step(carry, ())[0], initial)
        last, stacked = lax.scan(step, initial, values[carried:first], loop.length, loop.reverse)
        return [*last, *stacked]


def _element(value: Array, index: tuple[int, ...]) -> Array:
    trailing = value.shape[len(index) :]
    start, stop = [*index, *(0 for _ in trailing)], [*(i + 1 for i in index), *trailing]
    return lax.squeeze(lax.slice(value, start, stop), range(len(index)))
