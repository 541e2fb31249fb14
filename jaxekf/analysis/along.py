"""A plant's own linearisation along one of its trajectories."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxekf.core.aliases import Count, Matrix, StateMatrix, StateVector
from jaxekf.core.covariance import Full, multiplied
from jaxekf.core.gaussian import Belief
from jaxekf.core.linalg import reciprocal
from jaxekf.core.update import among
from jaxekf.drivers.timeline import Timeline
from jaxekf.simulation.plant import Plant


class Local(NamedTuple):
    A: StateMatrix
    C: Matrix  # with zero rows for what h leaves missing
    Q: StateMatrix
    R: Matrix


def linearize_plant(plant: Plant, x: StateVector, index: Count, now: Timeline) -> Local:
    """The discrete-time matrices of one step, with the experiment's noise scale."""
    experiment, (u, t, dt) = plant.experiment, plant.clock(index, now)
    belief = Belief(x, Full(experiment.prior.cov))
    transition, output = (
        experiment.plant.linearize_transition(belief, u, t, dt),
        experiment.plant.linearize_output(x, u, t),
    )
    scale = plant.noise_scales
    R = multiplied(output.noise, scale[1] * reciprocal(dt, dt > 0) if plant.density else scale[1])
    present = ~jnp.isnan(output.value) & (dt > 0 if plant.density else True)
    C = jnp.where(present[:, None], output.jacobian, 0)
    return Local(
        transition.jacobian, C, scale[0] * transition.noise.matrix, among(present, R.matrix)
    )
