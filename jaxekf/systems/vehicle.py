"""The vehicle on a straight road, from Simon's 2010 survey of constrained filters."""

import math
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from jaxekf.core.aliases import Vector
from jaxekf.core.arguments.arrays import one_of
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.model import Model
from jaxekf.filters.extended import EKF
from jaxekf.simulation.experiment import Experiment
from jaxekf.transforms.constraints.kinds import LinearEquality
from jaxekf.transforms.constraints.project import Project

_PERIOD = 3.0
_SLOPE = math.tan(math.radians(60))
_ROAD = [[1, -_SLOPE, 0, 0], [0, 0, 1, -_SLOPE]]
_NAMES = ("north", "east", "north speed", "east speed")


def _coast(x: Vector, u: Any, t: Any) -> Vector:
    return jnp.concatenate([x[:2] + _PERIOD * x[2:], x[2:]])


def _position(x: Vector, u: Any, t: Any) -> Vector:
    return x[:2]


def _position_after_start(x: Vector, u: Any, t: Any) -> Vector:
    return jnp.where(t > 0, x[:2], jnp.nan)


def vehicle(constraint: Literal["D1", "D2"] = "D1") -> Experiment:
    """Noisy position fixes of a vehicle that keeps to a road at 60°. Only position is scored.

    The true process noise is projected onto the road. The first of the 50 fixes comes one step
    after the start, so there are 51 steps.

    Args:
        constraint: "D1" constrains position and velocity, and "D2" the velocity alone.
    """
    rows = _ROAD if one_of("constraint", constraint, ("D1", "D2")) == "D1" else _ROAD[1:]
    road, variances = LinearEquality(rows, 0), [4.0, 4.0, 1.0, 1.0]
    along_road = np.eye(4) - np.linalg.pinv(_ROAD) @ _ROAD
    gain = (along_road * np.sqrt(variances)).tolist()
    plant = Model.from_gains(_coast, _position_after_start, gain, 30, state_names=_NAMES)
    model = Model(_coast, _position, variances, 900, state_names=_NAMES)
    filters = {
        "unconstrained": EKF(model),
        "W = inv(P), output": EKF(model, Project(road, feedback="none")),
        "W = I, output": EKF(model, Project(road, weight=1, feedback="none")),
        "mean fed back": EKF(model, Project(road)),
        "perfect measurement": EKF(model, Project(road, feedback="mean_and_cov")),
    }
    start = [0, 0, 10 * _SLOPE, 10]
    prior = Gaussian(start, [900, 900, 4, 4])
    return Experiment(plant, filters, prior, steps=51, x0=start, scored=(0, 1))
