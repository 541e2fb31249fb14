"""Uniform and normal numbers from counters. Stored studies rest on them, so they never change."""

import math

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, UInt32

from jaxekf.core.aliases import Vector
from jaxekf.engine.elementary import log_of_positive, sin_and_cos_near_zero
from jaxekf.engine.rewrites.random import threefry

Words = UInt32[Array, "..."]


def uniform_pair(words: tuple[Words, Words], dtype: DTypeLike) -> tuple[Float[Array, "..."], ...]:
    """Two uniforms in (0, 1] from 64 bits: 44 for the first, which decides the tails, and 20.

    The 12 finest bits of the first also fill in the second below its own 20.
    """

    def number(word: Words) -> Float[Array, "..."]:
        return word.astype(np.int32).astype(dtype)  # SIMD units convert only signed integers

    left, right = words
    fine = ((left & np.uint32(1)) << np.uint32(12)) | (right & np.uint32(0xFFF))
    first = (number(left >> np.uint32(1)) + (number(fine) + 0.5) * 2.0**-13) * 2.0**-31
    return first, (number(right >> np.uint32(1)) + 0.5) * 2.0**-31


def normal_pair(radial: Array, angular: Array) -> tuple[Array, Array]:
    """Box and Muller's two normals from two uniforms. The tails reach 7.9σ in either precision.

    They are √(-2 log u) times the cosine and sine of a uniform angle (Box and Muller, 1958).
    """
    radius = jnp.sqrt(jnp.abs(2 * log_of_positive(radial)))
    quadrant = jnp.floor(4 * angular)
    sine, cosine = sin_and_cos_near_zero((4 * angular - quadrant - 0.5) * (math.pi / 2))
    radius = jnp.where((quadrant == 2) | (quadrant == 3), -radius, radius)
    swapped = (quadrant == 1) | (quadrant == 3)
    return radius * jnp.where(swapped, sine, cosine), radius * jnp.where(swapped, cosine, sine)


def normals(key: tuple[Words, Words], counter: ArrayLike, size: int, dtype: DTypeLike) -> Vector:
    """Standard normals, which differ for each key and counter."""
    slots = jnp.arange(-(-size // 2), dtype="uint32")
    words = threefry(key, (jnp.asarray(counter).astype("uint32"), slots))
    return jnp.concatenate(normal_pair(*uniform_pair(words, dtype)))[:size]
