"""The way back through a window, which gives a Gauss-Newton step and what is needed to judge it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Mask, Matrix, Scalar, StateVector, Vector
from jaxekf.core.covariance import CovarianceForm, Factored
from jaxekf.core.modules import choose
from jaxekf.core.status import Fault, Status
from jaxekf.filters.horizon import barrier, sweep
from jaxekf.filters.horizon.barrier import Barrier, Duals
from jaxekf.filters.horizon.problem import Problem, Reading, magnitude
from jaxekf.filters.horizon.sweep import Filtered, Path
from jaxekf.transforms.constraints.kinds import Rows

# When a step is judged, each noise gains this share of the variance that the states give its
# residual. Without that, a small or singular Q would allow only tiny steps along a curved f.
# Measurements with noise need none.
_LENIENCE = 1e-2


class Merit(NamedTuple):
    """What the line search needs of one step's residuals, in the order of `Problem.residuals`."""

    residuals: Vector
    changes: Vector  # in a full step, if they were linear
    multipliers: Vector
    weights: Vector
    rounding: Vector

    @classmethod
    def of(cls, step: Filtered, multipliers: Vector, shifts: Matrix, scales: Vector) -> "Merit":
        """`shifts` has this state's and the next one's."""
        linear, n, count = step.linear, len(scales), len(multipliers)
        changes = linear.slope @ shifts[0] + jnp.pad(linear.next_slope @ shifts[1], (0, count - n))
        is_measured = np.isin(range(count), range(n, count - len(step.rows.values)))
        lenience = jnp.where(is_measured & (linear.variances > 0), 0, _LENIENCE)
        noises = linear.variances + lenience * (linear.slope**2 @ scales)
        sizes = (
            linear.sizes + jnp.abs(linear.residuals) + jnp.abs(linear.slope) @ jnp.abs(shifts[0])
        )
        weights, rounding = linalg.reciprocal(noises, noises > 0), linalg.rounding(sizes) * sizes
        return cls(linear.residuals, changes, multipliers, weights, rounding)


class Direction(NamedTuple):
    """One state's part of a Gauss-Newton step."""

    shift: StateVector
    scales: StateVector
    duals: Duals  # after a full step; or to start from, while the barrier is down
    merit: Merit
    slope: StateVector  # Σ λ ∇r


class Posterior(NamedTuple):
    """What the smoother knows of one state, besides its mean."""

    covariance: CovarianceForm  # whose L is not triangular
    active: Mask
    forces: Vector  # the active rows' multipliers, positive at an upper limit
    cost: Scalar  # this step's share

    def normals(self, rows: Rows) -> Matrix:
        """The gradients of the hard rows that bind, and zeros for the others."""
        return jnp.where((self.active & (rows.variances == 0))[:, None], rows.gradients, 0)

    @classmethod
    def blank(cls, path: Path) -> "Posterior":
        """Of the shapes that it has for a whole path."""
        states, rows = jnp.zeros_like(path.scales), jnp.zeros_like(path.duals.least)
        P = Factored(states[:, :, None] * states[:, None], states)
        return cls(P, rows != 0, rows, states[:, 0])


class Progress(NamedTuple):
    """Of a Gauss-Newton step over the whole path."""

    size: Scalar  # the largest shift, in standard deviations
    energy: Scalar  # twice the fall in cost that it predicts
    damping: Scalar  # the part of that which is the damping's
    meets_constraint: Flag  # whether it crosses a limit, or there is an equality
    overshoots: Flag
    complementary: Flag
    infeasible: Status  # the first step at which it misses a hard row

    @property
    def is_settled(self) -> Flag:
        """Whether the barrier has done its work."""
        return self.complementary & ~self.overshoots


