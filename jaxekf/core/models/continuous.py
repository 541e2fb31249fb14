"""Models in continuous time."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Matrix, Scalar, StateVector, Time
from jaxekf.core.arguments import frames
from jaxekf.core.arguments.arrays import as_count, as_positive, is_traced, one_of
from jaxekf.core.covariance import Diagonal, Factored, Full
from jaxekf.core.gaussian import Belief
from jaxekf.core.linearization import Linearization
from jaxekf.core.models import integration, noise
from jaxekf.core.models.model import BaseModel
from jaxekf.core.models.sensors import Sensor
from jaxekf.core.models.solvers import Solving, check_solver
from jaxekf.core.spaces import Space
from jaxekf.core.status import Fault
from jaxekf.core.tracing.functions import as_function, call_for_vector

_DEFAULT_TOLERANCE = 1e-3
_DEFAULT_SUBSTEPS = 8
_MOST_STEPS, _MOST_SOLVER_STEPS = 2**17, 2**12


class ContinuousModel(BaseModel):
    """dx = f(x, u, t) dt + dw, where w has the spectral density Q, and y = h(x, u, t) + v.

    R is the covariance of v for sampled filters, and its density for `KalmanBucy`. An input is
    held until the next time. The other arguments of `Model` apply.

    Args:
        dt: the spacing of the measurements, for use without `times`.
        substeps: a fixed number of Runge-Kutta steps between two times; a multiple of 4. By
            default an interval takes 8, or as many more as `tolerance` needs.
        tolerance: the integration error allowed in one interval, as a share of a standard
            deviation for the mean and of itself for a variance. More sets the status. None
            takes fixed steps without a check, which is a third of the work.
        solver: a Diffrax solver of ordinary equations to use instead, for stiff models.
        max_steps: the most steps that one interval may try; by default 131,072, or 4,096 of a
            solver's.
        scheme: how a plant is simulated. "heun" reads the equation in Stratonovich's sense and
            "euler" (Euler-Maruyama) in Itô's. The two differ only if Q depends on x, and then
            it must be given. Otherwise the default is "heun".
    """

    dt: Any
    tolerance: Any
    solver: Any
    substeps: int = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)
    adapts: bool = eqx.field(static=True, repr=False)
    scheme: str | None = eqx.field(static=True)

    def __init__(
        self,
        f: Callable[..., Any],
        h: Callable[..., Any] | Mapping[str, Sensor],
        Q: Any,
        R: Any = None,
        state_angles: Sequence[int] = (),
        measurement_angles: Sequence[int] = (),
        *,
        state_names: Sequence[str] = (),
        space: Space | None = None,
        measurement_space: Space | None = None,
        dt: Any = None,
        substeps: int | None = None,
        tolerance: float | None = _DEFAULT_TOLERANCE,
        solver: Any = None,
        max_steps: int | None = None,
        scheme: Literal["heun", "euler"] | None = None,
    ) -> None:
        f = as_function("f", f)
        super().__init__(
            f, h, Q, R, state_angles, measurement_angles, state_names, space, measurement_space
        )
        if not self.states.is_flat:
            raise TypeError(
                f"a ContinuousModel cannot integrate in {space}. Use a Model whose f takes a "
                "step with the space's plus"
            )
        self.dt = None if dt is None else _optional_positive("dt", _as_spacing(dt))
        self.tolerance = _optional_positive("tolerance", tolerance)
        self.adapts = substeps is None and tolerance is not None
        substeps = _DEFAULT_SUBSTEPS if substeps is None else substeps
        self.substeps = as_count("substeps", substeps, 4, 2**20)
        if self.substeps % 4:
            raise ValueError(f"substeps must be a multiple of 4; got {substeps}")
        if solver is not None:
            check_solver(solver)
        self.solver = solver
        self.max_steps = None if max_steps is None else as_count("max_steps", max_steps, 1, 2**22)
        self.scheme = one_of("scheme", scheme, ("heun", "euler", None))

    def drift(self, x: StateVector, u: Any, t: Time) -> StateVector:
        return call_for_vector("f", self.f, x, u, t, size=len(x))

    def motion(self, x: StateVector, u: Any, t: Time) -> StateVector:
        return self.drift(x, u, t)

    @property
    def control(self) -> integration.Control:
        most = self.max_steps if self.max_steps and self.solver is None else _MOST_STEPS
        return integration.Control(self.substeps, self.tolerance, most if self.adapts else None)

    def from_time(self, u: Any, t: Time) -> tuple[integration.Drift, integration.Density]:
        """The drift and the noise's density as functions of the time elapsed since `t`."""
        return (
            lambda x, elapsed: self.drift(x, u, t + elapsed),
            lambda x, elapsed: self.process_noise(x, u, t + elapsed),
        )

    def _solving(
        self, x: Any, variances: StateVector, u: Any, t: Time, dt: Scalar
    ) -> tuple[Solving, Any]:
        """The solver's settings, and the scale of each state."""
        scale = linalg.safe_sqrt(variances + dt * self.process_noise(x, u, t).variances)
        scale = lax.stop_gradient(jnp.where(scale > 0, scale, jnp.where(x != 0, jnp.abs(x), 1)))
        tolerance = _DEFAULT_TOLERANCE if self.tolerance is None else self.tolerance
        return Solving(self.solver, tolerance, self.max_steps or _MOST_SOLVER_STEPS), scale

    def transitions(
        self, xs: Matrix, variances: StateVector, u: Any, t: Time, dt: Any
    ) -> tuple[Matrix, Flag]:
        """Where some points go, and whether that is accurate beside these variances.

        All take the same steps, or their differences would hold each one's own error.
        """
        drift = jax.vmap(self.from_time(u, t)[0], (0, None))
        if self.solver is not None:
            solving, scale = self._solving(xs[0], variances, u, t, dt)
            return solving.points(drift, xs, scale, dt)
        advance = partial(integration.advance_state, drift)
        return self.control.integrate(advance, lambda xs: (xs, variances), xs, dt)[:2]

    def transition(self, x: StateVector, u: Any, t: Time, dt: Scalar | None) -> StateVector:
        """NaN if steps that adapt gave up."""
        scale = jnp.zeros_like(x) if self.solver is None else x * x
        (end,), accurate = self.transitions(x[None], scale, u, t, dt)
        return _unless_lost(end, accurate) if self.adapts or self.solver is not None else end

    def linearize_transition(
        self, belief: Belief, u: Any, t: Time, dt: Scalar | None
    ) -> Linearization:
        assert dt is not None
        x, (drift, density) = belief.mean, self.from_time(u, t)
        if self.solver is not None:
            solving, scale = self._solving(x, belief.covariance.variances, u, t, dt)
            flow, accurate = solving.flow(drift, density, x, scale, dt)
        else:
            form = type(belief.covariance) if isinstance(belief.covariance, Factored) else Full
            nothing = Diagonal(jnp.zeros_like(x))
            columns, weights = lax.stop_gradient(belief.covariance.factors())

            def moments(flow: integration.Flow) -> tuple[StateVector, StateVector]:
                return flow.x, (flow.jacobian @ columns) ** 2 @ weights + flow.gathered.variances

            first = integration.Flow(x, jnp.eye(len(x), dtype=x.dtype), form.of(nothing))
            advance = partial(integration.advance_flow, drift, density)
            flow, accurate, _ = self.control.integrate(advance, moments, first, dt)
        checks = noise.checks(self.Q, self.process_noise(x, u, t))
        checks += ((~accurate, Fault.INACCURATE_INTEGRATION),)
        if self.adapts or self.solver is not None:
            flow = flow._replace(x=_unless_lost(flow.x, accurate))
        return Linearization(x, *flow, checks=checks)


def _unless_lost(value: Any, accurate: Flag) -> Any:
    """A state from halfway must not pass for the end, even with those who read no status."""
    return value + jnp.where(accurate, 0, jnp.nan).astype(value.dtype)


def _as_spacing(dt: Any) -> Any:
    is_duration = not is_traced(dt) and frames.are_times(dt)
    return frames.in_seconds("dt", dt).tolist() if is_duration else dt


def _optional_positive(name: str, value: Any) -> Any:
    return None if value is None else as_positive(name, value)
