"""Spaces made of a user's functions, or of other spaces."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxekf.core.aliases import Mask, Matrix, Scalar
from jaxekf.core.arguments.arrays import as_count
from jaxekf.core.modules import changed
from jaxekf.core.spaces.base import Carry, Point, Space, Tangent, as_carry, check_space
from jaxekf.core.tracing.functions import as_function, call_for_vector


class Custom(Space):
    """A space of your own, from two functions in `jax.numpy`.

    Args:
        plus: `(x, step) -> point`, with a derivative at a step of 0.
        minus: `(a, b) -> step`, so that `plus(b, minus(a, b))` is `a`, with a derivative at a = b.
        size, dim: the numbers in a point and in a step.
        carry: how a covariance follows its mean, as for `Rotation`. The default is "derivative".
            "world" and "body" are for a group whose steps are in the body's axes.
    """

    add: Callable[..., Any]
    subtract: Callable[..., Any]
    size: int = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    chosen_rule: Carry | None = eqx.field(static=True)

    def __init__(
        self,
        plus: Callable[..., Any],
        minus: Callable[..., Any],
        size: int,
        dim: int | None = None,
        *,
        carry: Carry | None = None,
    ) -> None:
        self.chosen_rule = as_carry(carry)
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

    Args:
        carry: as for `Rotation`, for every part that has not chosen for itself.

    >>> from jaxekf import spaces
    >>> attitude_and_bias = Product(spaces.Rotation(), spaces.Vector(3))
    >>> attitude_and_bias.size, attitude_and_bias.dim
    (7, 6)
    """

    parts: tuple[Space, ...]

    def __init__(self, *parts: Space, carry: Carry | None = None) -> None:
        for space in parts:
            check_space("each part of a Product", space)
        if not parts or any(space.size is None for space in parts):
            raise ValueError("a Product needs at least one space, and each must have a size")
        self.parts = parts if as_carry(carry) is None else tuple(_told(p, carry) for p in parts)

    @property
    def size(self) -> int:
        return sum(space.size for space in self.parts)

    @property
    def dim(self) -> int:
        return sum(space.dim for space in self.parts)

    @property
    def is_flat(self) -> bool:
        return all(space.is_flat for space in self.parts)

    def _places(self) -> Iterator[tuple[Space, slice, slice]]:
        """Each part, and where it is in a point and in a step."""
        size = dim = 0
        for space in self.parts:
            yield space, slice(size, size := size + space.size), slice(dim, dim := dim + space.dim)

    @property
    def angle_indices(self) -> tuple[int, ...]:
        return tuple(s.start + i for space, _, s in self._places() for i in space.angle_indices)

    def plus(self, x: Point, step: Tangent) -> Point:
        return jnp.concatenate([space.plus(x[p], step[s]) for space, p, s in self._places()])

    def minus(self, a: Point, b: Point) -> Tangent:
        return jnp.concatenate([space.minus(a[p], b[p]) for space, p, _ in self._places()])

    def tidy(self, x: Point) -> Point:
        return jnp.concatenate([space.tidy(x[p]) for space, p, _ in self._places()])

    def lift(self, x: Point, step: Tangent) -> Point:
        return jnp.concatenate([space.lift(x[p], step[s]) for space, p, s in self._places()])

    def project(self, x: Point, change: Point) -> Tangent:
        return jnp.concatenate([space.project(x[p], change[p]) for space, p, _ in self._places()])

    def carry(self, x: Point, shift: Tangent, step: Tangent) -> Tangent:
        return jnp.concatenate(
            [space.carry(x[p], shift[s], step[s]) for space, p, s in self._places()]
        )

    def carried(self, x: Point, shift: Tangent, step: Tangent) -> Tangent:
        return jnp.concatenate(
            [space.carried(x[p], shift[s], step[s]) for space, p, s in self._places()]
        )

    def carried_back(self, x: Point, shift: Tangent, step: Tangent) -> Tangent:
        return jnp.concatenate(
            [space.carried_back(x[p], shift[s], step[s]) for space, p, s in self._places()]
        )

    def pieces(self) -> Iterator[tuple[Space, slice, slice]]:
        for space, p, s in self._places():
            for piece, in_point, in_step in space.pieces():
                yield piece, _within(p, in_point), _within(s, in_step)

    def centre(self, points: Matrix, weights: Float[Array, " count"]) -> Point:
        return jnp.concatenate(
            [space.centre(points[:, p], weights) for space, p, _ in self._places()]
        )

    def undefined(self, y: Point) -> Mask:
        return jnp.concatenate([space.undefined(y[p]) for space, p, _ in self._places()])

    def turn(self, step: Tangent) -> Scalar:
        return jnp.stack([space.turn(step[s]) for space, _, s in self._places()]).max()

    def whole(self, known: Mask) -> Mask:
        return jnp.concatenate([space.whole(known[p]) for space, p, _ in self._places()])

    def step_names(self, names: Sequence[str]) -> tuple[str, ...]:
        step_names = [name for space, p, _ in self._places() for name in space.step_names(names[p])]
        pairs = zip(step_names, self.leading(self.size), strict=True)
        return tuple(
            f"{name} ({names[i]})" if step_names.count(name) > 1 else name for name, i in pairs
        )

    def leading(self, size: int) -> tuple[int, ...]:
        return tuple(
            p.start + i for space, p, _ in self._places() for i in space.leading(space.size)
        )

    def check(self, name: str, points: np.ndarray) -> None:
        for space, p, _ in self._places():
            space.check(f"{name}[{p.start}:{p.stop}]", points[..., p])

    def __str__(self) -> str:
        return f"Product({', '.join(map(str, self.parts))})"


def _within(outer: slice, inner: slice) -> slice:
    return slice(outer.start + inner.start, outer.start + inner.stop)


def _told(space: Space, carry: Carry | None) -> Space:
    if isinstance(space, Product):
        return Product(*space.parts, carry=carry)
    return changed(space, chosen_rule=carry) if getattr(space, "chosen_rule", 0) is None else space
