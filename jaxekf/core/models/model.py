"""State-space models."""

import abc
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxekf.core import linalg, spaces
from jaxekf.core.aliases import Flag, Mask, Scalar, StateVector, Time, Vector
from jaxekf.core.arguments.arrays import is_traced
from jaxekf.core.covariance import Covariance, through
from jaxekf.core.gaussian import Belief, Gaussian
from jaxekf.core.linearization import Linearization, linearize
from jaxekf.core.models import noise
from jaxekf.core.models.sensors import Sensor, Sensors, as_angles
from jaxekf.core.modules import changed
from jaxekf.core.spaces import angles
from jaxekf.core.spaces.base import FLAT
from jaxekf.core.tracing import snapshots
from jaxekf.core.tracing.functions import as_function, call_for_vector


class BaseModel(eqx.Module):
    """What discrete and continuous models share: everything but the passage of time."""

    f: Callable[..., Any]
    h: Any  # a function, or `Sensors`
    Q: Any
    R: Any
    space: spaces.Space | None
    measurement_space: spaces.Space | None
    state_angles: tuple[int, ...] = eqx.field(static=True)
    measurement_angles: tuple[int, ...] = eqx.field(static=True)
    state_names: tuple[str, ...] = eqx.field(static=True)
    # Of those functions that are modules. A plain one holds its own.
    revisions: snapshots.Revisions = eqx.field(static=True, repr=False)

    def __init__(
        self,
        f: Callable[..., Any],
        h: Callable[..., Any] | Mapping[str, Sensor],
        Q: Any,
        R: Any,
        state_angles: Sequence[int],
        measurement_angles: Sequence[int],
        state_names: Sequence[str],
        space: spaces.Space | None,
        measurement_space: spaces.Space | None,
    ) -> None:
        self.f, self.Q = f, noise.as_noise("Q", Q)
        self.h, self.R = _as_outputs(h, R)
        self.space, self.measurement_space = space, measurement_space
        self.state_angles = as_angles("state_angles", state_angles, "space", space)
        self.measurement_angles = as_angles(
            "measurement_angles", measurement_angles, "measurement_space", measurement_space
        )
        names = [state_names] if isinstance(state_names, str) else state_names
        self.state_names = tuple(map(str, names))
        if self.sensors and (self.measurement_angles or measurement_space is not None):
            raise TypeError("with sensors, give each Sensor its own angles= or space=")
        self.revisions = snapshots.Revisions(
            self.f,
            *(owner.h for owner in self._measurers),
            *map(noise.source, (self.Q, *(owner.R for owner in self._measurers))),
        )

    @classmethod
    def from_gains(
        cls, f: Callable[..., Any], h: Callable[..., Any], G: Any, H: Any, **options: Any
    ) -> Self:
        """The model with noises G w and H v, for w and v of unit covariance.

        Each gain is a number, a diagonal, a matrix of any width, or a function of `(x, u, t)`.
        """
        return cls(f, h, noise.Gain("G", G), noise.Gain("H", H), **options)

    @property
    def sensors(self) -> Sensors | None:
        """The sensors by name, or None for a model with one h."""
        return self.h if isinstance(self.h, Sensors) else None

    @property
    def _measurers(self) -> Sequence[Any]:
        """Whatever has an h and an R of its own."""
        return self.sensors.members if self.sensors else [self]

    def sized(self, x: Any, u: Any = None, t: Any = None) -> Self:
        """The model with its sensors' sizes known, for a state and an input of these shapes."""
        if self.sensors is None:
            return self
        return changed(self, h=self.sensors.sized(x, u, np.zeros((), int) if t is None else t))

    def names(self, n: int) -> tuple[str, ...]:
        if self.state_names and len(self.state_names) != n:
            raise ValueError(f"state_names has {len(self.state_names)} names for {n} states")
        return self.state_names or tuple(f"x{i}" for i in range(n))

    def error_names(self, n: int) -> tuple[str, ...]:
        """Of the components of an error, for a state of `n` numbers."""
        return self.states.step_names(self.names(n))

    @property
    def states(self) -> spaces.Space:
        return _in_use(self.space, self.state_angles)

    @property
    def outputs(self) -> spaces.Space:
        if self.sensors is None:
            return _in_use(self.measurement_space, self.measurement_angles)
        space = self.sensors.space
        return _in_use(space, space.angle_indices) if self.sensors.sizes else space

    def dim(self, x: StateVector) -> int:
        """The components of an error in this state."""
        angles.check_range("state_angles", self.state_angles, x.shape[-1])
        return (self.space or self.states).dim_for("the state", x.shape[-1])

    def measurement_dim(self, y: Vector) -> int:
        if self.sensors and self.sensors.sizes and len(y) != sum(self.sensors.sizes):
            sizes = dict(zip(self.sensors, self.sensors.sizes, strict=True))
            raise ValueError(
                f"a measurement has {len(y)} components, but the sensors have "
                f"{sum(sizes.values())} in all: {sizes}"
            )
        angles.check_range("measurement_angles", self.measurement_angles, len(y))
        return (self.measurement_space or self.outputs).dim_for("a measurement", len(y))

    def checked_point(self, name: str, x: Any) -> Any:
        """A state, or a row of them, that is given: refused if it is none, and tidied."""
        self.dim(x)
        if self.states.is_flat:
            return x
        if not is_traced(x):
            self.states.check(name, np.asarray(x))
        return jnp.vectorize(self.states.tidy, signature="(n)->(n)")(x)

    def checked_prior(self, prior: Gaussian, name: str = "prior") -> Gaussian:
        dim = self.dim(prior.mean)
        prior = prior.for_errors_of(dim, name)
        if self.states.is_flat:
            return prior
        return eqx.tree_at(lambda p: p.mean, prior, self.checked_point(f"{name}.mean", prior.mean))

    def wrap_state(self, x: Float[Array, "... n"]) -> Float[Array, "... n"]:
        return self.states.tidy(x)

    def wrap_measurement(self, y: Float[Array, "... m"]) -> Float[Array, "... m"]:
        return self.outputs.tidy(y)

    def present(self, y: Vector) -> Mask:
        """The components of the innovation that a measurement with gaps gives."""
        self.measurement_dim(y)
        return self.outputs.whole(~jnp.isnan(y))

    def residual(self, y: Vector, expected: Vector, gaps: bool = True) -> Vector:
        """y minus its prediction. What stands in the missing components is harmless."""
        if y.shape != expected.shape:
            raise ValueError(
                f"a measurement has shape {y.shape}, but h returns {expected.shape}. "
                "ys must be (steps, m) or (runs, steps, m): is it transposed, or a batch without "
                "its last axis? Measurements and the prior's mean must be flat, not columns."
            )
        filler = 0 if self.outputs.is_flat else lax.stop_gradient(expected)
        return self.outputs.minus(jnp.where(jnp.isnan(y), filler, y) if gaps else y, expected)

    def output(self, x: StateVector, u: Any, t: Time) -> Vector:
        if self.sensors:
            return jnp.concatenate(self.sensors.readings(x, u, t))
        y = call_for_vector("h", self.h, x, u, t)
        self.measurement_dim(y)
        return y

    def process_noise(self, x: StateVector, u: Any, t: Time) -> Covariance:
        return noise.evaluate("Q", self.Q, x, u, t, self.dim(x))

    def measurement_noise(self, x: StateVector, u: Any, t: Time, y: Vector) -> Covariance:
        if self.sensors:
            return self.sensors.noise(x, u, t)
        return noise.evaluate("R", self.R, x, u, t, self.measurement_dim(y))

    def constant_noises_are_valid(self, x: StateVector) -> Flag:
        valid = jnp.asarray(True)
        if not noise.varies(self.Q):
            valid &= noise.evaluate("Q", self.Q, x, None, None).is_valid()
        for owner in self._measurers:
            if not noise.varies(owner.R):
                R = noise.evaluate("R", owner.R, x, None, None)
                valid &= noise.restricted(R, noise.is_finite(R)).is_valid()
        return valid

    def linearize_output(
        self, x: StateVector, u: Any, t: Time, filled: Any = None
    ) -> Linearization:
        """`filled` is `u` without its gaps. Only R gets the gaps, and says what they mean."""
        known = u if filled is None else filled
        value, jacobian = linearize(
            lambda x: self.output(x, known, t), x, self.states, self.outputs, matrix=True
        )
        R = self.measurement_noise(x, u, t, value)
        if known is not u and noise.varies(self.R):
            # The derivative comes from the filled input, since a gap's NaN would spoil it.
            R = lax.stop_gradient(R)
            whole = jnp.isfinite(R.variances).all()
            either = jax.tree.map(lambda a, b: jnp.where(whole, a, b), u, known)
            smooth = self.measurement_noise(x, either, t, value)
            R = jax.tree.map(
                lambda a, b: jnp.where(jnp.isclose(a, b, linalg.rounding(a), 0), a, b), smooth, R
            )
        return Linearization(x, value, jacobian, R)

    @abc.abstractmethod
    def motion(self, x: StateVector, u: Any, t: Time) -> StateVector:
        """f, without noise."""

    @abc.abstractmethod
    def transition(self, x: StateVector, u: Any, t: Time, dt: Scalar | None) -> StateVector:
        """The next state without noise."""

    @abc.abstractmethod
    def linearize_transition(
        self, belief: Belief, u: Any, t: Time, dt: Scalar | None
    ) -> Linearization:
        """The transition about the belief's mean."""


