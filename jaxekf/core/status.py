"""What went wrong in each run, and when."""

import enum
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxekf.core.aliases import Count, Flag
from jaxekf.core.arguments.arrays import is_traced

_MOST_LISTED = 5


class Fault(enum.IntEnum):
    """The values of `Status.code`. Each has a `message` with the remedy."""

    OK = 0
    NONFINITE_INPUT = 1
    INFINITE_MEASUREMENT = 2
    INVALID_COVARIANCE = 3
    NONFINITE_STATE = 4
    NONFINITE_OUTPUT = 5
    SINGULAR_INNOVATION = 6
    PRECISION_LOST = 7
    INFEASIBLE = 8
    NOT_CONVERGED = 9
    INACCURATE_INTEGRATION = 10
    DECREASING_TIME = 11
    OUT_OF_RANGE = 12
    NEGATIVE_WEIGHT = 13
    COLLAPSED = 14
    IMPOVERISHED = 15
    UNDEFINED_LIKELIHOOD = 16
    UNDEFINED_MEASUREMENT = 17
    UNEVEN_STEPS = 18
    WRONG_INTERVAL = 19
    UNDETERMINED = 20

    @property
    def message(self) -> str:
        return _MESSAGES[self]


# Conditions, each with the fault that it means. The first that holds is reported.
Checks = tuple[tuple[Flag, Fault], ...]

_MESSAGES = {
    Fault.OK: "ok",
    Fault.NONFINITE_INPUT: (
        "an input or a time is NaN or infinite. Fill it in: it may have gaps only where nothing "
        "but a missing measurement depends on it"
    ),
    Fault.INFINITE_MEASUREMENT: "a measurement is infinite. Mark a missing one with NaN",
    Fault.INVALID_COVARIANCE: (
        "Q, R or the prior's covariance is not finite and positive semi-definite. "
        "Check the function or parameter that makes it"
    ),
    Fault.NONFINITE_STATE: (
        "the estimate or its covariance is NaN or infinite: the filter diverged, or f or its "
        "Jacobian is undefined there. Start closer, or keep the state in range with Bounds"
    ),
    Fault.NONFINITE_OUTPUT: (
        "h or its Jacobian is NaN or infinite at the estimate. Keep the state in h's domain, "
        "and do not start where h has no derivative"
    ),
    Fault.SINGULAR_INNOVATION: (
        "the innovation covariance S is singular: a measurement without noise meets a state "
        "without uncertainty. Give R or Q some variance"
    ),
    Fault.PRECISION_LOST: (
        'rounding has spoilt the covariance. Use covariance="factored" and float64, or a less '
        "vague prior, unless the covariance was growing without bound, which is divergence"
    ),
    Fault.INFEASIBLE: (
        "no state meets the constraints, or none that the covariance allows. Check them, make "
        "them soft with variance=, or pass a weight"
    ),
    Fault.NOT_CONVERGED: (
        "the projection or the search for the most probable path did not converge. Raise its "
        "iterations or its tolerance"
    ),
    Fault.INACCURATE_INTEGRATION: (
        "the integration between two times missed its tolerance. Raise the model's max_steps, or "
        "its substeps if you gave them, or give it an implicit solver if it is stiff"
    ),
    Fault.DECREASING_TIME: "times decrease. Sort the measurements by time",
    Fault.OUT_OF_RANGE: (
        "the innovation covariance S overflows. Choose other units or a less vague prior, unless "
        "the covariance was growing without bound, which is divergence"
    ),
    Fault.NEGATIVE_WEIGHT: (
        "a negative weight of the sigma points has made a covariance indefinite. Raise the UKF's "
        "beta or kappa"
    ),
    Fault.COLLAPSED: (
        "at most one particle explains the measurement and meets the constraints. Use more "
        "particles, a wider prior or a larger Q, or a likelihood with heavier tails"
    ),
    Fault.IMPOVERISHED: (
        "the particles have collapsed to copies of one, in a state that no noise spreads again. "
        "Pass regularise=True, or use more particles, a less vague prior or a larger Q"
    ),
    Fault.UNDEFINED_LIKELIHOOD: (
        "likelihood= returned NaN for every particle. It gets NaN for a missing component of y, "
        "and must leave such a gap out, as with jnp.nansum"
    ),
    Fault.UNDEFINED_MEASUREMENT: (
        "a measured quaternion is all zeros, which is no rotation. Mark a missing one with NaN"
    ),
    Fault.UNEVEN_STEPS: (
        "the times are unevenly spaced, but the IMM's transition is for one step of a fixed "
        "length. Give it rates= instead"
    ),
    Fault.WRONG_INTERVAL: (
        "t is not the time that the last step predicted for. Pass each step the time until the "
        "next as dt=, or use Live"
    ),
    Fault.UNDETERMINED: (
        "no measurement determines a state whose prior is diffuse, so it cannot be smoothed. Give "
        "it a finite variance"
    ),
}


class Status(eqx.Module):
    """The first fault of each run. A run's estimates are NaN from that step on.

    Attributes:
        code: a `Fault` value for each run.
        step: the step of the fault, or -1.
    """

    code: Int[Array, "*runs"]
    step: Int[Array, "*runs"]

    @classmethod
    def healthy(cls) -> "Status":
        # Integers as wide as the floats, so that SIMD masks need no repacking.
        return cls(jnp.asarray(Fault.OK.value, int), jnp.asarray(-1, int))

    @property
    def ok(self) -> Bool[Array, "*runs"]:
        return self.code == Fault.OK.value

    def after(self, checks: Sequence[tuple[Flag, Fault]], step: Count) -> "Status":
        """The status once `checks`, pairs of a condition and its fault, are made in order."""
        code = jnp.zeros_like(self.code)
        for failed, fault in reversed(checks):
            code = jnp.where(failed, fault.value, code)
        fresh = self.ok & (code != Fault.OK.value)
        return Status(jnp.where(self.ok, code, self.code), jnp.where(fresh, step, self.step))

    def joined(self, other: "Status") -> "Status":
        """This one's fault if it has one, and otherwise the other's."""
        return Status(
            jnp.where(self.ok, other.code, self.code), jnp.where(self.ok, other.step, self.step)
        )

    def raise_if_failed(self) -> None:
        """Raise a `RuntimeError` that names the failed runs, if there are any."""
        if not np.all(self.ok):
            raise RuntimeError(str(self))

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        codes, steps = np.asarray(self.code), np.asarray(self.step)
        if codes.ndim == 0:
            return f"step {steps}: {Fault(int(codes)).message}" if codes else "ok"
        failed = [tuple(at) for at in np.argwhere(codes)]
        if not failed:
            return f"all {codes.size:,} runs ok"
        lines = [
            f"run {', '.join(map(str, at))}, step {steps[at]}: {Fault(int(codes[at])).message}"
            for at in failed[:_MOST_LISTED]
        ]
        more = [f"and {len(failed) - _MOST_LISTED:,} more"] * (len(failed) > _MOST_LISTED)
        return "\n  ".join([f"{len(failed):,} of {codes.size:,} runs failed", *lines, *more])

    def __repr__(self) -> str:
        known = isinstance(self.code, (Array, np.ndarray)) and not is_traced(self)
        return f"Status({self})" if known else f"Status(code={self.code}, step={self.step})"
