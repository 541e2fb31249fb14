"""The covariance as UD factors, which keep their digits."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Matrix, Scalar, StateMatrix, StateVector, Vector
from jaxekf.core.covariance.forms import Carried, Covariance, Observation, Outer, combined


class Factored(Carried):
    """P = L diag(d) Lᵀ, the UD form with the states in reverse order.

    No step subtracts variances, so small ones survive beside large ones. It has no square root,
    so derivatives stay finite where P is singular. What does cancel is an entry of L, and half of
    the work here goes into keeping that harmless.
    """

    lower: StateMatrix
    pivots: StateVector

    @classmethod
    def of(cls, covariance: Covariance) -> Self:
        if isinstance(covariance, Outer):
            return cls(*linalg.orthogonalize(*covariance.factors(), careful=not cls.screens))
        return cls(*covariance.factors())

    @property
    def matrix(self) -> StateMatrix:
        return Outer(self.lower, self.pivots).matrix

    @property
    def variances(self) -> StateVector:
        return Outer(self.lower, self.pivots).variances

    def factors(self) -> tuple[Matrix, Vector]:
        return self.lower, self.pivots

    def scaled(self, factor: StateVector) -> Self:
        ratios = jnp.where(np.eye(len(factor), dtype=bool), 1, jnp.outer(factor, 1 / factor))
        return type(self)(ratios * self.lower, factor * factor * self.pivots)

    def times(self, right: Any) -> Any:
        return (self.lower * self.pivots) @ (self.lower.T @ right)

    def mapped(self, linear: Any, *noises: Covariance) -> Self:
        moved = self.lower if linear is None else linear @ self.lower
        return self.of(combined(Outer(moved, self.pivots), *noises))

    def observe(self, row: StateVector, noise: Scalar, used: Flag) -> Observation:
        """Bierman's update: take in one column of L at a time, the last first."""

        def absorb(carry: Any, part: Any) -> tuple[Any, Any]:
            (variance, cross), (column, pivot, slope) = carry, part
            before, weight = variance + noise, pivot * slope
            variance = variance + weight * slope
            after = variance + noise
            shrunk = jnp.where(used & (after > 0), self._shrunk(pivot, before, after), pivot)
            tilted = self._tilted(column, slope, cross, before, (row, noise, used))
            return (variance, cross + weight * column), (tilted, shrunk)

        start = jnp.zeros_like(noise), jnp.zeros_like(row)
        parts = self.lower.T, self.pivots, self._slopes(row)
        (variance, cross), (columns, pivots) = linalg.over_rows(absorb, start, parts, reverse=True)
        total, divide = variance + noise, linalg.quotient if self.screens else linalg.divided
        lost = self.screens and ~((noise > 0) & (total < linalg.largest_divisor(total)))
        gain = divide(cross, total, used & (total > 0))
        return Observation(type(self)(columns.T, pivots), gain, variance, lost)

    def _slopes(self, row: StateVector) -> StateVector:
        return linalg.cleaned(row @ self.lower, jnp.abs(row) @ jnp.abs(self.lower))

    def _shrunk(self, pivot: Scalar, before: Scalar, after: Scalar) -> Scalar:
        """pivot · before / after, in the order in which no part of it can underflow."""
        mild = before > after - before
        top, factor = jnp.where(mild, before, pivot), jnp.where(mild, pivot, before)
        return factor * linalg.divided(top, after, after > 0)

    def _tilted(
        self, column: Vector, slope: Scalar, cross: Vector, before: Scalar, of: Any
    ) -> Vector:
        row, noise, used = of
        lean = linalg.divided(cross, before, used & (before > 0))
        tilted = linalg.cleaned(column - slope * lean, column)
        # What the row sees of the new column is known, which restores digits that cancelled.
        seen = slope * linalg.divided(noise, before, before > 0)
        return tilted + (seen - row @ tilted) * lean


class Brisk(Factored):
    """The factored form without that care, and with an alarm for where it would be needed."""

    screens: ClassVar[bool] = True

    def _slopes(self, row: StateVector) -> StateVector:
        return row @ self.lower

    def _shrunk(self, pivot: Scalar, before: Scalar, after: Scalar) -> Scalar:
        return pivot * linalg.quotient(before, after, after > 0)

    def _tilted(
        self, column: Vector, slope: Scalar, cross: Vector, before: Scalar, of: Any
    ) -> Vector:
        return column - linalg.quotient(slope, before, of[2] & (before > 0)) * cross

    def reviewed(self, before: "Brisk", exact: Flag) -> tuple[Self, Flag]:
        variances = before.variances
        kept = self.pivots >= linalg.most_cancelled(variances) ** 2 * variances
        return self, ~(kept.all() & (variances.sum() < linalg.largest_divisor(variances)))
