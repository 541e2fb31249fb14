"""Which devices take a job, and array code that runs wherever its arrays lie."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import wraps
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import DTypeLike

T = TypeVar("T")


def platform_of(device: jax.Device) -> str:
    """As lowering names it. A device says "gpu" for AMD's too."""
    is_nvidia = device.platform == "gpu" and "cuda" in device.client.platform_version.lower()
    return "cuda" if is_nvidia else device.platform


def committed(arrays: Iterable[Any]) -> jax.Array | None:
    """The largest of the arrays that the caller has put on particular devices."""
    placed = (x for x in arrays if isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer))
    return max((x for x in placed if x.committed), key=lambda x: x.size, default=None)


def devices(arrays: Iterable[Any] = ()) -> list[jax.Device]:
    """Where the arrays were put, or else the default ones."""
    if (leader := committed(arrays)) is not None:
        return sorted(leader.sharding.addressable_devices, key=lambda device: device.id)
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def together(arrays: Sequence[Any]) -> list[Any]:
    """With those that were put on other devices than the largest set free to follow it."""
    leader = committed(arrays)

    def strays(array: Any) -> bool:
        return committed([array]) is not None and array.devices() != leader.devices()  # type: ignore[union-attr]

    return [np.asarray(array) if strays(array) else array for array in arrays]


def on_one_device(arrays: Sequence[Any]) -> list[Any]:
    """With those that are spread over several devices gathered."""
    return [np.asarray(x) if is_spread(x) else x for x in arrays]


def is_spread(array: Any) -> bool:
    return committed([array]) is not None and len(array.devices()) > 1


def like(leader: jax.Array, result: Any, runs: int | None) -> jax.Array:
    """The result on the leader's devices, and split as that is if both begin with the runs."""
    sharding = leader.sharding
    if isinstance(sharding, NamedSharding):
        has_runs = result.shape[:1] == leader.shape[:1] == (runs,)
        sharding = NamedSharding(sharding.mesh, PartitionSpec(*[*sharding.spec][:has_runs]))
    elif is_spread(leader):
        return jnp.asarray(result)
    return jax.device_put(result, sharding, may_alias=True)


def _is_on_gpu(array: Any) -> bool:
    return isinstance(array, jax.Array) and next(iter(array.devices())).platform == "gpu"


def where_they_lie(function: Callable[..., T]) -> Callable[..., T]:
    """Call `function(xp, settings, *arrays)` as `function(settings, *arrays)`, with 64-bit types.

    If any array is on a GPU, `xp` is `jax.numpy` and the function is compiled, so that the arrays
    stay there. Otherwise it is NumPy, which needs no compiling. `settings` must be hashable.
    """
    compiled = jax.jit(function, static_argnums=(0, 1))

    @wraps(function)
    def call(settings: Hashable, *arrays: Any) -> T:
        if any(map(_is_on_gpu, jax.tree.leaves(arrays))):
            with jax.enable_x64(True):
                return compiled(jnp, settings, *arrays)
        with np.errstate(all="ignore"):
            return function(np, settings, *jax.tree.map(np.asarray, arrays))

    return call


def bincount(xp: ModuleType, numbers: Any, length: int) -> Any:
    return xp.bincount(numbers, **{"minlength" if xp is np else "length": length})


def places_of(xp: ModuleType, flags: Any, count: int) -> Any:
    """Those of the `count` flags that are set."""
    return np.flatnonzero(flags) if xp is np else jnp.flatnonzero(flags, size=count)


def with_rows(xp: ModuleType, array: Any, places: Any, rows: Any) -> Any:
    """A copy with these rows replaced."""
    if xp is not np:
        return array.at[places].set(rows)
    copy = array.copy()
    copy[places] = rows
    return copy


def zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Any:
    """Made on the default device."""
    xp = jnp if devices()[0].platform == "gpu" else np
    return xp.zeros(shape, jax.dtypes.canonicalize_dtype(dtype))


def counting(first: int, count: int, device: jax.Device) -> Any:
    """So many whole numbers, made on the device."""
    if device.platform != "gpu":
        return np.arange(first, first + count, dtype=np.uint32)
    return _counting(jax.device_put(np.uint32(first), device), count)


_counting = jax.jit(lambda first, count: first + jnp.arange(count, dtype="u4"), static_argnums=1)
