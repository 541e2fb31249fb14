"""Correlated noise, some of whose independent parts are made far larger."""

import jax.numpy as jnp

from jaxekf.core import linalg
from jaxekf.core.aliases import Mask, Matrix, Vector
from jaxekf.core.covariance.factored import Factored
from jaxekf.core.covariance.forms import Covariance, Diagonal, Full, Outer, combined


class Stretched(Covariance):
    """L diag(factor · d) Lᵀ among the `kept` components of R = L diag(d) Lᵀ, and R elsewhere.

    It keeps its factors, since in their product a huge pivot would swamp the others.
    """

    kept: Mask
    among_kept: Factored
    original: Covariance

    @classmethod
    def of(cls, noise: Covariance, kept: Mask, factor: Vector) -> "Stretched":
        lower, pivots = restricted_factors(noise, kept)
        return cls(kept, Factored(lower, factor * pivots), noise)

    @property
    def matrix(self) -> Matrix:
        both = self.kept[:, None] & self.kept[None, :]
        return jnp.where(both, self.among_kept.matrix, self.original.matrix)

    @property
    def variances(self) -> Vector:
        return jnp.where(self.kept, self.among_kept.variances, self.original.variances)

    def factors(self) -> tuple[Matrix, Vector]:
        return self.among_kept.factors()

    def scaled(self, factor: Vector) -> "Stretched":
        return Stretched(self.kept, self.among_kept.scaled(factor), self.original.scaled(factor))


def restricted_factors(noise: Covariance, kept: Mask, *more: Covariance) -> tuple[Matrix, Vector]:
    """Unit lower L and d of a sum of covariances, with those of I where it is not `kept`."""
    if not isinstance(noise, Stretched):
        total = Full.of(noise).plus(*more) if more else noise
        return linalg.ldl(linalg.among(kept, total.matrix))[:2]
    columns, weights = combined(noise, *more).factors()
    unit_elsewhere = Diagonal((~kept).astype(weights.dtype))
    return Factored.of(
        combined(Outer(jnp.where(kept[:, None], columns, 0), weights), unit_elsewhere)
    ).factors()
