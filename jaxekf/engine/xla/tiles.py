"""Run a program over many runs on one device, a tile at a time."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxekf.engine.graph.nodes import Node, reachable
from jaxekf.engine.graph.targets import for_xla
from jaxekf.engine.program import Program
from jaxekf.engine.xla.emit import Emitter
from jaxekf.engine.xla.hints import as_one_kernel
from jaxekf.engine.xla.tuning import fits_one_kernel, most_lanes

_FEWEST_LANES = 32
# Fewer runs than these go faster one at a time than in a padded tile.
_FEWEST_SCALAR_RUNS, _FEWEST_ARRAY_RUNS = 5, 24


def power_of_two_above(count: int) -> int:
    return 1 << max(count - 1, 0).bit_length()


def lane_count(program: Program, runs: int, for_cpu: bool) -> int:
    if not for_cpu:
        return runs
    if runs == 1:
        return 1
    layout = program.layout(True, for_xla(True))
    if runs < (_FEWEST_SCALAR_RUNS if layout.scalarised else _FEWEST_ARRAY_RUNS):
        return 1
    return min(most_lanes(layout), max(power_of_two_above(runs), _FEWEST_LANES))


def _one_tile(
    program: Program, lanes: int, for_cpu: bool, counted: Array, args: Sequence[Array]
) -> list[Array]:
    layout, emitter = program.layout(lanes > 1, for_xla(for_cpu)), Emitter(lanes, for_cpu)

    def parts(node: Node) -> Sequence[Node]:
        return node.args if node.op == "columns" else [node]

    needed = list(dict.fromkeys(part for node in layout.outputs for part in parts(node)))

    used = set(reachable(needed, lambda _: True))
    sources = zip(
        [layout.counted, *layout.inputs], [counted, *args], [True, *program.per_run], strict=True
    )
    given = {
        node: jnp.moveaxis(arg, 0, -1) if node.varying else arg[0] if each else arg
        for node, arg, each in sources
        if node in used
    }

    def evaluate(*values: Array) -> list[Array]:
        return emitter.evaluate(needed, dict(zip(given, values, strict=True)))

    whole = for_cpu and fits_one_kernel(layout)
    results = (as_one_kernel(evaluate) if whole else evaluate)(*given.values())
    computed = dict(zip(needed, results, strict=True))

    def finish(node: Node, summed: bool) -> Array:
        values = [computed[part] for part in parts(node)]
        value = emitter.join(node, values) if node.op == "columns" else values[0]
        if summed:
            return value if lanes > 1 else jnp.where(counted[0], value, 0)
        return jnp.moveaxis(value, -1, 0) if node.varying else lax.broadcast(value, (lanes,))

    return list(map(finish, layout.outputs, program.summed))


def over_tiles(
    program: Program, runs: int, lanes: int, for_cpu: bool, count: Any, args: Sequence[Array]
) -> list[Array]:
    """The results of `runs` runs, of which the first `count` enter the sums."""
    tiles = -(-runs // lanes)
    counted = jnp.arange(tiles * lanes, dtype="int32") < count
    if runs == lanes:
        return _one_tile(program, lanes, for_cpu, counted, args)

    def tiled(arg: Array) -> Array:
        padding = jnp.repeat(arg[-1:], tiles * lanes - runs, axis=0)
        return jnp.concatenate([arg, padding]).reshape(tiles, lanes, *arg.shape[1:])

    def step(sums: list[Array], tile: Any) -> tuple[list[Array], list[Array]]:
        counted, own = tile[0], iter(tile[1])
        merged = [next(own) if each else a for a, each in zip(args, program.per_run, strict=True)]
        results = _one_tile(program, lanes, for_cpu, counted, merged)
        pairs = list(zip(results, program.summed, strict=True))
        sums = list(map(jnp.add, sums, [result for result, summed in pairs if summed]))
        return sums, [result for result, summed in pairs if not summed]

    outputs = zip(program.jaxpr.out_avals, program.summed, strict=True)
    zeros = [jnp.zeros(aval.shape, aval.dtype) for aval, summed in outputs if summed]
    own_args = [tiled(arg) for arg, each in zip(args, program.per_run, strict=True) if each]
    sums, stacked = lax.scan(step, zeros, (counted.reshape(tiles, lanes), own_args))
    untiled = [result.reshape(tiles * lanes, *result.shape[2:])[:runs] for result in stacked]
    return [sums.pop(0) if summed else untiled.pop(0) for summed in program.summed]


def on_one_device(*args: Array, program: Program, runs: int | None, for_cpu: bool) -> list[Array]:
    """All runs in one computation. With `runs=None` there is one, and no axis of runs."""
    for_cpu, count = for_cpu and program.plan != "gpu", runs or 1
    results = over_tiles(program, count, lane_count(program, count, for_cpu), for_cpu, count, args)
    pairs = zip(results, program.summed, strict=True)
    return [result[0] if runs is None and not summed else result for result, summed in pairs]
