"""A plant's own linearisation along one of its trajectories."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxekf.core.aliases import Matrix, StateMatrix
from jaxekf.core.covariance import Full, multiplied
from jaxekf.core.gaussian import Belief
from jaxekf.core.linalg import among, reciprocal
from jaxekf.simulation.plant import PlantStep


class Local(NamedTuple):
    A: StateMatrix  # NaN where the transition could not be integrated
    C: Matrix  # with zero rows for what is missing or lost
    Q: StateMatrix
    R: Matrix


def linearize_plant(at: PlantStep) -> Local:
    """The discrete-time matrices of one step, with the experiment's noise scale."""
    plant, x = at.plant, at.x
    experiment, (u, t, dt) = plant.experiment, plant.clock(at.number, at.now)
    belief = Belief(x, Full(experiment.prior.cov))
    transition = experiment.plant.linearize_transition(belief, u, t, dt)
    output = experiment.plant.linearize_output(x, u, t)
    scale = plant.noise_scales
    R = multiplied(output.noise, scale[1] * reciprocal(dt, dt > 0) if plant.density else scale[1])
    present = ~jnp.isnan(at.y) & (dt > 0 if plant.density else True)
    C = jnp.where(present[:, None], output.jacobian, 0)
    failed = jnp.array([flag for flag, _ in transition.checks], bool).any()
    return Local(
        jnp.where(failed, jnp.nan, transition.jacobian),
        C,
        scale[0] * transition.noise.matrix,
        among(present, R.matrix),
    )
