"""The interacting multiple model filter of Blom and Bar-Shalom (1988).

Each mode j is updated, which gives x̂ⱼ, Pⱼ and the likelihood Lⱼ. With the transition matrix π::

    weigh    μⱼ ∝ cⱼ Lⱼ
    switch   cⱼ = Σᵢ πᵢⱼ μᵢ,  wᵢⱼ = πᵢⱼ μᵢ / cⱼ
    mix      x̄ⱼ = Σᵢ wᵢⱼ x̂ᵢ,  P̄ⱼ = Σᵢ wᵢⱼ (Pᵢ + (x̂ᵢ - x̄ⱼ)(x̂ᵢ - x̄ⱼ)ᵀ)

Mode j then predicts from x̄ⱼ and P̄ⱼ. The estimate is the same mixture with the weights μ.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxekf.core.aliases import Count, Mask, Matrix, Scalar, Time, Vector
from jaxekf.core.arguments.arrays import is_traced
from jaxekf.core.covariance import Covariance, CovarianceForm, Outer, multiplied
from jaxekf.core.gaussian import Belief, Gaussian
from jaxekf.core.models import noise
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.model import BaseModel
from jaxekf.core.modules import changed
from jaxekf.core.spaces import Space, weighted_mean
from jaxekf.core.spaces.base import FLAT
from jaxekf.core.status import Fault, Status
from jaxekf.filters.base import Filter, UpdatedStep, check_filter, refuse_diffuse
from jaxekf.filters.builtin import BuiltIn
from jaxekf.filters.imm import states as mode_states
from jaxekf.filters.imm import switching
from jaxekf.filters.record import FilterState, Record, State, Summary

Moments = tuple[Vector, Covariance]


class IMMState(State):
    """What an `IMM` carries: each mode's prediction, and its probability as share · exp(offset)."""

    modes: tuple[FilterState, ...]
    shares: Vector
    offsets: Vector
    index: Count
    status: Status
    spacing: Scalar | None  # the first interval above 0, to which `transition` is taken to belong
    zeros: Vector  # as many as the whole state has

    @property
    def point(self) -> Vector:
        return self.zeros

    @property
    def dtype(self) -> np.dtype:
        return self.shares.dtype


