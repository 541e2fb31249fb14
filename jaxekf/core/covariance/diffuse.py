"""A covariance that is infinite in some directions."""

from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Matrix, Scalar, StateMatrix, StateVector
from jaxekf.core.covariance.factored import Factored
from jaxekf.core.covariance.forms import (
    Covariance,
    CovarianceForm,
    Full,
    LinearMap,
    Outer,
    ScalarUpdate,
)
from jaxekf.core.modules import choose


def _product(left: Array, right: Array) -> Array:
    """With 0 for what cancels, since beside infinity a rounding error would pass for a slope."""
    product, terms = left @ right, jnp.abs(left) @ jnp.abs(right)
    return jnp.where(jnp.abs(product) < linalg.epsilon(product) ** 0.7 * terms, 0, product)


class Diffuse(CovarianceForm):
    """P = `finite` + κ B Bᵀ in the limit κ → ∞, where B is `directions`.

    A measurement c·x with the noise r that sees one of them is spent on it, as in Koopman and
    Durbin (2000). With s = c B, the gain is K = B sᵀ / s sᵀ, `finite` becomes
    (I - K c) finite (I - K c)ᵀ + K r Kᵀ, and B loses the direction B sᵀ.
    """

    finite: Factored
    directions: Matrix

    @classmethod
    def of(cls, covariance: Covariance) -> "Diffuse":
        """A state with an infinite variance is unknown, whatever its covariances say."""
        matrix = covariance.matrix
        unknown = linalg.diagonal(matrix) == jnp.inf
        finite = Full(jnp.where(unknown[:, None] | unknown[None, :], 0, matrix))
        return cls(Factored.of(finite), jnp.diag(unknown.astype(matrix.dtype)))

    @property
    def is_infinite(self) -> Flag:
        return (self.directions != 0).any()

    @property
    def matrix(self) -> StateMatrix:
        largest = jnp.abs(self.directions).max(1, keepdims=True)
        rows = jax.lax.stop_gradient(linalg.quotient(self.directions, largest, largest > 0))
        signs = _product(rows, rows.T)
        return jnp.where(signs > 0, jnp.inf, jnp.where(signs < 0, -jnp.inf, self.finite.matrix))

    @property
    def variances(self) -> StateVector:
        return jnp.where((self.directions != 0).any(1), jnp.inf, self.finite.variances)

    def factors(self) -> NoReturn:
        raise TypeError(
            "this needs a finite covariance, which a diffuse prior lacks. Give a large variance "
            "in place of infinity"
        )

    def scaled(self, factor: StateVector) -> "Diffuse":
        return Diffuse(self.finite.scaled(factor), factor[:, None] * self.directions)

    def times(self, right: Array) -> Array:
        return jnp.where(self.is_infinite, jnp.nan, self.finite.times(right))

    def mapped(self, linear: LinearMap | None, *noises: Covariance) -> "Diffuse":
        if linear is None:
            return Diffuse(self.finite.plus(*noises), self.directions)
        matrix = linear @ jnp.eye(len(self.directions), dtype=self.directions.dtype)
        return Diffuse(self.finite.mapped(matrix, *noises), _product(matrix, self.directions))

    def observe(self, row: StateVector, noise: Scalar, used: Flag) -> ScalarUpdate:
        slopes, identity = _product(row, self.directions), np.eye(len(row), dtype=row.dtype)
        largest, steepest = jnp.abs(slopes).max(), jnp.argmax(jnp.abs(slopes))
        spent, pivot = used & (largest > 0), jnp.arange(len(slopes)) == steepest
        unit = jnp.where(spent, linalg.quotient(slopes, largest, spent), pivot)
        gain = linalg.quotient(self.directions @ unit, largest * (unit @ unit), spent)
        # Householder's reflection gathers all that the row sees in one column, which then goes.
        normal = unit * jnp.where(pivot, 1 + jnp.sqrt(unit @ unit), 1)
        mirror = jnp.diag(jnp.ones_like(unit)) - jnp.outer(normal, normal * (2 / (normal @ normal)))
        resolved = Diffuse(
            self.finite.mapped(identity - jnp.outer(gain, row), Outer(gain[:, None], noise[None])),
            jnp.where(pivot, 0, _product(self.directions, mirror)),
        )
        scalar = self.finite.observe(row, noise, used & ~spent)
        assert isinstance(scalar.posterior, Factored)
        ordinary = Diffuse(scalar.posterior, self.directions)
        posterior = choose(spent, resolved, ordinary)
        return ScalarUpdate(
            posterior, jnp.where(spent, gain, scalar.gain), scalar.variance, spent=spent
        )


def finite_part(P: CovarianceForm) -> CovarianceForm:
    return P.finite if isinstance(P, Diffuse) else P
