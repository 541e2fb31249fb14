"""Chi-square quantiles inside a compiled loop, where SciPy cannot be called."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxekf.core.aliases import Flag, Scalar, Setting, Vector

_NEWTON_STEPS = 24


def quantiles(probability: Setting, most_dof: int) -> Vector:
    """The quantiles for 1 to `most_dof` degrees of freedom, by Newton's method on the log tail.

    With z = χ²/2 and a = dof/2, the density is g = zᵃ⁻¹ e⁻ᶻ / Γ(a). By parts, the tail T has
    T / g = 1 + (a - 1)/z + (a - 1)(a - 2)/z² + ..., with ⌊a⌋ terms, plus erfc(√z) / g for an odd
    dof. A step is z ← z + (log T - log(1 - probability)) T / g.
    """
    dtype, log_tail = probability.dtype, jnp.log1p(-probability)
    shapes = np.arange(1, most_dof + 1) / 2

    def solve(item: tuple[Scalar, Scalar, Flag]) -> Scalar:
        shape, log_gamma, is_odd = item

        def newton(z: Scalar, _: None) -> tuple[Scalar, None]:
            def add_term(
                carry: tuple[Scalar, Scalar, Scalar], _: None
            ) -> tuple[tuple[Scalar, Scalar, Scalar], None]:
                total, term, left = carry
                total = total + jnp.where(left >= 1, term, 0)
                return (total, jnp.where(left >= 2, term * (left - 1) / z, 0), left - 1), None

            # The tail over the density is a finite series, and an erfc if the count is odd.
            log_density = (shape - 1) * jnp.log(z) - z - log_gamma
            ratio = jnp.where(is_odd, jnp.exp(jnp.log(lax.erfc(jnp.sqrt(z))) - log_density), 0)
            start = (ratio, jnp.ones_like(z), shape)
            ratio = lax.scan(add_term, start, length=max(most_dof // 2, 1))[0][0]
            return jnp.maximum(z + (jnp.log(ratio) + log_density - log_tail) * ratio, z / 8), None

        return 2 * lax.scan(newton, shape - log_tail, length=_NEWTON_STEPS)[0]

    log_gammas = np.array([math.lgamma(shape) for shape in shapes], dtype)
    return lax.map(solve, (shapes.astype(dtype), log_gammas, shapes % 1 > 0))


def quantile(probability: Setting, dof: Scalar, most_dof: int) -> Scalar:
    """The quantile for a count that differs by run and step; infinite for a count of 0."""
    # The table depends on no run or step, so the engine makes it once, outside the time loop.
    table = quantiles(lax.stop_gradient(probability), most_dof)
    return jnp.where(dof == np.arange(1, most_dof + 1), table, jnp.inf).min()
