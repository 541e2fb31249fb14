"""The extended Rauch-Tung-Striebel smoother: a filter forward, and `core.smoother` back."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxekf.core import linalg, smoother
from jaxekf.core.aliases import Flag, StateMatrix, StateVector
from jaxekf.core.covariance import Diffuse, combined, finite_part, through
from jaxekf.core.gaussian import Belief, Gaussian, moved
from jaxekf.core.modules import choose
from jaxekf.core.status import Fault
from jaxekf.core.tracing.gradients import constant_unless
from jaxekf.core.update import Update, update
from jaxekf.drivers.dataset import Dataset, Resumed, in_working_type, prepare
from jaxekf.drivers.result import Result
from jaxekf.drivers.run import (
    DEFAULT_SAVE,
    SAVE_LESS,
    as_save,
    assemble,
    blank,
    forward,
    is_healthy,
    read_steps,
)
from jaxekf.engine import Plan, map_runs
from jaxekf.filters.base import Filter, check_filter
from jaxekf.filters.estimator import clock
from jaxekf.filters.record import Record
from jaxekf.transforms.base import Step


class _Backward(NamedTuple):
    """What the way back needs of a step."""

    mean: StateVector  # the filter's. The state is the step basis @ ξ from it
    basis: StateMatrix
    pivots: StateVector
    predicted: StateMatrix  # the basis of ξ⁻
    update: smoother.UpdateChange
    prediction: smoother.PredictionChange
    A: StateMatrix
    noise: StateVector  # the variances that the prediction adds
    spoilt: Flag  # by a negative weight
    # Whether the estimate is still diffuse, and whether the prediction forgets some of that.
    unknown: Flag | np.bool_ = np.False_
    forgets: Flag | np.bool_ = np.False_


def _backward(record: Record) -> _Backward:
    before, filtered, transition = record.measured, record.final.belief, record.final.transition
    start, end = finite_part(before.belief.covariance), finite_part(filtered.covariance)
    updated, change = smoother.tracked_update(
        start, before.output, before.innovation, before.observed
    )
    # After a step that spends a measurement, only the filter's own update has the right factors.
    is_diffuse = isinstance(before.belief.covariance, Diffuse)
    lower, pivots = finite_part((before.update if is_diffuse else updated).covariance).factors()
    space, basis = before.model.states, end.factors()[0]
    if not space.is_flat:  # the filter has moved its factors, and then made them triangular anew
        basis = space.carrier(before.belief.mean, before.update.shift) @ lower
    else:
        pivots = end.factors()[1]
    back = _Backward(
        filtered.mean,
        basis,
        pivots,
        start.factors()[0],
        change,
        smoother.tracked_prediction(basis, pivots, transition)[1],
        record.A,
        combined(*transition.noises).variances,
        transition.is_indefinite(end.mapped(transition.operator).variances),
    )
    if not isinstance(before.belief.covariance, Diffuse):
        return back
    return choose(before.belief.covariance.is_infinite, _diffuse_backward(record, back), back)


def _diffuse_backward(record: Record, back: _Backward) -> _Backward:
    """While a direction is unknown, the coordinates are the states themselves.

    The factors of the finite part would be as badly scaled as the states' units are. The way
    back from the next state is then an update by it, with the slope A and the noise Q.
    """
    before, transition = record.measured, record.final.transition
    shift, P = before.update.shift, before.update.covariance
    assert isinstance(P, Diffuse)
    identity, zeros = jnp.eye(len(shift), dtype=shift.dtype), jnp.zeros_like(shift)
    lower = jnp.where(P.is_infinite, identity, P.finite.lower)
    basis = before.model.states.carrier(before.belief.mean, shift) @ lower

    def conditioned_on(next_state: StateVector) -> Update:
        output = replace(transition, operator=record.A @ basis)
        return update(P, output, next_state, jnp.ones(len(shift), bool))

    gain = jax.vmap(lambda unit: conditioned_on(unit).shift, out_axes=1)(identity)
    residual = conditioned_on(zeros).covariance
    assert isinstance(residual, Diffuse)
    exact = smoother.PredictionChange(gain, residual.finite)
    return back._replace(
        basis=basis,
        predicted=identity,
        update=smoother.UpdateChange(shift, lower),
        prediction=choose(P.is_infinite, exact, back.prediction),
        unknown=P.is_infinite,
        forgets=residual.is_infinite,
    )


def _is_too_wide(smoothed: Belief, back: _Backward, later: StateVector) -> Flag:
    """A x is the next state less the noise, so its deviations are at most theirs together.

    Rounding breaks that where a variance has shrunk by some 25 orders of magnitude.
    """
    propagated = through(back.A, smoothed.covariance).variances
    share = linalg.epsilon(later) ** (1 / 3)
    slack = share**2 * jnp.abs(back.A) @ jnp.sqrt(smoothed.covariance.variances)
    allowed = (1 + share) * (jnp.sqrt(later) + jnp.sqrt(jnp.abs(back.noise))) + slack
    return (propagated > allowed**2 + jnp.finfo(later.dtype).tiny / share**3).any()


def _both_passes(filter: Filter, data: Dataset, save: tuple[str, ...]) -> Result:
    model, steps, is_curved = filter.model, len(data.ys), not filter.model.states.is_flat
    length = steps if data.length is None else data.length
    states = filter.start(data.prior, data.timeline.first_input).transforms
    skipped = data.prior.state.index if isinstance(data.prior, Resumed) else 0
    status, total, final, (saved, backwards) = forward(
        filter, data, lambda record, _: (read_steps(record, save), _backward(record))
    )

    def step(carry: Any, row: Any) -> tuple[Any, Any]:
        (later, variances, status), (index, y, timeline, back) = carry, row
        # The padding holds NaN, which must not reach a gradient.
        back, is_last = choose(index < length, back, first), index >= length - 1
        smoothed_xi = choose(is_last, smoother.unmoved(back.pivots), back.prediction.undo(later))
        stepped = smoother.in_basis(smoothed_xi, 0, back.basis)
        smoothed = moved(model.states, back.mean, stepped.mean, stepped.covariance)
        present, times = model.present(y), clock(model, skipped + index, *timeline[1:])
        now = Step(
            model, smoothed, smoothed, skipped + index, timeline.u, *times, y, present, present
        )
        now = now.fail(jnp.where(is_last, back.unknown, back.forgets), Fault.UNDETERMINED)
        now = now.fail(back.spoilt & ~is_last, Fault.NEGATIVE_WEIGHT)
        now = now.fail(_is_too_wide(stepped, back, variances) & ~is_last, Fault.PRECISION_LOST)
        now = filter.estimate(now, [*states])
        status = choose(index < length, status.after(now.checks, index), status)
        estimates = {"mean": now.estimate.mean, "cov": now.estimate.cov, **now.extras}
        estimates = {name: value for name, value in estimates.items() if name in save}
        earlier = back.update.undo(smoothed_xi)
        variances = (
            through(back.predicted, earlier.covariance).variances
            if is_curved
            else stepped.covariance.variances
        )
        return (earlier, variances, status), blank(estimates, status.ok & (index < length))

    first = jax.tree.map(lambda rows: rows[0], backwards)
    items = (jnp.arange(steps), data.ys, data.timeline, backwards)
    start: Any = (smoother.unmoved(first.pivots), first.noise, status)
    (*_, status), estimates = lax.scan(step, start, items, reverse=True)
    return assemble(filter, save, status, total, final, saved | estimates)


def smooth_one(filter: Filter, data: Dataset, save: tuple[str, ...]) -> Result:
    filter, data = in_working_type(filter.in_factored_form(), data)
    return constant_unless(is_healthy, lambda: _both_passes(filter, data, save))


def check_smoothable(filter: Filter) -> None:
    check_filter(filter, "the filter to smooth with")
    if filter.reads_density:
        raise TypeError("smooth does not take KalmanBucy; use EKF on the same model, with R / dt")
    if filter.predicts and not filter.model.states.is_flat:
        raise TypeError(f"smooth does not take OneStepEKF in {filter.model.states}; use EKF")
    for transform in filter.transforms:
        if not transform.keeps_belief:
            raise TypeError(
                f"smooth cannot take this {type(transform).__name__}, which changes what the "
                'filter carries. Give constraints feedback="none", and raise Q instead of fading.'
            )


def smooth(
    filter: Filter,
    prior: Gaussian,
    ys: Any,
    inputs: Any = None,
    times: Any = None,
    save: Sequence[str] = DEFAULT_SAVE,
    *,
    lengths: Any = None,
    plan: Plan = "auto",
) -> Result:
    """Estimate each state from the whole sequence. The arguments are those of `run`.

    `mean` and `cov` are smoothed, with the filter's own linearisations; the other fields come
    from the forward pass. A run that fails anywhere has no smoothed estimate at all. Both passes
    carry the factored form, whatever the filter's `covariance`.

    A `Gate` rejects on the way forward. A constraint with `feedback="none"` is applied to the
    smoothed estimates. Fading and feedback are refused: after them the filter's covariances
    belong to no model that could be run backwards.
    """
    check_smoothable(filter)
    data, runs = prepare(filter, prior, ys, inputs, times, lengths)
    return map_runs(
        smooth_one, filter, data, as_save(save), runs=runs, plan=plan, advice=SAVE_LESS
    ).labelled(data)
