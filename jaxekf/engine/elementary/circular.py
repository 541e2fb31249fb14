"""Sines, tangents and their inverses."""

import math
from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np

from jaxekf.engine.elementary.tools import (
    Numbers,
    bits_of,
    is_double,
    nearest_whole,
    polynomial,
    rarely,
)

# π/2 in parts of 33 bits, so that a whole multiple below 2**20 of each is exact.
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_LARGEST_REDUCED = 1e5

# A function of the angle, from its whole quarter turns and the rest.
OfQuadrant = Callable[[Numbers, Numbers], Numbers]


def sin_and_cos_near_zero(x: Numbers) -> tuple[Numbers, Numbers]:
    """For |x| ≤ π/4."""
    terms, square = range(1, 9 if is_double(x) else 6), x * x
    sine = polynomial(square, [(-1) ** k / math.factorial(2 * k + 1) for k in terms])
    cosine = polynomial(square, [(-1) ** k / math.factorial(2 * k) for k in terms])
    return x + x * square * sine, 1 + square * cosine


def sine(quadrant: Numbers, reduced: Numbers) -> Numbers:
    near_sine, near_cosine = sin_and_cos_near_zero(reduced)
    turns = quadrant / 4
    turns = turns - jnp.floor(turns)
    value = jnp.where((turns == 0.25) | (turns == 0.75), near_cosine, near_sine)
    return jnp.where(turns >= 0.5, -value, value)


def cosine(quadrant: Numbers, reduced: Numbers) -> Numbers:
    return sine(quadrant + 1, reduced)


def tangent(quadrant: Numbers, reduced: Numbers) -> Numbers:
    up, across = sin_and_cos_near_zero(reduced)
    is_even = jnp.floor(quadrant / 2) == quadrant / 2
    return jnp.where(is_even, up, -across) / jnp.where(is_even, across, up)


@cache
def _turns_per_radian() -> np.ndarray:
    """1 / 2π in words of 32 bits, after two words of zeros. π is by Machin's formula."""
    one, words = 1 << 1400, 40
    large_arctan, small_arctan = (
        sum((-1) ** k * (one // ((2 * k + 1) * n ** (2 * k + 1))) for k in range(310))
        for n in (5, 239)
    )
    fraction = (one << 32 * (words - 2)) // (32 * large_arctan - 8 * small_arctan)
    return np.frombuffer(fraction.to_bytes(4 * words, "big"), ">u4").astype(np.uint64)


def _reduced_in_integers(x: Numbers) -> tuple[Numbers, Numbers]:
    """Payne and Hanek's method, which skips the digits of 1 / 2π that give only whole turns."""
    bits, low, table = bits_of(jnp.abs(x)), 2**32 - 1, jnp.asarray(_turns_per_radian())
    mantissa, place = (bits & low, (bits >> 32) & (2**20 - 1) | 2**20), (bits >> 52) - 1011
    words = [table.at[(place >> 5) + i].get(mode="clip") for i in range(7)]
    digits = [((words[i] << 32 | words[i + 1]) >> (32 - (place & 31))) & low for i in range(6)]
    columns = [jnp.zeros_like(bits)] * 8  # of the product; the first two are whole turns
    for i, digit in enumerate(digits):
        for shift, limb in enumerate(mantissa):
            columns[i + 2 - shift] += (limb * digit) & low
            columns[i + 1 - shift] += (limb * digit) >> 32
    for i in range(7, 2, -1):
        columns[i - 1] += columns[i] >> 32
    first, *others = ((column & low).astype(x.dtype) for column in columns[2:6])
    quadrant = nearest_whole(first * 2.0**-30)
    reduced = first - quadrant * 2.0**30
    for i, other in enumerate(others, 1):
        reduced = reduced + other * 2.0 ** (-32 * i)
    reduced = jnp.where(jnp.isfinite(x), reduced * (math.pi * 2.0**-31), jnp.nan)
    return quadrant * jnp.sign(x), reduced * jnp.sign(x)


def of_angle(
    turned: OfQuadrant, library: Callable[[Numbers], Numbers] | None, x: Numbers
) -> Numbers:
    """For float64. Large angles go to the C library's function, where there is one."""
    quadrant, reduced = nearest_whole(x * (2 / math.pi)), x
    for term in _HALF_PI:
        reduced = reduced - quadrant * term
    large = jnp.abs(x) > _LARGEST_REDUCED
    keeps_x = large if turned is cosine else large | (x == 0)  # an odd function keeps -0
    value = jnp.where(keeps_x, x, turned(quadrant, reduced))
    return rarely(large, library or (lambda x: turned(*_reduced_in_integers(x))), value)


def arctan2(y: Numbers, x: Numbers) -> Numbers:
    across, up = jnp.abs(x), jnp.abs(y)
    low, high = jnp.minimum(across, up), jnp.maximum(across, up)
    ratio = jnp.where(low == high, jnp.where(high == 0, 0, jnp.ones_like(low)), low / high)
    # arctan r = arctan c + arctan((r - c) / (1 + r c)), about the nearest c of 0, 1/2 and 1.
    centre = jnp.where(ratio > 0.72, 1, jnp.where(ratio > 0.28, 0.5, jnp.zeros_like(ratio)))
    base = jnp.where(centre == 1, math.pi / 4, centre * (2 * math.atan(0.5)))
    reduced = (ratio - centre) / (1 + ratio * centre)
    square, terms = reduced * reduced, range(1, 14 if is_double(reduced) else 6)
    series = polynomial(square, [(-1) ** k / (2 * k + 1) for k in terms])
    angle = base + (reduced + reduced * square * series)
    angle = jnp.where(up > across, math.pi / 2 - angle, angle)
    angle = jnp.where(jnp.signbit(x), math.pi - angle, angle)
    return jnp.where(jnp.signbit(y), -angle, angle)


def arctan(x: Numbers) -> Numbers:
    return arctan2(x, jnp.ones_like(x))


def arcsin(x: Numbers) -> Numbers:
    return arctan2(x, jnp.sqrt((1 - x) * (1 + x)))


def arccos(x: Numbers) -> Numbers:
    return arctan2(jnp.sqrt((1 - x) * (1 + x)), x)
