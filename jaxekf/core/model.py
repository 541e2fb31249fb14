"""State-space models."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxekf.core import angles, linalg, noise, snapshots
from jaxekf.core.aliases import Flag, Scalar, StateVector, Vector
from jaxekf.core.covariance import Covariance, through
from jaxekf.core.functions import as_function, call_for_vector
from jaxekf.core.gaussian import Belief
from jaxekf.core.linearization import Linearization, value_and_jacobian, value_and_operator


class BaseModel(eqx.Module):
    """What discrete and continuous models share: everything but the passage of time."""

    f: Callable[..., Any]
    h: Callable[..., Any]
    Q: Any
    R: Any
    state_angles: tuple[int, ...] = eqx.field(static=True)
    measurement_angles: tuple[int, ...] = eqx.field(static=True)
    state_names: tuple[str, ...] = eqx.field(static=True)
    # Of those functions that are modules. A plain one holds its own.
    revisions: snapshots.Revisions = eqx.field(static=True, repr=False)

    def __init__(
        self,
        f: Callable[..., Any],
        h: Callable[..., Any],
        Q: Any,
        R: Any,
        state_angles: Sequence[int],
        measurement_angles: Sequence[int],
        state_names: Sequence[str],
    ) -> None:
        self.f, self.h = f, as_function("h", h)
        self.Q, self.R = noise.as_noise("Q", Q), noise.as_noise("R", R)
        self.state_angles = angles.as_indices("state_angles", state_angles)
        self.measurement_angles = angles.as_indices("measurement_angles", measurement_angles)
        names = [state_names] if isinstance(state_names, str) else state_names
        self.state_names = tuple(map(str, names))
        self.revisions = snapshots.Revisions(self.f, self.h, *map(noise.source, (self.Q, self.R)))

    @classmethod
    def from_gains(
        cls, f: Callable[..., Any], h: Callable[..., Any], G: Any, H: Any, **options: Any
    ) -> Self:
        """The model with noises G w and H v, for w and v of unit covariance.

        Each gain is a number, a diagonal, a matrix of any width, or a function of `(x, u, t)`.
        """
        return cls(f, h, noise.Gain("G", G), noise.Gain("H", H), **options)

    def names(self, n: int) -> tuple[str, ...]:
        if self.state_names and len(self.state_names) != n:
            raise ValueError(f"state_names has {len(self.state_names)} names for {n} states")
        return self.state_names or tuple(f"x{i}" for i in range(n))

    def wrap_state(self, x: Float[Array, "... n"]) -> Float[Array, "... n"]:
        return angles.wrap("state_angles", x, self.state_angles)

    def wrap_measurement(self, y: Float[Array, "... m"]) -> Float[Array, "... m"]:
        return angles.wrap("measurement_angles", y, self.measurement_angles)

    def output(self, x: StateVector, u: Any, t: Any) -> Vector:
        return call_for_vector("h", self.h, x, u, t)

    def process_noise(self, x: StateVector, u: Any, t: Any) -> Covariance:
        return noise.evaluate("Q", self.Q, x, u, t, len(x))

    def measurement_noise(self, x: StateVector, u: Any, t: Any, size: int) -> Covariance:
        return noise.evaluate("R", self.R, x, u, t, size)

    def constant_noises_are_valid(self, x: StateVector) -> Flag:
        valid = jnp.asarray(True)
        if not noise.varies(self.Q):
            valid &= noise.evaluate("Q", self.Q, x, None, None).is_valid()
        if not noise.varies(self.R):
            R = noise.evaluate("R", self.R, x, None, None)
            valid &= noise.restricted(R, noise.is_finite(R)).is_valid()
        return valid

    def linearize_output(self, x: StateVector, u: Any, t: Any, filled: Any = None) -> Linearization:
        """`filled` is `u` without its gaps. Only R gets the gaps, and says what they mean."""
        known = u if filled is None else filled
        value, jacobian = value_and_jacobian(lambda x: self.output(x, known, t), x)
        R = self.measurement_noise(x, u, t, len(value))
        if known is not u and noise.varies(self.R):
            # The derivative comes from the filled input, since a gap's NaN would spoil it.
            R = lax.stop_gradient(R)
            whole = jnp.isfinite(R.variances).all()
            either = jax.tree.map(lambda a, b: jnp.where(whole, a, b), u, known)
            smooth = self.measurement_noise(x, either, t, len(value))
            R = jax.tree.map(
                lambda a, b: jnp.where(jnp.isclose(a, b, linalg.rounding(a), 0), a, b), smooth, R
            )
        return Linearization(x, value, jacobian, R)

    @abc.abstractmethod
    def motion(self, x: StateVector, u: Any, t: Any) -> StateVector:
        """f, without noise."""

    @abc.abstractmethod
    def transition(self, x: StateVector, u: Any, t: Any, dt: Scalar | None) -> StateVector:
        """The next state without noise."""

    @abc.abstractmethod
    def linearize_transition(
        self, belief: Belief, u: Any, t: Any, dt: Scalar | None
    ) -> Linearization:
        """The transition about the belief's mean."""


