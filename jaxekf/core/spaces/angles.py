"""Components that are angles, in radians."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float


def as_indices(name: str, indices: Any) -> tuple[int, ...]:
    listed = tuple(indices) if isinstance(indices, Iterable) else (indices,)
    if any(isinstance(i, bool) or not isinstance(i, numbers.Integral) for i in listed):
        raise TypeError(f"{name} must list indices, such as (2,); got {indices!r}")
    return tuple(map(int, listed))


def check_range(name: str, angles: tuple[int, ...], size: int) -> None:
    if not all(-size <= index < size for index in angles):
        raise ValueError(f"{name} is {angles}, but there are only {size} components")


def circular_mean(angles: Float[Array, " k"], weights: Float[Array, " k"]) -> Float[Array, ""]:
    """The direction of the weighted sum of unit vectors."""
    return jnp.arctan2(weights @ jnp.sin(angles), weights @ jnp.cos(angles))


def wrap(name: str, value: Float[Array, "... k"], angles: tuple[int, ...]) -> Float[Array, "... k"]:
    """`value` with the listed components brought into [-π, π]."""
    if not angles:
        return value
    check_range(name, angles, value.shape[-1])
    is_angle = np.zeros(value.shape, bool)
    is_angle[..., list(angles)] = True
    turns = lax.round(value * (1 / math.tau), lax.RoundingMethod.TO_NEAREST_EVEN)
    return jnp.where(is_angle, value - math.tau * turns, value)
