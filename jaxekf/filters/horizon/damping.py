"""Damping, as a pseudo-measurement of each state (Särkkä and Svensson 2020).

Gauss-Newton leaves out S = Σ λ ∇²r, the curvature of the residuals r weighted by their
multipliers, and overshoots where S is large. Over a state's last step δ, the slope Σ λ ∇r changed
by g = S δ. A measurement that reads gᵀδ⁺ as 0 with the variance gᵀδ adds g gᵀ / gᵀδ to the cost's
curvature, which is what that step showed of S. So each state gets the damping that it needs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxekf.core import linalg
from jaxekf.core.aliases import Matrix, Scalar, StateVector, Vector

# Where S is indefinite, g can be nearly at right angles to δ, which would damp without limit.
_LEAST_COSINE = 0.2


class Secant(NamedTuple):
    """A state's last step, and what held before it."""

    step: StateVector  # 0 for no damping
    multipliers: Vector
    slope: StateVector

    def damping(self, slopes: Matrix, scales: StateVector) -> tuple[StateVector, Scalar]:
        """g and the variance, or 0 for none, from the residuals' `slopes` after the step."""
        change = self.multipliers @ slopes - self.slope
        steps = linalg.quotient(self.step, scales, scales > 0) @ self.step
        least = _LEAST_COSINE * jnp.sqrt(steps * (change * scales @ change))
        along = change @ self.step
        variance = jnp.where(along > 0, jnp.maximum(along, least), 0)
        return lax.stop_gradient((jnp.where(along > 0, change, 0), variance))
