"""LAPACK's routines for small real matrices, written out so that they can be scalarised."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core


def _row(rows: Array, number: Array) -> Array:
    """`rows[number]`, by selections."""
    chosen = rows[0]
    for place in range(1, len(rows)):
        chosen = jnp.where(number == place, rows[place], chosen)
    return chosen


def _swapped_out(rows: Array, number: Array) -> tuple[Array, Array]:
    """That row, and the others once the first has taken its place."""
    is_row = jnp.arange(1, len(rows), dtype=number.dtype) == number
    return _row(rows, number), jnp.where(
        is_row.reshape(-1, *[1] * (rows.ndim - 1)), rows[0], rows[1:]
    )


def _permutation(pivots: Array, permutation_size: int) -> Array:
    remaining, finished = jnp.arange(permutation_size, dtype=np.int32), []
    for j in range(len(pivots)):
        chosen, remaining = _swapped_out(remaining, pivots[j] - j)
        finished.append(chosen[None])
    return jnp.concatenate([*finished, remaining])


def _lu(matrix: Array) -> tuple[Array, Array, Array]:
    """As `getrf`: the first largest entry is the pivot, and a column of zeros is left alone."""
    remaining, finished, pivots = matrix, [], []
    for j in range(min(matrix.shape)):
        largest = lax.argmax(jnp.abs(remaining[:, j]), 0, np.int32)
        top, remaining = _swapped_out(remaining, largest)
        below = remaining[:, j : j + 1] * (1 / jnp.where(top[j] == 0, 1, top[j]))
        remaining = jnp.hstack(
            [remaining[:, :j], below, remaining[:, j + 1 :] - below * top[j + 1 :]]
        )
        finished.append(top[None])
        pivots.append(largest + j)
    swaps = jnp.stack(pivots)
    return jnp.concatenate([*finished, remaining]), swaps, _permutation(swaps, len(matrix))


def _cholesky(matrix: Array) -> Array:
    """As `potrf` on the lower triangle, with NaN throughout if a pivot is not positive."""
    remaining, columns, failed = matrix, [], jnp.asarray(False)
    for j in range(len(matrix)):
        root, failed = jnp.sqrt(remaining[0, 0]), failed | (remaining[0, 0] <= 0)
        below = remaining[1:, 0] * (1 / root)
        columns.append(jnp.concatenate([matrix[:j, j], root[None], below]))
        remaining = remaining[1:, 1:] - jnp.outer(below, below)
    return jnp.where(failed, jnp.nan, jnp.stack(columns, axis=1))


def _triangular_solve(
    matrix: Array,
    right: Array,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Array:
    if transpose_a == left_side:
        matrix, lower = matrix.T, not lower
    order = 1 if lower else -1
    matrix, remaining, finished = (
        matrix[::order, ::order],
        (right if left_side else right.T)[::order],
        [],
    )
    for j in range(len(matrix)):
        finished.append(remaining[0] if unit_diagonal else remaining[0] * (1 / matrix[j, j]))
        remaining = remaining[1:] - jnp.outer(matrix[j + 1 :, j], finished[-1])
    return jnp.stack(finished[::order], axis=0 if left_side else 1)


def _in_batches(function: Callable[..., Any], signature: str) -> Callable[..., Any]:
    return lambda *args, **params: jnp.vectorize(partial(function, **params), signature=signature)(
        *args
    )


def linear_solve(*args: Array, const_lengths: Any, jaxprs: Any) -> Sequence[Array]:
    """`custom_linear_solve` holds more than the solve only for the sake of its derivatives."""
    start = const_lengths.matvec + const_lengths.vecmat
    solve_consts = args[start : start + const_lengths.solve]
    return core.jaxpr_as_fun(jaxprs.solve)(*solve_consts, *args[sum(const_lengths) :])


REWRITES = {
    "cholesky": _in_batches(_cholesky, "(n,n)->(n,n)"),
    "lu": _in_batches(_lu, "(m,n)->(m,n),(k),(m)"),
    "lu_pivots_to_permutation": _in_batches(_permutation, "(k)->(m)"),
    "triangular_solve": _in_batches(_triangular_solve, "(k,k),(m,n)->(m,n)"),
}
