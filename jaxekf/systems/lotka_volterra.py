"""The prey and predators of Biçer, Özbek and Erbay (2016), section 4."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp

from jaxekf.core.aliases import Vector
from jaxekf.core.arguments.arrays import one_of
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.model import Model
from jaxekf.filters.extended import OneStepEKF
from jaxekf.simulation.experiment import Experiment
from jaxekf.transforms.fading.adaptive import AdaptiveFade
from jaxekf.transforms.fading.rules import TraceMatching

_DT = 0.1
_JUMP_STEP = 500  # t = 50
_NAMES = ("prey", "predator")
# Table 1: the first estimate, the gains G and D, and the filter's b and m.
_SETTINGS = {
    "met": ([5.0, 2.0], 0.1, 0.1, 0.06, 0.1),
    "violated": ([3.0, 3.0], 1e-6, 0.5, 0.16, 0.12),
}


class _Populations(eqx.Module):
    a: float = 0.2
    b: float = 0.06
    m: float = 0.1
    r: float = 0.01
    later_r: float = 0.01

    def __call__(self, x: Vector, u: Any, t: Any) -> Vector:
        prey, predator = x
        r = jnp.where(t < _JUMP_STEP, self.r, self.later_r)
        return x * (1 + _DT * jnp.array([self.a - self.b * predator, r * prey - self.m]))


def _predators(x: Vector, u: Any, t: Any) -> Vector:
    return x[1:]


def _negative(x: Vector, u: Any, t: Any) -> Any:
    return x < 0


def lotka_volterra(conditions: Literal["met", "violated"] = "met") -> Experiment:
    """Predators are counted and prey are not. The true r triples at t = 50; the filter's stays.

    The paper gives neither P₀, the true start, Δt nor its rule for Λ. Here they are I, (5, 2),
    0.1 with 1,000 steps, and trace matching with weights (1, 2), β = 2 and a cap of 3. The plant
    has escaped once a population is negative.

    Args:
        conditions: the column of the paper's Table 1.
    """
    start, G, D, b, m = _SETTINGS[one_of("conditions", conditions, tuple(_SETTINGS))]
    plant = Model.from_gains(_Populations(later_r=0.03), _predators, G, D, state_names=_NAMES)
    model = Model.from_gains(_Populations(b=b, m=m), _predators, G, D, state_names=_NAMES)
    fading = AdaptiveFade(TraceMatching(weights=[1, 2], softening=2), cap=3)
    filters = {"EKF": OneStepEKF(model), "fading": OneStepEKF(model, fading)}
    return Experiment(plant, filters, Gaussian(start, 1), steps=1000, x0=[5, 2], escape=_negative)
