"""Density truncation: keep the part of the Gaussian that meets the constraints."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Matrix, Scalar, Setting, Vector
from jaxekf.core.covariance import CovarianceForm
from jaxekf.core.gaussian import Belief
from jaxekf.core.status import Fault
from jaxekf.transforms.constraints.constrain import Constrain, Correction, Feedback
from jaxekf.transforms.constraints.kinds import (
    Bounds,
    Constraint,
    LinearInequality,
    Moment,
    Together,
)

# A row counts as active once it takes this share of a standard deviation.
_NOTICEABLE = 0.01


def truncated_moments(low: Scalar, high: Scalar) -> tuple[Scalar, Scalar]:
    """The mean and variance of a standard normal confined to [low, high].

    The closed form cancels to nothing far in a tail and on a narrow interval. Quadrature about
    the densest point, over the part that has any mass, is accurate everywhere.
    """
    peak = jnp.where(low > 0, low, jnp.where(high < 0, high, 0))
    depth = -2 * math.log(linalg.epsilon(peak)) + 4
    reach = depth / (jnp.sqrt(peak * peak + depth) + jnp.abs(peak))
    start, stop = jnp.maximum(low - peak, -reach), jnp.minimum(high - peak, reach)
    nodes, weights = np.polynomial.legendre.leggauss(48 if peak.dtype == np.float64 else 24)

    def add(sums: Vector, point: Setting) -> tuple[Vector, None]:
        offset = start + (stop - start) * point[0]
        mass = point[1] * jnp.exp(-offset * (peak + offset / 2))
        return sums + mass * jnp.stack([jnp.ones_like(offset), offset, offset * offset]), None

    points = np.stack([(nodes + 1) / 2, weights], axis=1).astype(peak.dtype)
    total, first, second = lax.scan(add, jnp.zeros(3, peak.dtype), points)[0]
    return peak + first / total, second / total - (first / total) ** 2


class Truncate(Constrain):
    """Replace the estimate by the mean and covariance of its part inside each row, in turn.

    The result lies strictly inside a bound and keeps some variance, so it does not stick there
    as a projection does. It is exact for one row; a later row can push an earlier one out again,
    which `"violation"` shows.

    For a row d with σ² = d P dᵀ, let μ and v be the mean and variance of a standard normal within
    the limits, counted in σ from d x̂. Then x̂ ← x̂ + μ P dᵀ / σ and P ← P - (1 - v) P dᵀ d P / σ²
    (Simon and Simon, 2010).

    Args:
        constraint: hard `Bounds` or `LinearInequality`, or a list of them.
        feedback: as for `Project`. Feeding back counts a bound again at each step, which is right
            only while process noise renews it; for a constant parameter use "none".
    """

    def __init__(
        self, constraint: Constraint | Sequence[Constraint], feedback: Feedback = "mean_and_cov"
    ) -> None:
        super().__init__(constraint, feedback)
        _check_truncatable(self.constraint)

    def correct(self, belief: Belief, now: Moment) -> Correction:
        x, rows = belief.mean, self.constraint.rows(belief.mean, now)
        identity = jnp.eye(len(x), dtype=x.dtype)

        def cut(
            carry: tuple[Vector, Matrix], row: tuple[Vector, Scalar, Scalar]
        ) -> tuple[tuple[Vector, Matrix], tuple[Flag, Flag]]:
            (x, contraction), (gradient, lower, upper) = carry, row
            cross = contraction @ belief.covariance.times(gradient @ contraction)
            value, std = gradient @ x, linalg.safe_sqrt(gradient @ cross)
            inverse = linalg.reciprocal(std, std > 0)

            def standardised(limit: Scalar) -> Scalar:
                is_open = jnp.isinf(limit)
                return jnp.where(is_open, limit, (jnp.where(is_open, 0, limit) - value) * inverse)

            mean, variance = truncated_moments(standardised(lower), standardised(upper))
            taken, direction = 1 - linalg.safe_sqrt(variance), cross * inverse
            shrink = identity - jnp.outer(taken * inverse * direction, gradient)
            stuck = (std == 0) & ((value < lower) | (value > upper))
            return (x + mean * direction, shrink @ contraction), (
                (std > 0) & (taken > _NOTICEABLE),
                stuck,
            )

        per_row = (rows.gradients, rows.lower, rows.upper)
        (x, contraction), (active, stuck) = linalg.over_rows(cut, (x, identity), per_row)

        def narrow(P: CovarianceForm) -> CovarianceForm:
            return P.mapped(contraction)

        return Correction(x, narrow, active, None, ((stuck.any(), Fault.INFEASIBLE),))


def _check_truncatable(constraint: Constraint) -> None:
    if isinstance(constraint, Together):
        for member in constraint.parts:
            _check_truncatable(member)
    elif not isinstance(constraint, (Bounds, LinearInequality)) or constraint.variance is not None:
        raise TypeError(
            "Truncate takes Bounds or LinearInequality without a variance; for this "
            f"{type(constraint).__name__} use Project"
        )