def _against_rows(rows: Rows, sizes: Vector, reading: Reading) -> tuple[Flag, Status]:
    """Whether these values need the constraints, and a fault if they miss a hard row."""
    allowed = jnp.where(rows.variances > 0, jnp.inf, linalg.epsilon(sizes) ** 0.5 * sizes)
    missed = reading.real & ~(rows.violations <= allowed).all()
    meets = reading.real & ((rows.violations > 0) | (rows.lower == rows.upper)).any()
    return meets, Status.healthy().after([(missed, Fault.INFEASIBLE)], reading.number)


def gauss_newton(
    problem: Problem, path: Path, readings: Reading, level: Barrier, tolerance: Scalar
) -> tuple[Direction, Posterior, Progress, Status]:
    """The step from `path`, and the faults of the model along it."""
    multipliers, filtered, last, status = sweep.forward(problem, path, readings, level)
    grain = linalg.epsilon(tolerance) ** 0.75  # the share of a number that is taken for rounding

    def back(carry: Any, item: tuple[Path, Filtered, Vector, Reading]) -> tuple[Any, Any]:
        (later, next_shift, progress), (at, step, multipliers, reading) = carry, item
        (smoothed, earlier), cost = step.smoothed(later), step.nis / 2
        forces = -multipliers[len(multipliers) - len(step.rows.values) :]
        # Derivatives follow the shift and the posterior. The rest only steers the search.
        at, step, multipliers, shift, variances = lax.stop_gradient(
            (at, step, multipliers, smoothed.mean, smoothed.covariance.variances)
        )
        scales, deviations = jnp.where(level.is_up, at.scales, variances), jnp.sqrt(variances)
        numbers = magnitude(problem.model.states, at.points) + jnp.abs(step.predicted)
        sizes = jnp.where(shift == 0, 0, shift / (deviations + grain / tolerance * numbers))
        merit = Merit.of(step, multipliers, jnp.stack([shift, next_shift]), scales)
        row, variance = step.damping
        damping = (row @ shift) * linalg.quotient(row @ shift, variance, variance > 0)

        D = step.rows.gradients
        rows = step.rows._replace(values=step.rows.values + D @ shift)
        row_scales = (D * D) @ scales + rows.variances
        row_sizes = jnp.abs(D) @ (numbers + deviations) + jnp.abs(rows.values)
        meets_constraint, infeasible = _against_rows(rows, row_sizes, reading)
        first = barrier.first_duals(rows, row_scales, (grain * row_sizes) ** 2)
        target = step.pseudo.newton_step(at.duals, lax.stop_gradient(forces), level.mu)
        duals = choose(level.is_up, target._replace(least=first.least), first)
        active = reading.real & barrier.is_active(rows, at.duals, row_scales)

        progress = Progress(
            jnp.maximum(progress.size, jnp.where(reading.real, jnp.abs(sizes).max(), 0)),
            progress.energy + (merit.weights * merit.changes) @ merit.changes + damping,
            progress.damping + damping,
            progress.meets_constraint | meets_constraint,
            progress.overshoots | barrier.overshoots(at.duals, target),
            progress.complementary & step.pseudo.is_complementary(target),
            infeasible.joined(progress.infeasible),
        )
        direction = Direction(smoothed.mean, scales, duals, merit, multipliers @ step.linear.slope)
        posterior = Posterior(smoothed.covariance, active, jnp.where(active, forces, 0), cost)
        return (earlier, shift, progress), (direction, posterior)

    zero, no = jnp.zeros_like(tolerance), jnp.asarray(False)
    progress = Progress(zero, zero, zero, no, no, ~no, Status.healthy())
    start, items = (
        (last, jnp.zeros_like(last.mean), progress),
        (path, filtered, multipliers, readings),
    )
    (_, first_shift, progress), (direction, posterior) = lax.scan(back, start, items, reverse=True)
    variances = lax.stop_gradient(problem.prior.covariance.variances)
    of_prior = linalg.quotient(first_shift, variances, variances > 0) @ first_shift
    return direction, posterior, progress._replace(energy=progress.energy + of_prior), status
