"""Write generated files without ever replacing someone's work."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path


def _signed(prefix: str, text: str) -> str:
    """With a first line by which we know the file again, as long as nobody changes it."""
    digest = hashlib.sha256(text.encode()).hexdigest()[:16]
    return f"/* Written by jaxekf.to_c for {prefix}. Do not edit it. Checksum: {digest} */\n{text}"


def check_replaceable(prefix: str, path: Path) -> None:
    if not os.path.lexists(path):
        return
    is_plain = path.is_file() and not path.is_symlink()
    text = path.read_text("utf-8", "replace") if is_plain else ""
    if text != _signed(prefix, text.partition("\n")[2]):
        raise FileExistsError(
            f"{path} exists, and jaxekf did not write it for {prefix}, or it has been edited "
            "since. Move it away, or choose another name or folder."
        )


def write(prefix: str, texts: Mapping[Path, str]) -> None:
    """No file is replaced before all are complete."""
    for path in texts:
        check_replaceable(prefix, path)
    drafts: dict[Path, Path] = {}
    try:
        for path, text in texts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}")
            with draft.open("x", encoding="utf-8") as file:
                drafts[draft] = path
                file.write(_signed(prefix, text))
        for draft, path in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)
