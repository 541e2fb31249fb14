"""A cheaper way to move UD factors, for exported code, which can check it and skip the other.

Gram-Schmidt costs several times as much as forming M = A P Aᵀ + Q and factoring that. The second
is as good where rounding M loses nothing that matters, which a bound shows. With σⱼ = √Pⱼⱼ and
s = |A| σ + √diag(Q), the terms of Mᵢⱼ add up to at most sᵢ sⱼ. So the computed L diag(d) Lᵀ is off
by about ε sᵢ sⱼ there (Higham, Accuracy and Stability of Numerical Algorithms, 2002, chapter 10).
In the coordinates L⁻¹ x, whose variances are d, that is at most ε zᵢ zⱼ, where::

    zᵢ = sᵢ + Σⱼ |Lᵢⱼ| zⱼ  over j < i,  since then |L⁻¹| s ≤ z

If all zᵢ² ≤ g dᵢ, the variance in every direction has a relative error of about g ε at most, apart
from factors of n. No later update or prediction makes such an error larger.
"""

from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Matrix, StateVector
from jaxekf.core.covariance.factored import Factored
from jaxekf.core.covariance.forms import Covariance, CovarianceForm, Full, LinearMap, Outer
from jaxekf.engine.branches import CAN_SKIP, compactly

_MOST_MAGNIFIED = 1e6  # g. It leaves ten digits of a double, and float has none to spare.


def propagated(P: CovarianceForm, A: LinearMap, *noises: Covariance) -> CovarianceForm:
    """`P.mapped(A, *noises)`, for the square A that takes a belief from one point to the next."""
    if not (CAN_SKIP.value and type(P) is Factored and P.pivots.dtype == np.float64):
        return P.mapped(A, *noises)
    identity = np.eye(len(P.pivots))

    def by_gram_schmidt() -> Factored:
        lower, pivots = compactly(lambda: P.mapped(A, *noises)).factors()
        # A loop hides the zeros and ones of L, which all other work would then multiply by.
        return Factored(jnp.where(np.tri(len(lower), k=-1, dtype=bool), lower, identity), pivots)

    matrix = cast(Matrix, A) if hasattr(A, "shape") else A @ jnp.asarray(identity)
    factors, is_accurate = _through_matrix(P, matrix, noises)
    return lax.cond(is_accurate, lambda: factors, by_gram_schmidt)


def carried(P: CovarianceForm, carrier: Matrix, shift: StateVector) -> CovarianceForm:
    """The same for a space's carrier, which is the identity where the mean has no `shift`."""
    if not (CAN_SKIP.value and type(P) is Factored):
        return P.mapped(carrier)
    return lax.cond((shift != 0).any(), lambda: propagated(P, carrier), lambda: P)


def _through_matrix(P: Factored, A: Matrix, noises: Sequence[Covariance]) -> tuple[Factored, Flag]:
    full, terms = Full.of(P), [Outer(*noise.factors()) for noise in noises]
    lower, pivots = full.mapped(A, *terms).factors()
    s = jnp.abs(A) @ jnp.sqrt(full.variances)
    for Q in terms:  # the sigma points can give negative weights
        s = s + jnp.sqrt(Outer(Q.columns, jnp.abs(Q.weights)).variances)
    z = linalg.solve_unit_lower(-jnp.abs(lower), s)
    is_accurate = (z * z * (1 / _MOST_MAGNIFIED) <= pivots) & (pivots < jnp.inf)
    return Factored(lower, pivots), is_accurate.all()
