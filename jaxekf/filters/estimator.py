"""What `run` and studies accept: anything with `init` and `step`."""

import abc
import inspect
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxekf.core.aliases import Scalar, Time, Vector
from jaxekf.core.arguments.arrays import (
    as_array,
    cast,
)
from jaxekf.core.covariance import Full
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.model import BaseModel
from jaxekf.core.modules import parts_of
from jaxekf.core.spaces.base import FLAT, Space
from jaxekf.core.status import Checks, Fault, Status
from jaxekf.core.tracing.functions import explained
from jaxekf.filters.record import Report, StepInfo, Summary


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

        if not any(model.sensors for model in parts_of(self, BaseModel)):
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
    models = parts_of(estimator, BaseModel)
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


def check_estimator(estimator: object, name: str = "filter") -> None:
    if not isinstance(estimator, Estimator):
        raise TypeError(
            f"{name} must be a filter, such as EKF(model), or an Estimator; got "
            f"{type(estimator).__name__}"
        )
