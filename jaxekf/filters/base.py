"""The stages that every Gaussian filter is made of.

A step of the extended Kalman filter (Jazwinski, Stochastic Processes and Filtering Theory, 1970)
goes through these methods, and the other filters override some of them::

    measurement_update
        _measure    C = ∂h/∂x,  e = y - h(x̂)            hook before_update
        _update     x̂ ← x̂ + K e,  P ← P - K S Kᵀ
        estimate    report x̂ and P                      hook on_estimate
    time_update
        _predict    A = ∂f/∂x                           hook before_predict
                    x̂ ← f(x̂),  P ← A P Aᵀ + Q

`core.update` works out K and S. Health checks change no number here: they are gathered in
`Step.checks`, and become the run's status at the end of the step.
"""

from dataclasses import replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxekf.core.aliases import Mask, Matrix, Scalar, StateVector, Time, Vector
from jaxekf.core.arguments.arrays import one_of
from jaxekf.core.covariance import (
    CovarianceForm,
    Diffuse,
    ErrorTrackedFull,
    Factored,
    FastFactored,
    FastFull,
    Full,
    finite_part,
)
from jaxekf.core.covariance.shortcut import propagated
from jaxekf.core.gaussian import Belief, Gaussian, moved
from jaxekf.core.linalg import among
from jaxekf.core.linearization import Linearization
from jaxekf.core.models import noise
from jaxekf.core.models.model import BaseModel, check_model
from jaxekf.core.modules import changed
from jaxekf.core.spaces import Rotation
from jaxekf.core.spaces.measured import to_measured
from jaxekf.core.status import Checks, Fault, Status
from jaxekf.filters.builtin import BuiltIn
from jaxekf.filters.estimator import clock, interval_checks
from jaxekf.filters.inputs import Inputs
from jaxekf.filters.record import FilterState, Record
from jaxekf.transforms.base import Sizes, Step, Transform

Form = Literal["auto", "full", "factored"]
TransformStates = list[Any]  # a pytree for each transform, which the stages replace in place


class UpdatedStep(NamedTuple):
    """A step between its update and its prediction."""

    status: Status  # from before the step
    measured: Step  # just before the update
    step: Step
    states: TransformStates

    def log_likelihood_of(self, components: Mask) -> Scalar:
        """Also of those among them that a transform has rejected."""
        return self.measured.replace(observed=components).update.log_likelihood


