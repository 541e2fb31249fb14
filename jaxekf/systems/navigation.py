"""Inertial navigation with position fixes."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxekf.core import spaces
from jaxekf.core.aliases import Vector
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.model import Model
from jaxekf.filters.extended import EKF
from jaxekf.simulation.experiment import Experiment

_PERIOD, _STEPS, _GRAVITY = 0.1, 600, 9.81
_OUTAGE = (300, 450)
_ROTATION = spaces.Rotation()
_NAMES = (
    *("east", "north", "up", "east speed", "north speed", "up speed", "qx", "qy", "qz", "qw"),
    *(f"{sensor} bias {axis}" for sensor in ("force", "rate") for axis in "xyz"),
)


def _strapdown(x: Vector, imu: Vector, t: Any) -> Vector:
    position, velocity, q, biases = x[:3], x[3:6], x[6:10], x[10:]
    force, rate = jnp.split(imu - biases, 2)
    acceleration = _ROTATION.rotate(q, force) - jnp.array([0, 0, _GRAVITY], x.dtype)
    moved = position + _PERIOD * velocity, velocity + _PERIOD * acceleration
    return jnp.concatenate([*moved, _ROTATION.plus(q, _PERIOD * rate), biases])


def _position(x: Vector, u: Any, t: Any) -> Vector:
    return x[:3]


def _fix(x: Vector, u: Any, t: Any) -> Vector:
    arrives = (t % 10 == 0) & ((t < _OUTAGE[0]) | (t >= _OUTAGE[1]))
    return jnp.where(arrives, x[:3], jnp.nan)


def navigation() -> Experiment:
    """A car that weaves at 10 m/s for a minute, with 15 error states. Only position is scored.

    The state is position, velocity, a quaternion and the biases of the accelerometer and the gyro.
    The input is what those two read, at 10 Hz. A fix with 0.5 m of noise comes each second, except
    from 30 s to 45 s.
    """
    walks = np.repeat([0, 2e-2, 3e-4, 1e-4, 1e-6], 3) ** 2 * _PERIOD
    space = spaces.Product(spaces.Vector(6), _ROTATION, spaces.Vector(6))
    plant, model = (
        Model(_strapdown, h, walks.tolist(), 0.25, state_names=_NAMES, space=space)
        for h in (_fix, _position)
    )
    start = [0, 0, 0, 10, 0, 0, 0, 0, 0, 1, *[0] * 6]
    prior = Gaussian(start, (np.repeat([1, 0.1, 5e-3, 2e-2, 2e-4], 3) ** 2).tolist())
    turning = 0.2 * np.sin(np.arange(_STEPS) * _PERIOD * 0.3)
    imu = [[0, 10 * rate, _GRAVITY, 0, 0, rate] for rate in turning.tolist()]
    return Experiment(plant, EKF(model), prior, steps=_STEPS, inputs=imu, scored=(0, 1, 2))
