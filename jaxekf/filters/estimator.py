"""What `run` and studies accept: anything with `init` and `step`."""

import abc
import contextlib
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxekf.core.aliases import Flag, Scalar, Time, Vector
from jaxekf.core.arguments.arrays import (
    as_array,
    as_floats,
    as_times,
    cast,
    is_traced,
    warn_if_narrowed,
    working_dtype,
)
from jaxekf.core.covariance import Full
from jaxekf.core.gaussian import Gaussian, check_prior
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.model import BaseModel
from jaxekf.core.models.stationary import Stationary
from jaxekf.core.modules import changed
from jaxekf.core.spaces.base import FLAT, Space
from jaxekf.core.status import Checks, Fault, Status
from jaxekf.core.tracing.functions import explained
from jaxekf.core.tracing.gradients import constant_unless
from jaxekf.engine.stepper import Stepper
from jaxekf.filters.record import Report, State, StepInfo, Summary

# The share of an interval by which a step's time may miss the one that was predicted for.
_SLACK = 1e-3
_WRONG_INTERVAL = Fault.WRONG_INTERVAL.value


def as_inputs(name: str, inputs: Any) -> Any:
    """Inputs as arrays: one, or a dictionary or named tuple of them."""

    def is_array(node: object) -> bool:
        return type(node) in (list, tuple)

    return jax.tree.map(lambda node: as_array(name, node), inputs, is_leaf=is_array)


def clock(
    model: BaseModel | None, index: Array, t: Time | None, dt: Scalar | None
) -> tuple[Any, Any]:
    """The time of a step and, in continuous time, the interval to the next."""
    if not isinstance(model, ContinuousModel):
        return index if t is None else t, None
    if dt is None and model.dt is None:
        raise ValueError("a ContinuousModel needs times=, or the spacing dt= of its measurements")
    dt = model.dt if dt is None else dt
    return index.astype(dt.dtype) * dt if t is None else t, dt


def interval_checks(dt: Scalar | None) -> Checks:
    if dt is None:
        return ()
    return (dt < 0, Fault.DECREASING_TIME), (jnp.isnan(dt), Fault.NONFINITE_INPUT)