class Filter(BuiltIn):
    """The base of the Gaussian filters: `init` and `step`, written for one run."""

    model: BaseModel
    transforms: tuple[Transform, ...]
    covariance: str = eqx.field(static=True)
    screened: bool = eqx.field(static=True, repr=False)

    # Whether R is the density of white noise, so that a sample over dt has the covariance R / dt.
    reads_density: ClassVar[bool] = False
    # Whether a step's estimate is made before its measurement.
    predicts: ClassVar[bool] = False
    # Whether it is right while some variances are infinite.
    takes_diffuse: ClassVar[bool] = False

    def __init__(self, model: BaseModel, *transforms: Transform, covariance: Form = "auto") -> None:
        check_model(model)
        for transform in transforms:
            if not isinstance(transform, Transform):
                raise TypeError(
                    f"{type(transform).__name__} is not a transform. Pass each as an argument of "
                    "its own, and wrap a constraint in Project(...)"
                )
        self.model, self.transforms = model, transforms
        self.covariance = one_of("covariance", covariance, ("auto", "full", "factored"))
        self.screened = False

    def quick(self) -> Self:
        return self if self.screened else changed(self, screened=True)

    def in_factored_form(self) -> Self:
        return changed(self, covariance="factored", screened=False)

    def _form(self, dtype: np.dtype) -> type[CovarianceForm]:
        if self.screened:
            is_full = self.covariance == "full" or (
                self.covariance == "auto" and dtype != "float32"
            )
            return FastFull if is_full else FastFactored
        return ErrorTrackedFull if self.covariance == "full" else Factored

    def start(self, prior: Gaussian, u: Any, key: Array | None = None) -> FilterState:
        x, model, index = prior.mean, self.model, jnp.asarray(0)
        form, P0 = self._form(x.dtype), Full.symmetrised(prior.cov)
        stages: tuple[Filter | Transform, ...] = (self, *self.transforms)
        for stage in stages:
            if not stage.takes_diffuse:
                refuse_diffuse(prior, type(stage).__name__)
        form = Diffuse if prior.is_diffuse else form
        finite = Full(among(P0.variances != jnp.inf, P0.matrix)) if prior.is_diffuse else P0
        valid = finite.is_valid() & model.constant_noises_are_valid(x)

        def count_measurements() -> int:
            return noise.stated_size(model.R) or model.measurement_dim(model.output(x, u, index))

        model.names(len(x))
        sizes = Sizes(model.dim(x), x.dtype, form, count_measurements)
        states = tuple(transform.init(sizes) for transform in self.transforms)
        status = Status.healthy().after([(~valid, Fault.INVALID_COVARIANCE)], index)
        return FilterState(Belief(x, form.of(P0)), states, index, status)

    def advance(
        self,
        state: FilterState,
        y: Vector,
        u: Any,
        t: Time | None,
        dt: Scalar | None,
        gaps: bool = True,
    ) -> tuple[FilterState, Record]:
        return self.time_update(self.measurement_update(state, y, u, t, dt, gaps))

    def measurement_update(
        self, state: FilterState, y: Vector, u: Any, t: Time | None, dt: Scalar | None, gaps: bool
    ) -> UpdatedStep:
        """The first half of a step: correct the belief by y, and make the estimate."""
        model, belief, states = self.model, state.belief, list(state.transforms)
        t, dt = clock(model, state.index, t, dt)
        present = model.present(y if gaps else jnp.zeros_like(y))
        inputs = Inputs.of(model, belief.mean, u, t)
        step = Step(model, belief, belief, state.index, u, t, dt, y, present, present)
        step = step.replace(filled=inputs.filled, gaps=gaps, checks=_entry_checks(y, belief))
        measured, step = self._correct(step, states)
        return UpdatedStep(
            state.status, measured, _check_inputs(step, inputs, measured.usable), states
        )

    def time_update(
        self, updated: UpdatedStep, belief: Belief | None = None
    ) -> tuple[FilterState, Record]:
        """The second half: the prediction, from another belief if one is given."""
        step = updated.step if belief is None else updated.step.replace(belief=belief)
        states = [*updated.states]
        step, predicted = self._predict(updated.measured, step, states)
        status, index = updated.status.after(step.checks, step.index), step.index + 1
        # A fault of the prediction belongs to the step that it predicts.
        ahead = (*interval_checks(step.dt), *step.transition.checks)
        predicted = Belief(self.model.wrap_state(predicted.mean), predicted.covariance)
        following = FilterState(predicted, tuple(states), index, status.after(ahead, index))
        return following, Record(updated.measured, step, status, self._gain)

    def _correct(self, step: Step, states: TransformStates) -> tuple[Step, Step]:
        """The step just before its update, and after its estimate."""
        measured = self._measure(step, states)
        return measured, self.estimate(self._update(measured), states)

    def _gain(self, record: Record) -> Matrix:
        return record.gain_for(record.innovation_cov)

    def _output_about(
        self, step: Step, x: StateVector, elapsed: Scalar | float | None = None
    ) -> Linearization:
        t = step.t if elapsed is None else step.t + elapsed
        output = self.model.linearize_output(x, step.u, t, step.filled)
        for change in step.noise_changes:
            output = replace(output, noise=change(output.noise))
        return output

    def _at_measured(self, step: Step, output: Linearization) -> Linearization:
        """A measured rotation's R is of steps at the measured point, so h's slope goes there."""
        model = self.model
        if model.outputs.is_flat or self._turning_keeps_noise():
            return output
        residual = model.residual(step.y, output.value)
        residual = jnp.where(noise.is_finite(output.noise), residual, 0)
        return output.carried(
            to_measured(model.outputs, model.states, output.jacobian, output.value, residual)
        )

    def _turning_keeps_noise(self) -> bool:
        """Whether R is the same in all directions, and would only be turned."""
        model = self.model
        pieces = [piece for piece, *_ in model.states.pieces() if not piece.is_flat]
        return (
            getattr(model.R, "ndim", None) == 0
            and not any(transform.changes_noise for transform in self.transforms)
            and bool(pieces)
            and all(
                isinstance(space, Rotation) and space.rule != "derivative"
                for space in (model.outputs, *pieces)
            )
        )

    def _linearize_output(self, step: Step) -> Linearization:
        return self._output_about(step, step.belief.mean)

    def _linearize_transition(self, step: Step) -> Linearization:
        belief = Belief(step.belief.mean, finite_part(step.belief.covariance))
        return self.model.linearize_transition(belief, step.filled, step.t, step.dt)

    def _usable(self, step: Step) -> Mask:
        """The components that are present, and whose variance is not infinite."""
        if step.belief.covariance.is_fast and not noise.varies(self.model.R):
            return step.present  # it costs nothing to leave this rare case to the alarm
        return step.present & noise.is_finite(step.output.noise)

    def _with_output(self, step: Step) -> Step:
        return step.replace(output=self._at_measured(step, self._linearize_output(step)))

    def _measure(self, step: Step, states: TransformStates) -> Step:
        """Linearise h and call the `before_update` hooks."""
        step = self._with_output(step)
        self.model.residual(step.y, step.output.value)  # which names a wrong shape
        usable = self._usable(step)
        step = _check_measurement(step.replace(observed=step.observed & usable, usable=usable))
        for i, transform in enumerate(self.transforms):
            before = step.belief
            states[i], step = transform.before_update(states[i], step)
            if step.belief is not before:
                step = self._with_output(step)
        return step

    def _update(self, step: Step) -> Step:
        update, measured = step.update, step
        for name in self.model.sensors or ():
            alone = measured.update_by(name)
            step = step.record(f"{name}.nis", alone.nis).record(f"{name}.dof", alone.dof)
        belief = moved(self.model.states, step.belief.mean, update.shift, update.covariance)
        return step.replace(belief=belief, checks=step.checks + step.output.checks + update.checks)

    def estimate(self, step: Step, states: TransformStates) -> Step:
        """Make the belief the estimate, and call the `on_estimate` hooks."""
        belief = Belief(self.model.wrap_state(step.belief.mean), step.belief.covariance)
        step = step.replace(belief=belief, estimate=belief)
        for i, transform in enumerate(self.transforms):
            states[i], step = transform.on_estimate(states[i], step)
        return step.fail(~jnp.isfinite(step.estimate.mean.sum()), Fault.NONFINITE_STATE)

    def _predict(self, measured: Step, step: Step, states: TransformStates) -> tuple[Step, Belief]:
        if step.transition is None:
            step = step.replace(transition=self._linearize_transition(step))
        for i, transform in enumerate(self.transforms):
            states[i], step = transform.before_predict(states[i], step)
        return step, _propagate(step)


