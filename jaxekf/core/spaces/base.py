"""What a space offers, and flat spaces."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxekf.core.aliases import Mask, Matrix, Scalar
from jaxekf.core.arguments.arrays import as_count, one_of
from jaxekf.core.spaces import angles as _angles

_CENTRE_STEPS = 32  # each leaves 3/4 of the miss for an angle with a deviation of 2 rad

Point = Float[Array, " size"]
Tangent = Float[Array, " dim"]
# How a covariance follows its mean: see `Space.carrier`.
Carry = Literal["world", "body", "derivative"]


def as_carry(carry: Any) -> Carry | None:
    return one_of("carry", carry, ("world", "body", "derivative", None))


def as_matrix(linear: Callable[[Tangent], Tangent], like: Tangent) -> Matrix:
    return jax.vmap(linear, out_axes=1)(jnp.eye(len(like), dtype=like.dtype))


class Space(eqx.Module):
    """The base of all spaces. A point has `size` numbers, and a small step from it has `dim`.

    Means are points. Errors, P and Q are of steps, which lie in the tangent space at the mean.
    """

    if TYPE_CHECKING:  # each kind has them as fields, constants or properties

        def __getattr__(self, name: str) -> Any: ...

    @abc.abstractmethod
    def plus(self, x: Point, step: Tangent) -> Point:
        """The point that is `step` away from `x`."""

    @abc.abstractmethod
    def minus(self, a: Point, b: Point) -> Tangent:
        """The step from `b` to `a`."""

    @property
    def is_flat(self) -> bool:
        """Whether `plus` adds, so that all points have the same tangent space."""
        return False

    @property
    def angle_indices(self) -> tuple[int, ...]:
        """The components of a step that wrap on their own."""
        return ()

    def tidy(self, x: Point) -> Point:
        """The same point, with angles wrapped and rounding taken out."""
        return x

    def lift(self, x: Point, step: Tangent) -> Point:
        """How the numbers of `x` change with a small step."""
        return jax.jvp(lambda step: self.plus(x, step), (jnp.zeros_like(step),), (step,))[1]

    def project(self, x: Point, change: Point) -> Tangent:
        """The small step that such a change of its numbers is."""
        return jax.jvp(lambda moved: self.minus(moved, x), (x,), (change,))[1]

    def carry(self, x: Point, shift: Tangent, step: Tangent) -> Tangent:
        """A small change of `shift`, as a step at the point that `shift` leads to."""
        return self.project(*jax.jvp(lambda shift: self.plus(x, shift), (shift,), (step,)))

    def transport(self, x: Point, shift: Tangent) -> Matrix:
        """`carry` as a matrix: the derivative of `plus`."""
        return as_matrix(lambda step: self.carry(x, shift, step), shift)

    @property
    def rule(self) -> Carry:
        """How a covariance is carried: as was chosen, or else as suits this kind of space."""
        return getattr(self, "chosen_rule", None) or "derivative"

    def carrier(self, x: Point, shift: Tangent) -> Matrix:
        """The T by which a covariance becomes T P Tᵀ when its mean moves from `x` by `shift`.

        For "body" it is I, and for "derivative" the derivative of `plus`. For "world" it is the
        derivative of (x ⊕ step) ⊕ shift, which in a group is Ad(Exp(shift))⁻¹. That makes the EKF
        the right-invariant one of Barrau and Bonnabel (2017).
        """
        return as_matrix(lambda step: self.carried(x, shift, step), shift)

    def carrier_back(self, x: Point, shift: Tangent) -> Matrix:
        """The inverse of `carrier`."""
        return as_matrix(lambda step: self.carried_back(x, shift, step), shift)

    def carried(self, x: Point, shift: Tangent, step: Tangent) -> Tangent:
        if self.rule == "body":
            return step
        if self.rule == "derivative":
            return self.carry(x, shift, step)
        return self.project(*jax.jvp(lambda x: self.plus(x, shift), (x,), (self.lift(x, step),)))

    def carried_back(self, x: Point, shift: Tangent, step: Tangent) -> Tangent:
        there = self.plus(x, shift)
        if self.rule != "derivative":
            return self.carried(there, self.minus(x, there), step)
        return jax.jvp(lambda point: self.minus(point, x), (there,), (self.lift(there, step),))[1]

    def pieces(self) -> Iterator[tuple["Space", slice, slice]]:
        """Each part that is no product itself, and where it is in a point and in a step."""
        yield self, slice(0, self.size), slice(0, self.dim)

    def centre(self, points: Matrix, weights: Float[Array, " count"]) -> Point:
        """The mean of a cloud of any width: the point from which the mean step is 0."""

        def toward(mean: Point) -> Tangent:
            return weights @ jax.vmap(self.minus, (0, None))(points, mean)

        def improve(mean: Point, _: None) -> tuple[Point, None]:
            return self.plus(mean, toward(mean)), None

        return jax.lax.scan(improve, points[jnp.argmax(weights)], length=_CENTRE_STEPS)[0]

    def undefined(self, y: Point) -> Mask:
        """The components of a step that these finite numbers cannot give, being no point."""
        return jnp.zeros(self.dim or len(y), bool)

    def turn(self, step: Tangent) -> Scalar:
        """The square of the largest angle that the step turns anything by."""
        squares = [step[i] ** 2 for i in self.angle_indices]
        return jnp.stack([jnp.zeros((), step.dtype), *squares]).max()

    def whole(self, known: Mask) -> Mask:
        """The components of a step that follow from these numbers of a point."""
        return jnp.full(self.dim, known.all())

    def step_names(self, names: Sequence[str]) -> tuple[str, ...]:
        same = self.size == self.dim
        return tuple(names) if same else tuple(f"δ{name}" for name in names[: self.dim])

    def leading(self, size: int) -> tuple[int, ...]:
        """For each component of a step, the number of the point that it is named after."""
        return tuple(range(self.dim or size))

    def check(self, name: str, points: np.ndarray) -> None:
        """Raise unless they are points of the space, but for rounding."""

    def dim_for(self, name: str, size: int) -> int:
        """The components of a step, if `name` has this many numbers."""
        if self.size not in (None, size):
            raise ValueError(f"{name} has {size} components, but a point of {self} has {self.size}")
        return size if self.dim is None else self.dim

    def is_like(self, other: "Space") -> bool:
        return jax.tree.flatten(self)[1:] == jax.tree.flatten(other)[1:]

    def __str__(self) -> str:
        return type(self).__name__


class Vector(Space):
    """Ordinary numbers.

    Args:
        size: how many.
        angles: the indices of those that are angles in radians, and wrap at ±π.
    """

    size: int | None = eqx.field(static=True)
    angles: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, size: int | None, angles: Sequence[int] = ()) -> None:
        self.size = None if size is None else as_count("size", size)
        self.angles = _angles.as_indices("angles", angles)
        if self.size is not None:
            _angles.check_range("angles", self.angles, self.size)
            self.angles = tuple(index % self.size for index in self.angles)

    @property
    def dim(self) -> int | None:
        return self.size

    @property
    def is_flat(self) -> bool:
        return True

    @property
    def angle_indices(self) -> tuple[int, ...]:
        return self.angles

    def plus(self, x: Point, step: Tangent) -> Point:
        return x + step

    def minus(self, a: Point, b: Point) -> Tangent:
        return self.tidy(a - b)

    def tidy(self, x: Point) -> Point:
        return _angles.wrap("angles", x, self.angles)

    def lift(self, x: Point, step: Tangent) -> Point:
        return step

    def project(self, x: Point, change: Point) -> Tangent:
        return change

    def whole(self, known: Mask) -> Mask:
        return known

    def carried(self, x: Point, shift: Tangent, step: Tangent) -> Tangent:
        return step

    def carried_back(self, x: Point, shift: Tangent, step: Tangent) -> Tangent:
        return step

    def centre(self, points: Matrix, weights: Float[Array, " count"]) -> Point:
        mean = weights @ points
        for i in self.angles:
            mean = mean.at[i].set(_angles.circular_mean(points[:, i], weights))
        return mean

    def __str__(self) -> str:
        return f"Vector({self.size})"


FLAT = Vector(None)


def check_space(name: str, space: Any) -> None:
    if not isinstance(space, Space):
        raise TypeError(f"{name} must be a space, such as spaces.Rotation(); got {space!r}")
