"""Which constraints bind at the nearest feasible point: Goldfarb and Idnani's dual method.

It starts from the unconstrained point and takes in the most violated row, releasing any row
whose multiplier would change sign on the way. All of it happens in the swept matrix of
G = D V Dᵀ, so shapes are fixed and there may be more rows than states.

The problem is to minimise (x - x̂)ᵀ V⁻¹ (x - x̂) with lower ≤ D x ≤ upper. Its solution is
x = x̂ - V Dᵀ λ, so the rows' values are D x̂ - G λ, and λ is 0 for a row that does not bind
(Goldfarb and Idnani, Mathematical Programming 27, 1983).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Mask, Matrix, Scalar, Vector


class ActiveSet(NamedTuple):
    sides: Vector  # 1 at the upper limit, -1 at the lower, 0 if free
    infeasible: Flag
    unfinished: Flag


class _Search(NamedTuple):
    swept: Matrix
    levels: Vector  # a free row's value, or an active row's multiplier
    sides: Vector
    entering: Vector  # the side of the row on its way in, and 0 for the others
    multiplier: Scalar  # of the entering row
    infeasible: Flag
    rounds: Scalar


def dependence(like: Array) -> float:
    """The share of its variance below which a row counts as a combination of others."""
    return linalg.epsilon(like) ** 0.75


def _first_largest(scores: Vector) -> Mask:
    # Not `scores == scores.max()`: XLA may compute the scores twice, and round them differently.
    return np.arange(len(scores)) == jnp.argmax(scores)


def _pick(chosen: Mask, values: Array) -> Array:
    return jnp.where(chosen, values, 0).sum(-1)


def _sweep(swept: Matrix, chosen: Mask, direction: Scalar) -> Matrix:
    """Exchange the chosen row's value and multiplier; `direction` -1 undoes that."""
    column = _pick(chosen[None, :], swept)
    inverse = linalg.reciprocal(_pick(chosen, column), chosen.any())
    edge = jnp.where(chosen, -inverse, direction * inverse * column)
    inner = swept - jnp.outer(inverse * column, column)
    inner = jnp.where(chosen[None, :], edge[:, None], inner)
    return linalg.mirror(jnp.where(chosen[:, None], edge[None, :], inner))


def find_active_set(
    gram: Matrix, values: Vector, lower: Vector, upper: Vector, slack: Vector, scales: Vector
) -> ActiveSet:
    """`slack` is the violation that counts as none; `scales` are the rows' typical variances."""
    gram, values, lower, upper, slack, scales = lax.stop_gradient(
        (gram, values, lower, upper, slack, scales)
    )
    tiny, releasable = dependence(values), lower < upper
    most_rounds = 4 * len(values) + 8
    weights = linalg.reciprocal(scales, scales > 0)

    def most_violated(levels: Vector, sides: Vector) -> Vector:
        excess = jnp.maximum(levels - upper, lower - levels)
        violated = (sides == 0) & (excess > slack)
        chosen = violated & _first_largest(jnp.where(violated, excess * weights * excess, -1))
        return jnp.where(chosen, jnp.where(levels > upper, 1, -jnp.ones_like(levels)), 0)

    def advance(search: _Search) -> _Search:
        swept, levels, sides, entering = search[:4]
        chosen = entering != 0
        rates = swept @ entering  # how fast each level falls as the multiplier grows
        curvature, scale = entering @ rates, _pick(chosen, scales)
        gap = entering @ levels - _pick(chosen, jnp.where(entering > 0, upper, -lower))
        # Rounding in this row's entries grows with the weights that make it up from active rows.
        coefficients = jnp.where(sides != 0, rates, 0)
        dependent = curvature <= tiny * scale + linalg.rounding(gram) * (
            (coefficients * coefficients) @ scales
        )
        doubt = (_pick(chosen, slack) + jnp.abs(coefficients) @ slack) * linalg.epsilon(
            gram
        ) ** -0.125
        already_met = dependent & (gap <= doubt) & (search.multiplier == 0)

        to_enter = jnp.where(dependent, jnp.inf, gap / curvature)
        shrinking = releasable & (sides * rates > 0) & (rates * scales * rates > tiny**2 * scale)
        to_release = jnp.where(shrinking, levels / rates, jnp.inf)
        enters, length = to_enter <= to_release.min(), jnp.minimum(to_enter, to_release.min())
        moves = (length < jnp.inf) & ~already_met
        pivot = moves & jnp.where(enters, chosen, _first_largest(-to_release))
        multiplier = search.multiplier + length
        arrived = jnp.where(enters, entering * multiplier, jnp.where(sides > 0, upper, lower))
        levels = jnp.where(
            pivot, arrived, levels - jnp.where(moves, length * rates, gap * entering)
        )
        sides, settled = jnp.where(pivot, entering, sides), enters | already_met
        return _Search(
            _sweep(swept, pivot, jnp.where(enters, 1, -jnp.ones_like(length))),
            levels,
            sides,
            jnp.where(settled, most_violated(levels, sides), entering),
            jnp.where(settled, 0, multiplier),
            ~moves & ~already_met,
            search.rounds + 1,
        )

    def going(search: _Search) -> Flag:
        return (search.entering != 0).any() & ~search.infeasible & (search.rounds < most_rounds)

    free, zero = jnp.zeros_like(values), jnp.zeros((), values.dtype)
    start = _Search(gram, values, free, most_violated(values, free), zero, jnp.asarray(False), zero)
    end = lax.while_loop(going, advance, start)
    return ActiveSet(end.sides, end.infeasible, (end.entering != 0).any() & ~end.infeasible)
