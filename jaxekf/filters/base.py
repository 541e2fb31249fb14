"""The stages that every filter is made of, and its public `init` and `step`."""

from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxekf.core import noise
from jaxekf.core.aliases import Flag, Matrix, Scalar, Vector
from jaxekf.core.arrays import as_array, as_floats, cast, one_of, warn_if_narrowed, working_dtype
from jaxekf.core.continuous import ContinuousModel
from jaxekf.core.covariance import Factored, Full
from jaxekf.core.gaussian import Belief, Gaussian, check_prior
from jaxekf.core.linearization import Linearization
from jaxekf.core.model import BaseModel, check_model
from jaxekf.core.status import Fault, Status
from jaxekf.filters.record import FilterState, Record, StepInfo
from jaxekf.transforms.base import Sizes, Step, Transform

Form = Literal["auto", "full", "factored"]


def _not_finite(belief: Belief) -> Flag:
    # A factor's pivots are cheaper than its variances, and go bad with them.
    spread = belief.spread
    sizes = spread.pivots if isinstance(spread, Factored) else spread.variances
    return ~jnp.isfinite(belief.mean.sum() + sizes.sum())


def as_inputs(name: str, inputs: Any) -> Any:
    """Inputs as arrays: one, or a dictionary or named tuple of them."""

    def is_array(part: Any) -> bool:
        return type(part) in (list, tuple)

    return jax.tree.map(lambda part: as_array(name, part), inputs, is_leaf=is_array)


class Filter(eqx.Module):
    """The base of all filters: `init` and `step`, written for one run."""

    model: BaseModel
    transforms: tuple[Transform, ...]
    covariance: str = eqx.field(static=True)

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

    def init(self, prior: Gaussian, u: Any = None) -> FilterState:
        """The state before the first measurement.

        An example input `u` is needed only if a transform must know the number of measurements,
        R does not show it, and h uses its input.
        """
        check_prior(prior, one_run=True)
        warn_if_narrowed(prior)
        return _init(self, prior, as_inputs("u", u))

    def step(
        self, state: FilterState, y: Any, u: Any = None, t: Any = None, dt: Any = None
    ) -> tuple[FilterState, StepInfo]:
        """Take in `y` and predict the next step. Returns the new state and this step's report.

        Args:
            y: the measurement; NaN marks a missing component.
            u: the input.
            t: the time; by default the number of the step.
            dt: for a `ContinuousModel`, the time until the next step; by default the model's.
        """
        y, u = as_floats("y", y), as_inputs("u", u)
        warn_if_narrowed(y, u)
        t, dt = (None if time is None else as_array("t", time) for time in (t, dt))
        return _step(self, state, y, u, t, dt)

    def start(self, prior: Gaussian, u: Any) -> FilterState:
        """`init`, for a filter and prior that are already cast to the working type."""
        x, model = prior.mean, self.model
        factored = self.covariance == "factored" or (
            self.covariance == "auto" and x.dtype == "float32"
        )
        form, given, index = (
            Factored if factored else Full,
            Full.symmetrised(prior.cov),
            jnp.asarray(0),
        )
        valid = given.is_valid()
        for name, source in (("Q", model.Q), ("R", model.R)):
            if not noise.varies(source):
                valid &= noise.evaluate(name, source, x, None, None).is_valid()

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
        """`step`, for arguments that are already cast, with a record that is read on demand."""
        t, dt = clock(self.model, state.index, t, dt)
        belief, states = state.belief, list(state.transforms)
        present = ~jnp.isnan(y) if gaps else jnp.ones(y.shape, bool)
        step = Step(self.model, belief, belief, state.index, u, t, dt, y, present, present)
        for given in jax.tree.leaves((u, t)):
            if jnp.issubdtype(given.dtype, jnp.floating):
                step = step.fail(~jnp.isfinite(given).all(), Fault.NONFINITE_INPUT)
        step = step.fail(jnp.isinf(y).any(), Fault.INFINITE_MEASUREMENT)
        step = step.fail(_not_finite(belief), Fault.NONFINITE_STATE)
        measured, step, predicted = self._cycle(step, states)

        status = state.status.after(step.checks, state.index)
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

    def _linearize_output(self, step: Step) -> Linearization:
        return self.model.linearize_output(step.belief.mean, step.u, step.t)

    def _linearize_transition(self, step: Step) -> Linearization:
        return self.model.linearize_transition(step.belief, step.u, step.t, step.dt)

    def _measure(self, step: Step, states: list[Any]) -> Step:
        """Linearise h and call the `before_update` hooks."""
        step = step.replace(output=self._linearize_output(step))
        if step.y.shape != step.output.value.shape:
            raise ValueError(
                f"a measurement has shape {step.y.shape}, but h returns {step.output.value.shape}. "
                "ys must be (steps, m) or (runs, steps, m): is it transposed, or a batch without "
                "its last axis? Measurements and the prior's mean must be flat, not columns."
            )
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


def clock(model: BaseModel, index: Any, t: Any, dt: Any) -> tuple[Any, Any]:
    """The time of a step and, in continuous time, the interval to the next."""
    if not isinstance(model, ContinuousModel):
        return index if t is None else t, None
    if dt is None and model.dt is None:
        raise ValueError("a ContinuousModel needs times=, or the spacing dt= of its measurements")
    dt = model.dt if dt is None else dt
    return index.astype(dt.dtype) * dt if t is None else t, dt


def check_filter(filter: Any, name: str = "filter") -> None:
    if not isinstance(filter, Filter):
        raise TypeError(f"{name} must be a filter, such as EKF(model); got {type(filter).__name__}")


@eqx.filter_jit
def _init(filter: Filter, prior: Gaussian, u: Any) -> FilterState:
    filter, prior, u = cast((filter, prior, u), working_dtype(prior))
    return filter.start(prior, u)


@eqx.filter_jit
def _step(
    filter: Filter, state: FilterState, y: Any, u: Any, t: Any, dt: Any
) -> tuple[FilterState, StepInfo]:
    dtype = state.mean.dtype
    filter, y, u, t = cast((filter, jnp.atleast_1d(y), u, t), dtype)
    with jax.default_matmul_precision("highest"):
        state, record = filter.advance(state, y, u, t, None if dt is None else dt.astype(dtype))
        return state, record.info()
