"""Rotations in space and poses in the plane. A step is taken in the body's own axes.

The closed forms divide 0 by 0 where nothing turns, so there they give way to their series.

For the exponential maps see Solà, Deray and Atchuthan, A micro Lie theory for state estimation in
robotics (2018).
"""

from collections.abc import Callable, Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxekf.core.aliases import Mask, Matrix, Scalar
from jaxekf.core.spaces import angles
from jaxekf.core.spaces.base import Carry, Point, Space, Tangent, as_carry
from jaxekf.engine.elementary import polynomial

_SMALL = 1e-3  # of a square; five terms then reach rounding
_SINC = (1, -1 / 6, 1 / 120, -1 / 5040, 1 / 362880)
_COS = (1, -1 / 2, 1 / 24, -1 / 720, 1 / 40320)
_ARCTAN_OVER = (1, -1 / 3, 1 / 5, -1 / 7, 1 / 9, -1 / 11)
# A quaternion typed with two decimals is within this of unit length.
_ROUNDED = 0.01
_SQUARINGS = 12


def _even(square: Scalar, exact: Callable[[Scalar], Scalar], series: Sequence[float]) -> Scalar:
    """A function of the root of `square`, with the right derivatives at 0."""
    small = square < _SMALL
    near = polynomial(jnp.where(small, square, 0), series)
    return jnp.where(small, near, exact(jnp.sqrt(jnp.where(small, 1, square))))


def _sinc(square: Scalar) -> Scalar:
    return _even(square, lambda angle: jnp.sin(angle) / angle, _SINC)


def _floats(*values: ArrayLike) -> list[Array]:
    arrays = [*map(jnp.asarray, values)]
    return [a if jnp.issubdtype(a.dtype, jnp.floating) else a * 1.0 for a in arrays]


class Group(Space):
    """A space in which a step does the same at every point."""

    chosen_rule: Carry | None = eqx.field(static=True)
    identity: ClassVar[tuple[float, ...]]

    @property
    def rule(self) -> Carry:
        return self.chosen_rule or "world"

    def carry(self, x: Point, shift: Tangent, step: Tangent) -> Tangent:
        return super().carry(jnp.array(self.identity, x.dtype), shift, step)

    def carried(self, x: Point, shift: Tangent, step: Tangent) -> Tangent:
        return super().carried(jnp.array(self.identity, x.dtype), shift, step)

    def carried_back(self, x: Point, shift: Tangent, step: Tangent) -> Tangent:
        if self.rule != "derivative":
            return self.carried(x, -shift, step)
        return super().carried_back(jnp.array(self.identity, x.dtype), shift, step)


class Rotation(Group):
    """A rotation, as a unit quaternion (x, y, z, w) with its scalar last. q and -q are the same.

    A step is a rotation vector in the body's axes, so `plus(q, rate * dt)` follows a gyro.

    Args:
        carry: how P follows the mean when an update turns it. "world", the default, keeps P in
            the world's axes, and suits a body's sensors of known directions or landmarks. "body"
            keeps it in the body's axes, and suits fixes in the world's. "derivative" keeps the
            density to first order, and suits a well-observed state. As a measurement's space, it
            follows the state's choice by default.

    >>> turned = Rotation().plus(jnp.array([0.0, 0, 0, 1]), jnp.array([0, 0, jnp.pi / 2]))
    >>> [round(float(entry)) for entry in Rotation.rotate(turned, jnp.array([1.0, 0, 0]))]
    [0, 1, 0]
    """

    identity: ClassVar[tuple[float, ...]] = (0, 0, 0, 1)
    size: ClassVar[int] = 4
    dim: ClassVar[int] = 3

    def __init__(self, *, carry: Carry | None = None) -> None:
        self.chosen_rule = as_carry(carry)

    @staticmethod
    def compose(p: Point, q: Point) -> Point:
        """The product p q: first q, then p."""
        p, q = _floats(p, q)
        vector = p[3] * q[:3] + q[3] * p[:3] + jnp.cross(p[:3], q[:3])
        return jnp.append(vector, p[3] * q[3] - p[:3] @ q[:3])

    @staticmethod
    def inverse(q: Point) -> Point:
        """The rotation that undoes `q`."""
        (q,) = _floats(q)
        return jnp.append(-q[:3], q[3])

    @staticmethod
    def rotate(q: Point, vector: Tangent) -> Tangent:
        """A vector in the body's axes, in the outer axes."""
        q, vector = _floats(q, vector)
        across = 2 * jnp.cross(q[:3], vector)
        return vector + q[3] * across + jnp.cross(q[:3], across)

    def plus(self, x: Point, step: Tangent) -> Point:
        """x Exp(φ), where Exp(φ) = (φ sin(θ/2) / θ, cos(θ/2)) and θ = |φ|."""
        half = _floats(step)[0] / 2
        square = half @ half
        return self.compose(x, jnp.append(_sinc(square) * half, _even(square, jnp.cos, _COS)))

    def minus(self, a: Point, b: Point) -> Tangent:
        """Log(b⁻¹ a), where Log(v, w) = 2 atan2(|v|, w) v / |v| for w ≥ 0."""
        between = self.compose(self.inverse(b), a)
        between = jnp.where(between[3] < 0, -between, between)
        vector, scalar = between[:3], between[3]
        square = vector @ vector
        small = square < _SMALL * scalar * scalar
        inverse, length = 1 / jnp.where(small, scalar, 1), jnp.sqrt(jnp.where(small, 1, square))
        near = inverse * polynomial(square * inverse * inverse, _ARCTAN_OVER)
        return 2 * jnp.where(small, near, jnp.arctan2(length, scalar) / length) * vector

    def tidy(self, x: Point) -> Point:
        return x * (1 / jnp.sqrt(x @ x))

    def lift(self, x: Point, step: Tangent) -> Point:
        return self.compose(x, jnp.append(step / 2, jnp.zeros((), step.dtype)))

    def project(self, x: Point, change: Point) -> Tangent:
        return self.compose(self.inverse(x * (2 / (x @ x))), change)[:3]

    def centre(self, points: Matrix, weights: Float[Array, " count"]) -> Point:
        """The leading eigenvector of Σ w q qᵀ (Markley and others, 2007), by repeated squaring."""
        power = (points.T * weights) @ points
        for _ in range(_SQUARINGS):
            power = power @ power
            power = power * (1 / jnp.trace(power))
        mean = self.tidy(power[jnp.argmax(jnp.diagonal(power))])
        return jnp.where((weights @ points) @ mean < 0, -mean, mean)

    def undefined(self, y: Point) -> Mask:
        return jnp.full(3, y @ y == 0)

    def turn(self, step: Tangent) -> Scalar:
        return step @ step

    def check(self, name: str, points: np.ndarray) -> None:
        lengths = np.linalg.norm(points, axis=-1)
        if (wrong := lengths[np.abs(lengths - 1) > _ROUNDED]).size:
            raise ValueError(
                f"{name} must be a unit quaternion (x, y, z, w); its length is {wrong[0]:.4g}. No "
                "rotation at all is [0, 0, 0, 1]"
            )


