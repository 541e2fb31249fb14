"""One interval of a plant in continuous time."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxekf.core.aliases import Count, StateVector, Vector
from jaxekf.core.continuous import ContinuousModel
from jaxekf.core.functions import depends_on
from jaxekf.drivers.timeline import Timeline
from jaxekf.simulation.roots import root_of


def diffuse(
    model: ContinuousModel, x: StateVector, now: Timeline, draw: Callable[[int, Count], Vector]
) -> StateVector:
    """The state after `now.dt`. `draw(size, substep)` gives a substep's standard noise."""
    (drift, density), width = model.from_time(now.u, now.t), now.dt / model.substeps
    if model.scheme is None and depends_on(lambda x: density(x, 0).matrix, x):
        raise ValueError(
            'Q depends on x, so the equation has two readings. Give the plant scheme="euler" '
            "for Itô's, or scheme=\"heun\" for Stratonovich's."
        )

    def substep(x: StateVector, number: Count) -> tuple[StateVector, None]:
        start = number.astype(x.dtype) * width
        increment = jnp.sqrt(width) * draw(density(x, start).root().shape[1], number)

        def change(x: StateVector, elapsed: Any) -> StateVector:
            return width * drift(x, elapsed) + root_of(model.Q, density(x, elapsed)) @ increment

        first = change(x, start)
        if model.scheme == "euler":
            return x + first, None
        return x + (first + change(x + first, start + width)) / 2, None

    return lax.scan(substep, x, jnp.arange(model.substeps, dtype="int32"))[0]
