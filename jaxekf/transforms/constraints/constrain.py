"""What all constraint methods share: the feedback modes and what they report."""

import abc
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxekf.core.aliases import Mask, Matrix, StateVector
from jaxekf.core.arguments.arrays import one_of
from jaxekf.core.covariance import CovarianceForm
from jaxekf.core.gaussian import Belief
from jaxekf.core.status import Checks
from jaxekf.transforms.base import Pinned, Step, Transform
from jaxekf.transforms.constraints.kinds import Constraint, Moment, as_constraint

Feedback = Literal["none", "mean", "mean_and_cov"]


class Correction(NamedTuple):
    mean: StateVector
    narrow: Callable[[CovarianceForm], CovarianceForm]  # what the correction does to a covariance
    active: Mask
    normals: Matrix | None  # the gradients of the hard rows that bind, and zeros for the others
    checks: Checks


def _side_by_side(earlier: Array, later: Array) -> Array:
    return jnp.concatenate([earlier, later])


class Constrain(Transform):
    constraint: Constraint
    feedback: str = eqx.field(static=True)

    def __init__(self, constraint: Constraint | Sequence[Constraint], feedback: Feedback) -> None:
        self.constraint = as_constraint(constraint)
        self.feedback = one_of("feedback", feedback, ("none", "mean", "mean_and_cov"))

    @abc.abstractmethod
    def correct(self, belief: Belief, now: Moment) -> Correction: ...

    def on_estimate(self, state: None, step: Step) -> tuple[None, Step]:
        if not step.model.states.is_flat:
            raise TypeError(
                f"{type(self).__name__} cannot constrain a state in {step.model.states}. A unit "
                "quaternion needs no constraint there; make any other a measurement"
            )
        now, estimate, belief = Moment(step.u, step.t, step.index), step.estimate, step.belief
        shown = self.correct(estimate, now)
        checks, pinned = shown.checks, step.pinned
        if self.feedback != "none":
            # An earlier correction that was not fed back must stay out of the belief.
            fed = shown if belief.mean is estimate.mean else self.correct(belief, now)
            P = belief.covariance if self.feedback == "mean" else fed.narrow(belief.covariance)
            belief, checks = Belief(fed.mean, P), checks + (() if fed is shown else fed.checks)
        if shown.normals is not None and pinned is None:
            pinned = Pinned(shown.normals, estimate.covariance.variances)
        elif shown.normals is not None and pinned is not None:
            pinned = pinned._replace(normals=_side_by_side(pinned.normals, shown.normals))
        estimate = Belief(shown.mean, shown.narrow(estimate.covariance))
        step = step.replace(
            estimate=estimate, belief=belief, pinned=pinned, checks=step.checks + checks
        )
        violation = self.constraint.rows(shown.mean, now).violations
        step = step.record("active", shown.active, _side_by_side)
        return state, step.record("violation", violation, _side_by_side)

    def check_steps(self, steps: int) -> None:
        self.constraint.check_steps(steps)

    @property
    def keeps_belief(self) -> bool:
        return self.feedback == "none"
