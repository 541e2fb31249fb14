"""Work in threads that keep the caller's JAX settings."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Kept, because starting threads takes as long as a small job. A fork has none of them."""
    return ThreadPoolExecutor(core_count(), "jaxekf")


def on_all_cores(work: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """`in_threads`, for work that uses neither JAX nor further threads."""
    return _pool(os.getpid()).map(work, items)


def in_threads(work: Callable[[Any], T], items: Iterable[Any], threads: int) -> Iterator[T]:
    """`map(work, items)`, in order. An error or Ctrl-C cancels what has not begun."""
    double, device = jax.enable_x64.value, jax.default_device.value

    def as_caller(item: Any) -> T:
        with jax.enable_x64(double), jax.default_device(device):
            return work(item)

    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(as_caller, items)
    finally:
        pool.shutdown(cancel_futures=True)
