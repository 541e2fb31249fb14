"""The full covariance, with an estimate of its rounding errors.

Both forms compute what `Full` does. `FastFull` is cheap and errs towards alarm, so its runs can
be made again with more care. `ErrorTrackedFull` costs twice as much, and its alarm is final.

With the machine's precision ε, a computed sum is off by about ε times the sum of the sizes of its
terms (Higham, Accuracy and Stability of Numerical Algorithms, 2002, chapter 3). With σᵢ = √Pᵢᵢ,
|Pᵢⱼ| ≤ σᵢσⱼ. So by Cauchy and Schwarz, for any row a::

    (1)  the terms of a P aᵀ add up to at most (Σ |aⱼ| σⱼ)² ≤ n Σ aⱼ² Pⱼⱼ
    (2)  both terms of (P - K c P)ᵢⱼ are at most σᵢσⱼ, since 0 ⪯ K c P ⪯ P

A result that is at least τ times its terms has a relative error of about ε / τ at most, and a
smaller one sounds the alarm. τ is `linalg.most_cancelled`, a chosen margin. Factors of n and
terms in ε² are dropped throughout, so these are estimates and not guarantees.
"""

from typing import ClassVar, cast

import jax.numpy as jnp
import numpy as np

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Matrix, Scalar, StateMatrix, StateVector
from jaxekf.core.covariance.forms import Covariance, Diagonal, Full, LinearMap, ScalarUpdate


def _noise_variances(noises: tuple[Covariance, ...]) -> StateVector | int:
    return sum(noise.variances for noise in noises)


def _larger(a: StateVector, b: StateVector) -> StateVector:
    return jnp.where(a > b, a, b)  # one instruction, where `maximum` must look for NaN


class FastFull(Full):
    """P with T, the `largest_terms` that each variance was ever summed from.

    T starts as the diagonal of P. By (1), a prediction sets Tᵢ ← max(Tᵢ, Σⱼ Aᵢⱼ² Pⱼⱼ + Qᵢᵢ), and
    by (2) an update meets no larger terms. The error of Pᵢᵢ is taken to be ε Tᵢ, so the alarm is::

        Pᵢᵢ < τ Tᵢ        after an update
        r ≤ τ Σ cⱼ² Tⱼ    for a measurement, as r is the least that c P cᵀ + r can be

    T never shrinks, though a stable filter forgets old errors, which makes for false alarms. It
    does not follow an old error that A magnifies, as `ErrorTrackedFull` does. Where A is never
    formed, (A P Aᵀ + Q)ᵢᵢ + (A v)ᵢ² with vⱼ = σⱼ cos j stands for the sum, which is a heuristic.
    """

    largest_terms: StateVector
    is_fast: ClassVar[bool] = True

    @classmethod
    def of(cls, covariance: Covariance) -> "FastFull":
        return cls(covariance.matrix, covariance.variances)

    def scaled(self, factor: StateVector) -> "FastFull":
        scaled = super().scaled(factor)
        return FastFull(scaled.entries, _larger(scaled.variances, self.largest_terms))

    def mapped(self, linear: LinearMap | None, *noises: Covariance) -> "FastFull":
        moved, terms = super().mapped(linear, *noises), self.variances
        if hasattr(linear, "shape"):
            A = cast(Matrix, linear)
            terms = (A * A) @ terms + _noise_variances(noises)
        elif linear is not None:  # A is never formed, so one direction stands for all
            probe = linalg.safe_sqrt(terms) * np.cos(np.arange(len(terms))).astype(terms.dtype)
            terms = moved.variances + (linear @ probe) ** 2
        else:
            terms = moved.variances
        if terms.shape == self.largest_terms.shape:
            terms = _larger(terms, self.largest_terms)
        return FastFull(moved.entries, terms)

    def replaced(self, *terms: Covariance) -> "FastFull":
        return super().replaced(*terms).plus()

    def observe(self, row: StateVector, noise: Scalar, used: Flag) -> ScalarUpdate:
        scalar = super().observe(row, noise, used)
        total, least = scalar.variance + noise, (row * row) @ self._least
        lost = ~((noise > least) & (total < linalg.largest_divisor(total)))
        return scalar._replace(
            posterior=FastFull(scalar.posterior.matrix, self.largest_terms), precision_lost=lost
        )

    @property
    def _least(self) -> StateVector:
        return linalg.most_cancelled(self.largest_terms) * self.largest_terms

    def finish_update(self, before: "FastFull", exact: Flag) -> tuple["FastFull", Flag]:
        lost = (self.variances < self._least).any()
        return FastFull(linalg.mirror(self.entries), self.largest_terms), lost


