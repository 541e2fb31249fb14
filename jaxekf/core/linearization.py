"""A function's linear approximation about a point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Mask, Matrix, StateVector, Vector
from jaxekf.core.covariance import Covariance, Diagonal, Full, through
from jaxekf.core.spaces import Space
from jaxekf.core.spaces.base import FLAT
from jaxekf.core.status import Checks

# Up to this many states the engine finds a Jacobian's zeros itself. Above, columns are pushed
# through the derivative, which costs what the function costs, so a sparse model stays cheap.
_MOST_STATES_FOR_MATRIX = 16


@dataclass(frozen=True)
class Pushforward:
    """A Jacobian that is applied with `@` and never formed."""

    derivative: Callable[[StateVector], Vector]
    columns: int

    def __matmul__(self, right: Array) -> Array:
        return self.derivative(right) if right.ndim == 1 else jax.vmap(self.derivative, 1, 1)(right)


@dataclass(frozen=True)
class Linearization:
    """g(x) ≈ value + operator @ (x - point) + noise, with + and - as the spaces have them."""

    point: StateVector
    value: Vector
    operator: Matrix | Pushforward
    noise: Covariance
    scatter: tuple[Covariance, ...] = ()  # what a straight line leaves unexplained
    checks: Checks = ()
    may_subtract: bool = False  # whether the scatter can have a negative weight
    # If so, the operator and the noises are of steps at another point, where this takes them.
    carrier: Matrix | None = None

    @property
    def jacobian(self) -> Matrix:
        if isinstance(self.operator, Pushforward):
            return self.operator @ jnp.eye(self.operator.columns, dtype=self.point.dtype)
        return self.operator

    @property
    def noises(self) -> tuple[Covariance, ...]:
        return self.noise, *self.scatter

    def carried(self, carrier: Matrix) -> "Linearization":
        """In steps at the point to which `noise` belongs."""
        scatter = tuple(through(carrier, term) for term in self.scatter)
        return replace(self, operator=carrier @ self.jacobian, scatter=scatter, carrier=carrier)

    def rows(self, chosen: slice) -> "Linearization":
        """The slope and the noises of some components alone."""

        def cut(noise: Covariance) -> Covariance:
            if isinstance(noise, Diagonal):
                return Diagonal(noise.entries[chosen])
            return Full(noise.matrix[chosen, chosen])

        scatter = tuple(map(cut, self.scatter))
        return replace(self, operator=self.jacobian[chosen], noise=cut(self.noise), scatter=scatter)

    def is_indefinite(self, scale: Vector, kept: Mask | None = None) -> Flag:
        """Whether the scatter takes more than the noise gives, beside the variances `scale`."""
        if not self.may_subtract:
            return jnp.asarray(False)
        slack = Diagonal(linalg.most_cancelled(scale) * scale)
        total = Full.of(slack).plus(*self.noises).matrix
        total = total if kept is None else linalg.among(kept, total)
        return jnp.isfinite(total).all() & ~Full(total).is_valid()


def value_and_jacobian(function: Callable[[Vector], Vector], x: Vector) -> tuple[Vector, Matrix]:
    return linearize(function, x, FLAT, FLAT, matrix=True)


def linearize(
    function: Callable[[Vector], Vector], x: Vector, source: Space, target: Space, matrix: bool
) -> tuple[Vector, Any]:
    """The value, and the derivative between the tangent spaces: a `matrix`, or what is cheaper."""
    dim = source.dim or len(x)

    def along(step: Vector) -> tuple[Vector, Vector]:
        value, change = jax.jvp(function, (x,), (source.lift(x, step),))
        return value, target.project(value, change)

    if matrix or dim <= _MOST_STATES_FOR_MATRIX:
        return jax.vmap(along, out_axes=(None, 1))(jnp.eye(dim, dtype=x.dtype))
    return function(x), Pushforward(lambda step: along(step)[1], dim)
