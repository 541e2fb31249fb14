"""The transform protocol, and the record of a step that its hooks pass along."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxekf.core.aliases import Count, Flag, Mask, Matrix, Scalar, StateVector, Time, Vector
from jaxekf.core.covariance import Covariance, CovarianceForm, Diffuse, Full
from jaxekf.core.gaussian import Belief
from jaxekf.core.linearization import Linearization
from jaxekf.core.models import noise
from jaxekf.core.models.model import BaseModel
from jaxekf.core.status import Checks, Fault
from jaxekf.core.update import Update, total_noise, update


class Pinned(NamedTuple):
    """The directions in which constraints have taken all uncertainty from the estimate."""

    normals: Matrix  # a zero row pins nothing
    variances: StateVector  # from before, as a scale


@dataclass(frozen=True)
class Step:
    """One step of one run, as far as it has come. Hooks return a changed copy.

    Attributes:
        belief: what the filter carries on: a `mean`, and a `covariance` with `scaled(diagonal)`,
            `mapped(matrix)`, `times(vector)`, `variances` and `matrix`.
        estimate: what the filter reports for this step.
        index: the number of the step.
        y: the measurement, with NaN for missing components.
        present: the components that are not missing.
        observed: those of them that the update will use.
        output: h linearised, with `value`, `jacobian` and `noise`.
        transition: f linearised likewise. Only `before_predict` has it.
    """

    model: BaseModel
    belief: Belief
    estimate: Belief
    index: Count
    u: Any
    t: Time
    dt: Scalar | None
    y: Vector
    present: Mask
    observed: Mask
    output: Linearization = field(default=None)  # type: ignore[assignment]
    transition: Linearization = field(default=None)  # type: ignore[assignment]
    pinned: Pinned | None = None
    filled: Any = None  # `u` for the model's functions, without the gaps that do not matter
    gaps: bool = True  # whether y may have any
    usable: Mask = field(default=None)  # type: ignore[assignment]  # present, with finite variance
    noise_changes: tuple[Callable[[Covariance], Covariance], ...] = ()  # by transforms, in turn
    expected_noise: Covariance | None = None  # R before a robust update fitted it to this y
    checks: Checks = ()
    extras: Mapping[str, Any] = field(default_factory=dict)

    def replace(self, **changes: Any) -> Self:
        return replace(self, **changes)

    def record(self, name: str, value: Any, merge: Callable[[Any, Any], Any] | None = None) -> Self:
        """Offer `value` to `run(save=...)`. `merge` joins it to an earlier one of that name."""
        if merge is not None and name in self.extras:
            value = merge(self.extras[name], value)
        return self.replace(extras={**self.extras, name: value})

    def fail(self, condition: Flag, fault: Fault) -> Self:
        """Set the run's status if `condition` holds."""
        return self.replace(checks=(*self.checks, (condition, fault)))

    @cached_property
    def innovation(self) -> Vector:
        """y minus its prediction, with angles wrapped, and 0 where y is missing."""
        output, mean = self.output, self.belief.mean
        residual = self.model.residual(self.y, output.value, self.gaps)
        if output.carrier is not None:
            finite = noise.is_finite(output.noise)
            residual = jnp.where(finite, output.carrier @ jnp.where(finite, residual, 0), residual)
        if output.point is not mean:
            residual = residual - output.operator @ self.away_from(output.point)
        return jnp.where(self.present, residual, 0)

    @property
    def innovation_cov(self) -> Matrix:
        """S = C P Cᵀ + R, also for missing components."""
        P, C, R = self.belief.covariance, self.output.jacobian, total_noise(self.output)
        if isinstance(P, Diffuse):
            return P.mapped(C).matrix + R.matrix
        return Full.of(P).mapped(C, R).matrix

    def away_from(self, point: StateVector) -> StateVector:
        """The step from a point of linearisation to the belief's mean, which no wrap shortens."""
        space, mean = self.model.states, self.belief.mean
        return mean - point if space.is_flat else space.minus(mean, point)

    def with_noise_scaled(self, factor: Vector) -> Self:
        """Multiply the standard deviations of R for this update."""
        return self.with_noise_changed(lambda R: R.scaled(factor))

    def with_noise_changed(self, change: Callable[[Covariance], Covariance]) -> Self:
        """Change R for this update, also wherever h is linearised again."""
        output = replace(self.output, noise=change(self.output.noise))
        return self.replace(output=output, noise_changes=(*self.noise_changes, change))

    @property
    def unweighted(self) -> Self:
        """With the R that was expected of y. Beside one fitted to it, no y is surprising."""
        if self.expected_noise is None:
            return self
        return self.replace(output=replace(self.output, noise=self.expected_noise))

    @property
    def sensors(self) -> Mapping[str, slice]:
        """Where each sensor is in the innovation. A model with one h has one, without a name."""
        sensors = self.model.sensors
        return sensors.innovation_slices if sensors else {"": slice(0, len(self.observed))}

    def update_by(self, sensor: str) -> Update:
        """What that sensor alone would do to the belief."""
        if len(self.sensors) == 1:
            return self.update
        rows = self.sensors[sensor]
        return update(
            self.belief.covariance,
            self.output.rows(rows),
            self.innovation[rows],
            self.observed[rows],
        )

    @cached_property
    def update(self) -> Update:
        """What the measurement would do to the belief as it stands, with its `nis` and `dof`."""
        return update(self.belief.covariance, self.output, self.innovation, self.observed)


@dataclass(frozen=True)
class Sizes:
    """For `Transform.init`: `n` states, `m` measurements, the `dtype` and the covariance `form`."""

    n: int
    dtype: np.dtype
    form: type[CovarianceForm]
    _count_measurements: Callable[[], int]

    @property
    def m(self) -> int:
        return self._count_measurements()


class Transform(eqx.Module):
    """The base of all transforms. Override the hooks that you need.

    Each hook takes the transform's own state and the `Step`, and returns both. At each stage a
    filter calls its transforms in the order given.
    """

    # Whether it calls `Step.with_noise_scaled`.
    changes_noise: ClassVar[bool] = False
    # Whether it is right while some variances are infinite.
    takes_diffuse: ClassVar[bool] = False

    def init(self, sizes: Sizes) -> Any:
        """The first state: any pytree of arrays."""
        return None

    def before_update(self, state: Any, step: Step) -> tuple[Any, Step]:
        """May change `belief`, `observed` or the scale of R, knowing the innovation."""
        return state, step

    def on_estimate(self, state: Any, step: Step) -> tuple[Any, Step]:
        """May change `estimate`, and `belief` to feed that back."""
        return state, step

    def before_predict(self, state: Any, step: Step) -> tuple[Any, Step]:
        """May change the noise of `transition`."""
        return state, step

    def check_steps(self, steps: int) -> None:
        """Raise if the transform cannot serve a run of this length."""

    @property
    def keeps_belief(self) -> bool:
        """Whether the hooks leave `belief` and `transition` alone. `smooth` requires it."""
        return False

    def uses(self, hook: str) -> bool:
        return getattr(type(self), hook) is not getattr(Transform, hook)
