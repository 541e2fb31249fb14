"""One Gauss-Newton step: the smoother on the model linearised along a path (Bell 1994).

It works on the steps δ from the path, which are plain vectors in any space.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxekf.core import smoother
from jaxekf.core.aliases import Flag, Matrix, Scalar, StateMatrix, StateVector, Vector
from jaxekf.core.covariance import through
from jaxekf.core.gaussian import Belief
from jaxekf.core.linearization import Linearization
from jaxekf.core.status import Fault, Status
from jaxekf.filters.horizon.barrier import Barrier, Duals, PseudoMeasurement
from jaxekf.filters.horizon.damping import Secant
from jaxekf.filters.horizon.problem import (
    Problem,
    Reading,
    arrival_maps,
    defect_slope,
    magnitude,
    side_by_side,
)
from jaxekf.transforms.constraints.kinds import Rows


class Path(NamedTuple):
    """A row for each step."""

    points: Matrix
    scales: Matrix  # the states' variances without constraints, by which errors are judged
    duals: Duals
    secant: Secant

    @classmethod
    def guessed(cls, problem: Problem, readings: Reading, points: Matrix, scales: Matrix) -> "Path":
        first = jax.tree.map(lambda leaf: leaf[0], readings)
        duals, still = (
            Duals.none(len(points), problem.rows(points[0], first)),
            jnp.zeros_like(scales),
        )
        count = scales.shape[1] + problem.model.measurement_dim(first.y) + duals.least.shape[1]
        multipliers = jnp.zeros((len(points), count), points.dtype)
        return cls(points, scales, duals, Secant(still, multipliers, still))

    @property
    def following(self) -> Matrix:
        return jnp.concatenate([self.points[1:], self.points[-1:]])


class Linear(NamedTuple):
    """A step's residuals, as `Problem.residuals` orders them, and how they change with δ."""

    residuals: Vector
    slope: Matrix  # by this step's δ
    next_slope: StateMatrix  # of the defect, by the next step's δ
    variances: Vector  # of each residual's noise, or ∞ for one that does not count
    sizes: Vector  # of the numbers that each is the difference of


class Filtered(NamedTuple):
    """What the way forward leaves of a step."""

    predicted: StateVector  # δ before the update
    mean: StateVector  # and after it
    basis: StateMatrix
    update: smoother.UpdateChange
    prediction: smoother.PredictionChange
    linear: Linear
    rows: Rows
    pseudo: PseudoMeasurement
    damping: tuple[StateVector, Scalar]
    nis: Scalar

    def smoothed(self, later: Belief) -> tuple[Belief, Belief]:
        """δ given all the data, and the coordinates to hand to the step before."""
        coordinates = self.prediction.undo(later)
        return smoother.in_basis(coordinates, self.mean, self.basis), self.update.undo(coordinates)


def filter_step(
    problem: Problem,
    belief: Belief,
    at: Path,
    following: StateVector,
    reading: Reading,
    level: Barrier,
    offsets: Any = 0,
    forces: Vector | None = None,
) -> tuple[Belief, Filtered, Sequence[tuple[Flag, Fault]]]:
    """Update and predict δ. Returns the prediction, the step, and the model's checks.

    `offsets` are added to the residuals, and `forces` on the constraints' rows to the cost's slope.
    """
    space, x = problem.model.states, at.points
    terms = problem.terms(x, at.scales, reading)
    transition, output, rows = terms.transition, terms.output, terms.rows
    defect, residual, _ = residuals = problem.residuals(terms, following, reading)
    pseudo = PseudoMeasurement.of(rows, at.duals, level.mu, level.is_up & reading.real)
    n, used = len(defect), jnp.concatenate([terms.observed, pseudo.used])
    shifted = jnp.concatenate([defect, residual, pseudo.innovation]) + offsets

    by_state, by_noise = arrival_maps(space, transition.value, defect, following)
    A, Q, next_slope = transition.jacobian, transition.noise, by_noise
    if not space.is_flat:
        A, Q = by_state @ A, through(by_noise, Q)
        next_slope = defect_slope(space, transition.value, following)
    D, next_slope = jnp.where(reading.real, rows.gradients, 0), next_slope * reading.moves
    C = jnp.concatenate([problem.measurement_rows(terms, reading), D])
    sizes = (
        magnitude(space, following),
        jnp.where(terms.observed, magnitude(problem.model.outputs, output.value), 0),
        jnp.abs(residuals[2]),
    )
    variances = jnp.concatenate([output.noise.variances, pseudo.variances])
    linear = Linear(
        jnp.concatenate(residuals),
        -jnp.concatenate([next_slope @ A, C]),
        next_slope,
        jnp.concatenate([transition.noise.variances, jnp.where(used, variances, jnp.inf)]),
        jnp.concatenate(sizes) + jnp.abs(jnp.concatenate([A, C])) @ magnitude(space, x),
    )

    row, variance = damping = at.secant.damping(linear.slope, at.scales)
    C, innovation = jnp.concatenate([C, row[None]]), jnp.append(shifted[n:], 0)
    R = side_by_side(output.noise, jnp.append(pseudo.variances, variance))
    update, update_change = smoother.tracked_update(
        belief.covariance,
        Linearization(x, innovation, C, R),
        innovation - C @ belief.mean,
        jnp.append(used, variance > 0),
    )
    mean, (basis, pivots) = belief.mean + update.shift, update.covariance.factors()
    if forces is not None:
        mean -= update.covariance.times(forces @ D)
    P, prediction_change = smoother.tracked_prediction(
        basis, pivots, Linearization(x, following, A, Q)
    )
    changes = (update_change, prediction_change)
    step = Filtered(belief.mean, mean, basis, *changes, linear, rows, pseudo, damping, update.nis)
    predicted = Belief(A @ mean - by_noise @ shifted[:n], P)
    return predicted, step, (*output.checks, *transition.checks)


def forward(
    problem: Problem, path: Path, readings: Reading, level: Barrier
) -> tuple[Matrix, Filtered, Belief, Status]:
    """The residuals' multipliers, the filtered steps, the start of the way back, and the status.

    The least cost of the linear problem is half the sum of the NIS, and a multiplier is its
    derivative by the residual. That holds also where Q is singular or a constraint is hard.
    """

    def step(carry: Any, item: Any) -> tuple[Any, Filtered]:
        (belief, cost, status), (at, following, reading, offsets) = carry, item
        belief, filtered, checks = filter_step(
            problem, belief, at, following, reading, level, offsets
        )
        return (belief, cost + filtered.nis / 2, status.after(checks, reading.number)), filtered

    def least_cost(offsets: Matrix) -> tuple[Scalar, Any]:
        start = (problem.prior_about(path.points[0]), jnp.zeros_like(level.mu), Status.healthy())
        items = (path, path.following, readings, offsets)
        (belief, cost, status), filtered = lax.scan(step, start, items)
        return cost, (filtered, smoother.unmoved(belief.covariance.factors()[1]), status)

    multipliers, rest = jax.grad(least_cost, has_aux=True)(jnp.zeros_like(path.secant.multipliers))
    return multipliers, *rest