class IMM(BuiltIn):
    """A bank of filters for a plant that switches between modes, as a manoeuvring target does.

    At each step every mode takes in the measurement, and gains probability by its likelihood.
    The estimate is their mixture. Each mode then predicts from a blend of all, weighted by the
    chance of having come from each. Offers `"mode_probabilities"` to `save`. Only the components
    of y that every mode can use decide these, since densities of different ones do not compare.

    Args:
        filters: a list of Gaussian filters, each with its own transforms.
        transition: `transition[i, j]` is the probability of going from mode i to j in one step.
            Continuous models must then have evenly spaced times, but for rows at the same time.
        probabilities: of the modes at the first measurement. By default they are equal.
        rates: for continuous models, in place of `transition`. `rates[i, j]` is the rate of
            switches from mode i to j in a unit of time. The diagonal may be 0.
        states: for modes with different states, the places of each one's in the whole state,
            which the prior and the results are of. By default the models' `state_names` say so:
            the whole state is the first mode's, and then those that each further mode adds.

    >>> from jaxekf import EKF, Model
    >>> calm, wild = (EKF(Model(lambda x, u, t: x, lambda x, u, t: x, Q, 1)) for Q in (0.01, 4))
    >>> imm = IMM([calm, wild], [[0.95, 0.05], [0.1, 0.9]])
    """

    filters: tuple[Filter, ...]
    transition: Matrix | None
    probabilities: Vector
    rates: Matrix | None
    places: mode_states.Places | None = eqx.field(static=True, repr=False)
    # If so, no probability can stay small enough to underflow, and none needs a logarithm.
    all_switch: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        filters: Sequence[Filter],
        transition: Any = None,
        probabilities: Any = None,
        *,
        rates: Any = None,
        states: Sequence[Sequence[int]] | None = None,
    ) -> None:
        if not isinstance(filters, (list, tuple)) or not filters:
            raise TypeError("filters must be a list with a filter for each mode")
        for i, filter in enumerate(filters):
            check_filter(filter, f"filters[{i}], as a mode of an IMM,")
        self.filters, count = tuple(filters), len(filters)
        self.places = mode_states.as_places([filter.model for filter in filters], states)
        _check_alike(filters, self.places is None)
        if (transition is None) == (rates is None):
            raise TypeError("give an IMM either transition or, for continuous models, rates=")
        if rates is not None and not self._is_continuous:
            raise TypeError("rates= is for continuous models; give discrete ones a transition")
        self.rates = None if rates is None else switching.as_rates(rates, count)
        if transition is not None:
            transition = switching.as_chances("transition", transition, (count, count))
        self.transition = transition
        self.all_switch = (
            transition is not None and not is_traced(transition) and bool(transition.min() > 1e-20)
        )
        even = [1 / count] * count
        self.probabilities = switching.as_chances(
            "probabilities", even if probabilities is None else probabilities, (count,)
        )

    @property
    def _is_continuous(self) -> bool:
        return isinstance(self.filters[0].model, ContinuousModel)

    @property
    def model(self) -> BaseModel:
        """A mode's model of the whole state, which lends its names and its space."""
        models = [filter.model for filter in self.filters]
        return models[0] if self.places is None else mode_states.whole_model(models, self.places)

    def _size_in_mode(self, number: int, states: int) -> int:
        if self.places is None:
            return states
        if states != (count := mode_states.count_states(self.places)):
            raise ValueError(
                f"the prior has {states} states, but the IMM's modes have {count} between them: "
                f"{', '.join(self.model.names(count))}"
            )
        return len(self.places[number])

    def check_sizes(self, states: int, steps: int | None) -> None:
        for i, filter in enumerate(self.filters):
            filter.check_sizes(self._size_in_mode(i, states), steps)

    def sized(self, x: Any, u: Any, t: Any = None) -> Self:
        if not self.filters[0].model.sensors:
            return self
        filters = []
        for i, filter in enumerate(self.filters):
            like = np.zeros(self._size_in_mode(i, x.shape[-1]), x.dtype)
            with _in_mode(i):
                filters.append(filter.sized(like, u, t))
        return changed(self, filters=tuple(filters))

    def quick(self) -> Self:
        return changed(self, filters=tuple(filter.quick() for filter in self.filters))

    def _prior_in_mode(self, number: int, prior: Gaussian) -> Gaussian:
        if self.places is None:
            return prior
        chosen = np.array(self.places[number])
        return changed(prior, mean=prior.mean[chosen], cov=prior.cov[chosen][:, chosen])

    def start(self, prior: Gaussian, u: Any, key: Array | None = None) -> IMMState:
        refuse_diffuse(prior, "IMM")
        modes = []
        for i, filter in enumerate(self.filters):
            with _in_mode(i):
                modes.append(filter.start(self._prior_in_mode(i, prior), u))
        shares = jnp.asarray(self.probabilities, prior.mean.dtype)
        offsets, index = jnp.zeros_like(shares), jnp.asarray(0)
        spacing = offsets[0] if self._is_continuous and self.rates is None else None
        zeros = jnp.zeros_like(prior.mean)
        return IMMState(tuple(modes), shares, offsets, index, Status.healthy(), spacing, zeros)

    def _switch(
        self, weights: Vector, logs: Vector, dt: Scalar | None
    ) -> tuple[Matrix, Vector, Vector]:
        """For each mode, the chance of having come from each, and its next share and offset."""
        transition: Any = self.transition
        if dt is None and self.all_switch:
            arrivals = weights * transition.T
            shares = arrivals.sum(1)
            return arrivals * (1 / shares)[:, None], shares, jnp.zeros_like(shares)
        if dt is not None and self.rates is not None:
            transition = switching.transition_over(self.rates, dt)
        elif dt is not None:
            transition = jnp.where(dt == 0, jnp.eye(len(logs), dtype=logs.dtype), transition)
        origins, offsets = jax.vmap(switching.normalised, (0, None))(transition.T, logs)
        return origins, jnp.ones_like(offsets), jnp.maximum(offsets, switching.least(offsets))

    def _compared(self, updated_modes: Sequence[UpdatedStep]) -> list[Mask]:
        """By mode, the components that judge it: those all can use, unless all reject them."""
        steps = [updated.measured for updated in updated_modes]
        if all(f.screened and not noise.varies(f.model.R) for f in self.filters):
            usable = [step.usable for step in steps]  # alike, or the quick form raises its alarm
        else:
            usable = [jnp.stack([step.usable for step in steps]).all(0)] * len(steps)
        if not any(filter.transforms for filter in self.filters):
            return usable
        taken = jnp.stack([step.observed for step in steps]).any(0)
        return [components & taken for components in usable]

    def _estimate(self, estimates: Sequence[Belief], weights: Vector) -> Belief:
        space, moments, like = (
            self.model.states,
            [*map(_moments, estimates)],
            estimates[0].covariance,
        )
        if self.places is not None:
            donor = mode_states.marginals(moments, weights, self.places, space.angle_indices)
            whole, pairs = tuple(range(len(donor[0]))), zip(moments, self.places, strict=True)
            moments = [mode_states.converted(*pair, donor, whole) for pair in pairs]
            like = like.of(donor[1])
        return _blend(space, moments, weights, like)

    def _mixed(self, number: int, beliefs: Sequence[Belief], origins: Vector) -> Belief:
        """What a mode predicts from."""
        moments = [*map(_moments, beliefs)]
        if self.places is not None:
            donor, pairs = (
                (moments[number], self.places[number]),
                zip(moments, self.places, strict=True),
            )
            moments = [mode_states.converted(*pair, *donor) for pair in pairs]
        return _blend(
            self.filters[number].model.states, moments, origins, beliefs[number].covariance
        )

    def advance(
        self,
        state: IMMState,
        y: Vector,
        u: Any,
        t: Time | None,
        dt: Scalar | None,
        gaps: bool = True,
    ) -> tuple[IMMState, Summary]:
        updated_modes = []
        for i, (filter, mode) in enumerate(zip(self.filters, state.modes, strict=True)):
            with _in_mode(i):
                updated_modes.append(filter.measurement_update(mode, y, u, t, dt, gaps))
        compared, dt = self._compared(updated_modes), updated_modes[0].step.dt
        log_likelihoods = jnp.stack([*map(UpdatedStep.log_likelihood_of, updated_modes, compared)])
        log_likelihoods = jnp.maximum(log_likelihoods, switching.least(log_likelihoods) / 4)
        # Taken out first, or it would swamp the offsets.
        best = lax.stop_gradient(log_likelihoods.max())
        logs = state.offsets + (log_likelihoods - best)
        weights, total = switching.normalised(state.shares, logs)

        before = state.shares * jnp.exp(state.offsets)
        shown = before if self.filters[0].predicts else weights
        estimate = self._estimate([updated.step.estimate for updated in updated_modes], shown)
        logs = switching.logarithm(state.shares) + logs - total
        origins, shares, offsets = self._switch(weights, logs, dt)
        beliefs, modes, records = [updated.step.belief for updated in updated_modes], [], []
        for i, (filter, updated) in enumerate(zip(self.filters, updated_modes, strict=True)):
            with _in_mode(i):
                mode, record = filter.time_update(updated, self._mixed(i, beliefs, origins[i]))
            modes.append(mode)
            records.append(record)

        status = state.status
        for record in records:
            status = status.joined(record.status)
        status = status.after(
            [(~jnp.isfinite(estimate.mean.sum()), Fault.NONFINITE_STATE)], state.index
        )
        fields = {
            "mean": estimate.mean,
            "log_likelihood": best + total,
            "mode_probabilities": shown,
            **_expected(records, before),
            **_rejections(records),
        }
        ahead, spacing, index = status, state.spacing, state.index + 1
        if spacing is not None and dt is not None:
            spacing = jnp.where(spacing > 0, spacing, dt)
            uneven = (dt > 0) & (jnp.abs(dt - spacing) > switching.EVEN_WITHIN * spacing)
            ahead = status.after([(uneven, Fault.UNEVEN_STEPS)], index)
        following = IMMState(tuple(modes), shares, offsets, index, ahead, spacing, state.zeros)
        return following, Summary.of(status, estimate.covariance, fields)


