"""The built-in estimators' `init` and `step`, for a caller's own loop."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxekf.core.aliases import Flag, Scalar, Time, Vector
from jaxekf.core.arguments.arrays import (
    as_floats,
    as_times,
    cast,
    is_traced,
    warn_if_narrowed,
    working_dtype,
)
from jaxekf.core.gaussian import Gaussian, check_prior
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.stationary import Stationary
from jaxekf.core.modules import changed
from jaxekf.core.status import Fault
from jaxekf.core.tracing.gradients import constant_unless
from jaxekf.engine.stepper import Stepper
from jaxekf.filters.estimator import (
    Estimator,
    as_inputs,
    checked_prior,
    clock,
    model_of,
    only_model,
)
from jaxekf.filters.record import State, StepInfo

# The share of an interval by which a step's time may miss the one that was predicted for.
_SLACK = 1e-3
_WRONG_INTERVAL = Fault.WRONG_INTERVAL.value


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
