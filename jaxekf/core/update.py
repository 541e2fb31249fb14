"""The measurement update, one component at a time.

Correlated noise is whitened first. Taking the components in turn needs no matrix inverse, and
skips a missing one without changing any shape.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Mask, Matrix, Scalar, StateVector, Vector
from jaxekf.core.covariance import Carried, Covariance, Diagonal, Full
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


def usable_rows(output: Linearization, observed: Mask) -> Matrix:
    """C, where a missing component's row cannot spread NaN."""
    jacobian = output.jacobian
    return jnp.where(jnp.isfinite(jacobian) | observed[:, None], jacobian, 0)


def total_noise(output: Linearization) -> Covariance:
    return Full.of(output.noise).plus(*output.scatter) if output.scatter else output.noise


def among(observed: Mask, matrix: Matrix) -> Matrix:
    """The matrix with the identity's rows and columns for missing components."""
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    return jnp.where(observed[:, None] & observed[None, :], matrix, identity)


def update(spread: Carried, output: Linearization, innovation: Vector, observed: Mask) -> Update:
    rows, noise = usable_rows(output, observed), total_noise(output)
    innovation = jnp.where(observed, innovation, 0)
    if isinstance(noise, Diagonal):
        noises = noise.entries
    else:
        lower, noises, _ = linalg.ldl(among(observed, noise.matrix))
        rows, innovation = (linalg.solve_unit_lower(lower, part) for part in (rows, innovation))
    variances, tiny = spread.variances, linalg.rounding(innovation)
    subtracts = isinstance(spread, Full)

    def absorb(carry: Any, component: Any) -> tuple[Any, Any]:
        (shift, spread), (row, residual, noise, used) = carry, component
        residual = residual - row @ shift
        seen = spread.observe(row, noise, used)
        total = seen.variance + noise
        swamped = total <= tiny * ((row * row) @ variances)
        lost = (swamped | (noise < tiny * seen.variance)) & subtracts
        found = {
            Fault.NONFINITE_OUTPUT: used & ~jnp.isfinite(residual + total),
            Fault.SINGULAR_INNOVATION: used & (noise <= 0) & swamped,
            Fault.PRECISION_LOST: used & (noise > 0) & lost,
        }
        whitened = jnp.where(used, residual * linalg.safe_sqrt(seen.precision), jnp.nan)
        terms = (residual * seen.precision * residual, jnp.log(jnp.where(used, total, 1)), whitened)
        return (shift + seen.gain * residual, seen.after), (terms, found)

    (shift, after), ((nis, log_variances, whitened), found) = linalg.over_rows(
        absorb,
        (jnp.zeros_like(variances), spread),
        (rows, innovation, noises, observed),
        most_unrolled=_MOST_UNROLLED_COMPONENTS,
    )
    checks = tuple((failed.any(), fault) for fault, failed in found.items())
    if subtracts:
        # A variance that cancels to rounding is exactly 0 if a measurement had no noise.
        cancelled = (after.variances < tiny * variances) & (variances > 0)
        checks += ((cancelled.any() & ~(observed & (noises <= 0)).any(), Fault.PRECISION_LOST),)
        after = Full(
            jnp.where(np.eye(len(shift), dtype=bool) & cancelled, 0, linalg.mirror(after.matrix))
        )
    dof = observed.astype(shift.dtype).sum()
    log_likelihood = -(nis.sum() + log_variances.sum() + dof * math.log(math.tau)) / 2
    return Update(shift, after, nis.sum(), dof, log_likelihood, whitened, checks)
