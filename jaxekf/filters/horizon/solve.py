"""Damped Gauss-Newton steps to the most probable path.

The first steps ignore the constraints, and are all that is needed where none binds. Once a step
would cross a limit, the barrier goes up, and each further step lowers it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from jaxekf.core import linalg
from jaxekf.core.aliases import Count, Flag, Matrix, Scalar
from jaxekf.core.arguments.arrays import as_count, as_setting
from jaxekf.core.modules import choose
from jaxekf.core.status import Fault, Status
from jaxekf.core.tracing.gradients import by_jacobian
from jaxekf.filters.horizon import barrier
from jaxekf.filters.horizon.barrier import Barrier
from jaxekf.filters.horizon.damping import Secant
from jaxekf.filters.horizon.direction import Direction, Posterior, Progress, gauss_newton
from jaxekf.filters.horizon.line_search import step_length
from jaxekf.filters.horizon.problem import Problem, Reading
from jaxekf.filters.horizon.sweep import Path

_LONGEST_STEP = 16


class Solution(NamedTuple):
    path: Path
    posterior: Posterior
    status: Status
    iterations: Count


class _Search(NamedTuple):
    solution: Solution
    level: Barrier
    size: Scalar  # of the last step
    length: Scalar  # the share of it that was taken
    is_damped: Flag  # the next step
    tolerance: Scalar
    infeasible: Status
    converged: Flag


class Solver(eqx.Module):
    """When the search stops."""

    iterations: int = eqx.field(static=True)
    tolerance: Any

    def __init__(self, iterations: int, tolerance: float | None) -> None:
        self.iterations = as_count("iterations", iterations)
        if tolerance is not None:
            expected = "a positive number below 1"
            tolerance = as_setting("tolerance", tolerance, expected, lambda v: (v > 0) & (v < 1))
        self.tolerance = tolerance

    def solve(
        self,
        problem: Problem,
        readings: Reading,
        guess: Matrix,
        variances: Matrix,
        wanted: Flag,
        keep: Callable[[Posterior], Posterior] = lambda posterior: posterior,
    ) -> Solution:
        """From a `guess` of the path that has roughly these `variances`.

        It takes no step unless `wanted`. `keep` picks what the caller needs of the posterior.
        """
        one, no = jnp.ones((), guess.dtype), jnp.asarray(False)
        default = linalg.epsilon(guess) ** 0.45
        tolerance = jnp.asarray(default if self.tolerance is None else self.tolerance, one.dtype)
        path, level = Path.guessed(problem, readings, guess, variances), Barrier(no, one)

        def going(search: _Search) -> Flag:
            healthy = wanted & search.solution.status.ok
            return healthy & ~search.converged & (search.solution.iterations < self.iterations)

        def iterate(search: _Search) -> _Search:
            search = _iterate(problem, readings, search, tolerance)
            solution = search.solution._replace(posterior=keep(search.solution.posterior))
            return search._replace(solution=solution)

        posterior = keep(Posterior.blank(path))
        solution = Solution(path, posterior, Status.healthy(), jnp.asarray(0))
        start = _Search(solution, level, jnp.inf * one, one, no, tolerance, Status.healthy(), no)
        end = by_jacobian(lambda: lax.while_loop(going, iterate, start))
        unfinished = Status.healthy().after(
            [(~end.converged, Fault.NOT_CONVERGED)], readings.number[0]
        )
        # A search that is cut short may not have reached the constraints yet.
        is_stuck = end.level.is_up & (end.size < jnp.sqrt(tolerance))
        infeasible = choose(end.converged | is_stuck, end.infeasible, Status.healthy())
        status = end.solution.status.joined(infeasible).joined(unfinished)
        return end.solution._replace(status=status)


def _longest(search: _Search, progress: Progress) -> Scalar:
    """Where full steps shrink only slowly, the sum of all that are to come (Aitken)."""
    rate = progress.size / search.size
    creeps = (rate > 0.5) & (rate < 2) & (search.length == 1) & progress.is_settled
    return jnp.where(creeps, 1 / jnp.maximum(jnp.abs(1 - rate), 1 / _LONGEST_STEP), 1)


def _iterate(problem: Problem, readings: Reading, search: _Search, tolerance: Scalar) -> _Search:
    path, level, space = search.solution.path, search.level, problem.model.states
    direction, posterior, progress, status = gauss_newton(problem, path, readings, level, tolerance)
    is_lost, is_small = jnp.isnan(progress.size), progress.size <= search.tolerance
    raises = ~level.is_up & progress.meets_constraint
    searches, longest = ~(is_small | raises | is_lost), _longest(search, progress)
    length = step_length(problem, path, readings, direction, progress, longest, searches)
    length = jnp.where(raises, 0, lax.stop_gradient(length))
    # Once damped, all steps are but the last, whose covariance must be the model's own.
    damps = searches & (search.is_damped | (length < 0.9) | ((longest > 1) & (length == 1)))

    def move(_: None, item: tuple[Path, Direction]) -> tuple[None, Path]:
        at, step = item
        moved = barrier.towards(at.duals, step.duals, jnp.minimum(length, 1), level.mu)
        duals = choose(level.is_up, moved, choose(raises, step.duals, at.duals))
        x = space.tidy(space.plus(at.points, length * step.shift))
        secant = Secant(
            jnp.where(damps, length * step.shift, 0), step.merit.multipliers, step.slope
        )
        return None, Path(x, step.scales, duals, lax.stop_gradient(secant))

    path = lax.scan(move, None, (path, direction))[1]
    status = status.after([(is_lost, Fault.NONFINITE_STATE)], readings.number[0])
    mu = jnp.where(level.is_up & ~progress.overshoots, barrier.lowered(level.mu), level.mu)
    settled = ~raises & progress.is_settled
    # Tiny steps that have stopped shrinking are the model's own rounding errors.
    stalls = settled & (progress.size >= 0.9 * search.size) & (progress.size**2 < tolerance)
    return _Search(
        Solution(path, posterior, status, search.solution.iterations + 1),
        Barrier(level.is_up | raises, mu),
        progress.size,
        length,
        damps,
        jnp.where(stalls, 4 * search.tolerance, search.tolerance),
        progress.infeasible,
        is_small & settled & ~search.is_damped,
    )
