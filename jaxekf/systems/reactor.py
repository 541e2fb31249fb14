"""The batch reactor 2A → B of Haseltine and Rawlings (2005)."""

from typing import Any

import jax.numpy as jnp

from jaxekf.core.aliases import Vector
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.model import Model
from jaxekf.filters.extended import EKF
from jaxekf.simulation.experiment import Experiment
from jaxekf.transforms.constraints.kinds import Bounds
from jaxekf.transforms.constraints.multiple_projection import MultipleProjection
from jaxekf.transforms.constraints.project import Project
from jaxekf.transforms.constraints.truncate import Truncate

_RATE_TIMES_DT = 0.16 * 0.1


def _react(x: Vector, u: Any, t: Any) -> Vector:
    a, b = x
    slowing = 1 + 2 * _RATE_TIMES_DT * a
    return jnp.array([a / slowing, b + _RATE_TIMES_DT * a * a / slowing])


def _total_pressure(x: Vector, u: Any, t: Any) -> Vector:
    return x.sum(keepdims=True)


def reactor() -> Experiment:
    """Only the total pressure is measured, and a poor prior leads the EKF to negative pressures."""
    model = Model(_react, _total_pressure, 1e-6, 0.01, state_names=("A", "B"))
    positive = Bounds(lower=0)
    filters = {
        "plain": EKF(model),
        "clipped": EKF(model, Project(positive, weight=1)),
        "projected": EKF(model, Project(positive)),
        "multiple projection": EKF(model, MultipleProjection(positive)),
        "truncated": EKF(model, Truncate(positive)),
    }
    return Experiment(model, filters, Gaussian([0.1, 4.5], 36), steps=100, x0=[3, 1], divergence=1)
