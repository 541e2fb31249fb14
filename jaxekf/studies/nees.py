"""The normalised estimation error squared, for covariances of any rank."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxekf.core import linalg
from jaxekf.core.aliases import Scalar, StateVector
from jaxekf.core.covariance import CovarianceForm, Full, Outer
from jaxekf.transforms.base import Pinned
from jaxekf.transforms.constraints.active_set import dependence

# A loop over the rows would eliminate in all n² entries each time, and not in a shrinking triangle.
# That is ten times the work, in every step.
_MOST_UNROLLED = 24


def nees(error: StateVector, P: CovarianceForm, pinned: Pinned | None) -> tuple[Scalar, Scalar]:
    """eᵀP⁻e within the range of P, and the rank of P.

    Rounding hides the rank of a projected covariance. So the directions that constraints have
    pinned are taken out of the error and filled in P, which leaves a regular problem.
    """
    lost = jnp.zeros((), error.dtype)
    if pinned is not None:
        scale = jnp.where(pinned.variances > 0, pinned.variances, 0)
        originals, index = pinned.normals, jnp.arange(len(pinned.normals))

        def remove(carry: Any, j: Array) -> tuple[Any, Any]:
            error, normals = carry
            direction = scale * normals[j]
            size = normals[j] @ direction
            independent = size > dependence(error) * (originals[j] @ (scale * originals[j]))
            weight = linalg.reciprocal(size, independent)
            error = error - weight * (normals[j] @ error) * direction
            normals = normals - jnp.outer(weight * (normals @ direction), normals[j])
            return (error, normals), (direction, weight, independent)

        (error, _), (directions, weights, counted) = linalg.over_rows(
            remove, (error, originals), index
        )
        P, lost = P.plus(Outer(directions.T, weights)), counted.astype(error.dtype).sum()
    is_full = isinstance(P, Full)
    lower, pivots = linalg.ldl(P.matrix, _MOST_UNROLLED)[:2] if is_full else P.factors()
    whitened, in_range = linalg.solve_unit_lower(lower, error, _MOST_UNROLLED), pivots != 0
    # A quotient, since the reciprocal of a huge variance is flushed to 0.
    total = jnp.where(in_range, whitened / jnp.where(in_range, pivots, 1) * whitened, 0).sum()
    return total, in_range.astype(error.dtype).sum() - lost
