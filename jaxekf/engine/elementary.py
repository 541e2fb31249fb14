"""Elementary functions as polynomials, which become SIMD code where the C library would not.

They stay within 2 units in the last place, and tanh within 3. The coefficients are Taylor's, on
ranges so short that the first term left out is below rounding.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Numbers = Float[Array, "..."]

# π/2 in parts of 33 bits, so that a whole multiple below 2**20 of each is exact.
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_LARGEST_REDUCED = 1e5
# ln 2 in two parts, the first so short that its multiples are exact.
_LOG_TWO = {
    "float32": (0.693359375, -2.1219444005469057e-4),
    "float64": (0.6931471803691238, 1.9082149292705877e-10),
}


def polynomial(x: Numbers, coefficients: Sequence[float | Numbers]) -> Numbers:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _is_double(x: Numbers) -> bool:
    return x.dtype == np.float64


def sin_and_cos_near_zero(x: Numbers) -> tuple[Numbers, Numbers]:
    """For |x| ≤ π/4."""
    terms, square = range(1, 9 if _is_double(x) else 6), x * x
    sine = polynomial(square, [(-1) ** k / math.factorial(2 * k + 1) for k in terms])
    cosine = polynomial(square, [(-1) ** k / math.factorial(2 * k) for k in terms])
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
        (large.any(), jnp.where(large | (x == 0) & (quarter_turns == 0), x, value)),  # sin keeps -0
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
    series = polynomial(square, [(-1) ** k / (2 * k + 1) for k in terms])
    angle = base + (rest + rest * square * series)
    angle = jnp.where(up > across, math.pi / 2 - angle, angle)
    angle = jnp.where(jnp.signbit(x), math.pi - angle, angle)
    return jnp.where(jnp.signbit(y), -angle, angle)


def log_of_positive(x: Numbers) -> Numbers:
    """For finite x > 0."""
    # x = 2**exponent · mantissa, with the mantissa in [√½, √2).
    kind, word = np.finfo(x.dtype), np.dtype(f"u{x.dtype.itemsize}")
    bits = lax.bitcast_convert_type(x, word)
    one, root = np.array([1, math.sqrt(0.5)], x.dtype).view(word)
    biased = (bits + (one - root)) >> kind.nmant
    mantissa = lax.bitcast_convert_type(bits - (biased << kind.nmant) + one, x.dtype)
    exponent = (biased.astype(np.int32) - (kind.maxexp - 1)).astype(x.dtype)
    excess = mantissa - 1
    ratio = excess / (mantissa + 1)
    square = ratio * ratio
    terms = range(1, 11 if _is_double(x) else 5)
    series = square * polynomial(square, [2 / (2 * k + 1) for k in terms])
    return exponent * math.log(2) + (excess - ratio * (excess - series))


def _log(x: Numbers) -> Numbers:
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), log_of_positive(x), edge)


def _exponential(x: Numbers) -> tuple[Numbers, Numbers]:
    """The whole number k and the small m with eˣ = 2ᵏ (1 + m)."""
    high, low = _LOG_TWO[x.dtype.name]
    doublings = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x - doublings * high - doublings * low
    terms = range(2, 14 if _is_double(x) else 8)
    return doublings, rest + rest * rest * polynomial(rest, [1 / math.factorial(k) for k in terms])


def _power_of_two(exponent: Numbers) -> Numbers:
    """Adding a large number moves a whole one into the lowest bits, whence it is shifted."""
    kind = np.finfo(exponent.dtype)
    biased = exponent + float(2**kind.nmant + kind.maxexp - 1)
    bits = lax.bitcast_convert_type(biased, np.dtype(f"u{exponent.dtype.itemsize}"))
    return lax.bitcast_convert_type(bits << kind.nmant, exponent.dtype)


def _exp(x: Numbers) -> Numbers:
    limit = 1.1 * math.log(np.finfo(x.dtype).max)
    doublings, excess = _exponential(jnp.clip(x, -limit, limit))
    half = jnp.floor(doublings / 2)  # the whole power may be out of range where the result is not
    return (1 + excess) * _power_of_two(half) * _power_of_two(doublings - half)


def _tanh(x: Numbers) -> Numbers:
    doublings, excess = _exponential(2 * jnp.minimum(jnp.abs(x), 20))
    power = _power_of_two(doublings)
    grown = power * excess + (power - 1)
    return jnp.copysign(grown / (grown + 2), x)


def _in_double(function: Callable[[Numbers], Numbers], x: Numbers) -> Numbers:
    with jax.enable_x64(True):
        return function(x.astype(np.float64)).astype(x.dtype)


_FLOATS = ("float32", "float64")
_DOUBLE_ONLY: dict[str, Callable[..., Numbers]] = {
    "sin": partial(_turned_sine, jnp.sin, 0),
    "cos": partial(_turned_sine, jnp.cos, 1),
}

# The SIMD versions of primitives, by name and type.
Functions = dict[tuple[str, str], Callable[..., Numbers]]
MISSING_IN_XLA: Functions = {
    **{("atan", kind): lambda x: arctan2(x, jnp.ones_like(x)) for kind in _FLOATS},
    **{("atan2", kind): arctan2 for kind in _FLOATS},
    ("log", "float64"): _log,
    **{(name, "float64"): function for name, function in _DOUBLE_ONLY.items()},
}
ALL: Functions = {
    **MISSING_IN_XLA,
    ("log", "float32"): _log,
    **{("exp", kind): _exp for kind in _FLOATS},
    **{("tanh", kind): _tanh for kind in _FLOATS},
    **{(name, "float32"): partial(_in_double, f) for name, f in _DOUBLE_ONLY.items()},
}
