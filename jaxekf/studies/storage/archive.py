"""The file format of studies and checkpoints: a NumPy archive, written atomically."""

import io
import json
import os
import secrets
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

FORMAT = "jaxekf study"
VERSION = 3

PathLike = str | os.PathLike[str]


def dump(file: IO[bytes], header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    text = json.dumps({**header, "format": FORMAT, "version": VERSION})
    np.savez(file, allow_pickle=False, header=np.array(text), **arrays)


def check_writable(path: PathLike) -> None:
    """Fail before the work, not after it."""
    folder = Path(path).parent
    if Path(path).is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise FileNotFoundError(
            f"cannot write {path}: {folder} is no folder that can be written to"
        )


def write(path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Whenever the process dies, `path` holds either the old study or the new one."""
    check_writable(path)
    target = Path(path)
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            dump(file, header, arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def parse(content: bytes, name: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as members:
            arrays = {
                member.removesuffix(".npy"): np.load(
                    io.BytesIO(members.read(member)), allow_pickle=False
                )
                for member in members.namelist()
            }
        header = json.loads(str(arrays.pop("header")))
        kind, version = header["format"], int(header["version"])
    except (
        zipfile.BadZipFile,
        KeyError,
        ValueError,
        TypeError,
        EOFError,
        RuntimeError,
        OSError,
    ) as error:
        raise ValueError(
            f"{name} is damaged, or is not a jaxekf study ({error}). It was left as it is: "
            "restore it from a copy, or remove it to start again."
        ) from error
    if kind != FORMAT:
        raise ValueError(f"{name} is not a jaxekf study; its format is {kind!r}")
    if version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, and this jaxekf reads up to {VERSION}. Upgrade "
            "jaxekf."
        )
    if missing := set(header.get("tally", ())) - arrays.keys():
        raise ValueError(f"{name} is damaged: it lacks {', '.join(sorted(missing))}")
    for upgrade in (_from_version_1, _from_version_2)[max(version - 1, 0) :]:
        header = upgrade(header)
    return header, arrays


def _from_version_1(header: dict[str, Any]) -> dict[str, Any]:
    """In version 1 every filter had every state, and the later options did not exist."""
    columns = [list(range(len(header["states"])))] * len(header["filters"])
    absent = dict.fromkeys(("vary", "truth", "dropout", "input_noise", "control", "metrics"))
    header["fingerprint"]["settings"] |= absent
    return header | {"columns": columns, "metrics": [], "parameters": [], "control": False}


def _from_version_2(header: dict[str, Any]) -> dict[str, Any]:
    """There were no sensors, and no filter's results had been corrected."""
    header["fingerprint"]["corrections"] = {}
    return header | {"sensors": [[] for _ in header["filters"]]}
