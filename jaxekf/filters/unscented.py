"""The unscented Kalman filter, as a linearisation by sigma points."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag

from jaxekf.core import angles, linalg, noise
from jaxekf.core.aliases import Flag, Matrix, Vector
from jaxekf.core.arrays import as_finite, as_setting, is_traced
from jaxekf.core.continuous import ContinuousModel
from jaxekf.core.covariance import Outer
from jaxekf.core.linearization import Linearization, value_and_jacobian
from jaxekf.core.model import BaseModel, Model
from jaxekf.core.status import Fault
from jaxekf.filters.base import Filter, Form
from jaxekf.transforms.base import Step, Transform

# Past half a turn, a sine of the angle would seem to slope the other way.
_WIDEST_TURN = 0.9 * math.pi


class _Points(NamedTuple):
    """The sigma points: the centre, and a pair `reach` out along each column."""

    centre: Vector
    columns: Matrix
    reach: Vector
    is_angle: np.ndarray

    @property
    def offsets(self) -> Matrix:
        ahead = (self.columns * self.reach).T
        return jnp.concatenate([jnp.zeros_like(self.centre)[None], ahead, -ahead])

    def images(self, function: Callable[[Vector], Vector], turning: tuple[int, ...]) -> Matrix:
        """The function's values, with its angles `turning` on the centre's own turn."""
        values = jax.vmap(function)(self.centre + self.offsets)
        if not turning:
            return values
        # The nearest turn is the wrong one past ±π, so the slopes at both ends say how far to look.
        # The lesser of the two never overshoots, even for a bearing that passes its origin.
        slopes = _finite(value_and_jacobian(function, self.centre)[1])
        far = jax.vmap(lambda o: jax.jvp(function, (self.centre + o,), (o,))[1])(self.offsets)
        by_angles = jnp.where(self.is_angle, self.offsets, 0) @ slopes.T
        near, far = self.offsets @ slopes.T - by_angles, far - by_angles
        rest = jnp.where(near * far > 0, jnp.where(jnp.abs(near) < jnp.abs(far), near, far), 0)
        surprise = lax.stop_gradient(values - values[0] - by_angles - rest)
        return values + (angles.wrap("the angles", surprise, turning) - surprise)


def _finite(jacobian: Matrix) -> Matrix:
    return jnp.where(jnp.isfinite(jacobian), jacobian, 0)


class UKF(Filter):
    """The unscented Kalman filter: update, then predict. `mean[k]` uses `ys[:k + 1]`.

    It uses 2n + 1 scaled sigma points along the lower Cholesky factor, drawn afresh for h and
    for f. They give a straight line and a scatter about it, which take the place of the
    Jacobian, so every transform applies and `A` and `C` are that line's slopes. No point turns a
    state that is an angle by more than 0.9π.

    Args:
        alpha, beta, kappa: the points lie α√(n + κ) standard deviations out, so κ must exceed -n.
            While β + α²κ/n ≥ 0, the covariance stays semi-definite. Otherwise the status says if
            it does not.
    """

    alpha: Any
    beta: Any
    kappa: Any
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
        given = (self.alpha, self.beta, self.kappa)
        # κ/n lies between -1 and 0 if it is negative.
        self.may_subtract = is_traced(given) or bool(self.beta < (self.kappa < 0) * self.alpha**2)

    def check_sizes(self, states: int, steps: int | None) -> None:
        super().check_sizes(states, steps)
        is_additive = getattr(self.model, "additive", True)
        if is_additive and not is_traced(self.kappa) and self.kappa <= -states:
            raise ValueError(f"kappa must be above -n, which is {-states}; got {self.kappa}")

    def _points(self, centre: Vector, columns: Matrix, weights: Vector, n: int) -> _Points:
        """The first `n` entries of the centre are the state."""
        reach = linalg.safe_sqrt(self.alpha**2 * (len(weights) + self.kappa) * weights)
        is_angle = np.isin(np.arange(len(centre)), np.mod(self.model.state_angles, n))
        if is_angle.any():
            turn = jnp.where(is_angle[:, None], jnp.abs(columns), 0).max(0) * reach
            reach = reach * (_WIDEST_TURN / jnp.maximum(turn, _WIDEST_TURN))
        return _Points(centre, columns, reach, is_angle)

    def _regress(
        self, line: Linearization, points: _Points, values: Matrix, jacobian: Matrix
    ) -> tuple[Linearization, Matrix]:
        """The line through the values with the scatter about it, and its slope along each column.

        Where differences show no more than their own rounding, the Jacobian knows better.
        """
        count, n, jacobian = len(points.reach), len(line.point), _finite(jacobian)
        spread = self.alpha**2 * (count + self.kappa)
        middle, (ahead, behind) = values[0], jnp.split((values[1:] - values[0]).T, 2, axis=1)
        tangents, extent = jacobian @ points.columns, jnp.abs(points.offsets[1 : count + 1].T)
        sizes = jnp.abs(jacobian) @ (jnp.abs(points.centre)[:, None] + extent)
        sizes = jnp.abs(middle)[:, None] + sizes
        rises = (ahead - behind) / 2
        straight = jnp.abs(rises - tangents * points.reach) <= linalg.rounding(sizes) * sizes
        slopes = jnp.where(straight, tangents, rises * linalg.reciprocal(points.reach, ~straight))
        bends = (ahead + behind) / 2
        bends = jnp.where(straight & (jnp.abs(bends) < linalg.rounding(sizes) * sizes), 0, bends)
        shift = bends.sum(1) / spread
        # About their own mean, the bends leave only the last weight that can be negative.
        last = self.beta + self.alpha**2 * self.kappa / count
        last = last if self.may_subtract else jnp.where(last < 0, jnp.nan, last)
        columns = jnp.column_stack([bends - bends.mean(1, keepdims=True), shift])
        scatter = Outer(columns, jnp.append(jnp.full_like(points.reach, 1 / spread), last))
        per_state = linalg.solve_unit_upper(points.columns[:n, :n].T, slopes[:, :n].T).T
        fitted = replace(
            line,
            value=middle + shift,
            operator=jnp.where(straight[:, :n].all(1, keepdims=True), jacobian[:, :n], per_state),
            scatter=(scatter,),
            may_subtract=self.may_subtract,
        )
        return _checked(fitted, spread <= 0), slopes

    def _linearize_output(self, step: Step) -> Linearization:
        line, (x, spread) = super()._linearize_output(step), (step.belief.mean, step.belief.spread)
        points = self._points(x, *spread.factors(), len(x))
        values = points.images(
            lambda x: self.model.output(x, step.filled, step.t), self.model.measurement_angles
        )
        line = self._regress(line, points, values, line.jacobian)[0]
        if step.y.shape != line.value.shape:
            return line  # for the caller to explain
        explained = jnp.square(line.jacobian) @ spread.variances
        return _checked(
            line, line.is_indefinite(explained, step.present & noise.is_finite(line.noise))
        )

    def _linearize_transition(self, step: Step) -> Linearization:
        model, line = self.model, super()._linearize_transition(step)
        x, spread, u, t = step.belief.mean, step.belief.spread, step.filled, step.t
        if isinstance(model, Model) and not model.additive:
            line = self._with_noise_points(model, line, step)
        else:
            points = self._points(x, *spread.factors(), len(x))
            if isinstance(model, ContinuousModel):
                variances = spread.mapped(line.operator, line.noise).variances
                values, accurate = model.transitions(x + points.offsets, variances, u, t, step.dt)
                line = replace(
                    line, checks=(*line.checks, (~accurate, Fault.INACCURATE_INTEGRATION))
                )
            else:
                values = points.images(lambda x: model.motion(x, u, t), model.state_angles)
            line = self._regress(line, points, values, line.jacobian)[0]
        moved = spread.mapped(line.operator)
        whole = replace(line, scatter=(*line.scatter, moved))
        return _checked(line, whole.is_indefinite(moved.variances))

    def _with_noise_points(self, model: Model, line: Linearization, step: Step) -> Linearization:
        x, u, t, n = step.belief.mean, step.filled, step.t, len(step.belief.mean)
        lower, pivots = step.belief.spread.factors()
        columns, weights = model.process_noise(x, u, t).factors()
        centre = jnp.concatenate([x, jnp.zeros(len(columns), x.dtype)])
        points = self._points(
            centre, block_diag(lower, columns), jnp.concatenate([pivots, weights]), n
        )

        def disturbed(both: Vector) -> Vector:
            return model.disturbed(both[:n], u, t, both[n:])

        values = points.images(disturbed, model.state_angles)
        line, slopes = self._regress(line, points, values, value_and_jacobian(disturbed, centre)[1])
        return replace(line, noise=Outer(slopes[:, n:], weights))


def _checked(line: Linearization, spoilt: Flag) -> Linearization:
    return replace(line, checks=(*line.checks, (spoilt, Fault.NEGATIVE_WEIGHT)))
