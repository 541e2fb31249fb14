"""The unscented Kalman filter, as a linearisation by sigma points."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from jaxekf.core import linalg, spaces
from jaxekf.core.aliases import Flag, Matrix, Setting, Vector
from jaxekf.core.arguments.arrays import as_finite, as_setting, is_traced
from jaxekf.core.covariance import Outer
from jaxekf.core.gaussian import Belief
from jaxekf.core.linearization import Linearization, linearize
from jaxekf.core.models import noise
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.model import BaseModel, Model
from jaxekf.core.spaces import Space
from jaxekf.core.status import Fault
from jaxekf.filters.base import Filter, Form
from jaxekf.filters.sigma_points import SigmaPoints, magnitudes, widest_turns_first
from jaxekf.transforms.base import Step, Transform


class UKF(Filter):
    """The unscented Kalman filter: update, then predict. `mean[k]` uses `ys[:k + 1]`.

    It uses 2n + 1 scaled sigma points along the lower Cholesky factor, drawn afresh for h and
    for f. They give a straight line and a scatter about it, which take the place of the
    Jacobian, so every transform applies and `A` and `C` are that line's slopes. No point turns a
    state that is an angle by more than 0.9π. In a space of rotations or poses the factor takes
    the least certain turn first, so that no point mixes it with a well-known one.

    The points and weights are those of Julier (2002) and of Wan and van der Merwe (2000).

    Args:
        alpha, beta, kappa: the points lie α√(n + κ) standard deviations out, so κ must exceed -n.
            While β + α²κ/n ≥ 0, the covariance stays semi-definite. Otherwise the status says if
            it does not.
    """

    alpha: Setting
    beta: Setting
    kappa: Setting
    may_subtract: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        model: BaseModel,
        *transforms: Transform,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
        covariance: Form = "auto",
    ) -> None:
        super().__init__(model, *transforms, covariance=covariance)
        self.alpha = as_setting("alpha", alpha, "positive", lambda v: (v > 0) & np.isfinite(v))
        self.beta, self.kappa = as_finite("beta", beta, 0), as_finite("kappa", kappa, 0)
        scaling = (self.alpha, self.beta, self.kappa)
        # κ/n lies between -1 and 0 if it is negative.
        self.may_subtract = is_traced(scaling) or bool(self.beta < (self.kappa < 0) * self.alpha**2)

    def check_sizes(self, states: int, steps: int | None) -> None:
        super().check_sizes(states, steps)
        states = states if self.model.states.is_flat else self.model.states.dim
        is_additive = getattr(self.model, "additive", True)
        if is_additive and not is_traced(self.kappa) and self.kappa <= -states:
            raise ValueError(f"kappa must be above -n, which is {-states}; got {self.kappa}")

    def _points(
        self, space: Space, centre: Vector, columns: Matrix, weights: Vector
    ) -> SigmaPoints:
        squares = self.alpha**2 * (len(weights) + self.kappa) * weights
        return SigmaPoints.about(space, centre, columns, squares)

    def _points_of(self, belief: Belief) -> SigmaPoints:
        space = self.model.states
        if space.is_flat:
            return self._points(space, belief.mean, *belief.covariance.factors())
        order = widest_turns_first(space, belief.covariance.variances)
        lower, pivots = belief.covariance.mapped(order).factors()
        return self._points(space, belief.mean, order.T @ lower, pivots)._replace(order=order)

    def _regress(
        self,
        linear: Linearization,
        points: SigmaPoints,
        target: Space,
        images: tuple[Vector, Matrix],
        jacobian: Matrix,
    ) -> tuple[Linearization, Matrix]:
        """The line through the images with the scatter about it, and its slope along each column.

        Where differences show no more than their own rounding, the Jacobian knows better.

        This is the unscented transform as a regression (Lefebvre, Bruyninckx and De Schutter,
        2002). Let g₀ be the image of the centre, g₀ + gᵢ⁺ and g₀ + gᵢ⁻ those of the pair along
        column i of N, and γ² = α² (N + κ). With the bends bᵢ = (gᵢ⁺ + gᵢ⁻) / 2 and their mean b̄::

            slopeᵢ = (gᵢ⁺ - gᵢ⁻) / (2 reachᵢ),  value = g₀ + m,  m = Σ bᵢ / γ²
            scatter = Σ (bᵢ - b̄)(bᵢ - b̄)ᵀ / γ² + (β + α² κ / N) m mᵀ
        """
        count, n = len(points.reach), self.model.dim(linear.point)
        gamma_squared = self.alpha**2 * (count + self.kappa)
        middle, (ahead, behind) = images[0], jnp.split(images[1][1:].T, 2, axis=1)
        tangents, extent = jacobian @ points.columns, jnp.abs(points.offsets[1 : count + 1].T)
        sizes = jnp.abs(jacobian) @ (magnitudes(points.space, points.centre)[:, None] + extent)
        sizes = magnitudes(target, middle)[:, None] + sizes
        rises = (ahead - behind) / 2
        straight = jnp.abs(rises - tangents * points.reach) <= linalg.rounding(sizes) * sizes
        slopes = jnp.where(straight, tangents, rises * linalg.reciprocal(points.reach, ~straight))
        bends = (ahead + behind) / 2
        bends = jnp.where(straight & (jnp.abs(bends) < linalg.rounding(sizes) * sizes), 0, bends)
        shift = bends.sum(1) / gamma_squared
        # About their own mean, the bends leave only the last weight that can be negative.
        last = self.beta + self.alpha**2 * self.kappa / count
        last = last if self.may_subtract else jnp.where(last < 0, jnp.nan, last)
        columns = jnp.column_stack([bends - bends.mean(1, keepdims=True), shift])
        scatter = Outer(columns, jnp.append(jnp.full_like(points.reach, 1 / gamma_squared), last))
        per_state = points.per_state(slopes, n)
        fitted = replace(
            linear,
            value=target.plus(middle, shift),
            operator=jnp.where(straight[:, :n].all(1, keepdims=True), jacobian[:, :n], per_state),
            scatter=(scatter,),
            may_subtract=self.may_subtract,
        )
        return _checked(fitted, gamma_squared <= 0), slopes

    def _linearize_output(self, step: Step) -> Linearization:
        model, linear, belief = self.model, super()._linearize_output(step), step.belief
        points = self._points_of(belief)
        jacobian = _finite(linear.jacobian)
        images = points.images(
            lambda x: model.output(x, step.filled, step.t), model.outputs, jacobian
        )
        linear = self._regress(linear, points, model.outputs, images, jacobian)[0]
        model.residual(step.y, linear.value)  # which names a wrong shape
        explained = jnp.square(linear.jacobian) @ belief.covariance.variances
        return _checked(
            linear, linear.is_indefinite(explained, step.present & noise.is_finite(linear.noise))
        )

    def _linearize_transition(self, step: Step) -> Linearization:
        model, linear = self.model, super()._linearize_transition(step)
        x, P, u, t = step.belief.mean, step.belief.covariance, step.filled, step.t
        if isinstance(model, Model) and not model.additive:
            linear = self._with_noise_points(model, linear, step)
        else:
            points = self._points_of(step.belief)
            jacobian = _finite(linear.jacobian)
            if isinstance(model, ContinuousModel):
                variances = P.mapped(linear.operator, linear.noise).variances
                values, accurate = model.transitions(x + points.offsets, variances, u, t, step.dt)
                images = (values[0], values - values[0])
                missed = (~accurate, Fault.INACCURATE_INTEGRATION)
                linear = replace(linear, checks=(*linear.checks, missed))
            else:
                images = points.images(lambda x: model.motion(x, u, t), model.states, jacobian)
            linear = self._regress(linear, points, model.states, images, jacobian)[0]
        moved = P.mapped(linear.operator)
        whole = replace(linear, scatter=(*linear.scatter, moved))
        return _checked(linear, whole.is_indefinite(moved.variances))

    def _with_noise_points(self, model: Model, linear: Linearization, step: Step) -> Linearization:
        x, u, t, space = step.belief.mean, step.filled, step.t, model.states
        lower, pivots = step.belief.covariance.factors()
        columns, weights = model.process_noise(x, u, t).factors()
        state_space = spaces.Vector(len(x), space.angle_indices) if space.is_flat else space
        augmented = spaces.Product(state_space, spaces.Vector(len(columns)))
        centre = jnp.concatenate([x, jnp.zeros(len(columns), x.dtype)])
        points = self._points(
            augmented, centre, block_diag(lower, columns), jnp.concatenate([pivots, weights])
        )

        def disturbed(point: Vector) -> Vector:
            return model.disturbed(point[: len(x)], u, t, point[len(x) :])

        jacobian = _finite(linearize(disturbed, centre, augmented, space, matrix=True)[1])
        linear, slopes = self._regress(
            linear, points, space, points.images(disturbed, space, jacobian), jacobian
        )
        return replace(linear, noise=Outer(slopes[:, len(lower) :], weights))


def _finite(jacobian: Matrix) -> Matrix:
    return jnp.where(jnp.isfinite(jacobian), jacobian, 0)


def _checked(linear: Linearization, spoilt: Flag) -> Linearization:
    return replace(linear, checks=(*linear.checks, (spoilt, Fault.NEGATIVE_WEIGHT)))