def _propagate(step: Step) -> Belief:
    """x̂ ← f(x̄) + A (x̂ - x̄) and P ← A P Aᵀ + Q, where f was linearised at x̄."""
    space, f, P = step.model.states, step.transition, step.belief.covariance
    A, Q = f.operator, f.noises
    if f.point is step.belief.mean:
        return Belief(f.value, propagated(P, A, *Q))
    shift = A @ step.away_from(f.point)
    if not space.is_flat:  # A belongs to the point where it was taken
        P = P.mapped(space.carrier_back(f.point, step.away_from(f.point)))
    return moved(space, f.value, shift, propagated(P, A, *Q))


def _entry_checks(y: Vector, belief: Belief) -> Checks:
    infinite_y = jnp.isinf(y).any()
    # A factor's pivots are cheaper than its variances, and go bad with them.
    P = finite_part(belief.covariance)
    sizes = P.pivots if isinstance(P, Factored) else P.variances
    # The factor keeps the sum of a vague prior's variances from overflowing.
    broken = ~jnp.isfinite(belief.mean.sum() + sizes @ jnp.full_like(sizes, 2.0**-8))
    return (infinite_y, Fault.INFINITE_MEASUREMENT), (broken, Fault.NONFINITE_STATE)


def _check_inputs(step: Step, inputs: Inputs, usable: Mask) -> Step:
    """A bad input is named first, since it causes the other faults."""
    failed = inputs.spoil(usable) | ~jnp.isfinite(step.t)
    return step.replace(checks=((failed, Fault.NONFINITE_INPUT), *step.checks))


def _check_measurement(step: Step) -> Step:
    model, R = step.model, step.output.noise
    if not model.outputs.is_flat:
        undefined = model.outputs.undefined(step.y) & noise.is_finite(R)
        step = step.fail(undefined.any(), Fault.UNDEFINED_MEASUREMENT)
    checks = noise.checks(model.R, noise.restricted(R, step.observed))
    return step.replace(checks=step.checks + checks)


def refuse_diffuse(prior: Gaussian, name: str) -> None:
    if prior.is_diffuse:
        raise TypeError(
            f"{name} cannot take a diffuse prior, as EKF and OneStepEKF can. Give a large variance "
            "in place of infinity"
        )


def check_filter(filter: object, name: str = "filter") -> None:
    if not isinstance(filter, Filter):
        raise TypeError(f"{name} must be a filter, such as EKF or UKF; got {type(filter).__name__}")
