"""Spread work over threads."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

from jaxekf.engine.host import limits
from jaxekf.engine.host.settings import carried_along

T = TypeVar("T")


_quota = cache(limits.on_cores)


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(cores or 1, _quota()))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Kept, because starting threads takes as long as a small job. A fork has none of them."""
    return ThreadPoolExecutor(core_count(), "jaxekf")


def on_all_cores(work: Callable[[Any], T], items: Iterable[Any]) -> Generator[T, None, None]:
    """`in_threads`, for work that uses neither JAX nor further threads."""
    pool, pending = _pool(os.getpid()), deque[Future[T]]()
    try:
        pending.extend(pool.submit(work, item) for item in items)
        while pending:
            yield pending[0].result()
            pending.popleft()
    finally:  # what has begun may write to memory that the caller is about to free
        wait([future for future in pending if not future.cancel()])


def in_threads(work: Callable[[Any], T], items: Iterable[Any], threads: int) -> Iterator[T]:
    """`map(work, items)` with the caller's JAX settings. An error cancels what has not begun."""
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(carried_along(work), items)
    finally:
        pool.shutdown(cancel_futures=True)
