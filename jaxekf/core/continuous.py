"""Models in continuous time."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxekf.core import integration, linalg, noise
from jaxekf.core.aliases import Scalar, StateVector
from jaxekf.core.arrays import as_count, as_setting, one_of
from jaxekf.core.functions import as_function, call_for_vector
from jaxekf.core.gaussian import Belief
from jaxekf.core.linearization import Linearization
from jaxekf.core.model import BaseModel
from jaxekf.core.status import Fault

_DEFAULT_TOLERANCE = 1e-3


class ContinuousModel(BaseModel):
    """dx = f(x, u, t) dt + dw, where w has the spectral density Q, and y = h(x, u, t) + v.

    R is the covariance of v for sampled filters, and its density for `KalmanBucy`. An input is
    held until the next time. The other arguments of `Model` apply.

    Args:
        dt: the spacing of the measurements, for use without `times`.
        substeps: Runge-Kutta steps between two times; a multiple of 4.
        tolerance: the integration error allowed in one interval, as a share of a standard
            deviation for the mean and of itself for a variance. More sets the status. None
            skips the check, which is a third of the work.
        solver: a Diffrax solver to use instead, with adaptive steps, for stiff models.
        scheme: how a plant is simulated. "heun" reads the equation in Stratonovich's sense and
            "euler" (Euler-Maruyama) in Itô's. The two differ only if Q depends on x, and then
            it must be given. Otherwise the default is "heun".
    """

    dt: Any
    tolerance: Any
    solver: Any
    substeps: int = eqx.field(static=True)
    scheme: str | None = eqx.field(static=True)

    def __init__(
        self,
        f: Callable[..., Any],
        h: Callable[..., Any],
        Q: Any,
        R: Any,
        state_angles: Sequence[int] = (),
        measurement_angles: Sequence[int] = (),
        *,
        state_names: Sequence[str] = (),
        dt: float | None = None,
        substeps: int = 8,
        tolerance: float | None = _DEFAULT_TOLERANCE,
        solver: Any = None,
        scheme: Literal["heun", "euler"] | None = None,
    ) -> None:
        f = as_function("f", f)
        super().__init__(f, h, Q, R, state_angles, measurement_angles, state_names)
        self.dt, self.tolerance = (
            _optional_positive("dt", dt),
            _optional_positive("tolerance", tolerance),
        )
        self.substeps = as_count("substeps", substeps, 4, 2**20)
        if self.substeps % 4:
            raise ValueError(f"substeps must be a multiple of 4; got {substeps}")
        if (solver is not None and not hasattr(solver, "term_structure")) or isinstance(
            solver, type
        ):
            raise TypeError(
                f"solver must be a Diffrax solver, such as diffrax.Kvaerno5(); got {solver!r}"
            )
        self.solver = solver
        self.scheme = one_of("scheme", scheme, ("heun", "euler", None))

    def drift(self, x: StateVector, u: Any, t: Any) -> StateVector:
        return call_for_vector("f", self.f, x, u, t, size=len(x))

    def from_time(self, u: Any, t: Any) -> tuple[integration.Drift, integration.Density]:
        """The drift and the noise's density as functions of the time elapsed since `t`."""
        return (
            lambda x, elapsed: self.drift(x, u, t + elapsed),
            lambda x, elapsed: self.process_noise(x, u, t + elapsed),
        )

    def _solve(self, x: StateVector, spread: StateVector, u: Any, t: Any, dt: Any) -> Any:
        drift, density = self.from_time(u, t)
        scale = linalg.safe_sqrt(spread + dt * density(x, 0).variances)
        scale = lax.stop_gradient(jnp.where(scale > 0, scale, jnp.where(x != 0, jnp.abs(x), 1)))
        tolerance = _DEFAULT_TOLERANCE if self.tolerance is None else self.tolerance
        return integration.with_diffrax(self.solver, drift, density, x, scale, dt, tolerance)

    def transition(self, x: StateVector, u: Any, t: Any, dt: Scalar | None) -> StateVector:
        assert dt is not None
        if self.solver is not None:
            return self._solve(x, x * x, u, t, dt)[0]
        drift, width = self.from_time(u, t)[0], dt / self.substeps

        def substep(x: StateVector, number: Scalar) -> tuple[StateVector, None]:
            return integration.runge_kutta(drift, x, number * width, width), None

        return lax.scan(substep, x, jnp.arange(self.substeps, dtype=x.dtype))[0]

    def linearize_transition(
        self, belief: Belief, u: Any, t: Any, dt: Scalar | None
    ) -> Linearization:
        assert dt is not None
        x = belief.mean
        checks = noise.checks(self.Q, self.process_noise(x, u, t))
        if self.solver is not None:
            value, jacobian, gathered, accurate = self._solve(x, belief.spread.variances, u, t, dt)
        else:

            def integrate(substeps: int) -> tuple[Belief, Any, Any]:
                drift, density = self.from_time(u, t)
                value, A, added = integration.fixed_steps(drift, density, belief, dt, substeps)
                return Belief(value, belief.spread.mapped(A, added)), A, added

            fine, jacobian, gathered = integrate(self.substeps)
            value, accurate = fine.mean, jnp.asarray(True)
            if self.tolerance is not None:
                coarse = integrate(self.substeps // 2)[0]
                accurate = integration.agree(belief, fine, coarse, self.tolerance, order=4)
        checks += ((~accurate, Fault.INACCURATE_INTEGRATION),)
        return Linearization(x, value, jacobian, gathered, checks=checks)


def _optional_positive(name: str, value: Any) -> Any:
    if value is None:
        return None
    return as_setting(name, value, "a positive number", lambda v: (v > 0) & np.isfinite(v))
