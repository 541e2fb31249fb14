"""What the robust updates share: R is scaled until it agrees with the update that it gives."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from jaxekf.core import linalg
from jaxekf.core.aliases import Count, Flag, Mask, Matrix, Vector
from jaxekf.core.covariance import Covariance, Diagonal, finite_part
from jaxekf.core.covariance.stretched import Stretched, restricted_factors
from jaxekf.core.models import noise
from jaxekf.core.tracing.gradients import by_jacobian
from jaxekf.core.update import update, usable_rows
from jaxekf.transforms.base import Step, Transform

_Search = tuple[Vector, Vector, Count]  # the factors, those before them, and the rounds so far


class Misfit(NamedTuple):
    """y - h(x) after an update, in standard deviations of the R that the transform was given."""

    mean: Vector  # 0 where nothing is observed
    cov: Matrix

    @property
    def squares(self) -> Vector:
        """The expected square of each component."""
        return self.mean**2 + linalg.diagonal(self.cov)


class Reweight(Transform):
    iterations: eqx.AbstractVar[int]
    changes_noise: ClassVar[bool] = True
    takes_diffuse: ClassVar[bool] = True

    def settle(
        self, step: Step, first: Vector, wanted: Callable[[Misfit], Vector], whiten: bool = False
    ) -> tuple[Vector, Step]:
        """The factors on R's variances that `wanted` gives back, and the step with that R.

        With `whiten`, they are on the variances of R's independent parts: d in R = L diag(d) Lᵀ.
        """
        output, observed, too_far = step.output, step.observed, _is_out_of_reach(step)
        innovation = jnp.where(too_far, 0, step.innovation)
        R, rows = noise.restricted(output.noise, observed), usable_rows(output, observed)
        # The search needs only the prediction of y, whatever the number of states.
        predicted = step.belief.covariance.mapped(rows, *output.scatter)
        whiten = whiten and not isinstance(R, Diagonal)
        if whiten:
            lower, pivots = restricted_factors(output.noise, observed)
            inverse = linalg.solve_unit_lower(lower, jnp.eye(len(rows), dtype=rows.dtype))
            R, predicted = Diagonal(pivots), predicted.mapped(inverse)
            innovation = inverse @ jnp.where(observed, innovation, 0)
        direct = replace(output, operator=jnp.eye(len(rows), dtype=rows.dtype), scatter=())
        scale = linalg.reciprocal(linalg.safe_sqrt(R.variances), observed & (R.variances > 0))

        def refine(carry: _Search) -> _Search:
            factors, _, count = carry
            reweighted = update(
                predicted, replace(direct, noise=_scaled(R, factors)), innovation, observed
            )
            misfit = Misfit(
                (innovation - reweighted.shift) * scale,
                finite_part(reweighted.covariance).matrix * jnp.outer(scale, scale),
            )
            return jnp.where(scale > 0, wanted(misfit), factors), factors, count + 1

        def moves(carry: _Search) -> Flag:
            factors, before, count = carry
            changed = jnp.abs(factors - before) > linalg.epsilon(factors) ** 0.6 * factors
            return changed.any() & (count < self.iterations)

        start = (first, jnp.zeros_like(first), jnp.int32(0))
        factors = by_jacobian(lambda: lax.while_loop(moves, refine, start)[0])
        if step.expected_noise is None:
            step = step.replace(expected_noise=_scaled(output.noise, first))
        if whiten:
            step = step.with_noise_changed(lambda R: Stretched.of(R, observed, factors))
        else:
            step = step.with_noise_scaled(jnp.sqrt(factors))
        step = step.replace(observed=observed & ~too_far)
        return jnp.where(too_far, first, factors), step.record("R", step.output.noise.variances)

    @property
    def keeps_belief(self) -> bool:
        return True


def _is_out_of_reach(step: Step) -> Mask:
    """Where y is so far off, as a fill value may be, that no factor on R could outweigh it."""
    size, deviation = jnp.abs(step.innovation), linalg.safe_sqrt(step.output.noise.variances)
    return (deviation > 0) & (size > deviation * largest_factor(size) ** 0.5) & (size < jnp.inf)


def _scaled(R: Covariance, factors: Vector) -> Covariance:
    return R.scaled(jnp.sqrt(factors))


def largest_factor(like: Vector) -> float:
    """A factor past which a measurement says nothing, and short of overflow."""
    return float(jnp.finfo(like.dtype).max) ** 0.75