def _turned(vector: Array, angle: Scalar) -> Array:
    cosine, sine = jnp.cos(angle), jnp.sin(angle)
    return jnp.stack([cosine * vector[0] - sine * vector[1], sine * vector[0] + cosine * vector[1]])


class Pose2(Group):
    """A position and a heading in the plane, (x, y, θ).

    A step is (ahead, left, turn) along a circular arc, so `plus(pose, [v * dt, 0, ω * dt])` follows
    odometry. An error in the heading then bends the position's uncertainty into an arc too.

    Args:
        carry: as for `Rotation`.
    """

    identity: ClassVar[tuple[float, ...]] = (0, 0, 0)
    size: ClassVar[int] = 3
    dim: ClassVar[int] = 3

    def __init__(self, *, carry: Carry | None = None) -> None:
        self.chosen_rule = as_carry(carry)

    @property
    def angle_indices(self) -> tuple[int, ...]:
        return (2,)

    def plus(self, x: Point, step: Tangent) -> Point:
        """An arc ρ that turns by φ has the chord ρ sin(φ/2) / (φ/2), along the heading θ + φ/2."""
        x, step = _floats(x, step)
        half = step[2] / 2
        return x + jnp.append(_turned(_sinc(half * half) * step[:2], x[2] + half), step[2])

    def minus(self, a: Point, b: Point) -> Tangent:
        a, b = _floats(a, b)
        change = self.tidy(a - b)
        half = change[2] / 2
        return jnp.append(_turned(change[:2] / _sinc(half * half), -b[2] - half), change[2])

    def tidy(self, x: Point) -> Point:
        return angles.wrap("the heading", x, (2,))

    def lift(self, x: Point, step: Tangent) -> Point:
        return jnp.append(_turned(step[:2], x[2]), step[2])

    def project(self, x: Point, change: Point) -> Tangent:
        return jnp.append(_turned(change[:2], -x[2]), change[2])

    def centre(self, points: Matrix, weights: Float[Array, " count"]) -> Point:
        """The circular mean of the headings, at the position from which the arcs add up to 0."""
        heading = angles.circular_mean(points[:, 2], weights)
        half = angles.wrap("the heading", points[:, 2:] - heading, (0,))[:, 0] / 2
        middle, stretch = weights @ points[:, :2], weights / _sinc(half * half)
        # As complex numbers, an arc is its chord times exp(-i half) / sinc(half).
        arcs = _turned((points[:, :2] - middle).T, -half) @ stretch
        real, imaginary = stretch @ jnp.cos(half), stretch @ jnp.sin(half)
        miss = _turned(arcs, jnp.arctan2(imaginary, real)) / jnp.hypot(real, imaginary)
        return jnp.append(middle + miss, heading)

    def step_names(self, names: Sequence[str]) -> tuple[str, ...]:
        return "ahead", "left", names[2]
