"""A robot in the plane that starts with a large error in its heading."""

import math
from typing import Any

import jax.numpy as jnp

from jaxekf.core import spaces
from jaxekf.core.aliases import Matrix, Vector
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.model import Model
from jaxekf.filters.extended import EKF
from jaxekf.simulation.experiment import Experiment

_PERIOD, _STEPS, _RADIUS = 0.01, 4000, 5
_NOISE = tuple(_PERIOD * std for std in (0.01, 0.01, math.radians(1)))
_NAMES = ("x", "y", "heading")
_POSE = spaces.Pose2()


def _drive(x: Vector, u: Any, t: Any) -> Vector:
    turn = math.tau / _STEPS
    return _POSE.plus(x, jnp.array([_RADIUS * turn, 0, turn], x.dtype))


def _noise_in_world_axes(x: Vector, u: Any, t: Any) -> Matrix:
    return jnp.stack([_POSE.lift(x, step) for step in jnp.diag(jnp.array(_NOISE, x.dtype))], 1)


def _fix(x: Vector, u: Any, t: Any) -> Vector:
    return jnp.where(t % 100 == 99, x[:2], jnp.nan)


def _miss(x: Vector, estimate: Vector, u: Any, t: Any) -> Vector:
    return ((x - estimate)[:2] ** 2).sum()


def localisation() -> Experiment:
    """A circle of radius 5 m in 40 s, with odometry at 100 Hz and fixes to 1 m at 1 Hz.

    The first position is known to 1 cm, and the first heading to 45°. The two filters differ only
    in their space. The metric is the squared distance from the truth.
    """
    pose = Model.from_gains(_drive, _fix, _NOISE, 1, state_names=_NAMES, space=_POSE)
    plain = Model.from_gains(
        _drive, _fix, _noise_in_world_axes, 1, state_names=_NAMES, state_angles=[2]
    )
    return Experiment(
        pose,
        {"vector": EKF(plain), "Pose2": EKF(pose)},
        Gaussian([0, 0, 0], [1e-4, 1e-4, math.radians(45) ** 2]),
        steps=_STEPS,
        scored=(0, 1),
        metrics={"squared miss": _miss},
    )
