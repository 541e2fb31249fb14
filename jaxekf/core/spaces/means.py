"""The mean of weighted points."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxekf.core.aliases import Matrix
from jaxekf.core.spaces.base import Point, Space

Weights = Float[Array, " count"]


def _steps(space: Space, points: Matrix, mean: Point) -> Matrix:
    return jax.vmap(space.minus, (0, None))(points, mean)


def weighted_mean(space: Space, points: Matrix, weights: Weights) -> tuple[Point, Matrix]:
    """The mean of a few rows that lie close together, and the step from it to each."""
    if space.is_flat and not space.angle_indices:
        mean = weights @ points
    else:  # from the heaviest, and once more in case that was at the edge
        mean = points[jnp.argmax(weights)]
        for _ in range(2):
            mean = space.plus(mean, weights @ _steps(space, points, mean))
    return space.tidy(mean), _steps(space, points, mean)


def cloud_mean(space: Space, points: Matrix, weights: Weights) -> tuple[Point, Matrix]:
    """The same for a cloud of any width. A row without weight may hold NaN, and has a step of 0."""
    kept: Bool[Array, "count 1"] = (weights > 0)[:, None]
    filler = 0 if space.is_flat else points[jnp.argmax(weights)]
    mean = space.centre(jnp.where(kept, points, filler), weights)
    return space.tidy(mean), jnp.where(kept, _steps(space, points, mean), 0)
