"""The growth model of Gordon, Salmond and Smith (1993), on which a Gaussian filter is lost."""

from typing import Any

import jax.numpy as jnp

from jaxekf.core.aliases import Vector
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.model import Model
from jaxekf.filters.extended import EKF
from jaxekf.filters.particle import ParticleFilter
from jaxekf.filters.unscented import UKF
from jaxekf.simulation.experiment import Experiment


def _grow(x: Vector, u: Any, t: Any) -> Vector:
    return x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * (t + 1).astype(x.dtype))


def _square(x: Vector, u: Any, t: Any) -> Vector:
    return x**2 / 20


def growth(particles: int = 500) -> Experiment:
    """One state of which only the square is measured, so its distribution often has two peaks."""
    model = Model(_grow, _square, 10, 1, state_names=("x",))
    filters = {"EKF": EKF(model), "UKF": UKF(model), "PF": ParticleFilter(model, particles)}
    return Experiment(model, filters, Gaussian(0, 5), steps=100)
