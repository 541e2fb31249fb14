"""The interacting multiple model filter."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxekf.core.aliases import Count, Matrix, Scalar, Vector
from jaxekf.core.arguments.arrays import as_setting, is_traced
from jaxekf.core.covariance import Carried, Outer, multiplied
from jaxekf.core.gaussian import Belief, Gaussian
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.model import BaseModel
from jaxekf.core.modules import changed
from jaxekf.core.spaces import weighted_mean
from jaxekf.core.status import Fault, Status
from jaxekf.filters.base import Filter, check_filter
from jaxekf.filters.estimator import BuiltIn
from jaxekf.filters.record import FilterState, Summary


class IMMState(eqx.Module):
    """What an `IMM` carries: each mode's prediction, and its probability as share · exp(offset)."""

    modes: tuple[FilterState, ...]
    shares: Vector
    offsets: Vector
    index: Count
    status: Status

    @property
    def dtype(self) -> Any:
        return self.shares.dtype


class IMM(BuiltIn):
    """A bank of filters for a plant that switches between modes, as a manoeuvring target does.

    At each step every mode takes in the measurement, and gains probability by its likelihood.
    The estimate is their mixture. Each mode then predicts from a blend of all, weighted by the
    chance of having come from each. Offers `"mode_probabilities"` to `save`.

    Args:
        filters: a list of Gaussian filters of the same states, each with its own transforms.
        transition: `transition[i, j]` is the probability of going from mode i to j in one step.
        probabilities: of the modes at the first measurement. By default they are equal.

    >>> from jaxekf import EKF, Model
    >>> calm, wild = (EKF(Model(lambda x, u, t: x, lambda x, u, t: x, Q, 1)) for Q in (0.01, 4))
    >>> imm = IMM([calm, wild], [[0.95, 0.05], [0.1, 0.9]])
    """

    filters: tuple[Filter, ...]
    transition: Matrix
    probabilities: Vector
    # If so, no probability can stay small enough to underflow, and none needs a logarithm.
    all_switch: bool = eqx.field(static=True, repr=False)

    def __init__(
        self, filters: Sequence[Filter], transition: Any, probabilities: Any = None
    ) -> None:
        if not isinstance(filters, (list, tuple)) or not filters:
            raise TypeError("filters must be a list with a filter for each mode")
        for i, filter in enumerate(filters):
            check_filter(filter, f"filters[{i}], as a mode of an IMM,")
        _check_alike(filters)
        self.filters, count = tuple(filters), len(filters)
        self.transition = _as_chances("transition", transition, (count, count))
        self.all_switch = not is_traced(self.transition) and bool((self.transition > 1e-20).all())
        even = [1 / count] * count
        self.probabilities = _as_chances(
            "probabilities", even if probabilities is None else probabilities, (count,)
        )

    @property
    def model(self) -> BaseModel:
        """The first mode's, which lends its names and its space."""
        return self.filters[0].model

    def check_sizes(self, states: int, steps: int | None) -> None:
        for filter in self.filters:
            filter.check_sizes(states, steps)

    def quick(self) -> Self:
        return changed(self, filters=tuple(filter.quick() for filter in self.filters))

    def start(self, prior: Gaussian, u: Any, key: Any = None) -> IMMState:
        modes = tuple(filter.start(prior, u) for filter in self.filters)
        shares = jnp.asarray(self.probabilities, prior.mean.dtype)
        return IMMState(modes, shares, jnp.zeros_like(shares), jnp.asarray(0), Status.healthy())

    def _switch(self, weights: Vector, logs: Vector) -> tuple[Matrix, Vector, Vector]:
        """For each mode, the chance of having come from each, and its next share and offset."""
        if self.all_switch:
            arrivals = weights * self.transition.T
            shares = arrivals.sum(1)
            return arrivals * (1 / shares)[:, None], shares, jnp.zeros_like(shares)
        origins, offsets = jax.vmap(_normalised)(self.transition.T, jnp.tile(logs, (len(logs), 1)))
        return origins, jnp.ones_like(offsets), jnp.maximum(offsets, _least(offsets))

    def _blend(self, beliefs: Sequence[Belief], weights: Vector, like: Carried) -> Belief:
        """The Gaussian with the mean and covariance of their mixture."""
        space, means = self.model.states, jnp.stack([belief.mean for belief in beliefs])
        mean, steps = weighted_mean(space, means, weights)
        spreads: list[Any] = [belief.spread for belief in beliefs]
        if not space.is_flat:
            pairs = zip(spreads, means, strict=True)
            spreads = [P.mapped(space.transport(x, space.minus(mean, x))) for P, x in pairs]
        return Belief(
            mean, like.replaced(*map(multiplied, spreads, weights), Outer(steps.T, weights))
        )

    def advance(
        self, state: IMMState, y: Vector, u: Any, t: Any, dt: Scalar | None, gaps: bool = True
    ) -> tuple[IMMState, Summary]:
        pairs = zip(self.filters, state.modes, strict=True)
        halves = [filter.take_in(mode, y, u, t, dt, gaps) for filter, mode in pairs]
        # A gate rejects for its own mode only. Unless all do, each is judged on the measurement.
        used = jnp.stack([half.measured.observed.any() for half in halves]).any()
        fits = jnp.where(used, jnp.stack([half.log_likelihood_of_all for half in halves]), 0)
        fits = jnp.maximum(fits, _least(fits) / 4)
        best = lax.stop_gradient(fits.max())  # taken out first, or it would swamp the offsets
        logs = state.offsets + (fits - best)
        weights, total = _normalised(state.shares, logs)

        shown = state.shares * jnp.exp(state.offsets) if self.filters[0].predicts else weights
        estimates = [half.step.estimate for half in halves]
        estimate = self._blend(estimates, shown, estimates[0].spread)
        origins, shares, offsets = self._switch(weights, _logarithm(state.shares) + logs - total)
        beliefs = [half.step.belief for half in halves]
        modes, records = zip(
            *(
                filter.move_on(half, self._blend(beliefs, origin, half.step.belief.spread))
                for filter, half, origin in zip(self.filters, halves, origins, strict=True)
            ),
            strict=True,
        )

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
        }
        if any("rejected" in record.extras for record in records):
            fields["rejected"] = ~used & ~jnp.isnan(y).all()
        following = IMMState(modes, shares, offsets, state.index + 1, status)
        return following, Summary.of(status, estimate.spread, fields)


