"""The bootstrap particle filter."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from jaxekf.core import linalg
from jaxekf.core.aliases import Count, Flag, Mask, Matrix, Scalar, StateVector, Vector
from jaxekf.core.arguments.arrays import as_count, as_setting, is_traced
from jaxekf.core.covariance import Full, Outer
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models import noise
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.diffusion import diffuse
from jaxekf.core.models.model import BaseModel, check_model
from jaxekf.core.random import normals, threefry, uniform_pair
from jaxekf.core.spaces.means import cloud_mean
from jaxekf.core.status import Fault, Status
from jaxekf.core.tracing.functions import as_function, call
from jaxekf.filters.estimator import BuiltIn, clock, interval_checks
from jaxekf.filters.inputs import Inputs
from jaxekf.filters.record import Summary
from jaxekf.transforms.base import Transform
from jaxekf.transforms.constraints.kinds import Constraint, Moment, Together, as_constraint

Weights = Float[Array, " particles"]

# The cloud has collapsed if one particle is this far ahead of all others in its log weight, or if
# it carries the weight although even it has this NIS.
_LONELY, _FAR = 500, 1000
_START, _MOVE, _RESAMPLE = range(3)


class ParticleState(eqx.Module):
    """What a `ParticleFilter` carries: its predicted particles and their log weights."""

    particles: Float[Array, "particles n"]
    log_weights: Weights
    key: UInt32[Array, " 2"]
    index: Count
    status: Status

    @property
    def dtype(self) -> Any:
        return self.particles.dtype


class ParticleFilter(BuiltIn):
    """The bootstrap filter, which tends to the best possible one as its particles grow in number.

    Particles follow the model with its noise, and are weighted by the likelihood of each
    measurement. `mean` and `cov` are their weighted moments. Offers the effective sample size
    1 / Σw² to `save` as `"ess"`. Its noise depends on the seed and the number of the run alone.

    Args:
        particles: how many.
        resample_below: it resamples, systematically, when the effective share falls below this.
        likelihood: a function `(y, x, u, t)` that gives log p(y | x), in place of h and R. It is
            skipped if all of y is missing, and gets NaN for a part that is.
        constraint: hard inequalities or bounds. A particle that breaks one is rejected.

    >>> from jaxekf import Bounds, Model
    >>> walk = Model(lambda x, u, t: x, lambda x, u, t: x, Q=1, R=1)
    >>> pf = ParticleFilter(walk, particles=500, constraint=Bounds(lower=0))
    """

    model: BaseModel
    resample_below: Any
    likelihood: Callable[..., Any] | None
    constraint: Constraint | None
    seed: Any
    particles: int = eqx.field(static=True)
    draws_noise: ClassVar[bool] = True

    def __init__(
        self,
        model: BaseModel,
        particles: int = 1000,
        seed: int = 0,
        *,
        resample_below: float = 0.5,
        likelihood: Callable[..., Any] | None = None,
        constraint: Constraint | Sequence[Constraint] | None = None,
    ) -> None:
        check_model(model)
        if any(isinstance(given, Transform) for given in (particles, seed, constraint)):
            raise TypeError(
                "a ParticleFilter takes no transforms, which act on a Gaussian. Pass bounds as "
                "constraint=, model outliers with likelihood=, and raise Q instead of fading"
            )
        self.model, self.particles = model, as_count("particles", particles, 2, 2**22)
        self.seed = np.uint32(as_count("seed", seed, 0, 2**32 - 1))
        self.resample_below = as_setting(
            "resample_below", resample_below, "from 0 to 1", lambda v: (v >= 0) & (v <= 1)
        )
        self.likelihood = (
            None if likelihood is None else as_function("likelihood", likelihood, "y, x, u, t")
        )
        self.constraint = None if constraint is None else _as_rejectable(as_constraint(constraint))
        if likelihood is None and isinstance(model.R, np.ndarray) and not is_traced(model.R):
            variances = np.diagonal(model.R) if model.R.ndim == 2 else model.R
            if (variances == 0).any():
                raise ValueError(
                    "no particle can meet a noise-free y. Give R some variance, or use EKF"
                )

    def check_sizes(self, states: int, steps: int | None) -> None:
        if self.constraint is not None and steps:
            self.constraint.check_steps(steps)

    def start(self, prior: Gaussian, u: Any, key: Any = None) -> ParticleState:
        key = jnp.zeros(2, "uint32") if key is None else key
        key = jnp.stack(threefry((key[0], key[1]), (jnp.asarray(self.seed), jnp.uint32(0))))
        given, index = Full.symmetrised(prior.cov), jnp.asarray(0)
        steps = self._normals(key, index, _START, len(prior.cov), prior.mean.dtype) @ given.root().T
        particles = jax.vmap(self.model.states.plus, (None, 0))(prior.mean, steps)
        valid = given.is_valid() & self.model.constant_noises_are_valid(prior.mean)
        status = Status.healthy().after([(~valid, Fault.INVALID_COVARIANCE)], index)
        return ParticleState(particles, self._even(prior.mean.dtype), key, index, status)

    def _even(self, dtype: Any) -> Weights:
        return jnp.full(self.particles, -math.log(self.particles), dtype)

    def _normals(self, key: Any, index: Count, purpose: int, size: int, dtype: Any) -> Matrix:
        drawn = normals(_words(key, index, purpose), 0, size * self.particles, dtype)
        return drawn.reshape(size, self.particles).T

    def _fit(
        self, x: StateVector, y: Vector, u: Any, filled: Any, t: Any
    ) -> tuple[Scalar, Scalar, Mask, Flag]:
        """One particle's log-likelihood, its NIS, the components used, and whether R is valid."""
        model, zero = self.model, jnp.zeros((), x.dtype)
        if self.likelihood is not None:
            seen = ~jnp.isnan(y).all()
            fit = call("likelihood", self.likelihood, jnp.where(seen, y, 0), x, u, t, dtype=x.dtype)
            if fit.size != 1:
                raise ValueError(f"likelihood returned shape {fit.shape}; expected one number")
            return jnp.where(seen, fit.reshape(()), 0), zero, seen[None], jnp.asarray(True)
        output = model.linearize_output(x, u, t, filled)
        residual = model.residual(y, output.value)
        used = model.present(y) & noise.is_finite(output.noise)
        R = Full.of(noise.restricted(output.noise, used))
        lower, pivots = R.factors()
        whitened = linalg.solve_unit_lower(lower, jnp.where(used, residual, 0))
        nis = linalg.divided(whitened, pivots, True) @ whitened
        volume = jnp.log(pivots).sum() + used.astype(x.dtype).sum() * math.log(math.tau)
        return -(nis + volume) / 2, nis, used, R.is_valid()

    def _move(self, particles: Matrix, state: ParticleState, u: Any, t: Any, dt: Any) -> Matrix:
        model: Any = self.model

        def root(x: StateVector) -> Matrix:
            return noise.root_of(model.Q, model.process_noise(x, u, t))

        def drift(x: StateVector, number: Any) -> StateVector:
            key = threefry(_words(state.key, state.index, _MOVE), (number, jnp.uint32(1)))
            return diffuse(model, x, u, t, dt, lambda size, k: normals(key, k, size, x.dtype))

        if isinstance(model, ContinuousModel):
            moved = jax.vmap(drift)(particles, jnp.arange(self.particles, dtype="uint32"))
        else:
            size = jax.eval_shape(root, particles[0]).shape[1]
            drawn = self._normals(state.key, state.index, _MOVE, size, particles.dtype)
            moved = jax.vmap(lambda x, z: model.disturbed(x, u, t, root(x) @ z))(particles, drawn)
        return jax.vmap(model.states.tidy)(moved)

    def advance(
        self, state: ParticleState, y: Vector, u: Any, t: Any, dt: Scalar | None, gaps: bool = True
    ) -> tuple[ParticleState, Summary]:
        t, dt = clock(self.model, state.index, t, dt)
        particles = state.particles
        logs = state.log_weights
        inputs, log_mass = Inputs.of(self.model, particles[0], u, t), jnp.zeros((), logs.dtype)
        # A particle outside the domain of f or h drops out, like one that breaks a constraint.
        logs = jnp.where(jnp.isfinite(particles.sum(1)), logs, -jnp.inf)
        alive = (logs > -jnp.inf).any()
        if (constraint := self.constraint) is not None:
            now = Moment(u, t, state.index)
            allowed = jax.vmap(lambda x: (constraint.rows(x, now).violations == 0).all())(particles)
            logs = jnp.where(allowed, logs, -jnp.inf)
            log_mass = jax.nn.logsumexp(logs)
        fits, nis, used, valid = jax.vmap(lambda x: self._fit(x, y, u, inputs.filled, t))(particles)
        logs = jnp.where(jnp.isnan(logs + fits), -jnp.inf, logs + fits)
        peak = jax.lax.stop_gradient(logs.max())
        weights = jnp.exp(logs - peak)
        total = weights.sum()
        weights = weights * (1 / total)
        size = 1 / (weights @ weights)
        mean, steps = cloud_mean(self.model.states, particles, weights)

        lonely = (logs > peak - _LONELY).astype(peak.dtype).sum() < 2
        checks = [
            (inputs.spoil(used.any(0)) | ~jnp.isfinite(t), Fault.NONFINITE_INPUT),
            (jnp.isinf(y).any(), Fault.INFINITE_MEASUREMENT),
            (~alive, Fault.NONFINITE_STATE),
            (~valid.any(), Fault.INVALID_COVARIANCE),
            (lonely | ((size < 2) & ~(nis < _FAR).any()), Fault.COLLAPSED),
        ]
        status, index = state.status.after(checks, state.index), state.index + 1
        fields = {"mean": mean, "log_likelihood": peak + jnp.log(total) - log_mass, "ess": size}
        report = Summary.of(status, Full.of(Outer(steps.T, weights)), fields)

        resamples = size < self.resample_below * self.particles
        offset = uniform_pair(_words(state.key, state.index, _RESAMPLE), peak.dtype)[0]
        chosen = jnp.where(
            resamples, ancestors(weights, offset), jnp.arange(self.particles, dtype="int32")
        )
        logs = jnp.where(resamples, self._even(peak.dtype), logs - peak - jnp.log(total))
        moved = self._move(particles.at[chosen].get(mode="clip"), state, inputs.filled, t, dt)
        ahead = status.after(interval_checks(dt), index)
        return ParticleState(moved, logs, state.key, index, ahead), report


def _words(key: Any, index: Count, purpose: int) -> Any:
    return threefry((key[0], key[1]), (index.astype("uint32"), jnp.uint32(purpose)))


def ancestors(weights: Weights, offset: Scalar) -> Int[Array, " particles"]:
    """Systematic resampling: the particle under each tooth of an even comb, `offset` along."""
    count, edges = len(weights), jnp.cumsum(weights)
    # Teeth are counted below each particle's upper edge, which needs no search.
    below = jnp.where(edges < edges[-1], jnp.ceil(edges * (count / edges[-1]) - offset), count)
    passed = jnp.zeros(count, "int32").at[jnp.maximum(below, 0).astype("int32")].add(1, mode="drop")
    return jnp.cumsum(passed, dtype="int32")


def _as_rejectable(constraint: Constraint) -> Constraint:
    if isinstance(constraint, Together):
        return Together(tuple(map(_as_rejectable, constraint.parts)))
    if constraint.is_equality or getattr(constraint, "variance", None) is not None:
        raise TypeError(
            "a ParticleFilter can only reject by hard inequalities. Make an equality or a soft "
            "constraint a measurement, or use EKF with Project"
        )
    return constraint