class ErrorTrackedFull(Full):
    """P with a matrix E, the `error_scale`, such that its error δP lies within about ±ε E.

    To first order an old error moves as below (Verhaegen and Van Dooren, Numerical aspects of
    different Kalman filter implementations, 1986), and such products keep the order ⪯. A new error
    with entries up to ε σᵢσⱼ lies within ±n ε diag(P), as in (1). So from E = diag(P)::

        prediction  δP ← A δP Aᵀ                    E ← A (E + diag(P)) Aᵀ + diag(Q)
        update      δP ← (I - K c) δP (I - K c)ᵀ    E ← (I - K c) E (I - K c)ᵀ + diag(P)

    With s = c P cᵀ + r, the alarm is::

        Pᵢᵢ < τ Eᵢᵢ      after an update
        s < τ c E cᵀ     since s, which divides the gain, is off by ε c E cᵀ
        r < τ c P cᵀ     since the new c P cᵀ is below r, and a difference of terms like the old

    A measurement with r = 0 is meant to cancel, so it adds nothing to E and skips the last two.
    A state whose Pᵢᵢ it shrinks by τ, and whose Eᵢᵢ by the chosen margin `linalg.rounding`, counts
    as known exactly, and its row and column become 0.
    """

    error_scale: StateMatrix

    @classmethod
    def of(cls, covariance: Covariance) -> "ErrorTrackedFull":
        return cls(covariance.matrix, Diagonal(covariance.variances).matrix)

    def scaled(self, factor: StateVector) -> "ErrorTrackedFull":
        return ErrorTrackedFull(
            super().scaled(factor).entries, Full(self.error_scale).scaled(factor).entries
        )

    def mapped(self, linear: LinearMap | None, *noises: Covariance) -> "ErrorTrackedFull":
        E = Full(self.error_scale).plus(Diagonal(jnp.abs(self.variances)))
        E = E.mapped(linear, *(Diagonal(noise.variances) for noise in noises))
        return ErrorTrackedFull(super().mapped(linear, *noises).entries, E.entries)

    def observe(self, row: StateVector, noise: Scalar, used: Flag) -> ScalarUpdate:
        scalar = super().observe(row, noise, used)
        K, s, Ec = scalar.gain, scalar.variance + noise, self.error_scale @ row
        lost = (noise > 0) & (s < linalg.most_cancelled(s) * (row @ Ec))
        lost |= (noise > 0) & (noise < linalg.most_cancelled(s) * scalar.variance)
        # The reciprocal of a huge s is 0, which is right only if the noise made it so.
        lost |= (s > linalg.largest_divisor(s)) & (scalar.variance > linalg.epsilon(row) * noise)
        E = self.error_scale - jnp.outer(K, Ec)
        E = linalg.mirror(E - jnp.outer(E @ row, K))
        fresh = jnp.where(used & (noise > 0), jnp.abs(self.variances), 0)
        posterior = ErrorTrackedFull(scalar.posterior.matrix, E + Diagonal(fresh).matrix)
        return scalar._replace(posterior=posterior, precision_lost=lost)

    def finish_update(
        self, before: "ErrorTrackedFull", exact: Flag
    ) -> tuple["ErrorTrackedFull", Flag]:
        tau, errors = linalg.most_cancelled(self.error_scale), linalg.diagonal(self.error_scale)
        # A measurement without noise takes away all of a state's variance, and all of its error.
        known = exact & (self.variances < tau * before.variances)
        known &= errors < linalg.rounding(errors) * linalg.diagonal(before.error_scale)
        uncertain = ~known[:, None] & ~known[None, :]
        lost = (~known & (self.variances < tau * errors)).any()
        return ErrorTrackedFull(
            *(jnp.where(uncertain, linalg.mirror(m), 0) for m in (self.entries, self.error_scale))
        ), lost
