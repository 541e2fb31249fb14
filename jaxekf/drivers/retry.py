"""Run the quick form of a filter, and the careful one only where that raised an alarm."""

from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxekf.core.arguments.arrays import is_traced
from jaxekf.core.status import Fault, Status
from jaxekf.drivers.dataset import Dataset, is_per_run
from jaxekf.drivers.result import Result
from jaxekf.engine import seldom_run
from jaxekf.engine.batches.placement import is_spread, places_of, where_they_lie, with_rows
from jaxekf.engine.batches.tiles import power_of_two_above
from jaxekf.filters.estimator import Estimator

T = TypeVar("T")
Alarms = Bool[Array, "*runs"]
# Makes so many runs of the data, or one for None.
Runner = Callable[[Any, Dataset, int | None], Result]
_ALARM = Fault.PRECISION_LOST.value
_FEWEST_REPEATED = 64


def suspect(status: Status) -> Any:
    """Which runs of a quick filter must be made again."""
    code = status.code
    return (code if is_traced(code) else np.asarray(code)) == _ALARM


@jax.custom_batching.custom_vmap
def _anywhere(flags: Any) -> Any:
    """`any`, also over a caller's `vmap`, which would otherwise compute both sides of a `cond`."""
    return flags.any()


_anywhere.def_vmap(lambda _size, _batched, flags: (_anywhere(flags), False))


@where_they_lie
def runs_to_repeat(xp: ModuleType, size: int, alarms: Sequence[Alarms]) -> Int[Array, " size"]:
    """The places of the runs with any alarm, and of so many others that there are `size`."""
    alarmed = xp.stack(alarms).any(0)
    chosen = alarmed | (xp.cumsum(~alarmed) <= size - alarmed.sum())
    return places_of(xp, chosen, size)


def size_of_repeat(alarms: int, runs: int) -> int:
    """A power of two, so that few counts are ever compiled."""
    return min(max(power_of_two_above(alarms), _FEWEST_REPEATED), runs)


@where_they_lie
def rows_of(xp: ModuleType, _: None, arrays: T, places: Int[Array, " size"]) -> T:
    return jax.tree.map(lambda array: array[places], arrays)


@where_they_lie
def patched(
    xp: ModuleType, _: None, quick: T, careful: T, alarms: Alarms, places: Int[Array, " size"]
) -> T:
    """The quick results, with the careful ones of those repeated runs that raised an alarm."""

    def patch(whole: Array, rows: Array) -> Array:
        return with_rows(xp, whole, places, _where(xp, alarms[places], rows, whole[places]))

    return jax.tree.map(patch, quick, careful)


def _where(xp: ModuleType, alarms: Alarms, careful: Array, quick: Array) -> Array:
    return xp.where(
        alarms.reshape(alarms.shape + (1,) * (quick.ndim - alarms.ndim)), careful, quick
    )


def _only(data: Dataset, places: Int[Array, " size"]) -> Dataset:
    def pick(node: object) -> object:
        return rows_of(None, node, places) if is_per_run(node) else node

    return jax.tree.map(pick, data, is_leaf=is_per_run)


def with_retry(make: Runner, filter: Estimator, data: Dataset, runs: int | None) -> Result:
    quick = filter.quick()
    result = make(quick, data, runs)
    if quick is filter:
        return result
    alarms = suspect(result.status)

    def all_again() -> Result:
        return jax.tree.map(partial(_where, jnp, alarms), make(filter, data, runs), result)

    if is_traced(alarms):
        return lax.cond(_anywhere(alarms), seldom_run()(all_again), lambda: result)
    if not alarms.any():
        return result
    if runs is None or alarms.all():
        return make(filter, data, runs)
    # Picking runs would move them between devices, or lose what a derivative has traced.
    if is_spread(result.status.code) or is_traced(result):
        return all_again()
    places = runs_to_repeat(size_of_repeat(int(alarms.sum()), runs), [alarms])
    repeated = patched(None, result, make(filter, _only(data, places), len(places)), alarms, places)
    return jax.tree.map(
        lambda new, old: jax.device_put(new, old.sharding if old.committed else None),
        repeated,
        result,
    )