class Model(BaseModel):
    """x⁺ = f(x, u, t) + w and y = h(x, u, t) + v, with w ~ N(0, Q) and v ~ N(0, R).

    Args:
        f, h: functions in `jax.numpy`, or Equinox modules, that return flat vectors. `h` may
            also be a dictionary of `Sensor`s, and `R` is then left out.
        Q, R: a number (times I), a vector (the diagonal), a matrix, or a function of
            `(x, u, t)` that returns one of these. They may be singular. A variance of ∞ in R
            leaves that measurement unused.
        state_angles, measurement_angles: the indices of components that are angles in radians.
        state_names: labels for tables and plots.
        space: where the state lives, if it is no plain vector; see `spaces`. Q and P are then of
            steps in that space, and w is added as such a step.
        measurement_space: the same for what h returns, and for R.
        additive: if false, x⁺ = f(x, u, t, w), and w has as many components as Q.

    >>> model = Model(lambda x, u, t: 0.9 * x, lambda x, u, t: x[:1], Q=0.1, R=1.0)
    """

    additive: bool = eqx.field(static=True)

    def __init__(
        self,
        f: Callable[..., Any],
        h: Callable[..., Any] | Mapping[str, Sensor],
        Q: Any,
        R: Any = None,
        state_angles: Sequence[int] = (),
        measurement_angles: Sequence[int] = (),
        *,
        state_names: Sequence[str] = (),
        space: spaces.Space | None = None,
        measurement_space: spaces.Space | None = None,
        additive: bool = True,
    ) -> None:
        f = as_function("f", f, "x, u, t" if additive else "x, u, t, w")
        super().__init__(
            f, h, Q, R, state_angles, measurement_angles, state_names, space, measurement_space
        )
        self.additive = additive

    def process_noise(self, x: StateVector, u: Any, t: Time) -> Covariance:
        if self.additive:
            return super().process_noise(x, u, t)
        return noise.evaluate("Q", self.Q, x, u, t, otherwise=self.dim(x))

    def disturbed(self, x: StateVector, u: Any, t: Time, w: Vector) -> StateVector:
        """The next state under the noise `w`."""
        if self.additive:
            return self.states.plus(self.transition(x, u, t, None), w)
        return call_for_vector("f", self.f, x, u, t, w, size=len(x))

    def motion(self, x: StateVector, u: Any, t: Time) -> StateVector:
        return self.transition(x, u, t, None)

    def transition(self, x: StateVector, u: Any, t: Time, dt: Scalar | None) -> StateVector:
        if self.additive:
            return call_for_vector("f", self.f, x, u, t, size=len(x))
        return self.disturbed(x, u, t, jnp.zeros_like(self.process_noise(x, u, t).variances))

    def linearize_transition(
        self, belief: Belief, u: Any, t: Time, dt: Scalar | None
    ) -> Linearization:
        x = belief.mean
        space = self.states
        value, operator = linearize(lambda x: self.motion(x, u, t), x, space, space, matrix=False)
        Q = self.process_noise(x, u, t)
        checks = noise.checks(self.Q, Q)
        if not self.additive:
            no_noise = jnp.zeros_like(Q.variances)
            gain = linearize(
                lambda w: self.disturbed(x, u, t, w), no_noise, FLAT, space, matrix=True
            )[1]
            Q = through(gain, Q)
        return Linearization(x, value, operator, Q, checks=checks)


def _as_outputs(h: Any, R: Any) -> tuple[Any, Any]:
    if isinstance(h, Sensor):
        raise TypeError('h is a lone Sensor; give it a name, as in {"gps": sensor}')
    if not isinstance(h, Mapping):
        if R is None:
            raise TypeError("R is missing; only a dictionary of Sensors in h's place has its own")
        return as_function("h", h), noise.as_noise("R", R)
    if R is not None and not isinstance(R, noise.OfSensors):
        raise TypeError("each Sensor has its own R, so leave the model's R out")
    sensors = Sensors(h)
    return sensors, noise.OfSensors(any(noise.varies(s.R) for s in sensors.members))


def _in_use(space: spaces.Space | None, angles: tuple[int, ...]) -> spaces.Space:
    """All flat spaces are one kind, which also takes whole stacks of points."""
    return _flat(angles) if space is None or space.is_flat else space


@cache
def _flat(angles: tuple[int, ...]) -> spaces.Space:
    return spaces.Vector(None, angles)


def check_model(model: object, name: str = "model") -> None:
    if not isinstance(model, BaseModel):
        raise TypeError(f"{name} must be a Model or a ContinuousModel; got {type(model).__name__}")
