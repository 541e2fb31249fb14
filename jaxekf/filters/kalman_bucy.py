"""The extended Kalman-Bucy filter."""

from dataclasses import replace
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxekf.core import linalg
from jaxekf.core.aliases import Matrix, Scalar, Setting, StateVector
from jaxekf.core.covariance import multiplied
from jaxekf.core.gaussian import Belief
from jaxekf.core.linearization import Linearization, value_and_jacobian
from jaxekf.core.models import integration, noise
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.status import Fault
from jaxekf.core.update import Update
from jaxekf.filters.base import Filter, Form, TransformStates
from jaxekf.filters.record import Record
from jaxekf.transforms.base import Step, Transform


class KalmanBucy(Filter):
    """The filter for a signal measured continuously, through white noise of density R::

        dx̂/dt = f(x̂) + K (y - h(x̂)),  dP/dt = A P + P Aᵀ + Q - K R Kᵀ,  K = P Cᵀ R⁻¹

    `ys[k]` is held from `times[k]` to the next time, so `mean[k]` uses `ys[:k]`. The equations
    are split into their measuring and their moving part, taken in turn in each substep. That is
    of second order, and keeps P positive definite at any step size. The innovation, NIS and
    likelihood are those of `ys[k]` as one sample of covariance R / dt. Constraints act at each
    of the times. Fading is refused.

    The filter is Kalman and Bucy's (1961), and the splitting is Strang's (1968).
    """

    model: ContinuousModel
    reads_density: ClassVar[bool] = True

    def __init__(
        self, model: ContinuousModel, *transforms: Transform, covariance: Form = "auto"
    ) -> None:
        super().__init__(model, *transforms, covariance=covariance)
        if not isinstance(model, ContinuousModel):
            raise TypeError("KalmanBucy needs a ContinuousModel; for a Model use EKF")
        if not model.outputs.is_flat:
            raise TypeError(f"KalmanBucy cannot average a signal in {model.outputs}; use EKF")
        if model.solver is not None:
            raise ValueError("KalmanBucy takes its own steps; to use a solver, use EKF")
        for transform in transforms:
            if transform.uses("before_predict"):
                raise TypeError(
                    f"KalmanBucy cannot take {type(transform).__name__}, which acts on a separate "
                    "prediction, as fading does. Use EKF on this model, or raise Q."
                )
            if transform.changes_noise:
                raise TypeError(
                    f"KalmanBucy cannot take {type(transform).__name__}, since white noise has no "
                    "single samples to weigh. Use EKF on this model, with R / dt."
                )

    def _sampled(
        self, step: Step, x: StateVector, elapsed: Scalar | float, span: Scalar
    ) -> Linearization:
        """h at `x`, with the noise of an average over `span`."""
        output = self._output_about(step, x, elapsed)
        return replace(output, noise=multiplied(output.noise, linalg.reciprocal(span, span > 0)))

    def _linearize_output(self, step: Step) -> Linearization:
        assert step.dt is not None
        return self._sampled(step, step.belief.mean, 0, step.dt)

    def _absorb(self, step: Step, belief: Belief, elapsed: Scalar, span: Scalar) -> Belief:
        """The measuring part over `span`, with h linearised halfway along it."""

        def update_about(x: StateVector) -> Update:
            output = self._sampled(step, x, elapsed, span)
            observed = step.observed & noise.is_finite(output.noise) & (span > 0)
            return step.replace(belief=belief, output=output, observed=observed).update

        update = update_about(belief.mean + update_about(belief.mean).shift / 2)
        return Belief(belief.mean + update.shift, update.covariance)

    def _advance(
        self, step: Step, belief: Belief, begin: Scalar, span: Scalar, substeps: int
    ) -> Belief:
        (drift, density), width = self.model.from_time(step.filled, step.t), span / substeps

        def substep(belief: Belief, item: Setting) -> tuple[Belief, None]:
            start, x = begin + item[0] * width, belief.mean
            moved, A = value_and_jacobian(
                lambda x: integration.runge_kutta(drift, x, start, width), x
            )
            early, late = (
                multiplied(q, width / 2) for q in (density(x, start), density(moved, start + width))
            )
            belief = Belief(moved, belief.covariance.plus(early).mapped(A, late))
            return self._absorb(step, belief, start + width, item[1] * width), None

        # The half steps that meet between two substeps are one whole.
        items = np.stack([np.arange(substeps), [*[1] * (substeps - 1), 0.5]], 1).astype(width.dtype)
        return lax.scan(substep, self._absorb(step, belief, begin, width / 2), items)[0]

    def _correct(self, step: Step, states: TransformStates) -> tuple[Step, Step]:
        assert step.dt is not None
        step = self.estimate(step.replace(observed=step.observed & (step.dt > 0)), states)
        measured = self._measure(step, states)
        return measured, self._update(measured)

    def _predict(self, measured: Step, step: Step, states: TransformStates) -> tuple[Step, Belief]:
        model, u = self.model, step.filled
        predicted, accurate, _ = model.control._replace(order=2).integrate(
            partial(self._advance, measured),
            lambda belief: (belief.mean, belief.covariance.variances),
            measured.belief,
            jnp.asarray(step.dt),
        )
        x, Q = measured.belief.mean, model.process_noise(measured.belief.mean, u, step.t)
        checks = (*noise.checks(model.Q, Q), (~accurate, Fault.INACCURATE_INTEGRATION))
        drift = value_and_jacobian(lambda x: model.drift(x, u, step.t), x)
        final = step.replace(transition=Linearization(x, *drift, Q, checks=checks))
        return final, Belief(jnp.where(accurate, predicted.mean, jnp.nan), predicted.covariance)

    def _gain(self, record: Record) -> Matrix:
        step = record.measured
        return record.gain_for(jnp.asarray(step.dt) * step.output.noise.matrix)
