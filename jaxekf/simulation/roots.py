"""The matrices that turn standard draws into a plant's noise."""

from typing import Any

import jax.numpy as jnp

from jaxekf.core.aliases import Mask
from jaxekf.core.covariance import Covariance, Outer
from jaxekf.core.models import noise


def measurement_root(source: Any, covariance: Covariance) -> tuple[Any, Mask]:
    """The root, and the components that it serves: those whose variance is a finite number."""
    finite = jnp.isfinite(covariance.variances)
    if not isinstance(covariance, Outer):  # a gain's rows do not touch each other
        covariance = noise.restricted(covariance, finite)
    return noise.root_of(source, covariance), finite