class Estimator(eqx.Module):
    """The base of all that `run` and studies accept. Subclass it for an algorithm of your own.

    Write `init` and `step` for one run in `jax.numpy`, and declare your numbers as fields. A field
    `model` lends its names and angles. The status reports an estimate that is not finite.

    >>> import jax.numpy as jnp
    >>> from jaxekf import Gaussian, run
    >>> class Smoothing(Estimator):
    ...     weight: float
    ...     def init(self, prior):
    ...         return prior.mean
    ...     def step(self, level, y, u, t):
    ...         level = jnp.where(jnp.isnan(y), level, level + self.weight * (y - level))
    ...         return level, level
    >>> run(Smoothing(0.5), Gaussian(0, 1), [2.0, 3.0]).mean[:, 0].tolist()
    [1.0, 2.0]
    """

    @abc.abstractmethod
    def init(self, prior: Gaussian) -> Any:
        """The state before the first measurement: any pytree of arrays.

        If it has a parameter `key`, it gets a `jax.random` key that differs from run to run.
        """

    @abc.abstractmethod
    def step(self, state: Any, y: Any, u: Any, t: Any) -> tuple[Any, Any]:
        """Take in `y`, which has NaN for gaps. Returns the next state and this step's estimate.

        The estimate is a mean, a pair `(mean, cov)`, a `Gaussian`, or a dictionary with `"mean"`,
        perhaps `"cov"`, and any other quantities for `save`. If `step` has a parameter `dt`, it
        gets the time until the next step.
        """

    def __getattr__(self, name: str) -> Any:
        # Not class attributes, which a subclass's fields would take for their defaults.
        defaults = {"model": None, "transforms": (), "reads_density": False}
        if name not in defaults:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return defaults[name]

    @property
    def draws_noise(self) -> bool:
        return "key" in inspect.signature(self.init).parameters

    def check_sizes(self, states: int, steps: int | None) -> None:
        """Raise before any work if it cannot serve so many states and steps."""
        for transform in self.transforms if steps else ():
            transform.check_steps(steps)

    def sized(self, x: Any, u: Any, t: Any = None) -> Self:
        """With the sizes of its models' sensors known, which `start` and `advance` need.

        Only the shapes of the state `x` and of one step's input are read.
        """

        def size(node: Any) -> Any:
            return node.sized(x, u, t) if _is_model(node) else node

        nodes = jax.tree.leaves(self, is_leaf=_is_model)
        if not any(_is_model(node) and node.sensors for node in nodes):
            return self
        return jax.tree.map(size, self, is_leaf=_is_model)

    def quick(self) -> Self:
        """A faster version, or itself. Its runs that end in `PRECISION_LOST` must be made again."""
        return self

    def start(self, prior: Gaussian, u: Any, key: Array | None = None) -> Any:
        """`init`, for arguments that are already cast. `key` is two words that name the run."""
        name, keywords = f"{type(self).__name__}.init", {}
        if self.draws_noise:
            keywords["key"] = as_key(key)
        user_state = explained(name, lambda: self.init(prior, **keywords))
        # A state that starts as Python's numbers must keep its type from step to step.
        user_state = jax.tree.map(lambda leaf: jnp.asarray(leaf), user_state)
        return user_state, jnp.asarray(0), Status.healthy(), jnp.zeros_like(prior.mean)

    def advance(
        self, state: Any, y: Vector, u: Any, t: Time | None, dt: Scalar | None, gaps: bool = True
    ) -> tuple[Any, Report]:
        """`step`, for arguments that are already cast, with a report that is read on demand."""
        (user_state, index, status, like), name = state, f"{type(self).__name__}.step"
        t, interval = clock(model_of(self), index, t, dt)
        keywords = {}
        if "dt" in inspect.signature(self.step).parameters:
            keywords["dt"] = dt if interval is None else interval
        returned = explained(name, lambda: self.step(user_state, y, u, t, **keywords), u is None)
        if not isinstance(returned, tuple) or len(returned) != 2:
            raise TypeError(f"{name} must return two things: the next state and the estimate")
        following = _like(name, returned[0], user_state)
        model = model_of(self)
        fields = _as_fields(
            name, returned[1], like, len(like) if model is None else model.dim(like)
        )
        inner, cov = fields.pop("status", None), fields.pop("cov", None)
        numbers = [fields["mean"], *([] if cov is None else [cov.ravel()])]
        status = status if inner is None else status.joined(inner)
        checks = [
            (jnp.isinf(y).any(), Fault.INFINITE_MEASUREMENT),
            (~jnp.isfinite(jnp.concatenate(numbers)).all(), Fault.NONFINITE_STATE),
        ]
        status = status.after(checks, index)
        P = None if cov is None else Full.symmetrised(cov)
        return (following, index + 1, status, like), Summary.of(status, P, fields)


def model_of(estimator: Estimator) -> BaseModel | None:
    return estimator.model if isinstance(estimator.model, BaseModel) else None


def _is_model(node: object) -> bool:
    return isinstance(node, BaseModel)


def only_model(estimator: Estimator) -> BaseModel:
    """The model that a `Stationary` prior follows."""
    models = [*filter(_is_model, jax.tree.leaves(estimator, is_leaf=_is_model))]
    if len(models) != 1:
        raise TypeError(
            f"a Stationary prior follows one model, but this {type(estimator).__name__} has "
            f"{len(models)}. Choose one with Stationary(mean).of(model)"
        )
    return models[0]


def space_of(estimator: Estimator) -> Space:
    model = model_of(estimator)
    return FLAT if model is None else model.states


def checked_prior(estimator: Estimator, prior: Gaussian, name: str = "prior") -> Gaussian:
    model = model_of(estimator)
    if model is None:
        return prior.for_errors_of(prior.mean.shape[-1], name)
    return model.checked_prior(prior, name)


