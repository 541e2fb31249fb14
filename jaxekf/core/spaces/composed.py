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
        for part in parts:
            check_space("each part of a Product", part)
        if not parts or any(part.size is None for part in parts):
            raise ValueError("a Product needs at least one space, and each must have a size")
        self.parts = parts if as_carry(carry) is None else tuple(_told(p, carry) for p in parts)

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

    def carried(self, x: Point, shift: Tangent, step: Tangent) -> Tangent:
        return jnp.concatenate(
            [part.carried(x[p], shift[s], step[s]) for part, p, s in self._places()]
        )

    def carried_back(self, x: Point, shift: Tangent, step: Tangent) -> Tangent:
        return jnp.concatenate(
            [part.carried_back(x[p], shift[s], step[s]) for part, p, s in self._places()]
        )

    def pieces(self) -> Iterator[tuple[Space, slice, slice]]:
        for part, p, s in self._places():
            for piece, in_point, in_step in part.pieces():
                yield piece, _within(p, in_point), _within(s, in_step)

    def centre(self, points: Matrix, weights: Float[Array, " count"]) -> Point:
        return jnp.concatenate(
            [part.centre(points[:, p], weights) for part, p, _ in self._places()]
        )

    def undefined(self, y: Point) -> Mask:
        return jnp.concatenate([part.undefined(y[p]) for part, p, _ in self._places()])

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


def _within(outer: slice, inner: slice) -> slice:
    return slice(outer.start + inner.start, outer.start + inner.stop)


def _told(space: Space, carry: Carry | None) -> Space:
    if isinstance(space, Product):
        return Product(*space.parts, carry=carry)
    return changed(space, chosen_rule=carry) if getattr(space, "chosen_rule", 0) is None else space
