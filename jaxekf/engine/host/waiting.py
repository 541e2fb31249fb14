"""Show progress, and that something is being compiled when that takes seconds."""

import gc
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

with warnings.catch_warnings():  # a notebook without widgets gets a bar of text, which is no fault
    warnings.filterwarnings("ignore", "IProgress not found")
    from tqdm.auto import tqdm

_DELAY = 2.0
_shown = threading.Lock()


def bar(shown: bool | None, **options: Any) -> Any:
    """With None it shows only on a terminal or in a notebook. It is gone when it is closed."""
    if shown is None and not type(sys.stderr).__module__.startswith("ipykernel"):
        return tqdm(disable=None, leave=False, **options)
    return tqdm(disable=shown is False, leave=False, **options)


@contextmanager
def compiling() -> Iterator[None]:
    """Meanwhile no garbage is collected: each pass would walk all of the growing graph."""
    done = threading.Event()

    def show() -> None:
        if done.wait(_DELAY):
            return
        with bar(None, bar_format="jaxekf is compiling"):
            done.wait()

    if not _shown.acquire(blocking=False):
        yield
        return
    watcher = threading.Thread(target=show, daemon=True)
    collects = gc.isenabled()
    try:
        gc.disable()
        watcher.start()
        yield
    finally:
        if collects:
            gc.enable()
        done.set()
        watcher.join()
        _shown.release()
