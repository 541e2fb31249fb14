"""The chances of an IMM's modes, and how they change in time."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxekf.core.aliases import Matrix, Scalar, Setting, Vector
from jaxekf.core.arguments.arrays import as_finite, as_setting, is_traced

_SQUARINGS = 40
# By how much an interval may differ from the first and still count as the same, as months do.
EVEN_WITHIN = 0.15


def least(like: Array) -> float:
    """Stands for the logarithm of 0, so that sums and derivatives stay finite."""
    return float(jnp.finfo(like.dtype).min) / 8


def logarithm(chances: Vector) -> Vector:
    return jnp.where(chances > 0, jnp.log(jnp.where(chances > 0, chances, 1)), least(chances))


def normalised(shares: Vector, logs: Vector) -> tuple[Vector, Scalar]:
    """shares · exp(logs) over its sum, and the logarithm of that sum. No share at all is even."""
    possible = shares.max() > 0
    logs = jnp.where(shares > 0, logs, least(logs))
    peak = lax.stop_gradient(logs.max())
    weights = jnp.where(possible, shares, 1) * jnp.exp(logs - peak)
    return weights * (1 / weights.sum()), peak + jnp.log(weights.sum())


def transition_over(rates: Matrix, dt: Scalar) -> Matrix:
    """exp(G dt), where G has these rates and rows that add up to 0, by scaling and squaring.

    It squares I + X as I + (2X + X²), so that the small chances of a switch keep their digits.
    """
    is_diagonal = np.eye(len(rates), dtype=bool)

    def balanced(switches: Matrix) -> Matrix:
        switches = jnp.where(is_diagonal, 0, switches)
        return jnp.where(is_diagonal, -switches.sum(1), switches)

    def square(change: Matrix, _: None) -> tuple[Matrix, None]:
        return balanced(2 * change + change @ change), None

    small = balanced(rates * dt * 2.0**-_SQUARINGS)
    change = lax.scan(square, balanced(small + small @ small / 2), length=_SQUARINGS)[0]
    return jnp.maximum(is_diagonal + change, 0)


def _check_shape(name: str, value: Setting, shape: tuple[int, ...]) -> None:
    if value.shape != shape:
        raise ValueError(
            f"{name} has shape {value.shape}; expected {shape}, for {shape[0]} filters"
        )


def as_chances(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    chances = as_setting(name, value, "from 0 to 1", lambda v: (v >= 0) & (v <= 1), 2)
    _check_shape(name, chances, shape)
    sums = chances.sum(-1, keepdims=True)
    if not is_traced(sums) and not np.allclose(sums, 1, rtol=0, atol=1e-3):
        hint = ". transition[i, j] is from mode i to j, so is it transposed?" * (len(shape) == 2)
        raise ValueError(f"{name} must add up to 1 in each row; got {np.ravel(sums)}{hint}")
    return chances / sums


def as_rates(value: Any, count: int) -> Any:
    """With zeros on the diagonal."""
    matrix = as_finite("rates", value, 2)
    _check_shape("rates", matrix, (count, count))
    rates = matrix * (1 - np.eye(count, dtype=matrix.dtype))
    if not is_traced(rates):
        staying = np.diagonal(matrix)
        is_generator = np.allclose(staying, -rates.sum(1), rtol=1e-3, atol=0)
        if (rates < 0).any() or (staying.any() and not is_generator):
            raise ValueError(
                "rates[i, j], from mode i to j, must be at least 0, and the diagonal must be 0 or "
                f"make each row add up to 0; got {matrix.tolist()}"
            )
    return rates
