"""The Kalman filter's measurement update, one component at a time.

For the innovation e = y - h(x̂), the result is that of::

    S = C P Cᵀ + R,  K = P Cᵀ S⁻¹,  x̂ ← x̂ + K e,  P ← P - K S Kᵀ

With R = L diag(r) Lᵀ, the components of L⁻¹ e have independent noises, and the rows L⁻¹ C. They
are then scalar measurements, taken in turn (Simon, Optimal State Estimation, 2006, section 6.1).
That needs no matrix inverse, and skips a missing component without changing any shape. Their
innovations eᵢ are independent, with variances sᵢ, so eᵀ S⁻¹ e = Σ eᵢ² / sᵢ and det S = Π sᵢ.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Mask, Matrix, Scalar, StateVector, Vector
from jaxekf.core.covariance import Covariance, CovarianceForm, Diagonal, Full, finite_part
from jaxekf.core.covariance.blocks import Blocks
from jaxekf.core.covariance.forms import ScalarUpdate
from jaxekf.core.covariance.stretched import restricted_factors
from jaxekf.core.linearization import Linearization
from jaxekf.core.status import Checks, Fault
from jaxekf.engine.branches import skipping

_MOST_UNROLLED_COMPONENTS = 24
_Partial = tuple[StateVector, CovarianceForm]  # the shift and P after some of the components


class Update(NamedTuple):
    shift: StateVector  # K e
    covariance: CovarianceForm
    nis: Scalar
    dof: Scalar
    log_likelihood: Scalar
    whitened: Vector
    checks: Checks
    variances: Vector  # of each component's innovation, given those before it
    noises: Vector  # what R adds to these

    @property
    def spread(self) -> CovarianceForm:
        """Another name for `covariance`, as in a `Belief`."""
        return self.covariance


class _Diagnostics(NamedTuple):
    """How one component fits, and what went wrong with it."""

    nis: Scalar
    log_variance: Scalar
    whitened: Scalar
    variance: Scalar
    scored: Flag
    faults: dict[Fault, Flag]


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
        blocks = [
            _decorrelated(rows[at], innovation[at], observed[at], R) for at, R in noise.blocks()
        ]
        rows, innovation, noises = map(jnp.concatenate, zip(*blocks, strict=True))
        return rows, innovation, noises
    lower, noises = restricted_factors(noise, observed, *scatter)
    return linalg.solve_unit_lower(lower, rows), linalg.solve_unit_lower(lower, innovation), noises


def update(P: CovarianceForm, output: Linearization, innovation: Vector, observed: Mask) -> Update:
    """What the `observed` components do to a belief with the covariance P."""
    C, innovation = usable_rows(output, observed), jnp.where(observed, innovation, 0)
    C, innovation, noises = _decorrelated(C, innovation, observed, *output.noises)
    prior_variances = finite_part(P).variances

    def update_by_component(
        carry: _Partial, component: tuple[StateVector, Scalar, Scalar, Flag]
    ) -> tuple[_Partial, _Diagnostics]:
        (shift, P), (c, e, r, used) = carry, component
        e = e - c @ shift

        def observe() -> tuple[_Partial, _Diagnostics]:
            scalar = P.observe(c, r, used)
            diagnostics = _diagnose(scalar, c, e, r, used, prior_variances)
            return (shift + scalar.gain * e, scalar.posterior), diagnostics

        def pass_over() -> tuple[_Partial, _Diagnostics]:
            nothing = ScalarUpdate(P, jnp.zeros_like(c), jnp.zeros_like(r))
            return carry, _diagnose(nothing, c, e, r, jnp.asarray(False), prior_variances)

        return skipping(used, observe, pass_over)

    (shift, posterior), components = linalg.over_rows(
        update_by_component,
        (jnp.zeros_like(prior_variances), P),
        (C, innovation, noises, observed),
        most_unrolled=_MOST_UNROLLED_COMPONENTS,
    )
    posterior, precision_lost = posterior.finish_update(P, (observed & (noises <= 0)).any())

    nis, log_variances, whitened, variances, scored, faults = components
    checks = (
        *((failed.any(), fault) for fault, failed in faults.items()),
        (precision_lost, Fault.PRECISION_LOST),
    )
    dof = scored.astype(shift.dtype).sum()
    log_likelihood = -(nis.sum() + log_variances.sum() + dof * math.log(math.tau)) / 2
    return Update(
        shift, posterior, nis.sum(), dof, log_likelihood, whitened, checks, variances, noises
    )


def _diagnose(
    scalar: ScalarUpdate,
    c: StateVector,
    e: Scalar,
    r: Scalar,
    used: Flag,
    prior_variances: StateVector,
) -> _Diagnostics:
    # A component that is spent on an unknown direction has nothing to be compared with.
    scored = used if scalar.spent is None else used & ~scalar.spent
    s = jnp.where(scored, scalar.variance + r, 1)
    faults = {Fault.NONFINITE_OUTPUT: ~jnp.isfinite(e), Fault.PRECISION_LOST: scalar.precision_lost}
    if not scalar.posterior.is_fast:  # which raises its alarm for these too
        is_rounding_error = s <= linalg.rounding(c) * (c * c) @ prior_variances
        faults[Fault.NONFINITE_OUTPUT] |= ~jnp.isfinite(c).all()
        faults[Fault.SINGULAR_INNOVATION] = (r <= 0) & is_rounding_error & scored
        faults[Fault.OUT_OF_RANGE] = ~jnp.isfinite(s)
    whitened = jnp.where(scored, e / jnp.sqrt(jnp.where(s > 0, s, 1)), jnp.nan)
    nis = e * linalg.divided(e, s, scored & (s > 0))
    faults_if_used = {fault: used & failed for fault, failed in faults.items()}
    return _Diagnostics(nis, jnp.log(s), whitened, s, scored, faults_if_used)
