"""The full covariance, with an account of the digits that its subtractions cost.

Both forms compute what `Full` does. `Screened` is cheap and errs towards alarm, so its runs can
be made again with more care. `Audited` costs twice as much, and its alarm is final.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Scalar, StateMatrix, StateVector
from jaxekf.core.covariance.forms import Covariance, Diagonal, Full, Observation


def _noise_variances(noises: tuple[Covariance, ...]) -> Any:
    return sum(noise.variances for noise in noises)


def _larger(a: StateVector, b: StateVector) -> StateVector:
    return jnp.where(a > b, a, b)  # one instruction, where `maximum` must look for NaN


class Screened(Full):
    """`peaks` holds the largest terms that each variance was ever summed from."""

    peaks: StateVector
    screens: ClassVar[bool] = True

    @classmethod
    def of(cls, covariance: Covariance) -> "Screened":
        return cls(covariance.matrix, covariance.variances)

    def scaled(self, factor: StateVector) -> "Screened":
        scaled = super().scaled(factor)
        return Screened(scaled.entries, _larger(scaled.variances, self.peaks))

    def mapped(self, linear: Any, *noises: Covariance) -> "Screened":
        moved, terms = super().mapped(linear, *noises), self.variances
        if hasattr(linear, "shape"):
            terms = (linear * linear) @ terms + _noise_variances(noises)
        elif linear is not None:  # A is never formed, so one direction stands for all
            probe = linalg.safe_sqrt(terms) * np.cos(np.arange(len(terms))).astype(terms.dtype)
            terms = moved.variances + (linear @ probe) ** 2
        else:
            terms = moved.variances
        if terms.shape == self.peaks.shape:
            terms = _larger(terms, self.peaks)
        return Screened(moved.entries, terms)

    def replaced(self, *parts: Covariance) -> "Screened":
        return super().replaced(*parts).plus()

    def observe(self, row: StateVector, noise: Scalar, used: Flag) -> Observation:
        seen = super().observe(row, noise, used)
        total, least = seen.variance + noise, (row * row) @ self._least
        lost = ~((noise > least) & (total < linalg.largest_divisor(total)))
        return seen._replace(after=Screened(seen.after.matrix, self.peaks), lost=lost)

    @property
    def _least(self) -> StateVector:
        return linalg.most_cancelled(self.peaks) * self.peaks

    def reviewed(self, before: "Screened", exact: Flag) -> tuple["Screened", Flag]:
        lost = (self.variances < self._least).any()
        return Screened(linalg.mirror(self.entries), self.peaks), lost


class Audited(Full):
    """The rounding errors in P are about ε times `wear`, which moves as any error in P does."""

    wear: StateMatrix

    @classmethod
    def of(cls, covariance: Covariance) -> "Audited":
        return cls(covariance.matrix, Diagonal(covariance.variances).matrix)

    def scaled(self, factor: StateVector) -> "Audited":
        return Audited(super().scaled(factor).entries, Full(self.wear).scaled(factor).entries)

    def mapped(self, linear: Any, *noises: Covariance) -> "Audited":
        wear = Full(self.wear).plus(Diagonal(jnp.abs(self.variances)))
        wear = wear.mapped(linear, *(Diagonal(noise.variances) for noise in noises))
        return Audited(super().mapped(linear, *noises).entries, wear.entries)

    def observe(self, row: StateVector, noise: Scalar, used: Flag) -> Observation:
        seen = super().observe(row, noise, used)
        total, wear = seen.variance + noise, self.wear @ row
        lost = (noise > 0) & (total < linalg.most_cancelled(total) * (row @ wear))
        lost |= (noise > 0) & (noise < linalg.most_cancelled(total) * seen.variance)
        # The reciprocal of a huge total is 0, which is right only if the noise made it so.
        lost |= (total > linalg.largest_divisor(total)) & (
            seen.variance > linalg.epsilon(row) * noise
        )
        wear = self.wear - jnp.outer(seen.gain, wear)
        wear = linalg.mirror(wear - jnp.outer(wear @ row, seen.gain))
        fresh = jnp.where(used & (noise > 0), jnp.abs(self.variances), 0)
        after = Audited(seen.after.matrix, wear + Diagonal(fresh).matrix)
        return seen._replace(after=after, lost=lost)

    def reviewed(self, before: "Audited", exact: Flag) -> tuple["Audited", Flag]:
        share, wear = linalg.most_cancelled(self.wear), linalg.diagonal(self.wear)
        # A measurement without noise takes away all of a state's variance, and all of its error.
        known = exact & (self.variances < share * before.variances)
        known &= wear < linalg.rounding(wear) * linalg.diagonal(before.wear)
        rest = ~known[:, None] & ~known[None, :]
        lost = (~known & (self.variances < share * wear)).any()
        return Audited(
            *(jnp.where(rest, linalg.mirror(m), 0) for m in (self.entries, self.wear))
        ), lost
