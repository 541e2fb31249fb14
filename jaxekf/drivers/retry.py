"""Run the quick form of a filter, and the careful one only where that raised an alarm."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxekf.core.arguments.arrays import is_traced
from jaxekf.core.status import Fault, Status
from jaxekf.drivers.dataset import Dataset
from jaxekf.drivers.result import Result
from jaxekf.engine import PerRun, seldom_run
from jaxekf.engine.batches.placement import is_spread
from jaxekf.filters.estimator import Estimator

# Makes so many runs of the data, or one for None.
Runner = Callable[[Any, Dataset, int | None], Result]
_ALARM = Fault.PRECISION_LOST.value


def suspect(status: Status) -> Any:
    """Which runs of a quick filter must be made again."""
    code = status.code
    return (code if is_traced(code) else np.asarray(code)) == _ALARM


@jax.custom_batching.custom_vmap
def _anywhere(flags: Any) -> Any:
    """`any`, also over a caller's `vmap`, which would otherwise compute both sides of a `cond`."""
    return flags.any()


_anywhere.def_vmap(lambda _size, _batched, flags: (_anywhere(flags), False))


def _chosen_runs(data: Dataset, chosen: np.ndarray) -> Dataset:
    def is_marked(part: Any) -> bool:
        return isinstance(part, PerRun)

    def pick(part: Any) -> Any:
        return PerRun(part.value[chosen]) if is_marked(part) else part

    return jax.tree.map(pick, data, is_leaf=is_marked)


@jax.jit
def _with_runs(result: Result, chosen: Any, again: Result) -> Result:
    return jax.tree.map(lambda old, new: old.at[chosen].set(new, mode="drop"), result, again)


def with_retry(make: Runner, filter: Estimator, data: Dataset, runs: int | None) -> Result:
    quick = filter.quick()
    result = make(quick, data, runs)
    if quick is filter:
        return result
    again = suspect(result.status)

    def merge(old: Any, new: Any) -> Any:
        return jnp.where(jnp.expand_dims(again, range(again.ndim, old.ndim)), new, old)

    def careful() -> Result:
        return jax.tree.map(merge, result, make(filter, data, runs))

    if is_traced(again):
        return lax.cond(_anywhere(again), seldom_run()(careful), lambda: result)
    if is_spread(result.status.code):  # picking runs would move them between the devices
        return careful() if again.any() else result
    if runs is None or again.all():
        return make(filter, data, runs) if again.all() else result
    if not (chosen := np.flatnonzero(again)).size:
        return result
    # A power of two, so that few counts are ever compiled. What pads it is dropped again.
    size = min(1 << (len(chosen) - 1).bit_length(), runs)
    redone = make(filter, _chosen_runs(data, np.resize(chosen, size)), size)
    return _with_runs(result, np.append(chosen, [runs] * (size - len(chosen))).astype(int), redone)
