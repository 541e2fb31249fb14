"""What the functions share."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

Numbers = Float[Array, "..."]


def polynomial(x: Numbers, coefficients: Sequence[float | Numbers]) -> Numbers:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@cache
def _interpolant(function: Callable[[Any], Any], ends: tuple[float, float], terms: int) -> Any:
    # Many more points than terms, so that their rounding errors average out.
    points = chebyshev.chebpts1(40 * terms)
    values = function((sum(ends) + (ends[1] - ends[0]) * points) / 2)
    series = chebyshev.chebfit(points, values, terms - 1)
    series += chebyshev.chebfit(points, values - chebyshev.chebval(points, series), terms - 1)
    return chebyshev.cheb2poly(series).tolist()


def fitted(
    function: Callable[[Any], Any], x: Numbers, ends: tuple[float, float], terms: int
) -> Numbers:
    """The polynomial that is closest to a smooth function of NumPy's between the ends."""
    scaled = (x - sum(ends) / 2) * (2 / (ends[1] - ends[0]))
    return polynomial(scaled, _interpolant(function, ends, terms))


def is_double(x: Numbers) -> bool:
    return x.dtype == np.float64


def in_double(function: Callable[..., Numbers], *args: Numbers) -> Numbers:
    with jax.enable_x64(True):
        return function(*(x.astype(np.float64) for x in args)).astype(args[0].dtype)


def bits_of(x: Numbers) -> Array:
    return lax.bitcast_convert_type(x, np.dtype(f"u{x.dtype.itemsize}"))


def leading_half(x: Numbers) -> Numbers:
    """With so few digits that the product of two such numbers is exact."""
    dropped = np.finfo(x.dtype).nmant // 2 + 1
    return lax.bitcast_convert_type(bits_of(x) >> dropped << dropped, x.dtype)


def nearest_whole(x: Numbers) -> Numbers:
    return lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)


def rarely(needed: Array, function: Callable[[Numbers], Numbers], value: Numbers) -> Numbers:
    """`function(value)` where needed. Runs pay for it only if one of their tile needs it."""
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.asarray(False), jnp.where(needed, function(carry[1]), carry[1])),
        (needed.any(), value),
    )[1]
