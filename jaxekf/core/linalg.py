"""Small-matrix algebra in plain array operations.

Library routines would stop the engine from scalarising, need LAPACK, and refuse singular
matrices. Every tolerance here is relative, so nothing depends on units.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxekf.core.aliases import Flag, Mask, Matrix, StateMatrix, StateVector, Vector

# Up to this many rows a loop is written out, which lets the engine drop structural zeros.
MOST_UNROLLED = 12


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def rounding(like: Array) -> float:
    """The relative size below which a difference holds no digit worth having. 16 is a margin."""
    return 16 * epsilon(like)


def most_cancelled(like: Array) -> float:
    """τ, the share of its terms below which a sum is not trusted.

    A sum of that size has a relative error of about ε / τ. The exponent is a choice: τ is 1e-9 in
    float64, which leaves six digits, and 1e-4 in float32, which leaves three.
    """
    return epsilon(like) ** 0.575


def largest_divisor(like: Array) -> float:
    """The reciprocal of a larger number is subnormal, and so is taken for 0."""
    return float(1 / jnp.finfo(like.dtype).tiny)


def over_rows(
    body: Callable[..., Any],
    carry: Any,
    rows: Any,
    *,
    most_unrolled: int = MOST_UNROLLED,
    reverse: bool = False,
) -> Any:
    """`lax.scan` over the rows of small arrays."""
    count = len(jax.tree.leaves(rows)[0])
    return lax.scan(body, carry, rows, unroll=count <= most_unrolled, reverse=reverse)


def reciprocal(x: Float[Array, "..."], where: Array | bool) -> Float[Array, "..."]:
    """1 / x where `where` holds and 0 elsewhere, with finite derivatives."""
    return jnp.where(where, 1 / jnp.where(where, x, 1), 0)


def quotient(
    top: Float[Array, "..."], x: Float[Array, "..."], where: Array | bool
) -> Float[Array, "..."]:
    return top * reciprocal(x, where)


def divided(
    top: Float[Array, "..."], x: Float[Array, "..."], where: Array | bool
) -> Float[Array, "..."]:
    """A `quotient` that holds past `largest_divisor` too."""
    return (top * 0.25) * jnp.where(where, 4 / jnp.where(where, x, 1), 0)


@jax.custom_jvp
def cleaned(value: Float[Array, "..."], terms: Float[Array, "..."]) -> Float[Array, "..."]:
    """`value`, or 0 where it may be only the rounding error of a sum of such `terms`."""
    return jnp.where(jnp.abs(value) < epsilon(value) ** 0.8 * jnp.abs(terms), 0, value)


cleaned.defjvps(lambda change, *_: change, None)


def safe_sqrt(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """√x, with value and derivative 0 where x ≤ 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def diagonal(matrix: StateMatrix) -> StateVector:
    return matrix.reshape(-1)[:: len(matrix) + 1]


def mirror(matrix: StateMatrix) -> StateMatrix:
    """The symmetric matrix with this lower triangle. The engine never computes the upper one."""
    return jnp.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)


def among(kept: Mask, matrix: Matrix) -> Matrix:
    """The matrix with the identity's rows and columns for the components that are not kept."""
    return jnp.where(kept[:, None] & kept[None, :], matrix, np.eye(len(matrix), dtype=matrix.dtype))


