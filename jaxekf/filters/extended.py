"""The extended Kalman filter, in its two usual forms."""

from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from jaxekf.core.aliases import Matrix, StateVector
from jaxekf.core.arguments.arrays import as_count
from jaxekf.core.models.model import BaseModel
from jaxekf.filters.base import Filter, Form, TransformStates
from jaxekf.filters.record import Record
from jaxekf.transforms.base import Step, Transform


class EKF(Filter):
    """The extended Kalman filter: update, then predict. `mean[k]` uses `ys[:k + 1]`::

        K = P Cᵀ S⁻¹,  x̂ ← x̂ + K (y - h(x̂)),  P ← P - K S Kᵀ,  with S = C P Cᵀ + R
        x̂ ← f(x̂),  P ← A P Aᵀ + Q

    On a `ContinuousModel` it is the continuous-discrete filter.

    Args:
        transforms: applied in the order given.
        iterations: Gauss-Newton steps of the update. Each starts from the same prediction with
            h linearised at the last result, and the last gives the innovation and likelihood.
        covariance: "full" carries P, and "factored" its UD factors, which keep their digits.
            "auto" gives the factored form's result. In float64, `run` and studies try P first,
            and repeat the runs in which it might have lost digits.

    >>> from jaxekf import Fade, Model
    >>> ekf = EKF(Model(lambda x, u, t: x, lambda x, u, t: x, 1, 1), Fade(1.02))
    """

    iterations: int = eqx.field(static=True)
    takes_diffuse: ClassVar[bool] = True

    def __init__(
        self,
        model: BaseModel,
        *transforms: Transform,
        iterations: int = 1,
        covariance: Form = "auto",
    ) -> None:
        super().__init__(model, *transforms, covariance=covariance)
        self.iterations = as_count("iterations", iterations)

    def _iterate(self, step: Step) -> Step:
        """The iterated update, which is Gauss-Newton's method (Bell and Cathey, 1993).

        xᵢ₊₁ = x̂ + Kᵢ (y - h(xᵢ) - Cᵢ (x̂ - xᵢ)), from x₀ = x̂, with Cᵢ and Kᵢ taken at xᵢ.
        """
        space, mean = self.model.states, step.belief.mean

        def about(shift: StateVector) -> Step:
            output = self._output_about(step, space.plus(mean, shift))
            output = self._at_measured(step, output)
            if not space.is_flat:  # C must take steps at the mean, as P has them
                output = replace(output, operator=output.jacobian @ space.carrier(mean, shift))
            return step.replace(output=output)

        def gauss_newton(shift: StateVector, _: None) -> tuple[StateVector, None]:
            better = about(shift).update.shift
            if space.is_flat:
                return better, None
            # The correction is a step at the last point, which `plus` at the mean would bend.
            correction = space.carried(mean, shift, better - shift)
            return space.minus(space.plus(space.plus(mean, shift), correction), mean), None

        still = jnp.zeros_like(step.belief.covariance.variances)
        return about(lax.scan(gauss_newton, still, length=self.iterations - 1)[0])

    def _measure(self, step: Step, states: TransformStates) -> Step:
        measured = super()._measure(step, states)
        return measured if self.iterations == 1 else self._iterate(measured)


class OneStepEKF(Filter):
    """The predictor form of the stability papers. `mean[k]` uses `ys[:k]`::

        K = A P Cᵀ S⁻¹,  x̂ ← f(x̂) + K (y - h(x̂)),  P ← A P Aᵀ + Q - K S Kᵀ

    A and C are both taken at x̂. Constraints act on x̂ before that. It takes the transforms and
    `covariance` of `EKF`.

    See Reif, Günther, Yaz and Unbehauen (1999).
    """

    predicts: ClassVar[bool] = True
    takes_diffuse: ClassVar[bool] = True

    def __init__(self, model: BaseModel, *transforms: Transform, covariance: Form = "auto") -> None:
        super().__init__(model, *transforms, covariance=covariance)

    def _correct(self, step: Step, states: TransformStates) -> tuple[Step, Step]:
        measured = self._measure(self.estimate(step, states), states)
        transition = self._linearize_transition(measured)
        return measured, self._update(measured).replace(transition=transition)

    def _gain(self, record: Record) -> Matrix:
        return record.final.transition.operator @ super()._gain(record)
