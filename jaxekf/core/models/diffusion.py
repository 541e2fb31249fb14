"""One interval of a continuous model with its noise, for a plant or a particle."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxekf.core import linalg
from jaxekf.core.aliases import Count, Flag, Scalar, StateVector, Time, Vector
from jaxekf.core.linearization import value_and_jacobian
from jaxekf.core.models import integration
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.noise import root_of
from jaxekf.core.tracing.functions import depends_on
from jaxekf.core.tracing.gradients import by_jacobian

# The default steps serve while each spans no more than this many time constants, and while they
# meet this tolerance on the drift alone. Stored studies rest on those steps, so both are lenient.
_LONGEST_PLAIN, _PLAIN_TOLERANCE = 1 / 3, 0.02
_LONGEST_REFINED = 0.1


def diffuse(
    model: ContinuousModel,
    x: StateVector,
    u: Any,
    t: Time,
    dt: Scalar,
    draw: Callable[[int, Count], Vector],
) -> StateVector:
    """The state after `dt`. `draw(size, substep)` gives a substep's standard noise.

    For dx = f dt + G dW, a substep of width h is Euler and Maruyama's, Δ = f(x) h + G(x) ΔW, or
    Heun's, the mean of that Δ and of the same taken at x + Δ (Kloeden and Platen, Numerical
    Solution of Stochastic Differential Equations, 1992).
    """
    drift, density = model.from_time(u, t)
    if model.scheme is None and depends_on(lambda x: density(x, 0).matrix, x):
        raise ValueError(
            'Q depends on x, so the equation has two readings. Give the plant scheme="euler" '
            "for Itô's, or scheme=\"heun\" for Stratonovich's."
        )

    def kick(x: StateVector, number: Count, width: Scalar) -> tuple[Scalar, Callable[..., Any]]:
        """A substep's start, and the noise that it adds at a state and time."""
        start = number.astype(x.dtype) * width
        increment = linalg.safe_sqrt(width) * draw(density(x, start).root().shape[1], number)
        return start, lambda x, elapsed: root_of(model.Q, density(x, elapsed)) @ increment

    def plain(x: StateVector, number: Count) -> tuple[StateVector, None]:
        width = dt / model.substeps
        start, noise = kick(x, number, width)
        first = width * drift(x, start) + noise(x, start)
        if model.scheme == "euler":
            return x + first, None
        second = width * drift(x + first, start + width) + noise(x + first, start + width)
        return x + (first + second) / 2, None

    end = lax.scan(plain, x, jnp.arange(model.substeps, dtype="int32"))[0]
    if model.control.most_steps is None:
        return end
    count = _steps_needed(model, x, u, t, dt)
    width, refines = dt / count, (count > model.substeps) & (count <= model.control.most_steps)

    def refined(carry: tuple[StateVector, Count]) -> tuple[StateVector, Count]:
        """Runge and Kutta's step, with the noise as a steady push."""
        x, number = carry
        start, noise = kick(x, number, width)

        def pushed(here: StateVector, elapsed: Scalar | float) -> StateVector:
            push = noise(x, start) if model.scheme == "euler" else noise(here, elapsed)
            return drift(here, elapsed) + push / width

        return integration.runge_kutta(pushed, x, start, width), number + 1

    def goes_on(carry: tuple[StateVector, Count]) -> Flag:
        return refines & (carry[1].astype(x.dtype) < count)

    fine = by_jacobian(lambda: lax.while_loop(goes_on, refined, (x, jnp.int32(0)))[0])
    return jnp.where(refines, fine, jnp.where(count <= model.substeps, end, jnp.nan))


def _steps_needed(model: ContinuousModel, x: StateVector, u: Any, t: Time, dt: Scalar) -> Scalar:
    """Infinite if the drift cannot be followed."""
    x, u, t, dt = lax.stop_gradient((x, u, t, dt))
    drift, density = model.from_time(u, t)
    variances = dt * density(x, 0).variances
    path = model.control._replace(tolerance=_PLAIN_TOLERANCE).integrate(
        lambda *piece: integration.advance_state(drift, *piece), lambda x: (x, variances), x, dt
    )
    # A path at rest hides how fast the noise decays. The powers of A show it, free of units.
    A = jnp.abs(value_and_jacobian(lambda x: drift(x, 0), x)[1] * dt)
    A = jnp.where(jnp.isfinite(A), A, 0)
    cycles = ((A @ A) * (A @ A).T).sum(1).max(), ((A @ A) * A.T).sum(1).max()
    rate = jnp.maximum(jnp.sqrt(jnp.sqrt(cycles[0])), jnp.exp(jnp.log(cycles[1]) / 3))
    suffices = (path.finest == 1) & (rate <= _LONGEST_PLAIN * model.substeps)
    count = jnp.ceil(jnp.maximum(rate / _LONGEST_REFINED, 4 * model.substeps / path.finest))
    count = jnp.where(path.accurate, jnp.where(suffices, model.substeps, count), jnp.inf)
    return lax.stop_gradient(count)
