"""Work that a target can skip, if it makes one run at a time and takes only one side of a `cond`.

Runs side by side compute both sides, so for them nothing here adds a branch.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")

# Set while a function is traced for such a target. JAX keeps those traces apart from the others.
CAN_SKIP = jax.make_user_context(False)
_COMPACT = "jaxekf_compact"


def skipping(needed: Any, work: Callable[[], T], idle: Callable[[], T]) -> T:
    """`work()`, which must give the same as the cheaper `idle()` unless it is `needed`."""
    return lax.cond(needed, work, idle) if CAN_SKIP.value else work()


def compactly(function: Callable[[], T]) -> T:
    """`function()`, for work that is seldom needed: it stays loops over arrays if room is short."""

    def named() -> T:
        return function()

    named.__name__ = _COMPACT
    return jax.jit(named)()


def is_compact(eqn: Any) -> bool:
    return eqn.primitive.name == "jit" and eqn.params["name"] == _COMPACT
