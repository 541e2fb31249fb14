"""The Rauch-Tung-Striebel smoother's steps, in the coordinates of the filter's factors.

With P = L diag(d) Lᵀ, a state is x̂ + L ξ, and the components of ξ are independent. Each update
and prediction is a change of these coordinates, and the backward pass undoes the changes in turn.
It never divides by a covariance, as the textbook's gain P Aᵀ (P⁻)⁻¹ does. That gain magnifies
rounding errors without bound where a mode decays and gets no noise.

The way forward appends ξ to the state, as further rows of L, which shows what a step does to it.

Its result is that of Rauch, Tung and Striebel (1965), with G = P Aᵀ (P⁻)⁻¹::

    x̂ˢ = x̂ + G (x̂ˢ⁺ - x̂⁻),  Pˢ = P + G (Pˢ⁺ - P⁻) Gᵀ

where ⁻ marks the prediction of the next step, and ˢ⁺ its smoothed value.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp

from jaxekf.core.aliases import Mask, StateMatrix, StateVector, Vector
from jaxekf.core.covariance import CovarianceForm, Factored, Outer, combined, through
from jaxekf.core.gaussian import Belief
from jaxekf.core.linearization import Linearization
from jaxekf.core.update import Update, update


class UpdateChange(NamedTuple):
    """The coordinates before an update, from those after it: ξ⁻ = shift + tilt ξ."""

    shift: StateVector
    tilt: StateMatrix

    def undo(self, updated: Belief) -> Belief:
        return in_basis(updated, self.shift, self.tilt)


class PredictionChange(NamedTuple):
    """The coordinates before a prediction, from those after it: ξ = gain ξ⁻ + N(0, left)."""

    gain: StateMatrix
    left: Factored

    def undo(self, predicted: Belief) -> Belief:
        P = self.left.plus(through(self.gain, predicted.covariance))
        return Belief(self.gain @ predicted.mean, P)


def tracked_update(
    P: CovarianceForm, output: Linearization, innovation: Vector, observed: Mask
) -> tuple[Update, UpdateChange]:
    """`update` in the factored form, and what it does to the coordinates."""
    lower, pivots = P.factors()
    n, identity = len(pivots), jnp.eye(len(pivots), dtype=lower.dtype)
    augmented = update(
        Factored(jnp.concatenate([lower, identity]), pivots),
        replace(output, operator=jnp.pad(output.jacobian, ((0, 0), (0, n)))),
        innovation,
        observed,
    )
    lower, pivots = augmented.covariance.factors()
    of_state = augmented._replace(shift=augmented.shift[:n], covariance=Factored(lower[:n], pivots))
    return of_state, UpdateChange(augmented.shift[n:], lower[n:])


def tracked_prediction(
    basis: StateMatrix, pivots: StateVector, transition: Linearization
) -> tuple[Factored, PredictionChange]:
    """A P Aᵀ + Q for P = basis diag(pivots) basisᵀ, and what that does to the coordinates."""
    n, dtype = len(pivots), basis.dtype
    augmented = Outer(
        jnp.concatenate([transition.operator @ basis, jnp.eye(n, dtype=dtype)]), pivots
    )
    noises = (through(jnp.eye(2 * n, n, dtype=dtype), noise) for noise in transition.noises)
    lower, pivots = Factored.of(combined(augmented, *noises)).factors()
    change = PredictionChange(lower[n:, :n], Factored(lower[n:, n:], pivots[n:]))
    return Factored(lower[:n, :n], pivots[:n]), change


def unmoved(pivots: StateVector) -> Belief:
    """The coordinates as the filter knows them, before any later measurement."""
    identity = jnp.eye(len(pivots), dtype=pivots.dtype)
    return Belief(jnp.zeros_like(pivots), Factored(identity, pivots))


def in_basis(belief: Belief, shift: StateVector | float, basis: StateMatrix) -> Belief:
    """The belief about shift + basis ξ."""
    lower, pivots = belief.covariance.factors()
    return Belief(shift + basis @ belief.mean, Factored(basis @ lower, pivots))
