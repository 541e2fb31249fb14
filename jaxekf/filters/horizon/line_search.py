"""How much of a Gauss-Newton step to take.

The cost is infinite off the range of a singular Q, so a step is judged by the augmented Lagrangian

    Σ λᵀ r(x) + ½ ‖r(x) - r⁺‖²_W,

where r⁺ and λ are the residuals and multipliers that the linear problem ends with. For W = noise⁻¹
that is the cost itself, but for a constant. If r were linear, the share α of the step would lower
it by E (α - α² / 2). What it exceeds that by is summed from the errors of the linearisation, so it
keeps its digits however long the path is.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxekf.core.aliases import Flag, Scalar
from jaxekf.filters.horizon.direction import Direction, Progress
from jaxekf.filters.horizon.problem import Problem, Reading
from jaxekf.filters.horizon.sweep import Path

_MOST_TRIALS = 30


def step_length(
    problem: Problem,
    path: Path,
    readings: Reading,
    direction: Direction,
    progress: Progress,
    longest: Scalar,
    wanted: Flag,
) -> Scalar:
    """α, shortened until the merit falls, and then moved to the least of a parabola."""
    space, energy = problem.model.states, progress.energy

    def excess(length: Scalar) -> Scalar:
        def add(carry: Any, item: Any) -> tuple[Any, None]:
            (following, total), (x, scales, reading, shift, merit) = carry, item
            x = space.tidy(space.plus(x, length * shift))
            residuals = problem.residuals(problem.terms(x, scales, reading), following, reading)
            errors = jnp.concatenate(residuals) - merit.residuals - length * merit.changes
            errors -= jnp.clip(errors, -merit.rounding, merit.rounding)
            rates = merit.multipliers + merit.weights * ((length - 1) * merit.changes + errors / 2)
            return (x, total + errors @ rates), None

        start = (path.points[-1], jnp.zeros_like(energy))
        items = (path.points, path.scales, readings, direction.shift, direction.merit)
        return lax.scan(add, start, items, reverse=True)[0][1]

    def attempt(carry: Any) -> Any:
        length, _, trials = carry
        curvature = excess(length) / length**2 - progress.damping / 2
        falls = (curvature + energy / 2) * length <= 0.9 * energy
        most = jnp.where(trials == 0, longest, length)
        best = energy / jnp.maximum(energy + 2 * curvature, energy / most)
        grows = falls & (best > 1.5 * length)
        refined = jnp.where(grows | (best < 0.9 * length), best, length)
        shorter = jnp.clip(jnp.where(best > 0, best, length), length / 10, length / 2)
        return jnp.where(falls, refined, shorter), grows | ~falls, trials + 1

    start = (jnp.ones_like(energy), wanted, jnp.asarray(0))
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < _MOST_TRIALS), attempt, start)[0]
