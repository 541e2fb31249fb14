"""Sorting and searching, by comparisons and selections."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _first_extreme(
    extreme: Callable[..., Array], x: Array, axes: Sequence[int], index_dtype: np.dtype
) -> Array:
    (axis,) = axes
    wins = (x == extreme(x, axis, keepdims=True)) | (x != x)
    places = lax.broadcasted_iota(index_dtype, x.shape, axis)
    return jnp.where(wins, places, x.shape[axis]).min(axis)


def _in_total_order(compare: Callable[..., Array], *args: Array) -> Array:
    """As `interp` compares: floats by their bits, so that NaN has a place."""

    def rank(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        bits = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
        return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)

    return compare(*map(rank, args))


def _comes_before(first: Sequence[Array], second: Sequence[Array]) -> Array:
    """By the first key that differs. NaN comes last."""

    def is_less(a: Array, b: Array) -> Array:
        return (a < b) | ((b != b) & (a == a)) if a.dtype.kind == "f" else a < b

    before = is_less(first[-1], second[-1])
    for a, b in zip(first[-2::-1], second[-2::-1], strict=True):
        before = is_less(a, b) | (before & ~is_less(b, a))
    return before


def sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """Neighbours are exchanged in rounds, which keeps equal ones in their order."""
    count = operands[0].shape[dimension]
    rows = [[lax.index_in_dim(x, i, dimension) for x in operands] for i in range(count)]
    for round_ in range(count):
        for i in range(round_ % 2, count - 1, 2):
            left, right = rows[i : i + 2]
            choose = partial(lax.select, _comes_before(right[:num_keys], left[:num_keys]))
            rows[i : i + 2] = [*map(choose, right, left)], [*map(choose, left, right)]
    return [lax.concatenate(column, dimension) for column in zip(*rows, strict=True)]


REWRITES: dict[str, Callable[..., Any]] = {
    "argmax": partial(_first_extreme, jnp.max),
    "argmin": partial(_first_extreme, jnp.min),
    "le_to": partial(_in_total_order, lax.le),
    "lt_to": partial(_in_total_order, lax.lt),
}
