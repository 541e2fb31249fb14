"""The weighted projection of the estimate onto the constraints."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxekf.core import linalg
from jaxekf.core.aliases import Setting
from jaxekf.core.arguments.arrays import as_count, as_floats, as_setting, is_traced
from jaxekf.core.covariance import CovarianceForm, Diagonal, Full, Outer
from jaxekf.core.gaussian import Belief, check_covariance
from jaxekf.core.models import noise
from jaxekf.core.status import Fault
from jaxekf.transforms.constraints.constrain import Constrain, Correction, Feedback
from jaxekf.transforms.constraints.kinds import Constraint, Moment
from jaxekf.transforms.constraints.nearest import nearest_linear, nearest_nonlinear


class Project(Constrain):
    """Move the estimate to the x that meets the constraints and minimises (x - x̂)ᵀ W (x - x̂).

    For D x = d that is x̂ - K (D x̂ - d), with K = W⁻¹Dᵀ(D W⁻¹Dᵀ)⁻¹. The covariance reported is
    (I - K D) P (I - K D)ᵀ over the active rows, plus K diag(variance) Kᵀ for soft ones, in every
    feedback mode. Offers `"active"` and `"violation"`, by row, to `save`.

    This is the estimate projection of Simon and Chia (2002).

    Args:
        constraint: one, or a list to be met together.
        weight: W: a number (times I), a diagonal or a matrix, positive definite. By default P⁻¹.
        feedback: what the filter carries on with. "none": neither the projected mean nor its
            covariance. "mean": the mean. "mean_and_cov": both, as after a perfect measurement.
        iterations: the most linearisations of a nonlinear constraint.
        tolerance: they stop once the last change is this share of the whole correction. By
            default 6e-6 in float64 and 5e-3 in float32; the violation left is of second order.

    >>> from jaxekf import Bounds, LinearEquality
    >>> project = Project([LinearEquality([1, 1], 1), Bounds(lower=0)])
    """

    weight: Setting | None
    tolerance: Any
    iterations: int = eqx.field(static=True)

    def __init__(
        self,
        constraint: Constraint | Sequence[Constraint],
        weight: Any = None,
        feedback: Feedback = "mean",
        *,
        iterations: int = 100,
        tolerance: float | None = None,
    ) -> None:
        super().__init__(constraint, feedback)
        self.weight = None if weight is None else _as_weight(weight)
        self.iterations = as_count("iterations", iterations)
        if tolerance is not None:
            tolerance = as_setting("tolerance", tolerance, "a positive number", lambda v: v > 0)
        self.tolerance = tolerance

    def _metric(self, belief: Belief) -> CovarianceForm:
        """W⁻¹."""
        if self.weight is None:
            return belief.covariance
        x = belief.mean
        weight = noise.evaluate("weight", self.weight, x, None, None, len(x))
        if isinstance(weight, Diagonal):
            return Full.of(Diagonal(1 / weight.entries))
        return Full.symmetrised(Full.of(weight).solve(jnp.eye(len(x), dtype=x.dtype)))

    def correct(self, belief: Belief, now: Moment) -> Correction:
        x, metric, constraint = belief.mean, self._metric(belief), self.constraint
        if constraint.is_linear:
            nearest = nearest_linear(x, metric, constraint.rows(x, now), constraint.is_equality)
        else:
            tolerance = linalg.epsilon(x) ** (1 / 3) if self.tolerance is None else self.tolerance
            nearest = nearest_nonlinear(
                x,
                metric,
                lambda about: constraint.rows(about, now),
                constraint.is_equality,
                self.iterations,
                tolerance,
            )
        D, variances = nearest.rows.gradients, nearest.rows.variances

        def narrow(P: CovarianceForm) -> CovarianceForm:
            projector = jnp.eye(len(x), dtype=x.dtype) - nearest.gain @ D
            return P.mapped(projector, Outer(nearest.gain, variances))

        normals = jnp.where((nearest.active & (variances == 0))[:, None], D, 0)
        checks = ((nearest.infeasible, Fault.INFEASIBLE), (nearest.unfinished, Fault.NOT_CONVERGED))
        return Correction(constraint.clip(nearest.point), narrow, nearest.active, normals, checks)


def _as_weight(weight: Any) -> Setting:
    array = as_floats("weight", weight)
    if array.ndim > 2:
        raise ValueError(f"weight must be a number, a vector or a matrix; got shape {array.shape}")
    check_covariance("weight", array)
    if not is_traced(array):
        pivots = Full(jnp.asarray(array)).factors()[1] if array.ndim == 2 else array
        if not is_traced(pivots) and not np.all(pivots > 0):
            raise ValueError("weight must be positive definite; it is singular")
    return array.copy()