class Model(BaseModel):
    """x⁺ = f(x, u, t) + w and y = h(x, u, t) + v, with w ~ N(0, Q) and v ~ N(0, R).

    Args:
        f, h: functions in `jax.numpy`, or Equinox modules, that return flat vectors.
        Q, R: a number (times I), a vector (the diagonal), a matrix, or a function of
            `(x, u, t)` that returns one of these. They may be singular. A variance of ∞ in R
            leaves that measurement unused.
        state_angles, measurement_angles: the indices of components that are angles in radians.
        state_names: labels for tables and plots.
        additive: if false, x⁺ = f(x, u, t, w), and w has as many components as Q.

    >>> model = Model(lambda x, u, t: 0.9 * x, lambda x, u, t: x[:1], Q=0.1, R=1.0)
    """

    additive: bool = eqx.field(static=True)

    def __init__(
        self,
        f: Callable[..., Any],
        h: Callable[..., Any],
        Q: Any,
        R: Any,
        state_angles: Sequence[int] = (),
        measurement_angles: Sequence[int] = (),
        *,
        state_names: Sequence[str] = (),
        additive: bool = True,
    ) -> None:
        f = as_function("f", f, "x, u, t" if additive else "x, u, t, w")
        super().__init__(f, h, Q, R, state_angles, measurement_angles, state_names)
        self.additive = additive

    def process_noise(self, x: StateVector, u: Any, t: Any) -> Covariance:
        return noise.evaluate("Q", self.Q, x, u, t, len(x) if self.additive else None)

    def disturbed(self, x: StateVector, u: Any, t: Any, w: Vector) -> StateVector:
        """The next state under the noise `w`."""
        if self.additive:
            return self.transition(x, u, t, None) + w
        return call_for_vector("f", self.f, x, u, t, w, size=len(x))

    def motion(self, x: StateVector, u: Any, t: Any) -> StateVector:
        return self.transition(x, u, t, None)

    def transition(self, x: StateVector, u: Any, t: Any, dt: Scalar | None) -> StateVector:
        if self.additive:
            return call_for_vector("f", self.f, x, u, t, size=len(x))
        return self.disturbed(x, u, t, jnp.zeros_like(self.process_noise(x, u, t).variances))

    def linearize_transition(
        self, belief: Belief, u: Any, t: Any, dt: Scalar | None
    ) -> Linearization:
        x = belief.mean
        value, operator = value_and_operator(lambda x: self.transition(x, u, t, dt), x)
        Q = self.process_noise(x, u, t)
        checks = noise.checks(self.Q, Q)
        if not self.additive:
            calm = jnp.zeros_like(Q.variances)
            Q = through(value_and_jacobian(lambda w: self.disturbed(x, u, t, w), calm)[1], Q)
        return Linearization(x, value, operator, Q, checks=checks)


def check_model(model: Any, name: str = "model") -> None:
    if not isinstance(model, BaseModel):
        raise TypeError(f"{name} must be a Model or a ContinuousModel; got {type(model).__name__}")