def as_key(words: ArrayLike | None) -> Array:
    data = jnp.zeros(2, "uint32") if words is None else jnp.asarray(words, "uint32")
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def _like(name: str, state: Any, before: Any) -> Any:
    shapes = [jax.tree.map(jnp.shape, tree) for tree in (state, before)]
    if jax.tree.flatten(shapes[0]) != jax.tree.flatten(shapes[1]):
        raise ValueError(f"{name} returned a state of shapes {shapes[0]}, but got {shapes[1]}")

    def retyped(new: Array, old: Array) -> Array:
        floats = all(jnp.issubdtype(jnp.result_type(v), jnp.floating) for v in (new, old))
        return jnp.asarray(new, old.dtype) if floats and not old.weak_type else new

    return jax.tree.map(retyped, state, before)


def _as_fields(name: str, estimate: Any, like: Vector, dim: int) -> dict[str, Any]:
    """The ways to give an estimate, as a dictionary of checked arrays."""
    if isinstance(estimate, tuple) and len(estimate) == 2 and not hasattr(estimate, "_fields"):
        estimate = {"mean": estimate[0], "cov": estimate[1]}
    elif isinstance(estimate, StepInfo):
        estimate = {**vars(estimate), **estimate.extras, "extras": None}
    elif not isinstance(estimate, Mapping):
        has_mean = eqx.is_array(getattr(estimate, "mean", None))  # an array's is a method
        mean, cov = estimate.mean if has_mean else estimate, getattr(estimate, "cov", None)
        estimate = {"mean": mean, "cov": cov}
    if estimate.get("mean") is None:
        raise TypeError(f"{name} returned an estimate without a mean")
    fields: dict[str, Any] = {
        key: value if isinstance(value, Status) else cast(jnp.asarray(value), like.dtype)
        for key, value in estimate.items()
        if value is not None
    }
    fields["mean"] = jnp.atleast_1d(fields["mean"]).astype(like.dtype)
    if fields["mean"].shape != like.shape:
        raise ValueError(
            f"{name} returned a mean of shape {fields['mean'].shape}; expected {like.shape}, like "
            "the prior's"
        )
    if "cov" in fields:
        try:
            gaussian = Gaussian(fields["mean"], fields["cov"]).for_errors_of(dim, "the estimate")
            fields["cov"] = gaussian.cov.astype(like.dtype)
        except ValueError as error:
            raise ValueError(f"{name} returned a wrong covariance: {error}") from None
    return fields


