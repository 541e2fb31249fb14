"""Logarithms, powers and the hyperbolic functions."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxekf.engine.elementary.tools import (
    Numbers,
    bits_of,
    is_double,
    leading_half,
    nearest_whole,
    polynomial,
)

# ln 2 in two parts, the first so short that its multiples are exact.
_LOG_TWO = {
    "float32": (0.693359375, -2.1219444005469057e-4),
    "float64": (0.6931471803691238, 1.9082149292705877e-10),
}


def _exponent_and_mantissa(x: Numbers) -> tuple[Numbers, Numbers]:
    """x = 2**exponent · mantissa, with the mantissa in [√½, √2)."""
    kind, bits = np.finfo(x.dtype), bits_of(x)
    one, root = np.array([1, math.sqrt(0.5)], x.dtype).view(bits.dtype)
    biased = (bits + (one - root)) >> kind.nmant
    mantissa = lax.bitcast_convert_type(bits - (biased << kind.nmant) + one, x.dtype)
    return (biased.astype(np.int32) - (kind.maxexp - 1)).astype(x.dtype), mantissa


def _log_series(ratio: Numbers, more_terms: int = 0) -> Numbers:
    """log((1 + r) / (1 - r)) / r - 2."""
    square, terms = ratio * ratio, range(1, (11 if is_double(ratio) else 5) + more_terms)
    return square * polynomial(square, [2 / (2 * k + 1) for k in terms])


def log_of_positive(x: Numbers) -> Numbers:
    """For finite x > 0."""
    exponent, mantissa = _exponent_and_mantissa(x)
    excess = mantissa - 1
    ratio = excess / (mantissa + 1)
    return exponent * math.log(2) + (excess - ratio * (excess - _log_series(ratio)))


def _at_the_edges(x: Numbers, logarithm: Numbers) -> Numbers:
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), logarithm, edge)


def log(x: Numbers) -> Numbers:
    return _at_the_edges(x, log_of_positive(x))


def _normal(x: Numbers) -> tuple[Numbers, Numbers]:
    """A number that is not subnormal, and how often x was doubled to give it."""
    is_tiny = x < np.finfo(x.dtype).tiny
    return jnp.where(is_tiny, x * 2.0**60, x), jnp.where(is_tiny, 60, jnp.zeros_like(x))


def log_of_any(x: Numbers) -> Numbers:
    """`log` where subnormal numbers do not count as 0."""
    normal, doublings = _normal(x)
    return log(normal) - doublings * math.log(2)


def log2(x: Numbers) -> Numbers:
    normal, doublings = _normal(x)
    exponent, mantissa = _exponent_and_mantissa(normal)
    return _at_the_edges(x, exponent - doublings + log_of_positive(mantissa) / math.log(2))


def log1p(x: Numbers) -> Numbers:
    rounded = 1 + x
    corrected = log_of_positive(rounded) + (x - (rounded - 1)) / rounded
    return jnp.where(rounded == 1, x, _at_the_edges(rounded, corrected))


def _exponential(x: Numbers, tail: Numbers | None = None) -> tuple[Numbers, Numbers]:
    """The whole number k and the small m with eˣ = 2ᵏ (1 + m). A small `tail` adds to x."""
    high, low = _LOG_TWO[x.dtype.name]
    doublings = nearest_whole((x if tail is None else x + tail) * (1 / math.log(2)))
    reduced = x - doublings * high - doublings * low
    reduced = reduced if tail is None else reduced + tail
    terms = range(2, 14 if is_double(x) else 8)
    return doublings, reduced + reduced * reduced * polynomial(
        reduced, [1 / math.factorial(k) for k in terms]
    )


def _power_of_two(exponent: Numbers) -> Numbers:
    """Adding a large number moves a whole one into the lowest bits, whence it is shifted."""
    kind = np.finfo(exponent.dtype)
    biased = exponent + float(2**kind.nmant + kind.maxexp - 1)
    return lax.bitcast_convert_type(bits_of(biased) << kind.nmant, exponent.dtype)


def _doubled(doublings: Numbers, excess: Numbers) -> Numbers:
    half = jnp.floor(doublings / 2)  # the whole power may be out of range where the result is not
    return (1 + excess) * _power_of_two(half) * _power_of_two(doublings - half)


def _in_range(x: Numbers) -> Numbers:
    limit = 1.2 * math.log(np.finfo(x.dtype).max)
    return jnp.clip(x, -limit, limit)


def exp(x: Numbers, tail: Numbers | None = None) -> Numbers:
    inside = _in_range(x)
    return _doubled(
        *_exponential(inside, None if tail is None else jnp.where(inside == x, tail, 0))
    )


def exp2(x: Numbers) -> Numbers:
    limit = 1.2 * np.finfo(x.dtype).maxexp
    x = jnp.clip(x, -limit, limit)
    more, excess = _exponential((x - nearest_whole(x)) * math.log(2))
    return _doubled(nearest_whole(x) + more, excess)


def _less_one(doublings: Numbers, excess: Numbers) -> Numbers:
    """2ᵏ (1 + m) - 1, for a power that is in range."""
    power = _power_of_two(doublings)
    return power * excess + (power - 1)


def expm1(x: Numbers) -> Numbers:
    parts = _exponential(_in_range(jnp.maximum(x, -50)))
    return jnp.where(x == 0, x, jnp.where(x > 50, _doubled(*parts), _less_one(*parts)))


def tanh(x: Numbers) -> Numbers:
    grown = _less_one(*_exponential(2 * jnp.minimum(jnp.abs(x), 20)))
    return jnp.copysign(grown / (grown + 2), x)


def sinh(x: Numbers) -> Numbers:
    doublings, excess = _exponential(_in_range(jnp.abs(x)))
    grown = _less_one(doublings, excess)
    small = (grown + grown / (grown + 1)) / 2
    return jnp.copysign(jnp.where(doublings > 40, _doubled(doublings - 1, excess), small), x)


def cosh(x: Numbers) -> Numbers:
    doublings, excess = _exponential(_in_range(jnp.abs(x)))
    half = _doubled(doublings - 1, excess)
    return half + 0.25 / half


def _log1p_unless_huge(size: Numbers, excess: Numbers) -> Numbers:
    """log(1 + excess), which for a huge size is log(2 size)."""
    is_huge = size > 1 / np.finfo(size.dtype).eps
    return log1p(jnp.where(is_huge, size, excess)) + jnp.where(is_huge, math.log(2), 0)


def arcsinh(x: Numbers) -> Numbers:
    size = jnp.abs(x)
    return jnp.copysign(_log1p_unless_huge(size, size + x * x / (1 + jnp.sqrt(1 + x * x))), x)


def arccosh(x: Numbers) -> Numbers:
    return jnp.where(x < 1, jnp.nan, _log1p_unless_huge(x, x - 1 + jnp.sqrt((x - 1) * (x + 1))))


def arctanh(x: Numbers) -> Numbers:
    return jnp.copysign(log1p(2 * jnp.abs(x) / (1 - jnp.abs(x))) / 2, x)


def cbrt(x: Numbers) -> Numbers:
    guess = jnp.copysign(exp(log_of_any(jnp.abs(x)) / 3), x)
    return jnp.where((x == 0) | jnp.isinf(x), x, guess - (guess - x / (guess * guess)) / 3)


def _long_log(x: Numbers) -> tuple[Numbers, Numbers]:
    """log x as a number of few digits and the rest, since a power magnifies its error."""
    normal, doublings = _normal(x)
    exponent, mantissa = _exponent_and_mantissa(normal)
    exponent, excess = exponent - doublings, mantissa - 1
    inverse, divisor = 1 / (mantissa + 1), leading_half(mantissa + 1)
    ratio = leading_half(excess * inverse)
    fine = (excess - ratio * divisor - ratio * (mantissa - (divisor - 1))) * inverse
    high, low = _LOG_TWO[x.dtype.name]
    small = exponent * low + 2 * fine + (ratio + fine) * _log_series(ratio + fine, 1)
    leading = leading_half(exponent * high + 2 * ratio + small)
    return leading, exponent * high - leading + 2 * ratio + small


def power(x: Numbers, y: Numbers) -> Numbers:
    """For float64, with the edges of C's `pow`."""
    size, y = jnp.abs(x), y.astype(x.dtype)
    (high, low), bounded = _long_log(size), jnp.clip(y, -1e300, 1e300)
    leading = leading_half(bounded)
    value = exp(leading * high, (bounded - leading) * high + bounded * low)
    extreme = jnp.where((size == 0) == (y < 0), jnp.inf, jnp.zeros_like(value))
    value = jnp.where((size == 0) | (size == jnp.inf), extreme, value)
    is_whole = jnp.floor(y) == y
    value = jnp.where(is_whole & (jnp.floor(y / 2) != y / 2) & jnp.signbit(x), -value, value)
    is_undefined = (x != x) | (y != y) | ((x < 0) & (size < jnp.inf) & ~is_whole)
    return jnp.where((y == 0) | (x == 1), 1, jnp.where(is_undefined, jnp.nan, value))
