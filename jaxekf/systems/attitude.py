"""A spacecraft's attitude from a gyro with a drifting bias and a star tracker."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxekf.core import spaces
from jaxekf.core.aliases import Vector
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.model import Model
from jaxekf.filters.extended import EKF
from jaxekf.simulation.experiment import Experiment

_PERIOD = 1.0
_ANGLE_WALK, _RATE_WALK, _STAR_NOISE = 1e-4, 1e-5, 1e-3  # rad/√s, rad/s/√s and rad
_NAMES = ("qx", "qy", "qz", "qw", "bias x", "bias y", "bias z")
_ROTATION = spaces.Rotation()


def _spin(x: Vector, reading: Vector, t: Any) -> Vector:
    return jnp.concatenate([_ROTATION.plus(x[:4], (reading - x[4:]) * _PERIOD), x[4:]])


def _stars(x: Vector, u: Any, t: Any) -> Vector:
    return x[:4]


def attitude(rate: Sequence[float] = (0.0, 0.0011, 0.0)) -> Experiment:
    """A quaternion and a gyro's bias, with the star tracker's quaternion once a second.

    The input is what the gyro reads, and the true rate is that less the bias and the noise. The
    gyro walks by 1e-4 rad/√s and its bias by 1e-5 rad/s/√s. The tracker's noise is 1e-3 rad.

    Args:
        rate: the reading in rad/s. By default one turn in a low orbit.
    """
    drift = _RATE_WALK**2 * _PERIOD
    one_axis = [
        [_ANGLE_WALK**2 * _PERIOD + drift * _PERIOD**2 / 3, -drift * _PERIOD / 2],
        [-drift * _PERIOD / 2, drift],
    ]
    model = Model(
        _spin,
        _stars,
        np.kron(one_axis, np.eye(3)).tolist(),
        _STAR_NOISE**2,
        state_names=_NAMES,
        space=spaces.Product(_ROTATION, spaces.Vector(3)),
        measurement_space=_ROTATION,
    )
    prior, steps = Gaussian([0, 0, 0, 1, 0, 0, 0], [1e-4] * 3 + [1e-6] * 3), 300
    readings = [[float(part) for part in rate]] * steps
    return Experiment(model, EKF(model), prior, steps=steps, inputs=readings, scored=(0, 1, 2))
