"""The covariance as UD factors, which keep their digits."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Matrix, Scalar, StateMatrix, StateVector, Vector
from jaxekf.core.covariance.forms import (
    Covariance,
    CovarianceForm,
    LinearMap,
    Outer,
    ScalarUpdate,
    combined,
)

_Reading = tuple[StateVector, Scalar, Flag]  # c, r and whether it is used


class Factored(CovarianceForm):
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
            return cls(*linalg.orthogonalize(*covariance.factors(), careful=not cls.is_fast))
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

    def times(self, right: Array) -> Array:
        return (self.lower * self.pivots) @ (self.lower.T @ right)

    def mapped(self, linear: LinearMap | None, *noises: Covariance) -> Self:
        """Thornton's (1976) time update: `orthogonalize` [A L, G] with the weights [d, q].

        G diag(q) Gᵀ is the sum of the noises.
        """
        moved = self.lower if linear is None else linear @ self.lower
        return self.of(combined(Outer(moved, self.pivots), *noises))

    def observe(self, row: StateVector, noise: Scalar, used: Flag) -> ScalarUpdate:
        """Bierman's update (Factorization Methods for Discrete Sequential Estimation, 1977).

        From α = r and b = 0, it takes each column l of L with its pivot d, the last first::

            f = c l,  α⁺ = α + d f²,  d⁺ = d α / α⁺,  l⁺ = l - f b / α,  b⁺ = b + d f l

        In the end α = c P cᵀ + r, b = P cᵀ and K = b / α. Below, f is `slope`, b is `cross`, and
        α and α⁺ are `before` and `after`.
        """

        def absorb(
            carry: tuple[Scalar, Vector], column_terms: tuple[Vector, Scalar, Scalar]
        ) -> tuple[tuple[Scalar, Vector], tuple[Vector, Scalar]]:
            (variance, cross), (column, pivot, slope) = carry, column_terms
            before, weight = variance + noise, pivot * slope
            variance = variance + weight * slope
            after = variance + noise
            shrunk = jnp.where(used & (after > 0), self._shrunk(pivot, before, after), pivot)
            tilted = self._tilted(column, slope, cross, before, (row, noise, used))
            return (variance, cross + weight * column), (tilted, shrunk)

        start = jnp.zeros_like(noise), jnp.zeros_like(row)
        by_column = self.lower.T, self.pivots, self._slopes(row)
        (variance, cross), (columns, pivots) = linalg.over_rows(
            absorb, start, by_column, reverse=True
        )
        total, divide = variance + noise, linalg.quotient if self.is_fast else linalg.divided
        lost = self.is_fast and ~((noise > 0) & (total < linalg.largest_divisor(total)))
        gain = divide(cross, total, used & (total > 0))
        return ScalarUpdate(type(self)(columns.T, pivots), gain, variance, lost)

    def _slopes(self, row: StateVector) -> StateVector:
        return linalg.cleaned(row @ self.lower, jnp.abs(row) @ jnp.abs(self.lower))

    def _shrunk(self, pivot: Scalar, before: Scalar, after: Scalar) -> Scalar:
        """pivot · before / after, in the order in which no part of it can underflow."""
        mild = before > after - before
        top, factor = jnp.where(mild, before, pivot), jnp.where(mild, pivot, before)
        return factor * linalg.divided(top, after, after > 0)

    def _tilted(
        self, column: Vector, slope: Scalar, cross: Vector, before: Scalar, reading: _Reading
    ) -> Vector:
        """l⁺ = l - f b / α, corrected along b so that c l⁺ = f r / α.

        That holds exactly, since c b = α - r, and it restores digits that cancelled.
        """
        row, noise, used = reading
        lean = linalg.divided(cross, before, used & (before > 0))
        tilted = linalg.cleaned(column - slope * lean, column)
        projected = slope * linalg.divided(noise, before, before > 0)
        return tilted + (projected - row @ tilted) * lean


class FastFactored(Factored):
    """The factored form without that care, and with an alarm for where it would be needed.

    Row i of L √d has the length σᵢ = √Pᵢᵢ, so combining rows or columns leaves errors of about
    ε σᵢ in it. Its last entry is √dᵢ, whose relative error is therefore ε σᵢ / √dᵢ. That is at
    most ε / τ while dᵢ ≥ τ² Pᵢᵢ, with P from before the update and the margin τ of
    `linalg.most_cancelled`. This is an estimate for one step, without factors of n. The alarm also
    sounds for r = 0, and for variances whose reciprocals would underflow.
    """

    is_fast: ClassVar[bool] = True

    def _slopes(self, row: StateVector) -> StateVector:
        return row @ self.lower

    def _shrunk(self, pivot: Scalar, before: Scalar, after: Scalar) -> Scalar:
        return pivot * linalg.quotient(before, after, after > 0)

    def _tilted(
        self, column: Vector, slope: Scalar, cross: Vector, before: Scalar, reading: _Reading
    ) -> Vector:
        _, _, used = reading
        return column - linalg.quotient(slope, before, used & (before > 0)) * cross

    def finish_update(self, before: "FastFactored", exact: Flag) -> tuple[Self, Flag]:
        variances = before.variances
        kept = self.pivots >= linalg.most_cancelled(variances) ** 2 * variances
        return self, ~(kept.all() & (variances.sum() < linalg.largest_divisor(variances)))