def _expected(records: Sequence[Record], weights: Vector) -> dict[str, Array]:
    """The moments of the measurement, before it is known."""
    values = jnp.stack([record.predicted_measurement for record in records])
    mean, steps = weighted_mean(records[0].measured.model.outputs, values, weights)
    within = jnp.tensordot(weights, jnp.stack([record.innovation_cov for record in records]), 1)
    return {
        "predicted_measurement": mean,
        "innovation_cov": within + Outer(steps.T, weights).matrix,
    }


def _rejections(records: Sequence[Record]) -> dict[str, Array]:
    """A gate rejects for its own mode. For the IMM a sensor is rejected if no mode takes it in."""
    if not any("rejected" in record.extras for record in records):
        return {}
    steps = [record.measured for record in records]
    usable = jnp.stack([step.usable for step in steps]).any(0)
    taken = jnp.stack([step.observed for step in steps]).any(0)
    flags = {
        f"{name}.rejected": usable[rows].any() & ~taken[rows].any()
        for name, rows in steps[0].sensors.items()
    }
    return {"rejected": jnp.stack([*flags.values()]).any()} | (
        flags if steps[0].model.sensors else {}
    )


@contextmanager
def _in_mode(number: int) -> Iterator[None]:
    """A mode that gets another's state fails with a wrong shape, which hides the cause."""
    try:
        yield
    except (ValueError, TypeError, IndexError) as error:
        if type(error) not in (ValueError, TypeError, IndexError):
            raise
        raise type(error)(
            f"in mode {number} of the IMM, {str(error).rstrip('.')}. If the modes differ in the "
            "size of their states, give each model its state_names, or the IMM states=, and give "
            "a prior for all states"
        ) from error


