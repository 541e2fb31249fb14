"""A target that turns without warning, seen by a radar with glint."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxekf.core.aliases import Scalar, Vector
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.model import Model
from jaxekf.filters.extended import EKF
from jaxekf.filters.imm import IMM
from jaxekf.simulation.experiment import Experiment
from jaxekf.transforms.fading.adaptive import AdaptiveFade
from jaxekf.transforms.robust.adaptive_noise import AdaptiveNoise
from jaxekf.transforms.robust.heavy_tails import Huber, StudentT

_RATE = math.radians(5)
_NAMES = ("east", "north", "east speed", "north speed")
_RADAR = (20.0, 0.003)  # standard deviations of the range in metres and the bearing in radians
_GLINT_SHARE, _GLINT_SIZE = 0.1, 10
_PUSH = np.array([[0.5, 0], [0, 0.5], [1, 0], [0, 1]])  # of an acceleration held for a second


def _turned(x: Vector, rate: Any) -> Vector:
    cosine, sine = jnp.cos(rate), jnp.sin(rate)
    velocity = jnp.stack([cosine * x[2] - sine * x[3], sine * x[2] + cosine * x[3]])
    return jnp.concatenate([x[:2] + (x[2:] + velocity) / 2, velocity])


class _Turn(eqx.Module):
    rate: Scalar | float

    def __call__(self, x: Vector, u: Any, t: Any) -> Vector:
        return _turned(x, self.rate)


def _straight(x: Vector, u: Any, t: Any) -> Vector:
    return jnp.concatenate([x[:2] + x[2:], x[2:]])


def _flight(x: Vector, u: Any, t: Any) -> Vector:
    sense = ((t >= 30) & (t < 48)).astype(x.dtype) - ((t >= 70) & (t < 88)).astype(x.dtype)
    return _turned(x, _RATE * sense)


def _radar(x: Vector, u: Any, t: Any) -> Vector:
    return jnp.stack([jnp.sqrt(x[:2] @ x[:2]), jnp.arctan2(x[1], x[0])])


def _glint(key: Any, shape: tuple[int, ...]) -> Vector:
    noise, chance = jax.random.split(key)
    scale = jnp.where(jax.random.bernoulli(chance, _GLINT_SHARE), _GLINT_SIZE, 1)
    return scale * jax.random.normal(noise, shape)


def _model(f: Any, acceleration: float) -> Model:
    gain = (acceleration * _PUSH).tolist()
    return Model.from_gains(f, _radar, gain, _RADAR, measurement_angles=[1], state_names=_NAMES)


def manoeuvre(glint: bool = True, turns: bool = True) -> Experiment:
    """Range and bearing, once a second, of an aircraft at 100 m/s. Only position is scored.

    The plain filter expects straight flight. The others fade, weigh their measurements, allow for
    far more acceleration, or mix three modes: straight, left and right.

    Args:
        glint: one measurement in ten has ten times the noise.
        turns: the aircraft turns left and then right by 90°, at 5° a second.
    """
    calm, agile = _model(_straight, 0.5), _model(_straight, 6)
    modes = [calm, _model(_Turn(_RATE), 0.5), _model(_Turn(-_RATE), 0.5)]
    switches = [[0.96, 0.02, 0.02], [0.06, 0.93, 0.01], [0.06, 0.01, 0.93]]
    filters = {
        "EKF": EKF(calm),
        "fading": EKF(calm, AdaptiveFade()),
        "large Q": EKF(agile),
        "large Q, Huber": EKF(agile, Huber()),
        "large Q, Student-t": EKF(agile, StudentT()),
        "large Q, adaptive R": EKF(agile, AdaptiveNoise()),
        "IMM": IMM([EKF(mode) for mode in modes], switches),
        "IMM, Student-t": IMM([EKF(mode, StudentT()) for mode in modes], switches),
    }
    return Experiment(
        _model(_flight, 0.5) if turns else calm,
        filters,
        Gaussian([4000, 3000, 100, 0], [2500, 2500, 100, 100]),
        steps=110,
        measurement_noise=_glint if glint else None,
        scored=(0, 1),
    )
