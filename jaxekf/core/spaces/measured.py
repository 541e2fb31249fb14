"""Carry a linearisation to the measured point, where the measurement's R belongs."""

import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from jaxekf.core.aliases import Matrix
from jaxekf.core.modules import changed
from jaxekf.core.spaces.base import Carry, Point, Space, Tangent
from jaxekf.core.spaces.groups import Group

# The body's axes of an inverse are the world's.
_OF_INVERSE: dict[Carry, Carry] = {"world": "body", "body": "world"}


def to_measured(
    outputs: Space, states: Space, jacobian: Matrix, expected: Point, residual: Tangent
) -> Matrix:
    """The carrier of steps from the `expected` measurement to the one `residual` away.

    A precise measurement leaves P = R only if this carrier is the one that P then moves by. So a
    piece that has no rule of its own takes that of the state's piece which it measures.
    """
    return block_diag(
        *(
            _carrier(piece, states, jacobian[in_step], expected[in_point], residual[in_step])
            for piece, in_point, in_step in outputs.pieces()
        )
    )


def _carrier(piece: Space, states: Space, rows: Matrix, x: Point, shift: Tangent) -> Matrix:
    if not isinstance(piece, Group) or piece.chosen_rule is not None:
        return piece.carrier(x, shift)

    def by(rule: Carry) -> Matrix:
        return changed(piece, chosen_rule=rule).carrier(x, shift)

    carrier, measured = by("derivative"), jnp.asarray(False)
    for factor, _, columns in states.pieces():
        if type(factor) is type(piece) and factor.rule in _OF_INVERSE:
            # h keeps the handedness of the axes if it returns the part, and not for its inverse.
            first, second, third = rows[:, columns]
            volume = jnp.cross(first, second) @ third
            matching = jnp.where(volume > 0, by(factor.rule), by(_OF_INVERSE[factor.rule]))
            carrier = jnp.where(~measured & (jnp.abs(volume) > 0.5), matching, carrier)
            measured |= jnp.abs(volume) > 0.5
    return carrier
