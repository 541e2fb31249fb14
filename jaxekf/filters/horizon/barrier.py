"""Constraints as pseudo-measurements, by a primal-dual interior-point method.

Each side of an inequality, c(x) ≤ 0, has a slack s > 0 and a multiplier z > 0. Newton's step
towards c + s = v z and s z = μ, where v is the row's variance, is what a measurement would do that
reads c as -(s + μ / z) with the variance s / z + v. As μ falls, that variance goes to v on the
active rows and to ∞ on the others. An equality is a measurement of variance v from the start.

After Bell, Burke and Pillonetto (2009), An inequality constrained nonlinear Kalman-Bucy smoother
by interior point likelihood maximization.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Mask, Scalar, Vector
from jaxekf.transforms.constraints.kinds import Rows

BySide = Float[Array, "2 rows"]  # the upper limits, and then the lower


class Barrier(NamedTuple):
    is_up: Flag  # until it is, the constraints are ignored
    mu: Scalar


class Duals(NamedTuple):
    slacks: BySide
    multipliers: BySide  # 0 until the barrier is raised, and for a side without a limit
    # A variance at the level of rounding, which keeps rows that repeat each other harmless.
    least: Vector

    @classmethod
    def none(cls, steps: int, like: Rows) -> "Duals":
        zeros = jnp.zeros((steps, 2, len(like.values)), like.values.dtype)
        return cls(zeros, zeros, zeros[:, 0])


def _excesses(rows: Rows) -> BySide:
    return jnp.stack([rows.values - rows.upper, rows.lower - rows.values])


def _last_mu(like: Scalar | BySide) -> float:
    """A row that only just binds is left √μ standard deviations from its limit."""
    return linalg.epsilon(like) ** 0.875


def lowered(mu: Scalar) -> Scalar:
    return jnp.maximum(mu * jnp.clip(jnp.sqrt(mu), 1e-3, 0.1), _last_mu(mu))


class PseudoMeasurement(NamedTuple):
    """One for each row: its two sides' readings, averaged by their precisions."""

    innovation: Vector
    variances: Vector
    used: Mask
    precisions: BySide
    gap: Vector  # from the lower side's reading to the upper side's

    @classmethod
    def of(cls, rows: Rows, duals: Duals, mu: Scalar, counts: Flag) -> "PseudoMeasurement":
        s, z, v = duals.slacks, duals.multipliers, rows.variances + duals.least
        precisions = linalg.quotient(z, s + z * v, counts & (z > 0))
        limited = precisions > 0
        misses = jnp.where(limited, _excesses(rows) + s + linalg.quotient(mu, z, limited), 0)
        variances = linalg.reciprocal(precisions.sum(0), limited.any(0))
        pulls, equal = precisions * variances * misses, counts & (rows.lower == rows.upper)
        return cls(
            jnp.where(equal, rows.upper - rows.values, pulls[1] - pulls[0]),
            jnp.where(equal, v, variances),
            equal | limited.any(0),
            precisions,
            -misses.sum(0),
        )

    def newton_step(self, duals: Duals, forces: Vector, mu: Scalar) -> Duals:
        """Where the smoother's result puts the duals, which may be below 0.

        A row's force is its upper side's multiplier less its lower side's.
        """
        s, z, limited = duals.slacks, duals.multipliers, self.precisions > 0
        shares = self.precisions * jnp.where(limited, self.variances, 0)
        pushes = shares * (jnp.stack([forces, -forces]) - self.precisions[::-1] * self.gap)
        slacks = s + linalg.quotient(mu - s * pushes, z, limited)
        return Duals(slacks, jnp.where(limited, pushes, z), duals.least)

    def is_complementary(self, duals: Duals) -> Flag:
        products = jnp.where(self.precisions > 0, duals.slacks * duals.multipliers, 0)
        return (jnp.abs(products) <= 4 * _last_mu(products)).all()


def first_duals(rows: Rows, variances: Vector, least: Vector) -> Duals:
    """For μ = 1, and rows that have these values and variances without the constraints."""
    excesses = _excesses(rows)
    deviations = jnp.where(variances > 0, jnp.sqrt(variances), jnp.abs(excesses))
    limited = (rows.lower < rows.upper) & (excesses > -jnp.inf) & (deviations > 0)
    room = rows.upper - rows.lower + jnp.sqrt(rows.variances)
    slacks = jnp.where(limited, jnp.minimum(jnp.maximum(-excesses, deviations), room), 1)
    pushes = jnp.maximum(excesses, 0) / deviations / deviations
    return Duals(slacks, jnp.where(limited, 1 / slacks + pushes, 0), least)


def towards(duals: Duals, target: Duals, length: Scalar, mu: Scalar) -> Duals:
    """Each stops short of 0 by itself, so that no row holds back all others on a long path."""
    s, z = duals.slacks, duals.multipliers
    slacks, multipliers = s + length * (target.slacks - s), z + length * (target.multipliers - z)
    least_slacks = 0.1 * jnp.where(s * multipliers > mu, mu / multipliers, s)
    least_multipliers = 0.1 * jnp.where(z * slacks > mu, mu / slacks, z)
    return Duals(
        jnp.maximum(slacks, least_slacks), jnp.maximum(multipliers, least_multipliers), target.least
    )


def overshoots(duals: Duals, target: Duals) -> Flag:
    """Whether the step went so far below 0 that it has not yet found the active rows."""
    pairs = zip(target[:2], duals[:2], strict=True)
    return jnp.stack([after < -0.01 * before for after, before in pairs]).any()


def is_active(rows: Rows, duals: Duals, variances: Vector) -> Mask:
    """The rows whose pseudo-measurement says more than the data, which leave these variances."""
    binds = duals.slacks < duals.multipliers * variances
    return binds.any(0) | (rows.lower == rows.upper)
