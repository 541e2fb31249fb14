"""Show that something is being compiled, when that takes seconds."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm

_DELAY = 2.0
_shown = threading.Lock()


@contextmanager
def compiling() -> Iterator[None]:
    """Only on a terminal or in a notebook. The line is gone when the wait is over."""
    done = threading.Event()

    def show() -> None:
        if done.wait(_DELAY):
            return
        with tqdm(bar_format="jaxekf is compiling", disable=None, leave=False):
            done.wait()

    if not _shown.acquire(blocking=False):
        yield
        return
    watcher = threading.Thread(target=show, daemon=True)
    try:
        watcher.start()
        yield
    finally:
        done.set()
        watcher.join()
        _shown.release()
