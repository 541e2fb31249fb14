"""What every form of a covariance offers, and the plain ones."""

import abc
from typing import ClassVar, NamedTuple, Protocol, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Matrix, Scalar, StateMatrix, StateVector, Vector


class LinearMap(Protocol):
    """A matrix, or a Jacobian that is applied without being formed."""

    def __matmul__(self, right: Array, /) -> Array: ...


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


class ScalarUpdate(NamedTuple):
    """What one scalar measurement c·x + noise does."""

    posterior: "CovarianceForm"
    gain: StateVector  # K
    variance: Scalar  # c P cᵀ
    precision_lost: Flag | bool = False  # whether rounding has spoilt these
    spent: Flag | None = None  # on a direction of infinite variance, if the form can have one


class CovarianceForm(Covariance):
    """A form that a filter can carry from step to step. Its L is unit lower triangular."""

    # Whether it is a fast form, whose alarm asks for the run to be made again with more care.
    is_fast: ClassVar[bool] = False

    @classmethod
    @abc.abstractmethod
    def of(cls, covariance: Covariance) -> Self: ...

    @abc.abstractmethod
    def times(self, right: Array) -> Array:
        """P @ right."""

    @abc.abstractmethod
    def mapped(self, linear: LinearMap | None, *noises: Covariance) -> Self:
        """A P Aᵀ plus the noises. `linear` is A, or None for the identity."""

    @abc.abstractmethod
    def observe(self, row: StateVector, noise: Scalar, used: Flag) -> ScalarUpdate:
        """The Kalman update by one measurement with the `row` c and the `noise` variance r::

            K = P cᵀ / (c P cᵀ + r),  P ← P - K c P

        Unless it is `used`, K is 0 and P stays.
        """

    def finish_update(self, before: Self, exact: Flag) -> tuple[Self, Flag]:
        """Ends an update of `before`: the result, and whether rounding has spoilt it.

        `exact` says whether one of the measurements had no noise.
        """
        return self, jnp.asarray(False)

    def replaced(self, *terms: Covariance) -> Self:
        """The sum of the parts in this form, with this one's account of lost digits."""
        return self.of(combined(*terms))

    def plus(self, *noises: Covariance) -> Self:
        return self.mapped(None, *noises)

    def solve(self, right: Matrix) -> Matrix:
        """P⁻¹ right, by a generalised inverse where P is singular."""
        lower, pivots = self.factors()
        whitened, pivots = linalg.solve_unit_lower(lower, right), pivots[:, None]
        return linalg.solve_unit_upper(lower.T, linalg.divided(whitened, pivots, pivots != 0))


class Full(CovarianceForm):
    """P as a matrix, with the equations as the textbooks print them."""

    entries: StateMatrix

    @classmethod
    def of(cls, covariance: Covariance) -> "Full":
        return cls(covariance.matrix)

    @classmethod
    def symmetrised(cls, matrix: StateMatrix) -> "Full":
        return cls(linalg.mirror(matrix / 2 + matrix.T / 2))  # the sum might overflow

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

    def replaced(self, *terms: Covariance) -> Self:
        total = Full.of(terms[0]).plus(*terms[1:]).entries
        return eqx.tree_at(lambda full: full.entries, self, total)

    def times(self, right: Array) -> Array:
        return self.entries @ right

    def mapped(self, linear: LinearMap | None, *noises: Covariance) -> "Full":
        moved = self.entries if linear is None else linear @ (linear @ self.entries).T
        return Full(linalg.mirror(sum((noise.matrix for noise in noises), moved)))

    def observe(self, row: StateVector, noise: Scalar, used: Flag) -> ScalarUpdate:
        # Mirroring halves a small matrix's work, and would cost a large one a pass of its own.
        small = len(row) <= linalg.MOST_UNROLLED
        cross = row @ (linalg.mirror(self.entries) if small else self.entries)
        variance = row @ cross
        gain = cross * linalg.reciprocal(variance + noise, used & (variance + noise > 0))
        return ScalarUpdate(Full(self.entries - jnp.outer(gain, cross)), gain, variance)


def combined(*terms: Covariance) -> Outer:
    """The sum of covariances."""
    columns, weights = zip(*(term.factors() for term in terms), strict=True)
    return Outer(jnp.concatenate(columns, axis=1), jnp.concatenate(weights))


def through(gain: Matrix, covariance: Covariance) -> Outer:
    """G P Gᵀ."""
    columns, weights = covariance.factors()
    return Outer(gain @ columns, weights)


def multiplied(covariance: Covariance, number: Scalar) -> Covariance:
    """A covariance times a number that may be 0."""
    if isinstance(covariance, (Diagonal, Full)):
        return (Full if isinstance(covariance, Full) else Diagonal)(number * covariance.entries)
    columns, weights = covariance.factors()
    return Outer(columns, number * weights)
