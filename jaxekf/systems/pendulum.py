"""The pendulum that conserves energy, from Simon's 2010 survey of constrained filters."""

import math
from typing import Any

import jax.numpy as jnp

from jaxekf.core.aliases import Vector
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.model import Model
from jaxekf.filters.extended import EKF
from jaxekf.simulation.experiment import Experiment
from jaxekf.transforms.constraints.kinds import Equality
from jaxekf.transforms.constraints.project import Project

_PERIOD = 0.05
_GRAVITY = 9.81
_START = [math.pi / 4, math.pi / 50]
_ENERGY = _START[1] ** 2 / 2 - _GRAVITY * math.cos(_START[0])
_NAMES = ("angle", "rate")


def _swing(x: Vector, u: Any, t: Any) -> Vector:
    def slope(x: Vector) -> Vector:
        return jnp.array([x[1], -_GRAVITY * jnp.sin(x[0])])

    return x + _PERIOD / 2 * (slope(x) + slope(x + _PERIOD * slope(x)))


def _both(x: Vector, u: Any, t: Any) -> Vector:
    return x


def _both_after_start(x: Vector, u: Any, t: Any) -> Vector:
    return jnp.where(t > 0, x, jnp.nan)


def _energy_gained(x: Vector, u: Any, t: Any) -> Vector:
    return x[1] ** 2 / 2 - _GRAVITY * jnp.cos(x[0]) - _ENERGY


def pendulum() -> Experiment:
    """A pendulum of unit length and mass, stepped by Heun's method, with both states measured.

    The plant has no process noise. The first of the 100 measurements comes one step after the
    start. Heun's method gains a little energy, so the truth meets the constraint only roughly.
    """
    plant = Model(_swing, _both_after_start, 0, 0.01, state_names=_NAMES)
    model = Model(_swing, _both, 0.007**2, 0.01, state_names=_NAMES)
    energy = Equality(_energy_gained)
    filters = {
        "plain": EKF(model),
        "output projected": EKF(model, Project(energy, feedback="none")),
        "mean fed back": EKF(model, Project(energy)),
    }
    return Experiment(plant, filters, Gaussian(_START, 1), steps=101, x0=_START)
