"""JAX's settings that change what a function traces to."""

from collections.abc import Callable, Hashable
from contextlib import ExitStack
from operator import attrgetter
from typing import Any, TypeVar

import jax

from jaxekf.engine.branches import CAN_SKIP

T = TypeVar("T")

# Those that `with` can set for one thread.
_CONTEXTS = """default_device default_prng_impl enable_x64 legacy_prng_key numpy_dtype_promotion
    numpy_rank_promotion softmax_custom_jvp threefry_partitionable""".split()  # noqa: SIM905
_OTHERS = """allow_f16_reductions check_static_indices disable_jit enable_custom_prng
    error_checking_behavior_divide error_checking_behavior_nan error_checking_behavior_oob
    explicit_x64_dtypes high_dynamic_range_gumbel random_seed_offset""".split()  # noqa: SIM905
_NAMES = (f"jax_{name}" for name in (*_CONTEXTS, *_OTHERS) if name != "default_device")
_read = attrgetter(*(name for name in _NAMES if hasattr(jax.config, name)))


def of_tracing() -> Hashable:
    return _read(jax.config), CAN_SKIP.value


def carried_along(work: Callable[[Any], T]) -> Callable[[Any], T]:
    """`work`, with this thread's settings in whichever thread it runs."""
    contexts = [getattr(jax, name) for name in _CONTEXTS if hasattr(jax, name)]
    values = [context.value for context in contexts]

    def as_caller(item: Any) -> T:
        with ExitStack() as stack:
            for context, value in zip(contexts, values, strict=True):
                stack.enter_context(context(value))
            return work(item)

    return as_caller