def _blend(
    space: Space, beliefs: Sequence[Moments], weights: Vector, like: CovarianceForm
) -> Belief:
    """The Gaussian with the mean and covariance of their mixture."""
    mean, steps = weighted_mean(space, jnp.stack([x for x, _ in beliefs]), weights)
    covariances: list[Any] = [P for _, P in beliefs]
    if not space.is_flat:
        pairs = zip(covariances, steps, strict=True)
        covariances = [P.mapped(space.carrier_back(mean, step)) for P, step in pairs]
    within = [*map(multiplied, covariances, weights)]
    return Belief(mean, like.replaced(*within, Outer(steps.T, weights)))


def _moments(belief: Belief) -> Moments:
    return belief.mean, belief.covariance


def _check_alike(filters: Sequence[Filter], same_states: bool) -> None:
    if any(filter.reads_density for filter in filters):
        raise TypeError(
            "an IMM mixes between an update and a prediction, which KalmanBucy lacks. Use "
            "EKF, with R / dt"
        )
    if len({filter.predicts for filter in filters}) > 1:
        raise TypeError(
            "OneStepEKF's estimates are a step behind the others'. Use it in all modes or in none"
        )
    if len({isinstance(filter.model, ContinuousModel) for filter in filters}) > 1:
        raise TypeError("the modes must be all continuous or all discrete")
    if len({tuple(filter.model.sensors or ()) for filter in filters}) > 1:
        raise ValueError(
            "the modes' models must have the same sensors, in the same order. Give a sensor "
            "R=np.inf in a mode that does not use it"
        )
    # Which of different states are angles has been compared place by place.
    spaces = [(f.model.states if same_states else FLAT, f.model.outputs) for f in filters]
    if any(not a.is_like(b) for pair in spaces for a, b in zip(pair, spaces[0], strict=True)):
        raise ValueError("the modes' models must have the same angles and spaces")
    if filters[0].predicts and not spaces[0][0].is_flat:
        raise TypeError(f"an IMM of OneStepEKF cannot mix in {spaces[0][0]}. Use EKF")
