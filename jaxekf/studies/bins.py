"""The bins of histograms: the exponent of a float64 and the first five bits of its mantissa."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxekf.core.aliases import Flag

KEPT_BITS = 5


def bin_of(values: Float[Array, "*shape"], counts: Flag) -> Int[Array, "*shape"]:
    """The bins of the magnitudes, which are the same in float32. It is -1 unless it `counts`."""
    size, kind = jnp.abs(values), np.finfo(values.dtype)
    bits = lax.bitcast_convert_type(size, np.dtype(f"i{values.dtype.itemsize}"))
    bins = (bits >> kind.nmant - KEPT_BITS).astype(np.int32)
    if shift := (np.finfo(np.float64).maxexp - kind.maxexp) << KEPT_BITS:
        bins = jnp.where(size < kind.tiny, 0, bins + jnp.where(size == np.inf, 2 * shift, shift))
    return jnp.where(counts & (size == size), bins, -1).astype(np.int32)


def norm_of(values: Float[Array, " n"]) -> Float[Array, ""]:
    """In float32 the squares would overflow long before the norm does."""
    if values.dtype == np.float64:
        return jnp.sqrt((values * values).sum())
    largest, one = jnp.abs(values).max(), jnp.ones((), values.dtype)
    scale = jnp.where(largest > 2.0**50, 2.0**-70, jnp.where(largest < 2.0**-50, 2.0**70, one))
    return jnp.sqrt(((scale * values) ** 2).sum()) / scale
