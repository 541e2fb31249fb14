"""Run a program over many runs inside one XLA computation, a tile at a time."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxekf.engine.program import Program


def power_of_two_above(count: int) -> int:
    return 1 << max(count - 1, 0).bit_length()


@dataclass(frozen=True)
class Tiler(abc.ABC):
    """A backend that works under a JAX trace. A tile is the runs that it takes at once."""

    program: Program
    most_unrolled = 1  # tiles

    @abc.abstractmethod
    def lanes(self, runs: int) -> int:
        """How many of so many runs go into a tile."""

    @abc.abstractmethod
    def tile(self, counted: Array, args: Sequence[Array]) -> list[Array]:
        """The results of one tile. Only the runs that are `counted` enter the sums."""

    @abc.abstractmethod
    def most_runs(self, device: Any) -> int:
        """How many runs a device should get in one call."""

    def jit(self, function: Callable[..., Any], runs: int) -> Any:
        return jax.jit(function)

    def over_tiles(self, runs: int, count: Any, args: Sequence[Array]) -> list[Array]:
        """The results of `runs` runs, of which the first `count` enter the sums."""
        program, lanes = self.program, self.lanes(runs)
        tiles = -(-runs // lanes)
        counted = jnp.arange(tiles * lanes, dtype="int32") < count
        given = zip(args, program.per_run, strict=True)
        args = [_padded(arg, tiles * lanes) if each else arg for arg, each in given]
        if tiles == 1:
            pairs = zip(self.tile(counted, args), program.summed, strict=True)
            return [result if summed else result[:runs] for result, summed in pairs]

        def tiled(arg: Array) -> Array:
            return arg.reshape(tiles, lanes, *arg.shape[1:])

        def step(sums: list[Array], tile: Any) -> tuple[list[Array], list[Array]]:
            counted, own = tile[0], iter(tile[1])
            merged = [next(own) if e else a for a, e in zip(args, program.per_run, strict=True)]
            pairs = list(zip(self.tile(counted, merged), program.summed, strict=True))
            sums = list(map(jnp.add, sums, [result for result, summed in pairs if summed]))
            return sums, [result for result, summed in pairs if not summed]

        outputs = zip(program.jaxpr.out_avals, program.summed, strict=True)
        zeros = [jnp.zeros(aval.shape, aval.dtype) for aval, summed in outputs if summed]
        own_args = [tiled(arg) for arg, each in zip(args, program.per_run, strict=True) if each]
        items, unroll = (counted.reshape(tiles, lanes), own_args), tiles <= self.most_unrolled
        sums, stacked = lax.scan(step, zeros, items, unroll=unroll)
        untiled = [result.reshape(tiles * lanes, *result.shape[2:])[:runs] for result in stacked]
        return [sums.pop(0) if summed else untiled.pop(0) for summed in program.summed]

    def on_one_device(self, runs: int | None, *args: Array) -> list[Array]:
        """With `runs=None` there is one run, and no axis of runs."""
        pairs = zip(self.over_tiles(runs or 1, runs or 1, args), self.program.summed, strict=True)
        return [result[0] if runs is None and not summed else result for result, summed in pairs]

    def on_each_device(self, size: int, mesh: Any) -> Callable[..., list[Array]]:
        """A function of each device's count and the arguments, for `size` runs on each.

        Sums come back device by device, along a leading axis.
        """

        def on_device(count: Array, *args: Array) -> list[Array]:
            pairs = zip(self.over_tiles(size, count[0], args), self.program.summed, strict=True)
            return [result[None] if summed else result for result, summed in pairs]

        if mesh.size == 1:
            return on_device
        split = PartitionSpec(mesh.axis_names)
        specs = (split, *(split if each else PartitionSpec() for each in self.program.per_run))
        return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)

    def on_all_devices(self, mesh: Any, runs: int, *args: Array) -> list[Array]:
        """Each device takes an equal share."""
        size = -(-runs // mesh.size)
        counts = runs - size * jnp.arange(mesh.size, dtype="int32")
        given = zip(args, self.program.per_run, strict=True)
        padded = [_padded(arg, size * mesh.size) if each else arg for arg, each in given]
        results = self.on_each_device(size, mesh)(jnp.minimum(counts, size), *padded)
        pairs = zip(results, self.program.summed, strict=True)
        return [sum(result[1:], result[0]) if summed else result[:runs] for result, summed in pairs]


def _padded(arg: Array, runs: int) -> Array:
    """With the last run repeated."""
    missing = runs - len(arg)
    return jnp.concatenate([arg, jnp.repeat(arg[-1:], missing, axis=0)]) if missing else arg
