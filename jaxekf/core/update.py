"""The measurement update, one component at a time.

Correlated noise is whitened first. Taking the components in turn needs no matrix inverse, and
skips a missing one without changing any shape.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Mask, Matrix, Scalar, StateVector, Vector
from jaxekf.core.covariance import Carried, Covariance, Diagonal, Full, finite_part
from jaxekf.core.covariance.blocks import Blocks
from jaxekf.core.covariance.stretched import restricted_factors
from jaxekf.core.linearization import Linearization
from jaxekf.core.status import Fault

_MOST_UNROLLED_COMPONENTS = 24


class Update(NamedTuple):
    shift: StateVector
    spread: Carried
    nis: Scalar
    dof: Scalar
    log_likelihood: Scalar
    whitened: Vector
    checks: tuple[tuple[Flag, Fault], ...]
    variances: Vector  # of each component's innovation, given those before it
    noises: Vector  # what R adds to these


def usable_rows(output: Linearization, observed: Mask) -> Matrix:
    """C, where a missing component's row cannot spread NaN."""
    jacobian = output.jacobian
    return jnp.where(jnp.isfinite(jacobian) | observed[:, None], jacobian, 0)


def total_noise(output: Linearization) -> Covariance:
    return Full.of(output.noise).plus(*output.scatter) if output.scatter else output.noise


def _decorrelated(
    rows: Matrix, innovation: Vector, observed: Mask, noise: Covariance, *scatter: Covariance
) -> tuple[Matrix, Vector, Vector]:
    """The rows and innovations of components with independent noises, and their variances."""
    if isinstance(noise, Diagonal) and not scatter:
        return rows, innovation, jnp.where(observed, noise.entries, 1)
    if isinstance(noise, Blocks) and not scatter:
        parts = [
            _decorrelated(rows[at], innovation[at], observed[at], R) for at, R in noise.blocks()
        ]
        rows, innovation, noises = map(jnp.concatenate, zip(*parts, strict=True))
        return rows, innovation, noises
    lower, noises = restricted_factors(noise, observed, *scatter)
    return linalg.solve_unit_lower(lower, rows), linalg.solve_unit_lower(lower, innovation), noises


def update(spread: Carried, output: Linearization, innovation: Vector, observed: Mask) -> Update:
    rows, innovation = usable_rows(output, observed), jnp.where(observed, innovation, 0)
    rows, innovation, noises = _decorrelated(rows, innovation, observed, *output.noises)
    variances = finite_part(spread).variances

    def absorb(carry: Any, component: Any) -> tuple[Any, Any]:
        (shift, spread), (row, residual, noise, used) = carry, component
        residual = residual - row @ shift
        seen = spread.observe(row, noise, used)
        # A component that is spent on an unknown direction has nothing to be compared with.
        scored = used if seen.spent is None else used & ~seen.spent
        total = jnp.where(scored, seen.variance + noise, 1)
        found = {Fault.NONFINITE_OUTPUT: ~jnp.isfinite(residual), Fault.PRECISION_LOST: seen.lost}
        if not spread.screens:  # which raises its alarm for these too
            swamped = total <= linalg.rounding(row) * (row * row) @ variances
            found[Fault.NONFINITE_OUTPUT] |= ~jnp.isfinite(row).all()
            found[Fault.SINGULAR_INNOVATION] = (noise <= 0) & swamped & scored
            found[Fault.OUT_OF_RANGE] = ~jnp.isfinite(total)
        whitened = jnp.where(scored, residual / jnp.sqrt(jnp.where(total > 0, total, 1)), jnp.nan)
        nis = residual * linalg.divided(residual, total, scored & (total > 0))
        found = {fault: used & failed for fault, failed in found.items()}
        scores = nis, jnp.log(total), whitened, total, scored
        return (shift + seen.gain * residual, seen.after), (scores, found)

    (shift, after), ((nis, log_variances, whitened, totals, scored), found) = linalg.over_rows(
        absorb,
        (jnp.zeros_like(variances), spread),
        (rows, innovation, noises, observed),
        most_unrolled=_MOST_UNROLLED_COMPONENTS,
    )
    after, lost = after.reviewed(spread, (observed & (noises <= 0)).any())
    checks = (
        *((failed.any(), fault) for fault, failed in found.items()),
        (lost, Fault.PRECISION_LOST),
    )
    dof = scored.astype(shift.dtype).sum()
    log_likelihood = -(nis.sum() + log_variances.sum() + dof * math.log(math.tau)) / 2
    return Update(shift, after, nis.sum(), dof, log_likelihood, whitened, checks, totals, noises)