class _Method:
    """A method that binds as a pytree, as Equinox's do, but in a twentieth of the time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __get__(self, owner: Any, _: Any = None) -> Callable[..., Any]:
        return self._function if owner is None else partial.__new__(Partial, self._function, owner)


class BuiltIn(Estimator):
    """An estimator written as `start` and `advance`, from which it gets `init` and `step`."""

    draws_noise: ClassVar[bool] = False

    def __getattribute__(self, name: str) -> Any:
        # Equinox's own takes a tenth of a small filter's step.
        return (
            object.__getattribute__(self, name)
            if name == "step"
            else super().__getattribute__(name)
        )

    @_Method
    def init(self, prior: Gaussian, u: Any = None) -> Any:
        """The state before the first measurement.

        An example input `u` is needed only if a transform must know the number of measurements,
        R does not show it, and h uses its input.
        """
        return _INIT(self, None, (prior, u))[0]

    @_Method
    def step(
        self, state: Any, y: Any, u: Any = None, t: Any = None, dt: Any = None
    ) -> tuple[Any, StepInfo]:
        """Take in `y` and predict the next step. Returns the new state and this step's report.

        Outside of `jit`, small results are read-only NumPy arrays that also have JAX's methods.

        Args:
            y: the measurement; NaN marks a missing component.
            u: the input.
            t: the time; by default the number of the step. For a `ContinuousModel` it must be
                the last step's `t + dt`. `Live` takes readings whose times are not known ahead.
            dt: for a `ContinuousModel`, the time until the next step; by default the model's.
        """
        following, info, fault = STEP(self, state, (y, u, t, dt))
        is_known = type(fault) is int or not is_traced(fault)
        if is_known and fault == _WRONG_INTERVAL and state.status.ok:
            _refuse_time(state, t)
        return following, info


def check_estimator(estimator: object, name: str = "filter") -> None:
    if not isinstance(estimator, Estimator):
        raise TypeError(
            f"{name} must be a filter, such as EKF(model), or an Estimator; got "
            f"{type(estimator).__name__}"
        )


def _checked_start(estimator: BuiltIn, prior: Gaussian, u: Any) -> tuple[Gaussian, Any]:
    check_prior(prior, one_run=True, may_need_model=True)
    estimator.check_sizes(len(prior.mean), None)
    warn_if_narrowed(prior)
    u = as_inputs("u", u)
    if isinstance(prior, Stationary):
        prior = prior.of(only_model(estimator), u)
    return checked_prior(estimator, prior), u


def _init(estimator: BuiltIn, _: None, prior: Gaussian, u: Any) -> tuple[Any]:
    estimator, prior, u = cast((estimator, prior, u), working_dtype(prior))
    with contextlib.suppress(*[TypeError] * (u is None)):  # h may need an input that init does not
        estimator = estimator.sized(prior.mean, u)
    state = estimator.start(prior, u)
    if isinstance(model_of(estimator), ContinuousModel):
        state = changed(state, due=jnp.full(2, jnp.nan, prior.mean.dtype))
    return (state,)


def _checked_step(_: Estimator, y: Any, u: Any, t: Any, dt: Any) -> tuple[Any, ...]:
    y, u = as_floats("y", y), as_inputs("u", u)
    warn_if_narrowed(y, u)
    return y, u, *(v if v is None else as_times(name, v) for name, v in (("t", t), ("dt", dt)))


def _refuse_time(state: Any, t: Any) -> NoReturn:
    raise ValueError(
        f"t is {float(as_times('t', t)):.10g}, but the last step predicted the state for "
        f"t = {float(state.due[0]):.10g}. Pass each step the time until the next as dt=, or use "
        "Live, which needs no times in advance"
    )


def _is_off_schedule(state: Any, t: Time) -> Flag:
    return jnp.abs(t.astype(state.dtype) - state.due[0]) > state.due[1]


def _next_due(state: Any, t: Time | None, dt: Scalar) -> Vector:
    now = jnp.nan_to_num(state.due[0]) if t is None else t.astype(dt.dtype)
    return jnp.stack([now + dt, _SLACK * dt + 4 * jnp.finfo(dt.dtype).eps * (jnp.abs(now) + dt)])


def _step(
    estimator: BuiltIn, state: Any, y: Any, u: Any, t: Any, dt: Any, t_may_count: bool = False
) -> tuple[Any, StepInfo, Any]:
    """The next state, the report and its fault. A caller's own loop may count its steps as t."""
    if not isinstance(state, State):
        raise TypeError(f"state must be what init or step returned; got {type(state).__name__}")
    dtype, has_clock = state.dtype, state.due is not None
    estimator, y, u, t = cast((estimator, jnp.atleast_1d(y), u, t), dtype)
    dt = None if dt is None else dt.astype(dtype)
    estimator = estimator.sized(state.point, u, t)
    if has_clock and t is not None:
        is_off = _is_off_schedule(state, t) & ~(t_may_count & (t == state.index))
        status = state.status.after([(is_off, Fault.WRONG_INTERVAL)], state.index)
        state = changed(state, status=status)

    def advance() -> tuple[Any, StepInfo]:
        following, report = estimator.advance(state, y, u, t, dt)
        return following, report.info()

    with jax.default_matmul_precision("highest"):
        following, info = constant_unless(lambda result: result[1].status.ok, advance)
    if has_clock:
        interval = clock(model_of(estimator), state.index, t, dt)[1]
        following = changed(following, due=jax.lax.stop_gradient(_next_due(state, t, interval)))
    return following, info, info.status.code


def _traced_step(estimator: BuiltIn, state: Any, y: Any, u: Any, t: Any, dt: Any) -> Any:
    t_may_count = is_traced(t) and bool(jnp.issubdtype(t.dtype, jnp.integer))
    return _jitted_step(estimator, state, y, u, t, dt, t_may_count)


_jitted_step = eqx.filter_jit(_step)
_INIT = Stepper(_init, _checked_start, eqx.filter_jit(_init))
STEP = Stepper(_step, _checked_step, _traced_step)
