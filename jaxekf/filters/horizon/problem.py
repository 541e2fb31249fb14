"""The terms of the path's cost, step by step, and their linear forms about a path."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from jaxekf.core.aliases import Count, Flag, Mask, Matrix, Scalar, StateVector, Vector
from jaxekf.core.covariance import Covariance, Diagonal, Factored, Full, through
from jaxekf.core.gaussian import Belief
from jaxekf.core.linearization import Linearization
from jaxekf.core.models import noise
from jaxekf.core.models.model import BaseModel
from jaxekf.core.spaces import Space
from jaxekf.transforms.constraints.kinds import Constraint, Moment, Rows


class Reading(NamedTuple):
    """One step's data. A step that only pads the window measures nothing and stands still."""

    y: Vector
    u: Any
    filled: Any  # `u` without the gaps that do not matter
    t: Any
    dt: Scalar | None
    number: Count
    real: Flag
    moves: Flag  # whether it and the next step are real


class Terms(NamedTuple):
    """One step's f, h and constraints, about a point."""

    transition: Linearization
    output: Linearization
    observed: Mask
    rows: Rows


class Problem(NamedTuple):
    model: BaseModel
    constraint: Constraint | None
    prior: Belief
    # Whether the prior's covariance moves by the space's own rule, as a filter's does.
    is_carried: bool = False

    def prior_about(self, x: StateVector) -> Belief:
        """The prior, as a belief about the step from `x`."""
        space, mean, P = self.model.states, self.prior.mean, self.prior.covariance
        defect = space.minus(x, mean)
        if space.is_flat:
            return Belief(-defect, P)
        transport = space.transport(mean, defect)
        carrier = space.carrier(mean, defect) if self.is_carried else transport
        return Belief(-transport @ defect, P.mapped(carrier))

    def terms(self, x: StateVector, scale: StateVector, reading: Reading) -> Terms:
        """`scale` holds the variances by which an integration judges its errors."""
        model, belief = self.model, Belief(x, Factored.of(Diagonal(scale)))
        transition = model.linearize_transition(belief, reading.filled, reading.t, reading.dt)
        columns, weights = transition.noise.factors()
        moves, still = reading.moves, jnp.eye(len(scale), dtype=x.dtype)
        if isinstance(transition.noise, Diagonal):
            Q: Covariance = Diagonal(jnp.where(moves, weights, 0))
        else:
            Q = through(jnp.where(moves, columns, 0), Diagonal(jnp.where(moves, weights, 0)))
        transition = Linearization(
            x,
            jnp.where(moves, transition.value, x),
            jnp.where(moves, transition.jacobian, still),
            Q,
            checks=tuple((moves & failed, fault) for failed, fault in transition.checks),
        )
        output = model.linearize_output(x, reading.u, reading.t, reading.filled)
        observed = reading.real & model.present(reading.y) & noise.is_finite(output.noise)
        checks = noise.checks(model.R, noise.restricted(output.noise, observed))
        return Terms(transition, replace(output, checks=checks), observed, self.rows(x, reading))

    def rows(self, x: StateVector, reading: Reading) -> Rows:
        """The constraints, with gradients by the steps of the state's space."""
        space, dim = self.model.states, self.model.dim(x)
        if self.constraint is None:
            none = jnp.zeros(0, x.dtype)
            return Rows(none, jnp.zeros((0, dim), x.dtype), none, none, none)
        rows = self.constraint.rows(x, Moment(reading.u, reading.t, reading.number))
        if space.is_flat:
            return rows
        lifted = jax.vmap(partial(space.lift, x), out_axes=1)(jnp.eye(dim, dtype=x.dtype))
        return rows._replace(gradients=rows.gradients @ lifted)

    def residuals(
        self, terms: Terms, following: StateVector, reading: Reading
    ) -> tuple[StateVector, Vector, Vector]:
        """The next state less f, y less h, and -g. What does not count is 0."""
        defect = self.model.states.minus(following, terms.transition.value)
        return (
            jnp.where(reading.moves, defect, 0),
            jnp.where(terms.observed, self.model.residual(reading.y, terms.output.value), 0),
            jnp.where(reading.real, -terms.rows.values, 0),
        )

    def measurement_rows(self, terms: Terms, reading: Reading) -> Matrix:
        """C, such that a step δ of the state takes C δ from the residual."""
        space, output = self.model.outputs, terms.output
        C = output.jacobian
        if not space.is_flat:
            residual = partial(self.model.residual, reading.y)
            C = -jax.jacfwd(lambda step: residual(space.plus(output.value, step)))(0 * C[:, 0]) @ C
        return jnp.where(terms.observed[:, None], C, 0)

    def tidy(self, x: StateVector) -> StateVector:
        """With angles wrapped, and without what rounding leaves of a violation."""
        return self.model.wrap_state(x if self.constraint is None else self.constraint.clip(x))


def inside(constraint: Constraint | None, x: StateVector, before: StateVector) -> StateVector:
    """A guess that stops halfway from `before` to a bound, on which h may have no derivative."""
    if constraint is None:
        return x
    edge = constraint.clip(x)
    return jnp.where(edge == x, x, (edge + constraint.clip(before)) / 2)


def arrival_maps(
    space: Space, predicted: StateVector, defect: StateVector, x: StateVector
) -> tuple[Matrix, Matrix]:
    """How steps at `predicted`, and of the noise, move a state that is `defect` from it, at `x`."""
    if space.is_flat:
        return (jnp.eye(len(defect), dtype=x.dtype),) * 2

    def arrival(step: StateVector, w: StateVector) -> StateVector:
        return space.minus(space.plus(space.plus(predicted, step), w), x)

    return jax.jacfwd(arrival, (0, 1))(jnp.zeros_like(defect), defect)


def defect_slope(space: Space, predicted: StateVector, x: StateVector) -> Matrix:
    """The derivative of `x` less `predicted`, by a step at `x`."""
    still = jnp.zeros_like(space.minus(x, predicted))
    return jax.jacfwd(lambda step: space.minus(space.plus(x, step), predicted))(still)


def magnitude(space: Space, x: Vector) -> Vector:
    """For each component of a step, the size of the numbers whose rounding it inherits."""
    if space.is_flat:
        return jnp.abs(x)
    return jnp.abs(jax.jacfwd(partial(space.project, x))(x)) @ jnp.abs(x)


def side_by_side(R: Covariance, variances: Vector) -> Covariance:
    """The noise of the measurements, and then of further independent ones."""
    if isinstance(R, Diagonal):
        return Diagonal(jnp.concatenate([R.entries, variances]))
    return Full(block_diag(R.matrix, Diagonal(variances).matrix))
