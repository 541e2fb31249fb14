"""The prior whose covariance the model itself settles to."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxekf.core import linalg
from jaxekf.core.aliases import Matrix, StateMatrix, StateVector
from jaxekf.core.arguments.arrays import cast, is_traced
from jaxekf.core.covariance import Full
from jaxekf.core.gaussian import Belief, Gaussian
from jaxekf.core.linearization import value_and_jacobian
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.model import BaseModel, check_model
from jaxekf.core.modules import changed
from jaxekf.engine import PerRun, map_runs

# The sum takes in 2 to this power steps: fewer than rounding needs to make a rotation decay.
_DOUBLINGS = {"float32": 20, "float64": 44}


class Stationary(Gaussian):
    """A prior with this mean, and the covariance that the model keeps when nothing is measured::

        P = A P Aᵀ + Q,  or  A P + P Aᵀ + Q = 0 in continuous time

    A and Q are taken at the mean, with the first input and time. P follows the model's numbers in
    `fit` and under `grad`, so `cov` is NaN until a model is known. Every mode that noise reaches
    must decay.

    >>> from jaxekf import Model
    >>> decay = Model(lambda x, u, t: 0.5 * x, lambda x, u, t: x, Q=3, R=1)
    >>> round(float(Stationary(0).of(decay).cov[0, 0]), 4)
    4.0
    """

    needs_model: ClassVar[bool] = True

    def __init__(self, mean: Any) -> None:
        super().__init__(mean, np.zeros((), np.float32))
        self.cov = np.full(self.cov.shape, np.nan, self.mean.dtype)  # type: ignore[assignment]

    def for_errors_of(self, dim: int, name: str = "prior") -> Self:
        return changed(self, cov=self.cov[..., :dim, :dim])

    def settled(self, model: BaseModel, u: Any, t: Any) -> Self:
        """With its covariance in place, which is NaN if there is none. For one run."""
        return changed(self, cov=_covariance(model, self.mean, u, t))

    def of(self, model: BaseModel, u: Any = None, t: Any = None) -> Gaussian:
        """The plain `Gaussian` for this model, which studies take too."""
        check_model(model)
        model.dim(self.mean)
        x, runs = (self.mean, None) if self.mean.ndim == 1 else (PerRun(self.mean), len(self.mean))
        cov = map_runs(_covariance, model, x, u, t, runs=runs)
        if not is_traced(cov) and not np.isfinite(cov).all():
            raise ValueError(
                "a Stationary prior needs a stable model, but at its mean this one has a mode that "
                "gets noise and does not decay. Give a Gaussian, with np.inf for such a state"
            )
        return Gaussian(self.mean, cov)


def _covariance(model: BaseModel, x: StateVector, u: Any, t: Any) -> StateMatrix:
    model, x, u, t = cast((model, x, u, t), x.dtype)
    if isinstance(model, ContinuousModel):
        t = jnp.zeros((), x.dtype) if t is None else t
        A = value_and_jacobian(lambda x: model.drift(x, u, t), x)[1]
        return _by_doubling(*_by_cayley(A, model.process_noise(x, u, t).matrix))
    certain = Belief(x, Full(jnp.zeros((model.dim(x),) * 2, x.dtype)))
    step = model.linearize_transition(certain, u, jnp.asarray(0) if t is None else t, None)
    return _by_doubling(step.jacobian, step.noise.matrix)


def _by_cayley(A: StateMatrix, Q: StateMatrix) -> tuple[StateMatrix, StateMatrix]:
    """The discrete equation with the same solution: (r - A)⁻¹(r + A), and 2r (r - A)⁻¹ Q (r - A)⁻ᵀ.

    Any rate r > 0 will do. This one is near the modes' own, whatever the states' units.
    """
    n, identity = len(A), jnp.eye(len(A), dtype=A.dtype)
    rate = jnp.sqrt(jnp.abs((A * A.T).sum()) / n + (linalg.diagonal(A).sum() / n) ** 2)
    rate = lax.stop_gradient(jnp.where(rate > 0, rate, 1))
    inverse = jnp.linalg.inv(rate * identity - A)
    return inverse @ (rate * identity + A), 2 * rate * inverse @ Q @ inverse.T


def _by_doubling(A: StateMatrix, Q: StateMatrix) -> StateMatrix:
    """Σ Aᵏ Q (Aᵏ)ᵀ by Smith's (1968) doubling, P ← P + A P Aᵀ and A ← A². NaN if it diverges."""

    def double(carry: tuple[Matrix, Matrix], _: None) -> tuple[tuple[Matrix, Matrix], None]:
        A, P = carry
        return (A @ A, linalg.mirror(P + A @ P @ A.T)), None

    A, P = lax.scan(double, (A, Q), length=_DOUBLINGS[A.dtype.name])[0]
    left_out = linalg.diagonal(A @ P @ A.T) <= linalg.epsilon(P) * linalg.diagonal(P)
    return jnp.where(left_out.all() & jnp.isfinite(P).all(), P, jnp.nan)
