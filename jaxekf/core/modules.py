"""Make a pytree from others: with some fields changed, or as a choice between two."""

import copy
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

T = TypeVar("T")


def changed(module: T, **fields: Any) -> T:
    """Without the constructor's checks. Unlike `tree_at`, it also takes static fields."""
    copied = copy.copy(module)
    vars(copied).update(fields)
    return copied


def choose(condition: ArrayLike, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
