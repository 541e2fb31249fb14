"""Elementary functions as polynomials, which XLA's CPU backend can turn into SIMD code.

XLA calls the C library once a number for sin, cos, arctan and the float64 log. These versions
stay within 2 units in the last place. The coefficients are Taylor's, on ranges so short that
the first term left out is below rounding.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Numbers = Float[Array, "..."]

# π/2 in parts of 33 bits, so that a whole multiple below 2**20 of each is exact.
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_LARGEST_REDUCED = 1e5


def _polynomial(x: Numbers, coefficients: Sequence[float]) -> Numbers:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _is_double(x: Numbers) -> bool:
    return x.dtype == np.float64


def sin_and_cos_near_zero(x: Numbers) -> tuple[Numbers, Numbers]:
    """For |x| ≤ π/4."""
    terms, square = range(1, 9 if _is_double(x) else 6), x * x
    sine = _polynomial(square, [(-1) ** k / math.factorial(2 * k + 1) for k in terms])
    cosine = _polynomial(square, [(-1) ** k / math.factorial(2 * k) for k in terms])
    return x + x * square * sine, 1 + square * cosine


def _turned_sine(exact: Callable[[Numbers], Numbers], quarter_turns: int, x: Numbers) -> Numbers:
    quadrant = lax.round(x * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x
    for part in _HALF_PI:
        rest = rest - quadrant * part
    sine, cosine = sin_and_cos_near_zero(rest)
    turns = (quadrant + quarter_turns) / 4
    turns = turns - jnp.floor(turns)
    value = jnp.where((turns == 0.25) | (turns == 0.75), cosine, sine)
    value = jnp.where(turns >= 0.5, -value, value)
    # A loop of at most one pass: runs pay for the C library only if one of their tile needs it.
    large = jnp.abs(x) > _LARGEST_REDUCED
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.asarray(False), jnp.where(large, exact(carry[1]), carry[1])),
        (large.any(), jnp.where(large, x, value)),
    )[1]


def arctan2(y: Numbers, x: Numbers) -> Numbers:
    across, up = jnp.abs(x), jnp.abs(y)
    low, high = jnp.minimum(across, up), jnp.maximum(across, up)
    ratio = jnp.where(low == high, jnp.where(high == 0, 0, jnp.ones_like(low)), low / high)
    # arctan r = arctan c + arctan((r - c) / (1 + r c)), about the nearest c of 0, 1/2 and 1.
    centre = jnp.where(ratio > 0.72, 1, jnp.where(ratio > 0.28, 0.5, jnp.zeros_like(ratio)))
    base = jnp.where(centre == 1, math.pi / 4, centre * (2 * math.atan(0.5)))
    rest = (ratio - centre) / (1 + ratio * centre)
    square, terms = rest * rest, range(1, 14 if _is_double(rest) else 6)
    series = _polynomial(square, [(-1) ** k / (2 * k + 1) for k in terms])
    angle = base + (rest + rest * square * series)
    angle = jnp.where(up > across, math.pi / 2 - angle, angle)
    angle = jnp.where(jnp.signbit(x), math.pi - angle, angle)
    return jnp.where(jnp.signbit(y), -angle, angle)


def log_of_positive(x: Numbers) -> Numbers:
    """For finite x > 0."""
    if not _is_double(x):
        return jnp.log(x)
    # x = 2**exponent · mantissa, with the mantissa in [√½, √2).
    bits = lax.bitcast_convert_type(x, np.uint64)
    one, root = (np.float64(number).view(np.uint64) for number in (1, math.sqrt(0.5)))
    biased = (bits + (one - root)) >> np.uint64(52)
    mantissa = lax.bitcast_convert_type(bits - (biased << np.uint64(52)) + one, np.float64)
    exponent = (biased.astype(np.int32) - 1023).astype(np.float64)
    excess = mantissa - 1
    ratio = excess / (mantissa + 1)
    square = ratio * ratio
    series = square * _polynomial(square, [2 / (2 * k + 1) for k in range(1, 11)])
    return exponent * math.log(2) + (excess - ratio * (excess - series))


def _log(x: Numbers) -> Numbers:
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), log_of_positive(x), edge)


_ANY_PRECISION: dict[str, Callable[..., Numbers]] = {
    "atan": lambda x: arctan2(x, jnp.ones_like(x)),
    "atan2": arctan2,
}
_DOUBLE_PRECISION: dict[str, Callable[..., Numbers]] = {
    "log": _log,
    "sin": partial(_turned_sine, jnp.sin, 0),
    "cos": partial(_turned_sine, jnp.cos, 1),
}


def replacement(name: str, avals: Sequence[Any]) -> Callable[..., jax.Array] | None:
    """The SIMD version of a primitive, if it has one for these arguments."""
    if name in _ANY_PRECISION and avals[0].dtype in (np.float32, np.float64):
        return _ANY_PRECISION[name]
    if name in _DOUBLE_PRECISION and avals[0].dtype == np.float64:
        return _DOUBLE_PRECISION[name]
    return None
