"""What a graph must be like to become machine code."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import jax.numpy as jnp
from jax import Array, lax

from jaxekf.engine import elementary
from jaxekf.engine.codegen import arrays, sums, views
from jaxekf.engine.graph.interpret import layers
from jaxekf.engine.graph.targets import SPELT_OUT, Target
from jaxekf.engine.rewrites import order, random


def _split(x: Array, sizes: Sequence[int], axis: int) -> list[Array]:
    ends = pairwise(accumulate(map(int, sizes), initial=0))
    return [lax.slice_in_dim(x, start, stop, axis=axis) for start, stop in ends]


NATIVE = Target(
    simd_functions=elementary.FOR_SIMD,
    functions=elementary.NOT_IN_C,
    rewrites={
        **SPELT_OUT,
        **random.REWRITES,
        **order.REWRITES,
        # What the derivative of a `cond` hands on for the side that is not taken.
        **dict.fromkeys(("empty", "empty2"), lambda dtype, shape=(), **_: jnp.zeros(shape, dtype)),
        "logistic": lambda x, **_: 1 / (1 + jnp.exp(-x)),
        "split": _split,
        "unstack": layers,
    },
    array_primitives=views.NAMES | sums.NAMES | set(arrays.ASSEMBLED),
    most_scalars=8000,
    most_sparse_scalars=20_000,
    shares_loops=True,
    adds_up=True,
)