def ldl(
    matrix: StateMatrix, most_unrolled: int = MOST_UNROLLED
) -> tuple[StateMatrix, StateVector, Flag]:
    """Unit lower L and d ≥ 0 with L diag(d) Lᵀ = matrix, and whether it is semi-definite.

    Column by column, dⱼ = Mⱼⱼ, l = M[:, j] / dⱼ and M ← M - dⱼ l lᵀ (Golub and Van Loan, Matrix
    Computations, chapter 4). A pivot within rounding of 0 becomes 0. The matrix passes if no pivot
    is below -√ε times its variance, and the column of a dropped pivot has no correlation above
    ε^¼, as |Mᵢⱼ|² ≤ Mᵢᵢ Mⱼⱼ then demands. √ε is a chosen margin.
    """
    index, variances = jnp.arange(len(matrix)), diagonal(matrix)
    slack = epsilon(matrix) ** 0.5

    def eliminate(remainder: StateMatrix, j: Array) -> tuple[StateMatrix, tuple[Array, ...]]:
        column, pivot = jnp.where(index > j, remainder[:, j], 0), remainder[j, j]
        kept = ~(pivot <= rounding(matrix) * variances[j])  # NaN is kept, and so passed on
        negligible = jnp.abs(column) <= slack**0.5 * jnp.sqrt(variances) * jnp.sqrt(variances[j])
        valid = (pivot >= -slack * variances[j]) & (kept | negligible.all())
        below = divided(column, pivot, kept)
        unit_column = jnp.where(index == j, 1, below)
        return remainder - jnp.outer(below, column), (
            unit_column,
            jnp.where(kept | (pivot == 0), pivot, 0),
            valid,
        )

    _, (columns, pivots, valid) = over_rows(eliminate, matrix, index, most_unrolled=most_unrolled)
    return columns.T, pivots, valid.all()


def orthogonalize(
    rows: Matrix, weights: Vector, careful: bool = True
) -> tuple[StateMatrix, StateVector]:
    """`ldl` of W D Wᵀ, for the `rows` W and D = diag(weights), without forming that product.

    This is the modified weighted Gram-Schmidt method (Thornton, 1976). For each j and all i > j::

        dⱼ = wⱼ D wⱼᵀ,  Lᵢⱼ = wᵢ D wⱼᵀ / dⱼ,  wᵢ ← wᵢ - Lᵢⱼ wⱼ

    If `careful`, an entry that cancels becomes 0: beside a huge weight, its rounding error would
    pass for a variance.
    """
    count, divide = len(rows), divided if careful else quotient

    def eliminate(carry: Any, j: Array) -> tuple[Any, Any]:
        remainder, terms = carry
        index, products = jnp.arange(len(remainder)), remainder @ (weights * remainder[j])
        kept = ~(products[j] <= 0)  # NaN is kept, and so passed on
        below = jnp.where(index > j, divide(products, products[j], kept), 0)
        taken = jnp.outer(below, remainder[j])
        column = jnp.where(index == j, 1, below), jnp.where(products[j] < 0, 0, products[j])
        if not careful:
            return (remainder - taken, None), column
        terms = terms + jnp.abs(taken)
        return (cleaned(remainder - taken, terms), terms), column

    # A loop works on all its rows in every pass, so the finished ones are dropped in stages.
    stage = count if count <= 2 * MOST_UNROLLED else -(-count // 3)
    carry, columns, pivots = (rows, jnp.abs(rows) if careful else None), [], []
    for done in range(0, count, stage):
        index = jnp.arange(min(stage, count - done))
        carry, (stage_columns, stage_pivots) = lax.scan(
            eliminate, carry, index, unroll=count <= MOST_UNROLLED
        )
        carry = jax.tree.map(lambda rows_left: rows_left[stage:], carry)
        columns.append(jnp.pad(stage_columns, ((0, 0), (done, 0))))
        pivots.append(stage_pivots)
    return jnp.concatenate(columns).T, jnp.concatenate(pivots)


def solve_unit_lower(
    lower: StateMatrix, right: Float[Array, "n ..."], most_unrolled: int = MOST_UNROLLED
) -> Float[Array, "n ..."]:
    index = jnp.arange(len(lower))

    def substitute(remainder: Array, j: Array) -> tuple[Array, None]:
        return remainder - jnp.tensordot(
            jnp.where(index > j, lower[:, j], 0), remainder[j], 0
        ), None

    return over_rows(substitute, right, index, most_unrolled=most_unrolled)[0]


def solve_unit_upper(upper: StateMatrix, right: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    return solve_unit_lower(upper[::-1, ::-1], right[::-1])[::-1]
