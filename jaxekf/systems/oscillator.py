"""An oscillator with an unstable limit cycle, after Reif, Günther, Yaz and Unbehauen (1999)."""

from typing import Any, Literal

import jax.numpy as jnp

from jaxekf.core.aliases import Vector
from jaxekf.core.arguments.arrays import one_of
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.model import Model
from jaxekf.filters.extended import OneStepEKF
from jaxekf.filters.kalman_bucy import KalmanBucy
from jaxekf.simulation.experiment import Experiment

_TAU = 1e-3
_NAMES = ("z1", "z2")
# The first estimate, and the plant's process variance in a step of τ.
_CASES = {"small": ([0.5, 0.5], 1e-5), "noisy": ([0.5, 0.5], 1e-3), "far": ([1.5, 1.0], 1e-5)}
_SHARED: dict[str, Any] = {"x0": [0.8, 0.2], "escape": 10, "divergence": 2}


def _drift(z: Vector, u: Any, t: Any) -> Vector:
    return jnp.array([z[1], -z[0] + (z @ z - 1) * z[1]])


def _step(z: Vector, u: Any, t: Any) -> Vector:
    return z + _TAU * _drift(z, u, t)


def _first(z: Vector, u: Any, t: Any) -> Vector:
    return z[:1]


def oscillator(
    case: Literal["small", "noisy", "far"] = "small", *, continuous: bool = False
) -> Experiment:
    """Inside the unit circle the state spirals in; outside it escapes in finite time.

    The filter's Q and R are design values that differ from the plant's. The plant has escaped
    beyond 10, and the filter has diverged if it fails or ends more than 2 off.

    Args:
        case: small initial error and noise, large noise, or a far first estimate.
        continuous: the limit τ → 0, sampled every 0.01, with `KalmanBucy`.
    """
    start, variance = _CASES[one_of("case", case, tuple(_CASES))]
    if continuous:
        options: dict[str, Any] = {"state_names": _NAMES, "dt": 0.01, "substeps": 4}
        flow = ContinuousModel(_drift, _first, variance / _TAU, 10 * _TAU, **options)
        bucy = KalmanBucy(ContinuousModel(_drift, _first, 1, 1, **options))
        return Experiment(flow, bucy, Gaussian(start, 1), steps=1000, **_SHARED)
    plant = Model(_step, _first, variance, 10, state_names=_NAMES)
    model = Model(_step, _first, _TAU, 1 / _TAU, state_names=_NAMES)
    return Experiment(
        plant, {"EKF": OneStepEKF(model)}, Gaussian(start, 1), steps=10_000, **_SHARED
    )
