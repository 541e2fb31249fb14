"""What a space offers, flat spaces, and spaces made of others."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxekf.core.aliases import Mask, Matrix, Scalar
from jaxekf.core.arguments.arrays import as_count
from jaxekf.core.spaces import angles as _angles
from jaxekf.core.tracing.functions import as_function, call_for_vector

Point = Float[Array, " size"]
Tangent = Float[Array, " dim"]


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
        """`carry` as a matrix, by which a covariance moves with its mean."""
        steps = jnp.eye(len(shift), dtype=shift.dtype)
        return jax.vmap(lambda step: self.carry(x, shift, step), out_axes=1)(steps)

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

    def __str__(self) -> str:
        return f"Vector({self.size})"


FLAT = Vector(None)


class Custom(Space):
    """A space of your own, from two functions in `jax.numpy`.

    Args:
        plus: `(x, step) -> point`, with a derivative at a step of 0.
        minus: `(a, b) -> step`, so that `plus(b, minus(a, b))` is `a`, with a derivative at a = b.
        size, dim: the numbers in a point and in a step.
    """

    add: Callable[..., Any]
    subtract: Callable[..., Any]
    size: int = eqx.field(static=True)
    dim: int = eqx.field(static=True)

    def __init__(
        self, plus: Callable[..., Any], minus: Callable[..., Any], size: int, dim: int | None = None
    ) -> None:
        self.add = as_function("plus", plus, "x, step")
        self.subtract = as_function("minus", minus, "a, b")
        self.size = as_count("size", size)
        self.dim = self.size if dim is None else as_count("dim", dim, most=self.size)

    def _call(self, name: str, function: Any, size: int, *args: Any) -> Any:
        result = call_for_vector(name, function, *(jnp.asarray(arg) + 0.0 for arg in args))
        if len(result) != size:
            raise ValueError(
                f"the space's {name} returned shape {result.shape}; expected ({size},)"
            )
        return result

    def plus(self, x: Point, step: Tangent) -> Point:
        return self._call("plus", self.add, self.size, x, step)

    def minus(self, a: Point, b: Point) -> Tangent:
        return self._call("minus", self.subtract, self.dim, a, b)


class Product(Space):
    """Several spaces side by side, in the order given.

    >>> from jaxekf import spaces
    >>> attitude_and_bias = Product(spaces.Rotation(), Vector(3))
    >>> attitude_and_bias.size, attitude_and_bias.dim
    (7, 6)
    """

    parts: tuple[Space, ...]

    def __init__(self, *parts: Space) -> None:
        for part in parts:
            check_space("each part of a Product", part)
        if not parts or any(part.size is None for part in parts):
            raise ValueError("a Product needs at least one space, and each must have a size")
        self.parts = parts

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def dim(self) -> int:
        return sum(part.dim for part in self.parts)

    @property
    def is_flat(self) -> bool:
        return all(part.is_flat for part in self.parts)

    def _places(self) -> Iterator[tuple[Space, slice, slice]]:
        """Each part, and where it is in a point and in a step."""
        size = dim = 0
        for part in self.parts:
            yield part, slice(size, size := size + part.size), slice(dim, dim := dim + part.dim)

    @property
    def angle_indices(self) -> tuple[int, ...]:
        return tuple(s.start + i for part, _, s in self._places() for i in part.angle_indices)

    def plus(self, x: Point, step: Tangent) -> Point:
        return jnp.concatenate([part.plus(x[p], step[s]) for part, p, s in self._places()])

    def minus(self, a: Point, b: Point) -> Tangent:
        return jnp.concatenate([part.minus(a[p], b[p]) for part, p, _ in self._places()])

    def tidy(self, x: Point) -> Point:
        return jnp.concatenate([part.tidy(x[p]) for part, p, _ in self._places()])

    def lift(self, x: Point, step: Tangent) -> Point:
        return jnp.concatenate([part.lift(x[p], step[s]) for part, p, s in self._places()])

    def project(self, x: Point, change: Point) -> Tangent:
        return jnp.concatenate([part.project(x[p], change[p]) for part, p, _ in self._places()])

    def carry(self, x: Point, shift: Tangent, step: Tangent) -> Tangent:
        return jnp.concatenate(
            [part.carry(x[p], shift[s], step[s]) for part, p, s in self._places()]
        )

    def turn(self, step: Tangent) -> Scalar:
        return jnp.stack([part.turn(step[s]) for part, _, s in self._places()]).max()

    def whole(self, known: Mask) -> Mask:
        return jnp.concatenate([part.whole(known[p]) for part, p, _ in self._places()])

    def step_names(self, names: Sequence[str]) -> tuple[str, ...]:
        found = [name for part, p, _ in self._places() for name in part.step_names(names[p])]
        pairs = zip(found, self.leading(self.size), strict=True)
        return tuple(f"{name} ({names[i]})" if found.count(name) > 1 else name for name, i in pairs)

    def leading(self, size: int) -> tuple[int, ...]:
        return tuple(p.start + i for part, p, _ in self._places() for i in part.leading(part.size))

    def check(self, name: str, points: np.ndarray) -> None:
        for part, p, _ in self._places():
            part.check(f"{name}[{p.start}:{p.stop}]", points[..., p])

    def __str__(self) -> str:
        return f"Product({', '.join(map(str, self.parts))})"


def check_space(name: str, space: Any) -> None:
    if not isinstance(space, Space):
        raise TypeError(f"{name} must be a space, such as spaces.Rotation(); got {space!r}")


def weighted_mean(
    space: Space, points: Matrix, weights: Any, kept: Any = True
) -> tuple[Point, Matrix]:
    """The mean of the rows, and the step from it to each. Rows that are not `kept` may hold NaN."""
    counts = jnp.broadcast_to(kept, weights.shape)[:, None]

    def steps_from(centre: Point) -> Matrix:
        return jnp.where(counts, jax.vmap(space.minus, (0, None))(points, centre), 0)

    if space.is_flat and not space.angle_indices:
        mean = weights @ jnp.where(counts, points, 0)
    else:  # from the heaviest, and once more in case that was at the edge
        mean = points[jnp.argmax(weights)]
        for _ in range(2):
            mean = space.plus(mean, weights @ steps_from(mean))
    return space.tidy(mean), steps_from(mean)
