"""The nearest point that meets the constraints, in the metric V⁻¹."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxekf.core import linalg
from jaxekf.core.aliases import Count, Flag, Mask, Matrix, Scalar, StateVector, Vector
from jaxekf.core.covariance import CovarianceForm, Diagonal
from jaxekf.transforms.constraints.active_set import dependence, find_active_set
from jaxekf.transforms.constraints.kinds import Rows

_Projection = tuple[
    StateVector, CovarianceForm, Matrix
]  # the shift, the metric and the gain so far
_Iterate = tuple[StateVector, StateVector, Scalar, Count]  # z, Δ, ω and their number


class Nearest(NamedTuple):
    point: StateVector
    rows: Rows  # the linearisation that it meets
    active: Mask
    gain: Matrix  # K of point = x - K (D x - d), with zero columns for rows that do not bind
    infeasible: Flag
    unfinished: Flag


def nearest_linear(
    x: StateVector, metric: CovarianceForm, rows: Rows, only_equalities: bool
) -> Nearest:
    """Project `x`, at which `rows` has its values, onto them.

    Over the rows D x = d that bind, the point is x - K (D x - d), with K = V Dᵀ (D V Dᵀ + R)⁻¹,
    where R holds the variances of soft rows.
    """
    D = rows.gradients
    scales = (D * D) @ metric.variances + rows.variances
    size = jnp.abs(D) @ jnp.abs(x) + jnp.abs(rows.values)
    infeasible = unfinished = jnp.asarray(False)
    if only_equalities:
        active, targets = jnp.ones(len(D), bool), rows.upper
    else:
        gram = linalg.mirror(D @ metric.times(D.T) + Diagonal(rows.variances).matrix)
        slack = dependence(x) * size
        sides, infeasible, unfinished = find_active_set(
            gram, rows.values, rows.lower, rows.upper, slack, scales
        )
        active = (sides != 0) | (rows.lower == rows.upper)
        targets = jnp.where(active, jnp.where(sides < 0, rows.lower, rows.upper), 0)

    # Each active row is a measurement without noise, or with its variance if it is soft.
    def absorb(carry: _Projection, row: tuple[Array, ...]) -> tuple[_Projection, None]:
        (shift, metric, gain), (gradient, excess, variance, scale, wanted, unit) = carry, row
        used = wanted & (gradient @ metric.times(gradient) + variance > dependence(x) * scale)
        scalar = metric.observe(gradient, variance, used)
        gain = gain + jnp.outer(scalar.gain, unit - gradient @ gain)
        return (shift - scalar.gain * (excess + gradient @ shift), scalar.posterior, gain), None

    excess = jnp.where(active, rows.values - targets, 0)
    start = (jnp.zeros_like(x), metric, jnp.zeros_like(D.T))
    per_row = (D, excess, rows.variances, scales, active, jnp.eye(len(D), dtype=x.dtype))
    shift, _, gain = linalg.over_rows(absorb, start, per_row)[0]
    # Whatever happened above, a point that misses a hard row is never passed off as a result.
    left = rows._replace(values=rows.values + D @ shift).violations
    allowed = linalg.epsilon(x) ** 0.5 * (size + jnp.abs(D) @ jnp.abs(shift))
    missed = jnp.isnan(left) | ((rows.variances == 0) & (left > allowed))
    return Nearest(
        x + shift, rows, active, gain, infeasible | (missed.any() & ~unfinished), unfinished
    )


def nearest_nonlinear(
    x: StateVector,
    metric: CovarianceForm,
    rows_at: Callable[[StateVector], Rows],
    only_equalities: bool,
    iterations: int,
    tolerance: Scalar | float,
) -> Nearest:
    """Project `x` onto the constraints linearised at the last result, until that stands still.

    With Δ = project(z) - z, a step is z ← z + ω Δ. Aitken's relaxation, in the form of Irons and
    Tuck (1969), then sets ω ← -ω Δᵀ(Δ⁺ - Δ) / |Δ⁺ - Δ|². Its limits are chosen safeguards.
    """

    def project(about: StateVector) -> Nearest:
        rows = rows_at(about)
        rows = rows._replace(values=rows.values + rows.gradients @ (x - about))
        return nearest_linear(x, metric, rows, only_equalities)

    weights = linalg.reciprocal(metric.variances, metric.variances > 0)

    def moving(about: StateVector, change: StateVector) -> Flag:
        """Whether the change matters beside the whole correction, and beside rounding."""
        distance = (about - x) @ (weights * (about - x))
        floor = linalg.rounding(x) ** 2 * (about @ (weights * about))
        return change @ (weights * change) > tolerance**2 * distance + floor

    def iterate(carry: _Iterate) -> _Iterate:
        about, change, relaxation, count = carry
        about = about + relaxation * change
        fresh = project(about).point - about
        # Aitken's relaxation. Without it the iteration circles where the constraint curves
        # sharply for the distance to it.
        difference = weights * (fresh - change)
        ratio = -(change @ difference) / ((fresh - change) @ difference)
        relaxation = jnp.where(ratio > 0, jnp.clip(relaxation * ratio, 0.02, 4), 1)
        return about, fresh, relaxation, count + 1

    def solve(_: Any, start: StateVector) -> StateVector:
        first = (start, project(start).point - start, jnp.ones((), x.dtype), jnp.int32(1))
        going = lambda carry: moving(*carry[:2]) & (carry[3] < iterations)  # noqa: E731
        return lax.while_loop(going, iterate, first)[0]

    def solve_tangent(linear: Callable[[Vector], Vector], right: Vector) -> Vector:
        return jnp.linalg.solve(jax.jacfwd(linear)(right), right)

    # As a root, the result is differentiated exactly, with the constraint's curvature.
    about = lax.custom_root(lambda z: project(z).point - z, x, solve, solve_tangent)
    nearest = project(about)
    return nearest._replace(unfinished=nearest.unfinished | moving(about, nearest.point - about))
