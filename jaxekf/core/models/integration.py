"""Integrate a mean and its covariance through time, in fixed steps or in as many as it takes."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Scalar, StateMatrix, StateVector
from jaxekf.core.covariance import Covariance, CovarianceForm, multiplied
from jaxekf.core.linearization import value_and_jacobian
from jaxekf.core.tracing.gradients import by_jacobian

T = TypeVar("T")
# Both take the state and the time since the start of the interval.
Drift = Callable[[StateVector, Scalar | float], StateVector]
Density = Callable[[StateVector, Scalar | float], Covariance]
# Takes something from `start` over `span`, in so many steps.
Advance = Callable[[T, Scalar, Scalar, int], T]
# The means and the variances by which the error of that something is judged.
_Pair = tuple[Array, Array]
Moments = Callable[[T], _Pair]

_SMALLEST_SHARE = 1e-14


class Flow(NamedTuple):
    """A state, its Jacobian Φ, and the noise ∫ Φ Q Φᵀ gathered on the way."""

    x: StateVector
    jacobian: StateMatrix
    gathered: CovarianceForm


class Outcome(NamedTuple):
    value: Any
    accurate: Flag
    finest: Scalar  # the shortest piece that it needed, as a share of the interval


def runge_kutta(drift: Drift, x: StateVector, start: Scalar, width: Scalar) -> StateVector:
    """One step of the classical fourth-order method."""
    k1 = drift(x, start)
    k2 = drift(x + width / 2 * k1, start + width / 2)
    k3 = drift(x + width / 2 * k2, start + width / 2)
    k4 = drift(x + width * k3, start + width)
    return x + width / 6 * (k1 + 2 * (k2 + k3) + k4)


def advance_state(drift: Drift, x: Array, start: Scalar, span: Scalar, substeps: int) -> Array:
    def substep(x: Array, number: Scalar) -> tuple[Array, None]:
        return runge_kutta(drift, x, start + number * width, width), None

    width = span / substeps
    return lax.scan(substep, x, jnp.arange(substeps, dtype=x.dtype))[0]


def advance_flow(
    drift: Drift, density: Density, flow: Flow, start: Scalar, span: Scalar, substeps: int
) -> Flow:
    """Solve dx/dt = f(x), dΦ/dt = A Φ and dW/dt = A W + W Aᵀ + Q, so that P ← Φ P Φᵀ + W.

    Φ is the derivative of the Runge-Kutta steps. W = ∫ Φ(t, s) Q(s) Φ(t, s)ᵀ ds is summed by
    Simpson's rule. That is of fourth order like the state, and has positive weights, so the sum is
    semi-definite at any step size.
    """
    width, dtype = span / substeps, flow.x.dtype
    simpson = np.array([*[4, 2] * (substeps // 2 - 1), 4, 1], dtype) / 3

    def substep(flow: Flow, item: Any) -> tuple[Flow, None]:
        now, weight = start + item[0] * width, item[1]
        x, local = value_and_jacobian(lambda x: runge_kutta(drift, x, now, width), flow.x)
        fresh = multiplied(density(x, now + width), weight * width)
        return Flow(x, local @ flow.jacobian, flow.gathered.mapped(local, fresh)), None

    first = flow.gathered.plus(multiplied(density(flow.x, start), width / 3))
    items = (jnp.arange(substeps, dtype=dtype), simpson)
    return lax.scan(substep, flow._replace(gathered=first), items)[0]


def _excess(start: _Pair, fine: _Pair, coarse: _Pair, tolerance: Any, allowed: Any) -> Scalar:
    """The largest error of `fine` over what is allowed, judged by `coarse`. Each is two moments."""
    moved = jnp.abs(fine[0] - start[0])
    scale = linalg.safe_sqrt(fine[1]) + tolerance * moved
    floor = 4 * linalg.rounding(moved) * (jnp.abs(fine[0]) + moved)
    # A variance that is born or dies out in this interval is judged on the scale it had or has.
    limits = allowed * scale + floor, allowed * (fine[1] + tolerance * start[1])
    errors = (jnp.abs(a - b) for a, b in zip(fine, coarse, strict=True))
    # Near underflow no step is short enough, and nothing is left to get wrong.
    least = jnp.finfo(moved.dtype).tiny / linalg.epsilon(moved)
    return jnp.maximum(
        *((e / (limit + least)).max() for e, limit in zip(errors, limits, strict=True))
    )


class Control(NamedTuple):
    """How an interval is divided."""

    substeps: int
    tolerance: Any  # None: unchecked
    most_steps: int | None  # None: just `substeps`
    order: int = 4

    def _attempt(
        self,
        advance: Advance,
        moments: Moments,
        value: T,
        start: Scalar,
        span: Scalar,
        share: Scalar,
    ) -> tuple[T, Scalar]:
        fine, coarse = (advance(value, start, span, self.substeps // k) for k in (1, 2))
        # The errors of the pieces are taken to add up like independent ones.
        allowed = self.tolerance * (2**self.order - 1) * jnp.sqrt(share)
        compared = [moments(result) for result in (value, fine, coarse)]
        return fine, _excess(*lax.stop_gradient((*compared, self.tolerance, allowed)))

    def integrate(self, advance: Advance, moments: Moments, value: Any, dt: Scalar) -> Outcome:
        """Each piece takes `substeps`, and is checked against half as many.

        The first piece tried is the whole interval.

        By Richardson's estimate, a method of order p is off by |fine - coarse| / (2ᵖ - 1) (Hairer,
        Nørsett and Wanner, Solving Ordinary Differential Equations I, section II.4). The next
        piece is 0.8 (allowed / error)^(1/p) times as long. The 0.8 and the limits are margins.
        """
        zero, one = jnp.zeros_like(dt), jnp.ones_like(dt)
        if self.tolerance is None:
            return Outcome(advance(value, zero, dt, self.substeps), jnp.asarray(True), one)
        if self.most_steps is None:
            value, excess = self._attempt(advance, moments, value, zero, dt, one)
            return Outcome(value, excess <= 1, one)
        most_tries = -(-self.most_steps // self.substeps)

        def attempt(carry: Any) -> Any:
            value, done, share, finest, tries = carry
            end = jnp.minimum(done + share, 1)
            taken = end - done
            after, excess = self._attempt(advance, moments, value, done * dt, taken * dt, taken)
            root = jnp.sqrt(excess) if self.order == 2 else jnp.sqrt(jnp.sqrt(excess))
            growth = jnp.where(root < 8, jnp.minimum(0.8 / root, 4), 0.1)
            accepted = (after, end, jnp.minimum(finest, share))
            value, done, finest = jax.tree.map(
                lambda new, old: jnp.where(excess <= 1, new, old), accepted, (value, done, finest)
            )
            return value, done, taken * growth, finest, tries + 1

        def goes_on(carry: Any) -> Flag:
            _, done, share, _, tries = carry
            return (done < 1) & (share > _SMALLEST_SHARE) & (tries < most_tries)

        # A run that has failed must not hold up the others.
        is_finite = jnp.isfinite(moments(value)[0]).all() & jnp.isfinite(dt)
        first = (value, zero, jnp.where(is_finite, one, 0), one, jnp.int32(0))
        value, done, _, finest, _ = by_jacobian(lambda: lax.while_loop(goes_on, attempt, first))
        return Outcome(value, done == 1, lax.stop_gradient(finest))
