"""The forms in which a covariance is held.

A filter carries a `Full` or a `Factored` one. Transforms use only what both offer, so each
transform serves both.
"""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Matrix, Scalar, StateMatrix, StateVector, Vector


class Covariance(eqx.Module):
    @property
    @abc.abstractmethod
    def matrix(self) -> StateMatrix: ...

    @property
    @abc.abstractmethod
    def variances(self) -> StateVector: ...

    @abc.abstractmethod
    def factors(self) -> tuple[Matrix, Vector]:
        """L and d ≥ 0 with L diag(d) Lᵀ equal to the matrix."""

    @abc.abstractmethod
    def scaled(self, factor: StateVector) -> Self:
        """Λ P Λ, for Λ = diag(factor) with positive entries."""

    def root(self) -> Matrix:
        """G with G Gᵀ equal to the matrix."""
        columns, weights = self.factors()
        return columns * linalg.safe_sqrt(weights)

    def is_valid(self) -> Flag:
        weights = self.factors()[1]
        return ((weights >= 0) & (weights < jnp.inf)).all()


class Diagonal(Covariance):
    entries: StateVector

    @property
    def matrix(self) -> StateMatrix:
        return jnp.where(np.eye(len(self.entries), dtype=bool), self.entries, 0)

    @property
    def variances(self) -> StateVector:
        return self.entries

    def factors(self) -> tuple[Matrix, Vector]:
        return jnp.eye(len(self.entries), dtype=self.entries.dtype), self.entries

    def scaled(self, factor: StateVector) -> "Diagonal":
        return Diagonal(factor * factor * self.entries)


class Outer(Covariance):
    """A weighted sum of outer products, one for each column."""

    columns: Matrix
    weights: Vector

    @property
    def matrix(self) -> StateMatrix:
        return linalg.mirror((self.columns * self.weights) @ self.columns.T)

    @property
    def variances(self) -> StateVector:
        return (self.columns * self.weights * self.columns).sum(1)

    def factors(self) -> tuple[Matrix, Vector]:
        return self.columns, self.weights

    def scaled(self, factor: StateVector) -> "Outer":
        return Outer(factor[:, None] * self.columns, self.weights)


class Observation(NamedTuple):
    """What one scalar measurement c·x + noise does."""

    after: "Carried"
    gain: StateVector
    variance: Scalar  # cᵀ P c
    precision: Scalar  # 1 / (cᵀ P c + r), or 0 if the measurement was not used


class Carried(Covariance):
    """A form that a filter can carry from step to step. Its L is unit lower triangular."""

    @classmethod
    @abc.abstractmethod
    def of(cls, covariance: Covariance) -> Self: ...

    @abc.abstractmethod
    def times(self, right: Any) -> Any:
        """P @ right."""

    @abc.abstractmethod
    def mapped(self, linear: Any, *noises: Covariance) -> Self:
        """A P Aᵀ plus the noises. `linear` is A, or None for the identity."""

    @abc.abstractmethod
    def observe(self, row: StateVector, noise: Scalar, used: Flag) -> Observation: ...

    def plus(self, *noises: Covariance) -> Self:
        return self.mapped(None, *noises)

    def solve(self, right: Matrix) -> Matrix:
        """P⁻¹ right, by a generalised inverse where P is singular."""
        lower, pivots = self.factors()
        inverse = linalg.reciprocal(pivots, pivots != 0)
        return linalg.solve_unit_upper(
            lower.T, inverse[:, None] * linalg.solve_unit_lower(lower, right)
        )


class Full(Carried):
    entries: StateMatrix

    @classmethod
    def of(cls, covariance: Covariance) -> "Full":
        return cls(covariance.matrix)

    @classmethod
    def symmetrised(cls, matrix: StateMatrix) -> "Full":
        return cls(linalg.mirror((matrix + matrix.T) / 2))

    @property
    def matrix(self) -> StateMatrix:
        return self.entries

    @property
    def variances(self) -> StateVector:
        return linalg.diagonal(self.entries)

    def factors(self) -> tuple[Matrix, Vector]:
        return linalg.ldl(self.entries)[:2]

    def is_valid(self) -> Flag:
        return linalg.ldl(self.entries)[2]

    def scaled(self, factor: StateVector) -> "Full":
        return Full(jnp.outer(factor, factor) * self.entries)

    def times(self, right: Any) -> Any:
        return self.entries @ right

    def mapped(self, linear: Any, *noises: Covariance) -> "Full":
        moved = self.entries if linear is None else linear @ (linear @ self.entries).T
        return Full(linalg.mirror(sum((noise.matrix for noise in noises), moved)))

    def observe(self, row: StateVector, noise: Scalar, used: Flag) -> Observation:
        # Mirroring halves a small matrix's work, and would cost a large one a pass of its own.
        small = len(row) <= linalg.MOST_UNROLLED
        cross = row @ (linalg.mirror(self.entries) if small else self.entries)
        variance = row @ cross
        precision = linalg.reciprocal(variance + noise, used & (variance + noise > 0))
        gain = cross * precision
        after = Full(self.entries - jnp.outer(gain, cross))
        return Observation(after, gain, variance, precision)


class Factored(Carried):
    """P = L diag(d) Lᵀ, the UD form with the states in reverse order.

    No step subtracts variances, so small ones survive beside large ones. It has no square root,
    so derivatives stay finite where P is singular.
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
            shrink = jnp.where(used & (after > 0), before * linalg.reciprocal(after, after > 0), 1)
            tilt = jnp.where(used, slope * linalg.reciprocal(before, before > 0), 0)
            return (variance, cross + weight * column), (column - tilt * cross, pivot * shrink)

        start = (jnp.zeros_like(noise), jnp.zeros_like(row))
        parts = (self.lower.T, self.pivots, row @ self.lower)
        (variance, cross), (columns, pivots) = linalg.over_rows(absorb, start, parts, reverse=True)
        precision = jnp.where(used, linalg.reciprocal(variance + noise, variance + noise > 0), 0)
        return Observation(Factored(columns.T, pivots), cross * precision, variance, precision)


def combined(*parts: Covariance) -> Outer:
    """The sum of covariances."""
    columns, weights = zip(*(part.factors() for part in parts), strict=True)
    return Outer(jnp.concatenate(columns, axis=1), jnp.concatenate(weights))


def through(gain: Matrix, covariance: Covariance) -> Outer:
    """G P Gᵀ."""
    columns, weights = covariance.factors()
    return Outer(gain @ columns, weights)


def multiplied(covariance: Covariance, number: Scalar) -> Covariance:
    """A covariance times a number that may be 0."""
    if isinstance(covariance, (Diagonal, Full)):
        return type(covariance)(number * covariance.entries)
    columns, weights = covariance.factors()
    return Outer(columns, number * weights)
