"""Updates for measurement noise with outliers."""

import equinox as eqx
import jax.numpy as jnp

from jaxekf.core import linalg
from jaxekf.core.aliases import Setting, Vector
from jaxekf.core.arguments.arrays import as_count, as_positive
from jaxekf.core.covariance import Full
from jaxekf.core.models import noise
from jaxekf.transforms.base import Step
from jaxekf.transforms.robust.reweight import Misfit, Reweight, largest_factor


class Huber(Reweight):
    """Huber's M-estimate: a residual pulls in proportion up to `threshold`, and no harder beyond.

    Each variance in R is multiplied by `max(1, |r| / threshold)`, where r is that component's
    residual after the update, in its standard deviations. Correlated noise is whitened first, by
    R's Cholesky factor, so the order of its components matters. Offers the variances used as `"R"`.

    The loss is Huber's (1964), minimised by iteratively reweighted least squares.

    Args:
        threshold: 1.345 keeps 95 % of the efficiency under Gaussian noise.
        iterations: the most reweightings. They stop once they have converged.

    >>> huber = Huber()
    """

    threshold: Setting
    iterations: int = eqx.field(static=True)

    def __init__(self, threshold: float = 1.345, *, iterations: int = 100) -> None:
        self.threshold = as_positive("threshold", threshold)
        self.iterations = as_count("iterations", iterations)

    def before_update(self, state: None, step: Step) -> tuple[None, Step]:
        def wanted(misfit: Misfit) -> Vector:
            return jnp.clip(jnp.abs(misfit.mean) / self.threshold, 1, largest_factor(misfit.mean))

        return state, self.settle(step, jnp.ones_like(step.innovation), wanted, whiten=True)[1]


class StudentT(Reweight):
    """The variational update for Student-t noise with the scale matrix R. Far outliers fade out.

    R is multiplied by (ν + E[rᵀR⁻¹r]) / (ν + m), where r is the residual after the update and m
    counts the observed components. Each `Sensor` has a factor of its own. Offers the variances
    used as `"R"`.

    See Piché, Särkkä and Hartikainen (2012).

    Args:
        dof: ν. The smaller, the heavier the tails.
        iterations: the most reweightings. They stop once they have converged.

    >>> heavy = StudentT(dof=3)
    """

    dof: Setting
    iterations: int = eqx.field(static=True)

    def __init__(self, dof: float = 4.0, *, iterations: int = 100) -> None:
        self.dof, self.iterations = as_positive("dof", dof), as_count("iterations", iterations)

    def before_update(self, state: None, step: Step) -> tuple[None, Step]:
        R = noise.restricted(step.output.noise, step.observed)
        noisy = step.observed & (R.variances > 0)
        scale = linalg.reciprocal(linalg.safe_sqrt(R.variances), noisy)
        correlation = Full(linalg.among(noisy, R.matrix * jnp.outer(scale, scale)))
        weights = correlation.solve(jnp.eye(len(scale), dtype=scale.dtype))

        def of_sensor(misfit: Misfit, rows: slice) -> Vector:
            mean, cov, block = misfit.mean[rows], misfit.cov[rows, rows], weights[rows, rows]
            expected = mean @ block @ mean + (block * cov).sum()
            factor = (self.dof + expected) / (self.dof + noisy[rows].astype(scale.dtype).sum())
            return jnp.full_like(
                mean, jnp.where(factor < largest_factor(scale), factor, largest_factor(scale))
            )

        def wanted(misfit: Misfit) -> Vector:
            return jnp.concatenate([of_sensor(misfit, rows) for rows in step.sensors.values()])

        return state, self.settle(step, jnp.ones_like(scale), wanted)[1]
