"""The two-compartment drug model of Özbek, Köksal Babacan and Efe (2010), section 4."""

from typing import Any, Literal

import jax.numpy as jnp

from jaxekf.core.aliases import Vector
from jaxekf.core.arguments.arrays import one_of
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.model import Model
from jaxekf.filters.extended import OneStepEKF
from jaxekf.simulation.experiment import Experiment
from jaxekf.transforms.constraints.kinds import LinearEquality
from jaxekf.transforms.constraints.project import Project

_DT = 0.01
_NAMES = ("gut", "blood", "k1", "k2")
_TRUE_START = [10.0, 10.0, 0.7, 0.3]
# Table 1: the first estimate, and the variances G² and H².
_SETTINGS = {
    "met": (_TRUE_START, 1e-9, 1e-5),
    "violated": ([15.0, 15.0, 0.9, 0.1], 5e-4, 5e-4),
}


def _absorb(x: Vector, u: Any, t: Any) -> Vector:
    gut, blood, k1, k2 = x
    return jnp.array([(1 - k1 * _DT) * gut, k1 * _DT * gut + (1 - k2 * _DT) * blood, k1, k2])


def _blood(x: Vector, u: Any, t: Any) -> Vector:
    return x[1:2]


def drug(
    conditions: Literal["met", "violated"] = "met", *, drifting_rates: bool = False
) -> Experiment:
    """Drug mass in the gut and the blood, with both rates as states and k1 + k2 = 1.

    The paper gives neither P₀, the true start nor the length; here they are I, (10, 10, 0.7, 0.3)
    and 501 steps. The projection acts on the output only, as in the paper.

    Args:
        conditions: the column of the paper's Table 1.
        drifting_rates: let the true rates follow the model's random walk, rather than stay fixed.
    """
    start, q, r = _SETTINGS[one_of("conditions", conditions, tuple(_SETTINGS))]
    model = Model(_absorb, _blood, q, r, state_names=_NAMES)
    plant = Model(_absorb, _blood, [q, q, *[q * drifting_rates] * 2], r, state_names=_NAMES)
    rates_sum_to_one = LinearEquality([0, 0, 1, 1], 1)
    filters = {
        "plain": OneStepEKF(model),
        "W = I": OneStepEKF(model, Project(rates_sum_to_one, weight=1, feedback="none")),
        "W = inv(P)": OneStepEKF(model, Project(rates_sum_to_one, feedback="none")),
    }
    return Experiment(plant, filters, Gaussian(start, 1), steps=501, x0=_TRUE_START)
