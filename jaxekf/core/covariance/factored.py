"""The covariance as UD factors, which keep their digits."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Matrix, Scalar, StateMatrix, StateVector, Vector
from jaxekf.core.covariance.forms import Carried, Covariance, Observation, Outer, combined


class Factored(Carried):
    """P = L diag(d) Lᵀ, the UD form with the states in reverse order.

    No step subtracts variances, so small ones survive beside large ones. It has no square root,
    so derivatives stay finite where P is singular. What does cancel is an entry of L, and beside
    a huge d its rounding error would pass for a variance. So such an entry is set to 0.
    """

    lower: StateMatrix
    pivots: StateVector

    @classmethod
    def of(cls, covariance: Covariance) -> "Factored":
        factors = covariance.factors()
        return cls(*(linalg.orthogonalize(*factors) if isinstance(covariance, Outer) else factors))

    @property
    def matrix(self) -> StateMatrix:
        return Outer(self.lower, self.pivots).matrix

    @property
    def variances(self) -> StateVector:
        return Outer(self.lower, self.pivots).variances

    def factors(self) -> tuple[Matrix, Vector]:
        return self.lower, self.pivots

    def scaled(self, factor: StateVector) -> "Factored":
        ratios = jnp.where(np.eye(len(factor), dtype=bool), 1, jnp.outer(factor, 1 / factor))
        return Factored(ratios * self.lower, factor * factor * self.pivots)

    def times(self, right: Any) -> Any:
        return (self.lower * self.pivots) @ (self.lower.T @ right)

    def mapped(self, linear: Any, *noises: Covariance) -> "Factored":
        moved = self.lower if linear is None else linear @ self.lower
        return Factored.of(combined(Outer(moved, self.pivots), *noises))

    def observe(self, row: StateVector, noise: Scalar, used: Flag) -> Observation:
        """Bierman's update: take in one column of L at a time, the last first."""

        def absorb(carry: Any, part: Any) -> tuple[Any, Any]:
            (variance, cross), (column, pivot, slope) = carry, part
            before, weight = variance + noise, pivot * slope
            variance = variance + weight * slope
            after = variance + noise
            # pivot · before / after, in the order in which no part of it can underflow.
            mild = before > after - before
            top, factor = jnp.where(mild, before, pivot), jnp.where(mild, pivot, before)
            shrunk = factor * linalg.divided(top, after, after > 0)
            lean = linalg.divided(cross, before, used & (before > 0))
            tilted = linalg.cleaned(column - slope * lean, column)
            # What the row sees of the new column is known, which restores digits that cancelled.
            seen = slope * linalg.divided(noise, before, before > 0)
            tilted = tilted + (seen - row @ tilted) * lean
            changed = tilted, jnp.where(used & (after > 0), shrunk, pivot)
            return (variance, cross + weight * column), changed

        slopes = linalg.cleaned(row @ self.lower, jnp.abs(row) @ jnp.abs(self.lower))
        start, parts = (
            (jnp.zeros_like(noise), jnp.zeros_like(row)),
            (self.lower.T, self.pivots, slopes),
        )
        (variance, cross), (columns, pivots) = linalg.over_rows(absorb, start, parts, reverse=True)
        gain = linalg.divided(cross, variance + noise, used & (variance + noise > 0))
        return Observation(Factored(columns.T, pivots), gain, variance)
