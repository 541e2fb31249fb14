"""A function's linear approximation about a point."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Matrix, StateVector, Vector
from jaxekf.core.covariance import Covariance, Diagonal, Full
from jaxekf.core.status import Fault

# Above this many states, pushing columns through the derivative beats multiplying by the
# Jacobian: it costs what the function costs, so a sparse model is cheap without being declared.
_MOST_STATES_FOR_MATRIX = 10


@dataclass(frozen=True)
class Pushforward:
    """A Jacobian that is applied with `@` and never formed."""

    derivative: Callable[[StateVector], Vector]

    def __matmul__(self, right: Any) -> Any:
        return self.derivative(right) if right.ndim == 1 else jax.vmap(self.derivative, 1, 1)(right)


@dataclass(frozen=True)
class Linearization:
    """g(x) ≈ value + operator @ (x - point) + noise."""

    point: StateVector
    value: Vector
    operator: Matrix | Pushforward
    noise: Covariance
    scatter: tuple[Covariance, ...] = ()  # what a straight line leaves unexplained
    checks: tuple[tuple[Flag, Fault], ...] = ()
    may_subtract: bool = False  # whether the scatter can have a negative weight

    @property
    def jacobian(self) -> Matrix:
        if isinstance(self.operator, Pushforward):
            return self.operator @ jnp.eye(len(self.point), dtype=self.point.dtype)
        return self.operator

    @property
    def noises(self) -> tuple[Covariance, ...]:
        return self.noise, *self.scatter

    def is_indefinite(self, scale: Vector, kept: Any = None) -> Flag:
        """Whether the scatter takes more than the noise gives, beside the variances `scale`."""
        if not self.may_subtract:
            return jnp.asarray(False)
        slack = Diagonal(linalg.most_cancelled(scale) * scale)
        total = Full.of(slack).plus(*self.noises).matrix
        total = total if kept is None else linalg.among(kept, total)
        return jnp.isfinite(total).all() & ~Full(total).is_valid()


def value_and_jacobian(function: Callable[[Vector], Vector], x: Vector) -> tuple[Vector, Matrix]:
    def along(direction: Vector) -> tuple[Vector, Vector]:
        return jax.jvp(function, (x,), (direction,))

    return jax.vmap(along, out_axes=(None, 1))(jnp.eye(len(x), dtype=x.dtype))


def value_and_operator(
    function: Callable[[Vector], Vector], x: Vector
) -> tuple[Vector, Matrix | Pushforward]:
    if len(x) <= _MOST_STATES_FOR_MATRIX:
        return value_and_jacobian(function, x)
    return function(x), Pushforward(lambda direction: jax.jvp(function, (x,), (direction,))[1])
