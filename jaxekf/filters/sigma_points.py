"""Sigma points, and what a function makes of them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxekf.core import linalg
from jaxekf.core.aliases import Matrix, Vector
from jaxekf.core.spaces import Space

# Past half a turn, a sine of the angle would seem to slope the other way.
_WIDEST_TURN = 0.9 * math.pi


class SigmaPoints(NamedTuple):
    """The centre, and a pair of points `reach` out along each column."""

    space: Space
    centre: Vector
    columns: Matrix
    reach: Vector
    order: Matrix | None = None  # the permutation of the states that makes the columns triangular

    @classmethod
    def about(cls, space: Space, centre: Vector, columns: Matrix, squares: Vector) -> "SigmaPoints":
        if space.angle_indices or not space.is_flat:
            turns = jax.vmap(space.turn, 1)(columns) * squares
            squares = squares * (_WIDEST_TURN**2 / jnp.maximum(turns, _WIDEST_TURN**2))
        return cls(space, centre, columns, linalg.safe_sqrt(squares))

    @property
    def offsets(self) -> Matrix:
        ahead = (self.columns * self.reach).T
        return jnp.concatenate([jnp.zeros_like(ahead[:1]), ahead, -ahead])

    def per_state(self, slopes: Matrix, n: int) -> Matrix:
        """The slopes along the first `n` states, from those along the first `n` columns."""
        lower = self.columns[:n, :n] if self.order is None else self.order @ self.columns
        ordered = linalg.solve_unit_upper(lower.T, slopes[:, :n].T).T
        return ordered if self.order is None else ordered @ self.order

    def images(
        self, function: Callable[[Vector], Vector], target: Space, jacobian: Matrix
    ) -> tuple[Vector, Matrix]:
        """The function's value at the centre, and the step from there to its value at each point.

        The shortest step is the wrong one past half a turn, so slopes say how far to look.
        """

        def image(offset: Vector) -> Vector:
            return function(self.space.plus(self.centre, offset))

        values, near = jax.vmap(image)(self.offsets), self.offsets @ jacobian.T
        if not target.is_flat:
            steps = jax.vmap(target.minus, (0, None))(values, values[0])
            too_far = jax.vmap(target.turn)(near) > (1.05 * _WIDEST_TURN) ** 2
            return values[0], jnp.where(too_far[:, None], near, steps)
        steps = values - values[0]
        if not target.angle_indices:
            return values[0], steps
        # The lesser of the slopes at both ends never overshoots, even for a bearing that passes
        # its origin. What the state's own angles add is known, and is taken out first.
        far = jax.vmap(lambda offset: jax.jvp(image, (offset,), (offset,))[1])(self.offsets)
        dim = len(self.columns)
        is_angle = np.isin(np.arange(dim), np.mod(self.space.angle_indices, dim))
        by_angles = jnp.where(is_angle, self.offsets, 0) @ jacobian.T
        near, far = near - by_angles, far - by_angles
        by_others = jnp.where(near * far > 0, jnp.where(jnp.abs(near) < jnp.abs(far), near, far), 0)
        surprise = lax.stop_gradient(steps - by_angles - by_others)
        return values[0], steps + (target.tidy(surprise) - surprise)


def widest_turns_first(space: Space, variances: Vector) -> Matrix:
    """The permutation that sorts a step's components by the variance of the turn that they make.

    A point that adds a wide yaw to a small tilt has another tilt, from which a sensor of the tilt
    would seem to see the yaw.
    """
    index = np.arange(len(variances))
    turns = jax.vmap(space.turn)(jnp.eye(len(index), dtype=variances.dtype)) * variances
    is_ahead = (turns > turns[:, None]) | ((turns == turns[:, None]) & (index < index[:, None]))
    ranks = is_ahead.astype(variances.dtype).sum(1)
    return (ranks == index[:, None].astype(variances.dtype)).astype(variances.dtype)


def magnitudes(space: Space, x: Vector) -> Vector:
    """The size of the numbers behind each component of a step at `x`, and so of its rounding."""
    if space.is_flat:
        return jnp.abs(x)
    return jnp.abs(jax.jacfwd(lambda change: space.project(x, change))(x)) @ jnp.abs(x)
