"""The stages that every Gaussian filter is made of."""

import copy
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax.numpy as jnp

from jaxekf.core import noise
from jaxekf.core.aliases import Flag, Mask, Matrix, Scalar, StateVector, Vector
from jaxekf.core.arrays import one_of
from jaxekf.core.covariance import Audited, Brisk, Carried, Factored, Full, Screened
from jaxekf.core.gaussian import Belief, Gaussian
from jaxekf.core.linearization import Linearization
from jaxekf.core.model import BaseModel, check_model
from jaxekf.core.status import Fault, Status
from jaxekf.filters.estimator import BuiltIn, clock
from jaxekf.filters.inputs import Inputs
from jaxekf.filters.record import FilterState, Record
from jaxekf.transforms.base import Sizes, Step, Transform

Form = Literal["auto", "full", "factored"]


def _not_finite(belief: Belief) -> Flag:
    # A factor's pivots are cheaper than its variances, and go bad with them.
    spread = belief.spread
    sizes = spread.pivots if isinstance(spread, Factored) else spread.variances
    # The factor keeps the sum of a vague prior's variances from overflowing.
    return ~jnp.isfinite(belief.mean.sum() + sizes @ jnp.full_like(sizes, 2.0**-8))


class Filter(BuiltIn):
    """The base of the Gaussian filters: `init` and `step`, written for one run."""

    model: BaseModel
    transforms: tuple[Transform, ...]
    covariance: str = eqx.field(static=True)
    screened: bool = eqx.field(static=True, repr=False)

    # Whether R is the density of white noise, so that a sample over dt has the covariance R / dt.
    reads_density: ClassVar[bool] = False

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

    def _with(self, **static: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(static)
        return changed

    def quick(self, dtype: Any = None) -> Self:
        return self if self.screened else self._with(screened=True)

    def in_factored_form(self) -> Self:
        return self._with(covariance="factored", screened=False)

    def _form(self, dtype: Any) -> type[Carried]:
        if self.screened:
            is_full = self.covariance == "full" or (
                self.covariance == "auto" and dtype != "float32"
            )
            return Screened if is_full else Brisk
        return Audited if self.covariance == "full" else Factored

    def start(self, prior: Gaussian, u: Any, key: Any = None) -> FilterState:
        x, model, index = prior.mean, self.model, jnp.asarray(0)
        form, given = self._form(x.dtype), Full.symmetrised(prior.cov)
        valid = given.is_valid() & model.constant_noises_are_valid(x)

        def count_measurements() -> int:
            return noise.stated_size(model.R) or len(model.output(x, u, index))

        model.names(len(x))
        sizes = Sizes(len(x), x.dtype, form, count_measurements)
        states = tuple(transform.init(sizes) for transform in self.transforms)
        status = Status.healthy().after([(~valid, Fault.INVALID_COVARIANCE)], index)
        return FilterState(Belief(x, form.of(given)), states, index, status)

    def advance(
        self, state: FilterState, y: Vector, u: Any, t: Any, dt: Scalar | None, gaps: bool = True
    ) -> tuple[FilterState, Record]:
        t, dt = clock(self.model, state.index, t, dt)
        belief, states = state.belief, list(state.transforms)
        present = ~jnp.isnan(y) if gaps else jnp.ones(y.shape, bool)
        inputs = Inputs.of(self.model, belief.mean, u, t)
        step = Step(
            self.model,
            belief,
            belief,
            state.index,
            u,
            t,
            dt,
            y,
            present,
            present,
            filled=inputs.filled,
        )
        step = step.fail(jnp.isinf(y).any(), Fault.INFINITE_MEASUREMENT)
        step = step.fail(_not_finite(belief), Fault.NONFINITE_STATE)
        measured, step, predicted = self._cycle(step, states)

        bad_input = inputs.spoil(self._usable(measured)) | ~jnp.isfinite(t)
        checks = ((bad_input, Fault.NONFINITE_INPUT), *step.checks)
        status = state.status.after(checks, state.index)
        # A fault of the prediction belongs to the step that it predicts.
        ahead = step.transition.checks
        if dt is not None:
            ahead = (
                (dt < 0, Fault.DECREASING_TIME),
                (jnp.isnan(dt), Fault.NONFINITE_INPUT),
                *ahead,
            )
        predicted = Belief(self.model.wrap_state(predicted.mean), predicted.spread)
        index = state.index + 1
        following = FilterState(predicted, tuple(states), index, status.after(ahead, index))
        return following, Record(measured, step, status, self._gain)

    def _cycle(self, step: Step, states: list[Any]) -> tuple[Step, Step, Belief]:
        """Update, then predict. Gives the step before its update, its end, and the prediction."""
        measured = self._measure(step, states)
        step = self.estimate(self._update(measured), states)
        return measured, *self._predict(step, self._linearize_transition(step), states)

    def _gain(self, record: Record) -> Matrix:
        return record.gain_for(record.innovation_cov)

    def _output_about(self, step: Step, x: StateVector, elapsed: Any = None) -> Linearization:
        t = step.t if elapsed is None else step.t + elapsed
        return self.model.linearize_output(x, step.u, t, step.filled)

    def _linearize_output(self, step: Step) -> Linearization:
        return self._output_about(step, step.belief.mean)

    def _linearize_transition(self, step: Step) -> Linearization:
        return self.model.linearize_transition(step.belief, step.filled, step.t, step.dt)

    def _usable(self, step: Step) -> Mask:
        """The components that are present, and whose variance is not infinite."""
        if self.screened and not noise.varies(self.model.R):
            return step.present  # it costs nothing to leave this rare case to the alarm
        return step.present & noise.is_finite(step.output.noise)

    def _measure(self, step: Step, states: list[Any]) -> Step:
        """Linearise h and call the `before_update` hooks."""
        step = step.replace(output=self._linearize_output(step))
        if step.y.shape != step.output.value.shape:
            raise ValueError(
                f"a measurement has shape {step.y.shape}, but h returns {step.output.value.shape}. "
                "ys must be (steps, m) or (runs, steps, m): is it transposed, or a batch without "
                "its last axis? Measurements and the prior's mean must be flat, not columns."
            )
        observed = step.observed & self._usable(step)
        checks = noise.checks(self.model.R, noise.restricted(step.output.noise, observed))
        step = step.replace(observed=observed, checks=step.checks + checks)
        for i, transform in enumerate(self.transforms):
            before = step.belief
            states[i], step = transform.before_update(states[i], step)
            if step.belief is not before:
                step = step.replace(output=self._linearize_output(step))
        return step

    def _update(self, step: Step) -> Step:
        update = step.update
        belief = Belief(step.belief.mean + update.shift, update.spread)
        return step.replace(belief=belief, checks=step.checks + step.output.checks + update.checks)

    def estimate(self, step: Step, states: list[Any]) -> Step:
        """Make the belief the estimate, and call the `on_estimate` hooks."""
        belief = Belief(self.model.wrap_state(step.belief.mean), step.belief.spread)
        step = step.replace(belief=belief, estimate=belief)
        for i, transform in enumerate(self.transforms):
            states[i], step = transform.on_estimate(states[i], step)
        return step.fail(~jnp.isfinite(step.estimate.mean.sum()), Fault.NONFINITE_STATE)

    def _predict(
        self, step: Step, transition: Linearization, states: list[Any]
    ) -> tuple[Step, Belief]:
        step = step.replace(transition=transition)
        for i, transform in enumerate(self.transforms):
            states[i], step = transform.before_predict(states[i], step)
        belief, transition = step.belief, step.transition
        mean = transition.value
        if transition.point is not belief.mean:
            mean = mean + transition.operator @ (belief.mean - transition.point)
        return step, Belief(mean, belief.spread.mapped(transition.operator, *transition.noises))


def check_filter(filter: Any, name: str = "filter") -> None:
    if not isinstance(filter, Filter):
        raise TypeError(f"{name} must be a filter, such as EKF or UKF; got {type(filter).__name__}")
