"""The smoother's changes of coordinates while some directions are still unknown.

The coordinates are those of the covariance's finite part, in which ξ = ξ* + b δ for a flat δ.
"""

import jax
import jax.numpy as jnp

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Matrix, StateMatrix, StateVector
from jaxekf.core.covariance import Diagonal, Diffuse, Factored, through
from jaxekf.core.linearization import Linearization
from jaxekf.core.smoother import PredictionChange, UpdateChange
from jaxekf.core.update import update


def update_change(before: StateMatrix, shift: StateVector, after: StateMatrix) -> UpdateChange:
    """For an update by `shift`, between the bases `before` and `after`."""
    return UpdateChange(*(linalg.solve_unit_lower(before, part) for part in (shift, after)))


def prediction_change(
    finite: PredictionChange, unknown: Matrix, predicted: Diffuse
) -> tuple[PredictionChange, Flag]:
    """The change for b = `unknown`, and whether the prediction forgets an unknown direction.

    The `finite` change gives ξ* = G ξ⁻* + left, and the next coordinates are ξ⁻ = ξ⁻* + D δ. So ξ⁻
    measures δ, with the noise ξ⁻*, and ξ = G ξ⁻ + (b - G D) δ + left.
    """
    (lower, pivots), identity = predicted.known.factors(), jnp.diag(jnp.ones_like(unknown[0]))
    D = predicted.mapped(linalg.solve_unit_lower(lower, identity)).directions
    zeros, all_used = jnp.zeros_like(pivots), jnp.ones(len(pivots), bool)
    flat = Diffuse(Factored(identity, zeros), jnp.where((unknown != 0).any(0), identity, 0))
    output = Linearization(zeros, zeros, D, Diagonal(pivots))
    delta = update(flat, output, zeros, all_used).spread
    assert isinstance(delta, Diffuse)
    gain = jax.vmap(lambda unit: update(flat, output, unit, all_used).shift, out_axes=1)(identity)
    reach = unknown - finite.gain @ D
    left = finite.left.plus(through(reach, delta.known))
    return PredictionChange(finite.gain + reach @ gain, left), delta.mapped(unknown).is_infinite
