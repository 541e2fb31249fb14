"""A phase-locked loop as an EKF: it meets the theorems' assumptions, and still slips cycles."""

import math
from typing import Any

import jax.numpy as jnp

from jaxekf.core.aliases import Vector
from jaxekf.core.arguments.arrays import as_setting
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.model import Model
from jaxekf.filters.extended import EKF
from jaxekf.simulation.experiment import Experiment


def _stay(phase: Vector, u: Any, t: Any) -> Vector:
    return phase


def _carrier(phase: Vector, u: Any, t: Any) -> Vector:
    return jnp.concatenate([jnp.sin(phase), jnp.cos(phase)])


def phase_tracker(r: float = 0.2, q: float = 0.04) -> Experiment:
    """A phase that walks at random, seen through its sine and cosine for 100 steps.

    The prior is the filter's steady state. The phase is not declared an angle, so a slipped cycle
    stays in the error, and the filter has diverged if it ends more than π off.

    Args:
        r, q: the variances of each measurement and of the phase's step.
    """
    r, q = (as_setting(name, v, "positive", lambda v: v > 0) for name, v in (("r", r), ("q", q)))
    model = Model(_stay, _carrier, q, r, state_names=("phase",))
    prior = Gaussian(0, (q + (q * q + 4 * q * r) ** 0.5) / 2)
    return Experiment(model, {"EKF": EKF(model)}, prior, steps=100, divergence=math.pi)
