"""What a step leaves behind: the state that is carried, and what can be reported."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxekf.core.aliases import Count, Matrix, Scalar, StateMatrix, StateVector, Vector
from jaxekf.core.covariance import CovarianceForm, Full
from jaxekf.core.gaussian import Belief
from jaxekf.core.linalg import among
from jaxekf.core.status import Status
from jaxekf.engine.packed import Packed
from jaxekf.transforms.base import Pinned, Step


class State(Packed, eqx.Module):
    """The base of what the built-in estimators carry. Each has a `dtype`, `index` and `status`."""

    # Between calls of `step` in continuous time: the time predicted for, and the slack allowed.
    due: Float[Array, " 2"] | None = eqx.field(default=None, kw_only=True, repr=False)

    @property
    def point(self) -> StateVector:
        """Any vector of the size of the prior's mean."""
        return self.mean  # type: ignore[attr-defined]


class FilterState(State):
    """What a filter carries between steps. `mean` and `cov` are its prediction for the next."""

    belief: Belief
    transforms: tuple[Any, ...]
    index: Count
    status: Status

    @property
    def dtype(self) -> np.dtype:
        return self.belief.mean.dtype

    @property
    def mean(self) -> StateVector:
        return self.belief.mean

    @property
    def cov(self) -> StateMatrix:
        return self.belief.cov


class StepInfo(Packed, eqx.Module):
    """All that `step` reports. The fields are those of `Result`, for one step.

    What an estimator does not have, such as a particle filter's gain, is None.
    """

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
    predicted_measurement: Float[Array, " m"] | None = None


QUANTITIES = tuple(name for name in StepInfo.__annotations__ if name not in ("status", "extras"))


class Report:
    """A finished step of any estimator. Each of `QUANTITIES` is an attribute, or None."""

    status: Status
    mean: Any
    covariance: Any  # in the form that is carried, or None
    pinned: Any
    extras: Any

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    @property
    def cov(self) -> StateMatrix | None:
        return None if self.covariance is None else self.covariance.matrix

    @property
    def offered(self) -> tuple[str, ...]:
        return (*QUANTITIES, *self.extras)

    def read(self, name: str) -> Any:
        """A field of `StepInfo` or an extra, and NaN once the run has failed."""
        if (value := self.extras[name] if name in self.extras else getattr(self, name)) is None:
            return None
        is_float = jnp.issubdtype(value.dtype, jnp.floating)
        return jnp.where(self.status.ok, value, jnp.nan if is_float else jnp.zeros_like(value))

    def info(self) -> StepInfo:
        extras = {name: self.read(name) for name in self.extras}
        return StepInfo(
            **{name: self.read(name) for name in QUANTITIES}, status=self.status, extras=extras
        )


@dataclass(frozen=True)
class Summary(Report):
    """The report of an estimator that is no single Gaussian filter."""

    status: Status
    covariance: CovarianceForm | None
    quantities: Mapping[str, Any]
    extras: Mapping[str, Any]
    pinned: Pinned | None = None

    @classmethod
    def of(
        cls, status: Status, covariance: CovarianceForm | None, fields: Mapping[str, Any]
    ) -> "Summary":
        quantities = {name: value for name, value in fields.items() if name in QUANTITIES}
        extras = {name: value for name, value in fields.items() if name not in QUANTITIES}
        return cls(status, covariance, quantities, extras)

    def __getattr__(self, name: str) -> Any:
        if name not in QUANTITIES:
            raise AttributeError(name)
        return self.quantities.get(name)

    @property
    def offered(self) -> tuple[str, ...]:
        return tuple(n for n in super().offered if n in self.extras or getattr(self, n) is not None)


@dataclass(frozen=True)
class Record(Report):
    """A filter's report. Its quantities are worked out only when they are read."""

    measured: Step  # just before the update
    final: Step
    status: Status
    gain_of: Callable[["Record"], Matrix]  # each filter's equations have their own K

    @property
    def covariance(self) -> CovarianceForm:
        return self.final.estimate.covariance

    @property
    def pinned(self) -> Pinned | None:
        return self.final.pinned

    @property
    def extras(self) -> Mapping[str, Any]:
        return self.final.extras

    @property
    def mean(self) -> StateVector:
        return self.final.estimate.mean

    @property
    def predicted_mean(self) -> StateVector:
        return self.measured.belief.mean

    @property
    def predicted_cov(self) -> StateMatrix:
        return self.measured.belief.cov

    @property
    def predicted_measurement(self) -> Vector:
        step = self.measured
        output, space = step.output, step.model.outputs
        if output.point is step.belief.mean:
            return space.tidy(output.value)
        return space.tidy(space.plus(output.value, output.operator @ step.away_from(output.point)))

    @property
    def innovation(self) -> Vector:
        return jnp.where(self.measured.present, self.measured.innovation, jnp.nan)

    @property
    def innovation_cov(self) -> Matrix:
        return self.measured.innovation_cov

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

    def gain_for(self, S: Matrix) -> Matrix:
        """P Cᵀ S⁻¹ over the observed components, with zero columns for the others."""
        observed, P = self.measured.observed, self.measured.belief.covariance
        C = jnp.where(observed[:, None], self.C, 0)
        return Full(among(observed, S)).solve(P.times(C.T).T).T

    @property
    def A(self) -> StateMatrix:
        return self.final.transition.jacobian

    @property
    def C(self) -> Matrix:
        return self.measured.output.jacobian
