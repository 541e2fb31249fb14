"""Find a pytree's parts, or make one from others: with fields changed, or as a choice of two."""

import copy
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

T = TypeVar("T")


def parts_of(tree: Any, kind: type[T] | tuple[type[T], ...]) -> list[T]:
    """The outermost nodes of this kind or these, wherever in the tree they are."""
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def changed(module: T, **fields: Any) -> T:
    """Without the constructor's checks. Unlike `tree_at`, it also takes static fields."""
    copied = copy.copy(module)
    vars(copied).update(fields)
    return copied


def choose(condition: ArrayLike, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
