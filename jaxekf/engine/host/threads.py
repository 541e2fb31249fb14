"""Spread work over threads."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from itertools import islice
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


def one_ahead(work: Callable[[Any], T], items: Iterable[Any]) -> Generator[T, None, None]:
    """`map(work, items)`, with the next item begun before a result is handed over.

    The first is done in this thread, where Ctrl-C can stop its compiling.
    """
    pool, remaining, in_pool = ThreadPoolExecutor(2), iter(items), carried_along(work)
    try:
        first = list(map(work, islice(remaining, 1)))
        pending = deque(pool.submit(in_pool, item) for item in islice(remaining, 1))
        yield from first
        while pending:
            pending.extend(pool.submit(in_pool, item) for item in islice(remaining, 1))
            yield pending.popleft().result()
    finally:  # what has begun holds its own memory, and nobody need wait for it
        pool.shutdown(wait=False, cancel_futures=True)
