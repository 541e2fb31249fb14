"""What a step leaves behind: the state that is carried, and what can be reported."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxekf.core.aliases import Count, Matrix, Scalar, StateMatrix, StateVector, Vector
from jaxekf.core.covariance import Full
from jaxekf.core.gaussian import Belief
from jaxekf.core.status import Status
from jaxekf.core.update import among, total_noise
from jaxekf.transforms.base import Step


class FilterState(eqx.Module):
    """What a filter carries between steps. `mean` and `cov` are its prediction for the next."""

    belief: Belief
    transforms: tuple[Any, ...]
    index: Count
    status: Status

    @property
    def mean(self) -> StateVector:
        return self.belief.mean

    @property
    def cov(self) -> StateMatrix:
        return self.belief.cov


class StepInfo(eqx.Module):
    """All that `step` reports. The fields are those of `Result`, for one step."""

    mean: StateVector
    cov: StateMatrix
    predicted_mean: StateVector
    predicted_cov: StateMatrix
    innovation: Float[Array, " m"]
    innovation_cov: Float[Array, "m m"]
    whitened: Float[Array, " m"]
    nis: Scalar
    dof: Scalar
    log_likelihood: Scalar
    gain: Float[Array, "n m"]
    A: StateMatrix
    C: Float[Array, "m n"]
    status: Status
    extras: dict[str, Any]


@dataclass(frozen=True)
class Record:
    """A finished step. Its quantities are worked out only when they are read."""

    measured: Step  # just before the update
    final: Step
    status: Status
    gain_of: Callable[["Record"], Matrix]  # each filter's equations have their own K

    def read(self, name: str) -> Any:
        """A field of `StepInfo` or an extra, and NaN once the run has failed."""
        value = self.final.extras[name] if name in self.final.extras else getattr(self, name)
        is_float = jnp.issubdtype(value.dtype, jnp.floating)
        return jnp.where(self.status.ok, value, jnp.nan if is_float else jnp.zeros_like(value))

    def info(self) -> StepInfo:
        extras = {name: self.read(name) for name in self.final.extras}
        return StepInfo(
            **{name: self.read(name) for name in QUANTITIES}, status=self.status, extras=extras
        )

    @property
    def mean(self) -> StateVector:
        return self.final.estimate.mean

    @property
    def cov(self) -> StateMatrix:
        return self.final.estimate.cov

    @property
    def predicted_mean(self) -> StateVector:
        return self.measured.belief.mean

    @property
    def predicted_cov(self) -> StateMatrix:
        return self.measured.belief.cov

    @property
    def innovation(self) -> Vector:
        return jnp.where(self.measured.present, self.measured.innovation, jnp.nan)

    @property
    def innovation_cov(self) -> Matrix:
        step = self.measured
        return Full.of(step.belief.spread).mapped(self.C, total_noise(step.output)).matrix

    @property
    def whitened(self) -> Vector:
        return self.measured.update.whitened

    @property
    def nis(self) -> Scalar:
        return self.measured.update.nis

    @property
    def dof(self) -> Scalar:
        return self.measured.update.dof

    @property
    def log_likelihood(self) -> Scalar:
        return self.measured.update.log_likelihood

    @property
    def gain(self) -> Matrix:
        return self.gain_of(self)

    def gain_for(self, covariance: Matrix) -> Matrix:
        """P Cᵀ covariance⁻¹ over the observed components, with zero columns for the others."""
        step = self.measured
        rows = jnp.where(step.observed[:, None], self.C, 0)
        return Full(among(step.observed, covariance)).solve(step.belief.spread.times(rows.T).T).T

    @property
    def A(self) -> StateMatrix:
        return self.final.transition.jacobian

    @property
    def C(self) -> Matrix:
        return self.measured.output.jacobian


QUANTITIES = tuple(name for name in StepInfo.__annotations__ if name not in ("status", "extras"))
