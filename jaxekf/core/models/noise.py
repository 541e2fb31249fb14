"""The ways to give Q and R."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxekf.core import linalg
from jaxekf.core.aliases import Mask, Matrix, StateVector, Time
from jaxekf.core.arguments.arrays import as_finite, as_floats
from jaxekf.core.covariance import Covariance, Diagonal, Full, Outer
from jaxekf.core.gaussian import check_covariance
from jaxekf.core.status import Checks, Fault
from jaxekf.core.tracing.functions import as_function, call


class Gain(eqx.Module):
    """Noise G w, where w has unit covariance."""

    gain: Any

    def __init__(self, name: str, gain: Any) -> None:
        self.gain = as_function(name, gain) if callable(gain) else as_finite(name, gain, 2)


class OfSensors(eqx.Module):
    """Stands for the R of a model whose sensors each hold their own."""

    varies: bool = eqx.field(static=True)


def as_noise(name: str, noise: Any) -> Any:
    if isinstance(noise, Gain):
        return noise
    if callable(noise):
        return as_function(name, noise)
    array = as_floats(name, noise)
    if array.ndim > 2:
        raise ValueError(
            f"{name} must be a number, a vector, a matrix or a function of (x, u, t); got shape "
            f"{array.shape}. For one matrix a step, pass lambda x, u, t: jnp.asarray(matrices)[t]"
        )
    check_covariance(name, array, may_be_infinite=name == "R")
    return array.copy()


def source(noise: Any) -> Any:
    return noise.gain if isinstance(noise, Gain) else noise


def varies(noise: Any) -> bool:
    return noise.varies if isinstance(noise, OfSensors) else callable(source(noise))


def stated_size(noise: Any) -> int | None:
    """The number of components, where the noise's shape alone gives it."""
    if isinstance(noise, OfSensors) or varies(noise) or np.ndim(source(noise)) == 0:
        return None
    return len(source(noise))


def evaluate(
    name: str,
    noise: Any,
    x: StateVector,
    u: Any,
    t: Time | None,
    size: int | None = None,
    otherwise: int = 1,
) -> Covariance:
    """The covariance at `x`. Without a `size`, its own shape decides, or else `otherwise`."""
    value = call(name, source(noise), x, u, t, dtype=x.dtype) if varies(noise) else source(noise)
    value, is_gain = jnp.asarray(value, x.dtype), isinstance(noise, Gain)
    size = size or (len(value) if value.ndim else otherwise)
    if is_gain and value.ndim == 2 and len(value) == size:
        return Outer(value, jnp.ones(value.shape[1], x.dtype))
    if value.shape not in ((), (size,), (size, size)):
        matrix = f"a gain of {size} rows" if is_gain else f"({size}, {size})"
        raise ValueError(
            f"{name} has shape {value.shape}; expected a number, ({size},) or {matrix}"
        )
    if value.ndim == 2:
        return Full.symmetrised(value)
    return Diagonal(jnp.broadcast_to(value**2 if is_gain else value, (size,)))


def is_finite(covariance: Covariance) -> Mask:
    """False where a variance is +∞, which marks a measurement that says nothing."""
    return covariance.variances != jnp.inf


def restricted(covariance: Covariance, kept: Mask) -> Covariance:
    """With unit variance and no correlation in the components that are not kept."""
    if isinstance(covariance, Diagonal):
        return Diagonal(jnp.where(kept, covariance.entries, 1))
    return Full(linalg.among(kept, covariance.matrix))


def root_of(noise: Any, covariance: Covariance) -> Matrix:
    """NaN for a covariance that is none, so that a simulation fails rather than turns calm."""
    root = covariance.root()
    return jnp.where(covariance.is_valid(), root, jnp.nan) if varies(noise) else root


def checks(noise: Any, covariance: Covariance) -> Checks:
    """A function's result is checked at every step; a constant is checked once, by `init`."""
    return ((~covariance.is_valid(), Fault.INVALID_COVARIANCE),) if varies(noise) else ()