def _least(like: Any) -> float:
    """Stands for the logarithm of 0, so that sums and derivatives stay finite."""
    return float(jnp.finfo(like.dtype).min) / 8


def _logarithm(chances: Any) -> Any:
    return jnp.where(chances > 0, jnp.log(jnp.where(chances > 0, chances, 1)), _least(chances))


def _normalised(shares: Vector, logs: Vector) -> tuple[Vector, Scalar]:
    """shares · exp(logs) over its sum, and the logarithm of that sum. No share at all is even."""
    possible = shares.max() > 0
    logs = jnp.where(shares > 0, logs, _least(logs))
    peak = lax.stop_gradient(logs.max())
    weights = jnp.where(possible, shares, 1) * jnp.exp(logs - peak)
    return weights * (1 / weights.sum()), peak + jnp.log(weights.sum())


def _as_chances(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    chances = as_setting(name, value, "from 0 to 1", lambda v: (v >= 0) & (v <= 1), 2)
    if chances.shape != shape:
        raise ValueError(
            f"{name} has shape {chances.shape}; expected {shape}, for {shape[0]} filters"
        )
    sums = chances.sum(-1, keepdims=True)
    if not is_traced(sums) and not np.allclose(sums, 1, rtol=0, atol=1e-3):
        hint = ". transition[i, j] is from mode i to j, so is it transposed?" * (len(shape) == 2)
        raise ValueError(f"{name} must add up to 1 in each row; got {np.ravel(sums)}{hint}")
    return chances / sums


def _check_alike(filters: Sequence[Filter]) -> None:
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
    spaces = [(filter.model.states, filter.model.outputs) for filter in filters]
    if any(not a.is_like(b) for pair in spaces for a, b in zip(pair, spaces[0], strict=True)):
        raise ValueError("the modes' models must have the same angles and spaces")
    if filters[0].predicts and not spaces[0][0].is_flat:
        raise TypeError(f"an IMM of OneStepEKF cannot mix in {spaces[0][0]}. Use EKF")
