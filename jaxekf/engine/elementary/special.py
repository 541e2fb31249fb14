"""The error function, its inverse, and the logarithm of the gamma function."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxekf.engine.elementary import circular
from jaxekf.engine.elementary.exponential import exp, log, log1p
from jaxekf.engine.elementary.tools import (
    Numbers,
    bits_of,
    fitted,
    is_double,
    leading_half,
    nearest_whole,
    polynomial,
    rarely,
)

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_STIRLING_FROM = 8
_CENTRE = 6.25  # of -log(1 - x²), which 999 in 1,000 normal draws stay below


def _scipy() -> Any:
    from scipy import special  # slow to import

    return special


def _scaled_erfc(t: np.ndarray) -> np.ndarray:
    x = 4 * (1 + t) / (1 - t)
    return _scipy().erfcx(x) * (1 + 2 * x)


def _erfc_of_positive(x: Numbers) -> Numbers:
    x = jnp.minimum(x, 28)
    high = leading_half(x)
    scaled = fitted(_scaled_erfc, (x - 4) / (x + 4), (-1, 0.75), 23 if is_double(x) else 11)
    return exp(-high * high, (high - x) * (high + x)) * (scaled / (1 + 2 * x))


def erfc(x: Numbers) -> Numbers:
    tail = _erfc_of_positive(jnp.abs(x))
    return jnp.where(x < 0, 2 - tail, tail)


def erf(x: Numbers) -> Numbers:
    terms = range(17 if is_double(x) else 10)
    series = [(-1) ** k / (math.factorial(k) * (k + 0.5) * math.sqrt(math.pi)) for k in terms]
    far = jnp.copysign(1 - _erfc_of_positive(jnp.abs(x)), x)
    return jnp.where(jnp.abs(x) < 0.9, x * polynomial(x * x, series), far)


def _inverse_over_x(w: np.ndarray) -> np.ndarray:
    x = np.sqrt(-np.expm1(-w))
    return np.where(x < 0.5, _scipy().erfinv(x), _scipy().erfcinv(np.exp(-w) / (1 + x))) / x


def _inverse_in_the_tail(root: np.ndarray) -> np.ndarray:
    return _inverse_over_x(root * root)


def erf_inv(x: Numbers) -> Numbers:
    """In the variable of Giles (2010), as XLA has it, so that the tails round alike."""
    w, double = -log1p(-x * x), is_double(x)

    def tail(w: Numbers) -> Numbers:
        ends, terms = ((2.5, 6.1), 32) if double else ((2.5, 4.1), 10)
        return jnp.where(w == jnp.inf, w, fitted(_inverse_in_the_tail, jnp.sqrt(w), ends, terms))

    centre = fitted(_inverse_over_x, w, (0, _CENTRE), 24 if double else 11)
    return x * rarely(w > _CENTRE, tail, jnp.where(w > _CENTRE, w, centre))


def _shifted(x: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """Where Stirling's series is used, and the product of the steps there with its derivative."""
    x = jnp.where(x <= 0, 1 - x, x)
    product, slope = jnp.ones_like(x), jnp.zeros_like(x)
    for step in range(_STIRLING_FROM):
        product, slope = product * (x + step), slope * (x + step) + product
    far = x >= _STIRLING_FROM
    return (
        jnp.where(far, x, x + _STIRLING_FROM),
        jnp.where(far, 1, product),
        jnp.where(far, 0, slope),
    )


def _half_turns(turned: circular.OfQuadrant, x: Numbers) -> Numbers:
    x = x - nearest_whole(x)
    return turned(nearest_whole(2 * x), (x - nearest_whole(2 * x) / 2) * math.pi)


def lgamma(x: Numbers) -> Numbers:
    """For float64. Near its zeros the error is that of a number of about 20."""
    z, product, _ = _shifted(x)
    terms = [number / (2 * k * (2 * k - 1)) for k, number in enumerate(_BERNOULLI, 1)]
    series = polynomial(1 / (z * z), terms) / z + (math.log(math.tau) - 1) / 2
    value = (z - 0.5) * (log(z) - 1) + series - log(product)

    def reflected(value: Numbers) -> Numbers:
        return math.log(math.pi) - log(jnp.abs(_half_turns(circular.sine, x))) - value

    value = jnp.where((x == 1) | (x == 2), 0, rarely(x <= 0, reflected, value))
    return jnp.where(jnp.isinf(x), jnp.inf, value)


def digamma(x: Numbers) -> Numbers:
    """For float64."""
    z, product, slope = _shifted(x)
    terms = [0, *(number / (2 * k) for k, number in enumerate(_BERNOULLI, 1))]
    value = log(z) - 0.5 / z - polynomial(1 / (z * z), terms) - slope / product

    def reflected(value: Numbers) -> Numbers:
        mirrored = value - math.pi / _half_turns(circular.tangent, x)
        return jnp.where(x == jnp.floor(x), jnp.nan, mirrored)

    return rarely(x <= 0, reflected, value)


def nextafter(x: Numbers, towards: Numbers) -> Numbers:
    bits = jnp.where((towards > x) == (x > 0), bits_of(x) + 1, bits_of(x) - 1)
    least = bits_of(towards) - bits_of(jnp.abs(towards)) + 1
    moved = lax.bitcast_convert_type(jnp.where(x == 0, least, bits), x.dtype)
    return jnp.where(
        x == towards, towards, jnp.where((x != x) | (towards != towards), jnp.nan, moved)
    )
