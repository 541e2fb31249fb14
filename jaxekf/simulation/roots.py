"""The matrices that turn standard draws into a plant's noise."""

from typing import Any

import jax.numpy as jnp

from jaxekf.core import noise
from jaxekf.core.covariance import Covariance


def root_of(source: Any, covariance: Covariance) -> Any:
    """NaN for a covariance that is none, so that the plant escapes rather than turns calm."""
    return (
        jnp.where(covariance.is_valid(), covariance.root(), jnp.nan)
        if noise.varies(source)
        else covariance.root()
    )
