"""Every hint to XLA's CPU compiler. They are experimental, and change speed but never results."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:

    def set_xla_metadata(value: Any, **_: Any) -> Any:  # type: ignore[misc]
        return value


def jit(function: Callable[..., Any], has_cpu_lanes: bool) -> Any:
    """`jax.jit` for the top level, where options can be set for one executable alone.

    Higher levels unroll each loop over the lanes, which doubles the compile time for no gain.
    """
    options = {"xla_backend_optimization_level": 1} if has_cpu_lanes else None
    return jax.jit(function, compiler_options=options)


@jax.jit
def _identity(value: Array) -> Array:
    return lax.optimization_barrier(value)


def in_memory(value: Array) -> Array:
    """Have the value stored, so that its users do not compute it again.

    Some versions of XLA drop a barrier before they fuse, but none looks into this call.
    """
    return set_xla_metadata(_identity(value), inlineable="false")


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Have a whole call, loops included, compiled into one machine-code function."""

    @jax.jit
    def kernel(*args: Array) -> tuple[Any, list[Array]]:
        # XLA aborts on a kernel with an unused argument, so read one element of each.
        return function(*args), [arg.ravel()[:1] == 0 for arg in args]

    def call(*args: Array) -> Any:
        # It would also carry a constant argument into the kernel, and so leave that unused.
        args = lax.optimization_barrier(args)
        tagged = set_xla_metadata(kernel(*args), xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(tagged)[0]

    return call
