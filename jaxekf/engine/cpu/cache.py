"""Keep compiled code: in memory, and on disk if there is a folder for it."""

import contextlib
import hashlib
import json
import os
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from jaxekf.engine.cpu import folders, machine
from jaxekf.engine.host import settings

_MOST_IN_MEMORY = 128
_CHECKSUM_BYTES = 32


class Record(NamedTuple):
    numbers: dict[str, int]
    code: bytes = b""
    tables: bytes = b""


_in_memory: OrderedDict[str, Record] = OrderedDict()
_lock = threading.Lock()


@cache
def _maker() -> str:
    """Everything but the program that decides what code is made."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    source_hash = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()
    versions = [metadata.version(name) for name in ("jax", "llvmlite", "numpy", "scipy")]
    return repr((source_hash, versions, machine.HOST, machine.processor()))


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> Record | None:
    """None for a file that is missing or damaged."""
    try:
        raw = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # so that it is the last to be removed
    checksum, content = raw[:_CHECKSUM_BYTES], raw[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, content):
        return None
    header, payload = content.split(b"\n", 1)
    numbers, size = json.loads(header)
    return Record(numbers, payload[:size], payload[size:])


def _write(path: Path, record: Record) -> None:
    """Whole or not at all. A folder that cannot be written only costs time."""
    header = json.dumps([record.numbers, len(record.code)]).encode()
    content, draft = header + b"\n" + record.code + record.tables, path.with_name(uuid.uuid4().hex)
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        draft.write_bytes(_checksum(path, content) + content)
        draft.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()


def kept(digest: str | None, purpose: Any, make: Callable[[], Record]) -> Record:
    """`make()`, unless it was made before for a program with this digest."""
    if digest is None:
        return make()
    key = repr((digest, purpose, settings.of_tracing()))
    folder, record = folders.current(), _in_memory.get(key)
    path = folder and folder.path / hashlib.sha256((key + _maker()).encode()).hexdigest()
    stored = _read(path) if path else None
    record = record or stored or make()
    if folder and path and not stored:
        _write(path, record)
        folder.make_room()
    with _lock:
        _in_memory[key] = record
        _in_memory.move_to_end(key)
        if len(_in_memory) > _MOST_IN_MEMORY:
            _in_memory.popitem(last=False)
    return record
