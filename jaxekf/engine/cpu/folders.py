"""Where compiled code is kept between processes, and how much of it."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax

_SETTING = "JAXEKF_CACHE"


class Folder(NamedTuple):
    path: Path
    most_bytes: float

    def make_room(self) -> None:
        """Remove the kernels that were used longest ago, and nothing but kernels."""
        with contextlib.suppress(OSError):  # another process may be doing the same
            kernels = (p for p in self.path.iterdir() if re.fullmatch("[0-9a-f]{64}", p.name))
            total = 0
            for _, size, path in sorted(map(_age_and_size, kernels), reverse=True):
                if (total := total + size) > self.most_bytes:
                    path.unlink(missing_ok=True)


def _age_and_size(path: Path) -> tuple[int, int, Path]:
    facts = path.stat()
    return facts.st_mtime_ns, facts.st_size, path


_chosen: list[Folder | None] = []


def _user_cache_folder() -> Path:
    if sys.platform == "darwin":
        return Path.home() / "Library/Caches/jaxekf"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxekf")


def cache_kernels(
    folder: str | os.PathLike[str] | bool = True, *, max_mebibytes: float = 256
) -> None:
    """Keep compiled kernels on disk from now on, so that a later process need not compile them.

    The folder holds executable code, so choose one that only you can write to. The environment
    variable JAXEKF_CACHE names another default folder, or with the value `off` turns this off.

    Args:
        folder: by default `jaxekf` in your own cache folder. False keeps nothing.
        max_mebibytes: past this size, the kernels that were used longest ago are removed.
    """
    if not isinstance(folder, (str, os.PathLike, bool)):
        raise TypeError(f"folder must be a path, True or False; got {type(folder).__name__}")
    if not isinstance(max_mebibytes, (int, float)) or not max_mebibytes > 0:
        raise ValueError(f"max_mebibytes must be a positive number; got {max_mebibytes!r}")
    setting = os.environ.get(_SETTING, "")
    _chosen[:] = [None]
    if folder is not False and setting.lower() not in ("off", "0"):
        with contextlib.suppress(RuntimeError):  # a user without a home
            path = Path((setting or _user_cache_folder()) if folder is True else folder)
            _chosen[:] = [Folder(path.expanduser().absolute(), max_mebibytes * 2**20)]


@contextlib.contextmanager
def caching(keeps: bool) -> Iterator[None]:
    """`cache_kernels` for a while. A folder that JAX was given stays in use."""
    before = _chosen.copy()
    if not keeps or current() is None:
        cache_kernels(keeps)
    try:
        yield
    finally:
        _chosen[:] = before


def current() -> Folder | None:
    """The one that was chosen, or else one beside JAX's own cache."""
    if _chosen:
        return _chosen[0]
    config: Any = jax.config
    folder = config.jax_compilation_cache_dir
    if not folder or "://" in str(folder) or not config.jax_enable_compilation_cache:
        return None
    return Folder(Path(folder, "jaxekf"), float("inf"))
