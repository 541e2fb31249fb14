"""Import what only some users install."""

import importlib
from typing import Any


def optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"this needs {package}: pip install {package}, or install jaxekf with its [{extra}] "
            "extra"
        ) from error
