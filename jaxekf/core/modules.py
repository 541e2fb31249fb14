"""Copy an Equinox module with other fields."""

import copy
from typing import Any, TypeVar

T = TypeVar("T")


def changed(module: T, **fields: Any) -> T:
    """Without the constructor's checks. Unlike `tree_at`, it also takes static fields."""
    copied = copy.copy(module)
    vars(copied).update(fields)
    return copied
