"""Weigh the particles by a measurement, resample them, and move them on."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxekf.core import linalg
from jaxekf.core.aliases import (
    Count,
    Flag,
    Mask,
    Matrix,
    Scalar,
    Setting,
    StateVector,
    Time,
    Vector,
)
from jaxekf.core.arguments.arrays import as_count, as_setting, one_of
from jaxekf.core.covariance import Full, Outer
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models import noise
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.diffusion import diffuse
from jaxekf.core.models.model import BaseModel, check_model
from jaxekf.core.random import Words, normals, threefry, uniform_pair
from jaxekf.core.spaces.means import cloud_mean
from jaxekf.core.status import Fault, Status
from jaxekf.core.tracing.functions import as_function, call
from jaxekf.filters.base import refuse_diffuse
from jaxekf.filters.builtin import BuiltIn
from jaxekf.filters.estimator import clock, interval_checks
from jaxekf.filters.inputs import Inputs
from jaxekf.filters.particle.lineage import Lineage
from jaxekf.filters.particle.resampling import Tempered, Weights, ancestors, regularised, tempered
from jaxekf.filters.record import State, Summary
from jaxekf.transforms.base import Transform
from jaxekf.transforms.constraints.kinds import Constraint, Moment, Together, as_constraint

# The cloud has collapsed if one particle is this far ahead of all others in its log weight, or if
# it carries the weight although even it has this NIS.
_LONELY, _FAR = 500, 1000
_START, _MOVE, _RESAMPLE, _SPREAD = range(4)
_MOST_KEPT = 0.9  # of the effective sample, by a stage of a regularised update


class ParticleState(State):
    """What a `ParticleFilter` carries: its predicted particles and their log weights."""

    particles: Float[Array, "particles n"]
    log_weights: Weights
    key: UInt32[Array, " 2"]
    index: Count
    status: Status
    lineage: Lineage | None

    @property
    def dtype(self) -> np.dtype:
        return self.particles.dtype

    @property
    def point(self) -> StateVector:
        return self.particles[0]


class ParticleFilter(BuiltIn):
    """The bootstrap filter, which tends to the best possible one as its particles grow in number.

    Particles follow the model with its noise, and are weighted by the likelihood of each
    measurement. `mean` and `cov` are their weighted moments. Offers the effective sample size
    1 / Σw² to `save` as `"ess"`. Its noise depends on the seed and the number of the run alone.

    A step is wᵢ ∝ wᵢ p(y | xᵢ), a resampling, and a draw of xᵢ from p(x | xᵢ) (Gordon, Salmond and
    Smith, 1993).

    Args:
        particles: how many.
        resample_below: it resamples, systematically, when the effective share falls below this.
        regularise: spread the copies that resampling makes by a small Gaussian kernel, and take
            in a sharp measurement by stages. It serves states without process noise and vague
            priors, but blurs a cloud that has several peaks.
        likelihood: a function `(y, x, u, t)` that gives log p(y | x), in place of h and R. It is
            skipped if all of y is missing, and gets NaN for a part that is.
        constraint: hard inequalities or bounds. A particle that breaks one is rejected.

    >>> from jaxekf import Bounds, Model
    >>> walk = Model(lambda x, u, t: x, lambda x, u, t: x, Q=1, R=1)
    >>> pf = ParticleFilter(walk, particles=500, constraint=Bounds(lower=0))
    """

    model: BaseModel
    resample_below: Setting
    likelihood: Callable[..., Any] | None
    constraint: Constraint | None
    seed: Any
    particles: int = eqx.field(static=True)
    regularise: bool = eqx.field(static=True)
    draws_noise: ClassVar[bool] = True

    def __init__(
        self,
        model: BaseModel,
        particles: int = 1000,
        seed: int = 0,
        *,
        resample_below: float = 0.5,
        regularise: bool = False,
        likelihood: Callable[..., Any] | None = None,
        constraint: Constraint | Sequence[Constraint] | None = None,
    ) -> None:
        check_model(model)
        if any(isinstance(argument, Transform) for argument in (particles, seed, constraint)):
            raise TypeError(
                "a ParticleFilter takes no transforms, which act on a Gaussian. Pass bounds as "
                "constraint=, model outliers with likelihood=, and raise Q instead of fading"
            )
        self.model, self.particles = model, as_count("particles", particles, 2, 2**22)
        self.seed = np.uint32(as_count("seed", seed, 0, 2**32 - 1))
        self.resample_below = as_setting(
            "resample_below", resample_below, "from 0 to 1", lambda v: (v >= 0) & (v <= 1)
        )
        self.regularise = bool(one_of("regularise", regularise, (False, True)))
        self.likelihood = (
            None if likelihood is None else as_function("likelihood", likelihood, "y, x, u, t")
        )
        self.constraint = None if constraint is None else _as_rejectable(as_constraint(constraint))
        for R in [sensor.R for sensor in model.sensors.members] if model.sensors else [model.R]:
            is_known = likelihood is None and isinstance(R, np.ndarray)
            if is_known and ((np.diagonal(R) if R.ndim == 2 else R) == 0).any():
                raise ValueError(
                    "no particle can meet a noise-free y. Give R some variance, or use EKF"
                )

    def check_sizes(self, states: int, steps: int | None) -> None:
        if self.constraint is not None and steps:
            self.constraint.check_steps(steps)

    def start(self, prior: Gaussian, u: Any, key: Array | None = None) -> ParticleState:
        refuse_diffuse(prior, "ParticleFilter")
        key = jnp.zeros(2, "uint32") if key is None else key
        key = jnp.stack(threefry((key[0], key[1]), (jnp.asarray(self.seed), jnp.uint32(0))))
        P0, index = Full.symmetrised(prior.cov), jnp.asarray(0)
        steps = self._normals(key, index, _START, len(prior.cov), prior.mean.dtype) @ P0.root().T
        if (space := self.model.states).angle_indices or not space.is_flat:
            # The mean of a wide angle rests on a small resultant, which mirrored pairs get right.
            half = steps[: -(-self.particles // 2)]
            steps = jnp.concatenate([half, -half])[: self.particles]
        particles = jax.vmap(space.plus, (None, 0))(prior.mean, steps)
        valid = P0.is_valid() & self.model.constant_noises_are_valid(prior.mean)
        status = Status.healthy().after([(~valid, Fault.INVALID_COVARIANCE)], index)
        lineage = None if self.regularise else Lineage.of(particles)
        return ParticleState(particles, self._even(prior.mean.dtype), key, index, status, lineage)

    def _even(self, dtype: np.dtype) -> Weights:
        return jnp.full(self.particles, -math.log(self.particles), dtype)

    def _normals(
        self, key: Array, index: Count, purpose: int, size: int, dtype: np.dtype
    ) -> Matrix:
        drawn = normals(_words(key, index, purpose), 0, size * self.particles, dtype)
        return drawn.reshape(size, self.particles).T

    def _fit(
        self, x: StateVector, y: Vector, u: Any, filled: Any, t: Time
    ) -> tuple[Scalar, Scalar, Mask, Flag]:
        """One particle's log-likelihood, its NIS, the components used, and whether R is valid."""
        model, zero = self.model, jnp.zeros((), x.dtype)
        if self.likelihood is not None:
            has_reading = ~jnp.isnan(y).all()
            fit = call(
                "likelihood", self.likelihood, jnp.where(has_reading, y, 0), x, u, t, dtype=x.dtype
            )
            if fit.size != 1:
                raise ValueError(f"likelihood returned shape {fit.shape}; expected one number")
            return (
                jnp.where(has_reading, fit.reshape(()), 0),
                zero,
                has_reading[None],
                jnp.asarray(True),
            )
        output = model.linearize_output(x, u, t, filled)
        residual = model.residual(y, output.value)
        used = model.present(y) & noise.is_finite(output.noise)
        R = Full.of(noise.restricted(output.noise, used))
        lower, pivots = R.factors()
        whitened = linalg.solve_unit_lower(lower, jnp.where(used, residual, 0))
        nis = linalg.divided(whitened, pivots, True) @ whitened
        volume = jnp.log(pivots).sum() + used.astype(x.dtype).sum() * math.log(math.tau)
        return -(nis + volume) / 2, nis, used, R.is_valid()

    def _move(self, particles: Matrix, state: ParticleState, u: Any, t: Time, dt: Any) -> Matrix:
        model: Any = self.model

        def root(x: StateVector) -> Matrix:
            return noise.root_of(model.Q, model.process_noise(x, u, t))

        def drift(x: StateVector, number: Array) -> StateVector:
            key = threefry(_words(state.key, state.index, _MOVE), (number, jnp.uint32(1)))
            return diffuse(model, x, u, t, dt, lambda size, k: normals(key, k, size, x.dtype))

        if isinstance(model, ContinuousModel):
            moved = jax.vmap(drift)(particles, jnp.arange(self.particles, dtype="uint32"))
        else:
            size = jax.eval_shape(root, particles[0]).shape[1]
            drawn = self._normals(state.key, state.index, _MOVE, size, particles.dtype)
            moved = jax.vmap(lambda x, z: model.disturbed(x, u, t, root(x) @ z))(particles, drawn)
        return jax.vmap(model.states.tidy)(moved)

    def _allows(self, particles: Matrix, now: Moment) -> Mask:
        if (constraint := self.constraint) is None:
            return jnp.ones(self.particles, bool)
        return jax.vmap(lambda x: (constraint.rows(x, now).violations == 0).all())(particles)

    def _temper(
        self, state: ParticleState, logs: Weights, fit: Callable[..., Any], now: Moment
    ) -> Tempered:
        space, dtype, words = self.model.states, logs.dtype, _words(state.key, state.index, _SPREAD)

        def redraw(particles: Matrix, weights: Weights, stage: Count) -> Matrix:
            key = jnp.stack(threefry(words, (stage, jnp.uint32(0))))
            offset = uniform_pair(_words(key, stage, _RESAMPLE), dtype)[0]
            drawn = self._normals(key, stage, _SPREAD, self.model.dim(particles[0]), dtype)
            copies, jittered = regularised(space, particles, weights, offset, drawn)
            return jnp.where(self._allows(jittered, now)[:, None], jittered, copies)

        return tempered(
            state.particles, logs, lambda cloud: jax.vmap(fit)(cloud)[0], redraw, self._least_size
        )

    @property
    def _least_size(self) -> Scalar:
        return jnp.minimum(self.resample_below, _MOST_KEPT) * self.particles

    def _expected(
        self, particles: Matrix, logs: Weights, u: Any, filled: Any, t: Time
    ) -> dict[str, Any]:
        """The moments of the measurement, before it is known."""

        def output(x: StateVector) -> tuple[Vector, Matrix]:
            output = self.model.linearize_output(x, u, t, filled)
            return output.value, output.noise.matrix

        (values, noises), weights = jax.vmap(output)(particles), jax.nn.softmax(logs)
        mean, steps = cloud_mean(self.model.outputs, values, weights)
        R = jnp.tensordot(weights, jnp.where(weights[:, None, None] > 0, noises, 0), 1)
        return {"predicted_measurement": mean, "innovation_cov": Outer(steps.T, weights).matrix + R}

    def advance(
        self,
        state: ParticleState,
        y: Vector,
        u: Any,
        t: Time | None,
        dt: Scalar | None,
        gaps: bool = True,
    ) -> tuple[ParticleState, Summary]:
        t, dt = clock(self.model, state.index, t, dt)
        particles, logs, now = state.particles, state.log_weights, Moment(u, t, state.index)
        inputs, log_mass = Inputs.of(self.model, particles[0], u, t), jnp.zeros((), logs.dtype)
        # A particle outside the domain of f or h drops out, like one that breaks a constraint.
        logs = jnp.where(jnp.isfinite(particles.sum(1)), logs, -jnp.inf)
        alive = (logs > -jnp.inf).any()
        if self.constraint is not None:
            logs = jnp.where(self._allows(particles, now), logs, -jnp.inf)
            log_mass = jax.nn.logsumexp(logs)
        fields: dict[str, Any] = {}
        if self.likelihood is None:
            fields = self._expected(particles, logs, u, inputs.filled, t)

        def fit(x: StateVector) -> tuple[Scalar, Scalar, Mask, Flag]:
            return self._fit(x, y, u, inputs.filled, t)

        left: Any = 1
        if self.regularise:
            particles, logs, _, left, log_evidence, _ = self._temper(state, logs, fit, now)
            log_mass = log_mass - log_evidence
        fits, nis, used, valid = jax.vmap(fit)(particles)
        logs = jnp.where(jnp.isnan(logs + left * fits), -jnp.inf, logs + left * fits)
        peak = jax.lax.stop_gradient(logs.max())
        weights = jnp.exp(logs - peak)
        total = weights.sum()
        weights = weights * (1 / total)
        size = 1 / (weights @ weights)
        mean, steps = cloud_mean(self.model.states, particles, weights)

        lonely = (logs > peak - _LONELY).astype(peak.dtype).sum() < 2
        undefined = (
            Fault.NONFINITE_OUTPUT if self.likelihood is None else Fault.UNDEFINED_LIKELIHOOD
        )
        checks = [
            (inputs.spoil(used.any(0)) | ~jnp.isfinite(t), Fault.NONFINITE_INPUT),
            (jnp.isinf(y).any(), Fault.INFINITE_MEASUREMENT),
            (~alive, Fault.NONFINITE_STATE),
            (~valid.any(), Fault.INVALID_COVARIANCE),
            (self._is_undefined(y, used), Fault.UNDEFINED_MEASUREMENT),
            (jnp.isnan(fits).all(), undefined),
            (lonely | ((size < 2) & ~(nis < _FAR).any()), Fault.COLLAPSED),
        ]
        logs, lineage = logs - peak - jnp.log(total), state.lineage
        if lineage is None:  # the stages have resampled, unless they ran out
            checks.append((size < self._least_size / 2, Fault.COLLAPSED))
        else:
            lineage, impoverished = lineage.review(particles, weights)
            checks.append((impoverished, Fault.IMPOVERISHED))
            resamples = size < self.resample_below * self.particles
            offset = uniform_pair(_words(state.key, state.index, _RESAMPLE), peak.dtype)[0]
            chosen = jnp.where(
                resamples, ancestors(weights, offset), jnp.arange(self.particles, dtype="int32")
            )
            logs = jnp.where(resamples, self._even(peak.dtype), logs)
            particles, lineage = particles.at[chosen].get(mode="clip"), lineage.of_chosen(chosen)

        status, index = state.status.after(checks, state.index), state.index + 1
        fields |= {"mean": mean, "log_likelihood": peak + jnp.log(total) - log_mass, "ess": size}
        report = Summary.of(status, Full.of(Outer(steps.T, weights)), fields)
        moved = self._move(particles, state, inputs.filled, t, dt)
        ahead = status.after(interval_checks(dt), index)
        return ParticleState(moved, logs, state.key, index, ahead, lineage), report

    def _is_undefined(self, y: Vector, used: Mask) -> Flag:
        if self.likelihood is not None or self.model.outputs.is_flat:
            return jnp.asarray(False)
        return (self.model.outputs.undefined(y) & used.any(0)).any()


def _words(key: Array, index: Count, purpose: int) -> tuple[Words, Words]:
    return threefry((key[0], key[1]), (index.astype("uint32"), jnp.uint32(purpose)))


def _as_rejectable(constraint: Constraint) -> Constraint:
    if isinstance(constraint, Together):
        return Together(tuple(map(_as_rejectable, constraint.parts)))
    if constraint.is_equality or getattr(constraint, "variance", None) is not None:
        raise TypeError(
            "a ParticleFilter can only reject by hard inequalities. Make an equality or a soft "
            "constraint a measurement, or use EKF with Project"
        )
    return constraint
