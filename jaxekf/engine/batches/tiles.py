"""Run a program over many runs inside one XLA computation, a tile at a time."""

import abc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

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
    def tile(
        self, counted: Array, args: Sequence[Array], totals: Mapping[int, Array]
    ) -> list[Array]:
        """The results of one tile. The runs that are `counted` are added to the totals."""

    @abc.abstractmethod
    def most_runs(self, device: jax.Device) -> int:
        """How many runs a device should get in one call."""

    def first_totals(self, runs: int) -> dict[int, Array]:
        """By their places, the results that go on from tile to tile."""
        results = enumerate(self.program.jaxpr.out_avals)
        return {i: jnp.zeros(a.shape, a.dtype) for i, a in results if self.program.summed[i]}

    def jit(self, function: Callable[..., Any], runs: int) -> Any:
        return jax.jit(function)

    def over_tiles(self, runs: int, count: ArrayLike, args: Sequence[Array]) -> list[Array]:
        """The results of `runs` runs, of which the first `count` enter the sums."""
        program, lanes = self.program, self.lanes(runs)
        tiles = -(-runs // lanes)
        counted = jnp.arange(tiles * lanes, dtype="int32") < count
        arguments = zip(args, program.per_run, strict=True)
        args = [_padded(arg, tiles * lanes) if has_runs else arg for arg, has_runs in arguments]
        totals = self.first_totals(runs)
        if tiles == 1:
            results = enumerate(self.tile(counted, args, totals))
            return [result if i in totals else result[:runs] for i, result in results]

        def tiled(arg: Array) -> Array:
            return arg.reshape(tiles, lanes, *arg.shape[1:])

        def step(totals: dict[int, Array], tile: Any) -> tuple[dict[int, Array], list[Array]]:
            counted, slices = tile[0], iter(tile[1])
            merged = [next(slices) if e else a for a, e in zip(args, program.per_run, strict=True)]
            results = dict(enumerate(self.tile(counted, merged, totals)))
            return {i: results.pop(i) for i in totals}, list(results.values())

        run_args = [
            tiled(arg) for arg, has_runs in zip(args, program.per_run, strict=True) if has_runs
        ]
        items, unroll = (counted.reshape(tiles, lanes), run_args), tiles <= self.most_unrolled
        totals, stacked = lax.scan(step, totals, items, unroll=unroll)
        untiled = [result.reshape(tiles * lanes, *result.shape[2:])[:runs] for result in stacked]
        return [totals[i] if i in totals else untiled.pop(0) for i in range(len(program.summed))]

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
        specs = (
            split,
            *(split if has_runs else PartitionSpec() for has_runs in self.program.per_run),
        )
        return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)

    def on_all_devices(self, mesh: Any, runs: int | None, *args: Array) -> list[Array]:
        """Each device takes an equal share, or else each makes the only run."""
        if runs is None or runs == 1:
            alone, replicated = partial(self.on_one_device, runs), PartitionSpec()
            return jax.shard_map(
                alone, mesh=mesh, in_specs=replicated, out_specs=replicated, check_vma=False
            )(*args)
        size = -(-runs // mesh.size)
        counts = runs - size * jnp.arange(mesh.size, dtype="int32")
        arguments = zip(args, self.program.per_run, strict=True)
        padded = [
            _padded(arg, size * mesh.size) if has_runs else arg for arg, has_runs in arguments
        ]
        results = self.on_each_device(size, mesh)(jnp.minimum(counts, size), *padded)
        pairs = zip(results, self.program.summed, strict=True)
        return [sum(result[1:], result[0]) if summed else result[:runs] for result, summed in pairs]


def _padded(arg: Array, runs: int) -> Array:
    """With the last run repeated."""
    missing = runs - len(arg)
    return jnp.concatenate([arg, jnp.repeat(arg[-1:], missing, axis=0)]) if missing else arg
