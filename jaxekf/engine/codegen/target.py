"""What a graph must be like to become machine code."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxekf.engine import elementary
from jaxekf.engine.codegen import arrays, sums, views
from jaxekf.engine.graph.interpret import layers
from jaxekf.engine.graph.targets import SPELT_OUT, Target
from jaxekf.engine.rewrites import random


def _first_extreme(
    extreme: Callable[..., Array], x: Array, axes: Sequence[int], index_dtype: Any
) -> Array:
    (axis,) = axes
    wins = (x == extreme(x, axis, keepdims=True)) | (x != x)
    places = lax.broadcasted_iota(index_dtype, x.shape, axis)
    return jnp.where(wins, places, x.shape[axis]).min(axis)


def _in_total_order(compare: Callable[..., Array], *args: Array) -> Array:
    """As sorting and `interp` compare: floats by their bits, so that NaN has a place."""

    def rank(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        bits = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
        return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)

    return compare(*map(rank, args))


def _split(x: Array, sizes: Sequence[int], axis: int) -> list[Array]:
    ends = pairwise(accumulate(map(int, sizes), initial=0))
    return [lax.slice_in_dim(x, start, stop, axis=axis) for start, stop in ends]


NATIVE = Target(
    simd_functions=elementary.ALL,
    rewrites={
        **SPELT_OUT,
        **random.REWRITES,
        "argmax": partial(_first_extreme, jnp.max),
        "argmin": partial(_first_extreme, jnp.min),
        "le_to": partial(_in_total_order, lax.le),
        "logistic": lambda x, **_: 1 / (1 + jnp.exp(-x)),
        "lt_to": partial(_in_total_order, lax.lt),
        "split": _split,
        "unstack": layers,
    },
    array_primitives=views.NAMES | sums.NAMES | set(arrays.ASSEMBLED),
    most_scalars=8000,
    shares_loops=True,
    adds_up=True,
)
