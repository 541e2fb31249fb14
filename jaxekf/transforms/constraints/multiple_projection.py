"""Hassan's recursive multiple projection."""

from collections.abc import Sequence

import jax.numpy as jnp

from jaxekf.core import linalg
from jaxekf.core.covariance import CovarianceForm, Outer
from jaxekf.core.gaussian import Belief
from jaxekf.core.status import Fault
from jaxekf.transforms.constraints.active_set import dependence
from jaxekf.transforms.constraints.constrain import Constrain, Correction, Feedback
from jaxekf.transforms.constraints.kinds import Constraint, Moment


class MultipleProjection(Constrain):
    """Treat each equality, and each violated inequality, in turn as a perfect measurement.

    With the row's gradient d at the current x: k = Pd / dᵀPd, x ← x + k (b - g(x)) and
    P ← P - k dᵀP. It makes one pass and releases nothing, so unlike `Project` it can leave or
    create a violation, which `"violation"` shows. The method is reconstructed from the abstract
    of Hassan, Zribi and Tawfik (2010).
    """

    def __init__(
        self, constraint: Constraint | Sequence[Constraint], feedback: Feedback = "mean_and_cov"
    ) -> None:
        super().__init__(constraint, feedback)

    def correct(self, belief: Belief, now: Moment) -> Correction:
        x, P, rows = belief.mean, belief.covariance, self.constraint.rows(belief.mean, now)
        identity, passes = jnp.eye(len(x), dtype=x.dtype), []
        active, normals, stuck = [], [], jnp.asarray(False)
        for i in range(len(rows.values)):
            value, gradient, lower, upper, variance = (column[i] for column in rows)
            excess = value - jnp.clip(value, lower, upper)
            wanted = (excess != 0) | (lower == upper)
            scale = (gradient * gradient) @ belief.covariance.variances
            used = wanted & (gradient @ P.times(gradient) + variance > dependence(x) * scale)
            scalar = P.observe(gradient, variance, used)
            size = jnp.abs(gradient) @ (jnp.abs(x) + jnp.abs(belief.mean))
            stuck |= wanted & ~used & ~(jnp.abs(excess) <= linalg.epsilon(x) ** 0.5 * size)
            x, P = x - scalar.gain * excess, scalar.posterior
            rows = self.constraint.rows(x, now)
            passes.append(
                (
                    identity - jnp.outer(scalar.gain, gradient),
                    Outer(scalar.gain[:, None], variance[None]),
                )
            )
            active.append(wanted)
            normals.append(jnp.where(wanted & (variance == 0), gradient, 0))

        def narrow(P: CovarianceForm) -> CovarianceForm:
            for projector, softness in passes:
                P = P.mapped(projector, softness)
            return P

        checks = ((stuck, Fault.INFEASIBLE),)
        return Correction(
            self.constraint.clip(x), narrow, jnp.stack(active), jnp.stack(normals), checks
        )
