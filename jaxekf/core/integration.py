"""Integrate a mean and its covariance through time."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Scalar, StateMatrix, StateVector
from jaxekf.core.covariance import Carried, Covariance, Full, multiplied
from jaxekf.core.gaussian import Belief
from jaxekf.core.linearization import value_and_jacobian

# Both take the state and the time since the start of the interval.
Drift = Callable[[StateVector, Any], StateVector]
Density = Callable[[StateVector, Any], Covariance]


def runge_kutta(drift: Drift, x: StateVector, start: Any, width: Scalar) -> StateVector:
    """One step of the classical fourth-order method."""
    k1 = drift(x, start)
    k2 = drift(x + width / 2 * k1, start + width / 2)
    k3 = drift(x + width / 2 * k2, start + width / 2)
    k4 = drift(x + width * k3, start + width)
    return x + width / 6 * (k1 + 2 * (k2 + k3) + k4)


def fixed_steps(
    drift: Drift, density: Density, belief: Belief, dt: Scalar, substeps: int
) -> tuple[StateVector, StateMatrix, Carried]:
    """The state after `dt`, its Jacobian Φ, and the noise ∫ Φ Q Φᵀ gathered on the way.

    The noise is summed by Simpson's rule: fourth order like the state, and with positive
    weights, so it is semi-definite at any step size.
    """
    x, width = belief.mean, dt / substeps
    simpson = np.array([*[4, 2] * (substeps // 2 - 1), 4, 1], x.dtype) / 3

    def substep(carry: Any, item: Any) -> tuple[Any, None]:
        (x, jacobian, gathered), (number, weight) = carry, item
        start = number * width
        x, local = value_and_jacobian(lambda x: runge_kutta(drift, x, start, width), x)
        fresh = multiplied(density(x, start + width), weight * width)
        return (x, local @ jacobian, gathered.mapped(local, fresh)), None

    first = type(belief.spread).of(multiplied(density(x, 0 * width), width / 3))
    items = (jnp.arange(substeps, dtype=x.dtype), simpson)
    return lax.scan(substep, (x, jnp.eye(len(x), dtype=x.dtype), first), items)[0]


def agree(start: Belief, fine: Belief, coarse: Belief, tolerance: Scalar, order: int) -> Flag:
    """Whether `fine` is accurate, judged by `coarse`, which took half as many steps."""
    allowed, variances = tolerance * (2**order - 1), fine.spread.variances
    moved = jnp.abs(fine.mean - start.mean)
    scale = linalg.safe_sqrt(variances) + tolerance * moved
    floor = 4 * linalg.rounding(moved) * (jnp.abs(fine.mean) + moved)
    means = jnp.abs(fine.mean - coarse.mean) <= allowed * scale + floor
    # A variance that is born or dies out in this interval is judged on the scale it had or has.
    reference = variances + tolerance * start.spread.variances
    return (means & (jnp.abs(variances - coarse.spread.variances) <= allowed * reference)).all()


def with_diffrax(
    solver: Any,
    drift: Drift,
    density: Density,
    x: StateVector,
    scale: StateVector,
    dt: Scalar,
    tolerance: Any,
) -> tuple[StateVector, StateMatrix, Full, Flag]:
    """As `fixed_steps`, by a Diffrax solver, with whether it succeeded.

    The unknowns are divided by `scale`, so that the solver's absolute tolerance has no units.
    """
    import diffrax

    def rates(elapsed: Any, unknowns: Any, _: Any) -> Any:
        shift, jacobian, gathered = unknowns
        here = x + scale * shift
        slope, A = value_and_jacobian(lambda x: drift(x, elapsed), here)
        A = A * jnp.outer(1 / scale, scale)
        Q = density(here, elapsed).scaled(1 / scale).matrix
        return slope / scale, A @ jacobian, A @ gathered + gathered @ A.T + Q

    identity = jnp.eye(len(x), dtype=x.dtype)
    accuracy = jnp.maximum(tolerance**2, linalg.rounding(x))
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        solver = diffrax.HalfSolver(solver)  # estimates the error by step doubling
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        solver,
        0 * dt,
        dt,
        None,
        (jnp.zeros_like(x), identity, 0 * identity),
        stepsize_controller=diffrax.PIDController(rtol=accuracy, atol=accuracy),
        adjoint=diffrax.DirectAdjoint(),
        throw=False,
    )
    shift, jacobian, gathered = (part[-1] for part in solution.ys)
    noise = Full.symmetrised(gathered).scaled(scale)
    succeeded = solution.result == diffrax.RESULTS.successful
    return x + scale * shift, jacobian * jnp.outer(scale, 1 / scale), noise, succeeded
