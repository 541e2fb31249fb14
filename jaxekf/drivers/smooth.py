"""The extended Rauch-Tung-Striebel smoother."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxekf.core import linalg
from jaxekf.core.covariance import Outer, through
from jaxekf.core.gaussian import Belief, Gaussian
from jaxekf.drivers.dataset import Dataset, in_working_type, prepare
from jaxekf.drivers.result import Result
from jaxekf.drivers.run import (
    DEFAULT_SAVE,
    SAVE_LESS,
    as_save,
    assemble,
    blank,
    choose,
    forward,
    read_steps,
)
from jaxekf.engine import Plan, map_runs
from jaxekf.filters.base import Filter, clock
from jaxekf.filters.record import FilterState, Record
from jaxekf.transforms.base import Step


def _backward_kernel(record: Record, following: FilterState) -> Any:
    """The state given the next one: the gain P Aᵀ (P⁻)⁻¹, and the covariance that is left.

    Both are blocks of the factors of the two states' joint covariance, which keep their digits
    where the textbook formulas cancel.
    """
    filtered, n = record.final.belief, len(record.A)
    identity, form = jnp.eye(n, dtype=record.A.dtype), type(filtered.spread)
    both = filtered.spread.mapped(
        jnp.concatenate([record.A, identity]),
        *(
            through(jnp.concatenate([identity, 0 * identity]), q)
            for q in record.final.transition.noises
        ),
    )
    lower, pivots = both.factors()
    gain = linalg.solve_unit_upper(lower[:n, :n].T, lower[n:, :n].T).T
    return filtered, following.mean, gain, form.of(Outer(lower[n:, n:], pivots[n:]))


def _smooth_one(filter: Filter, data: Dataset, save: tuple[str, ...]) -> Result:
    filter, data = in_working_type(filter, data)
    model, steps = filter.model, len(data.ys)
    length = steps if data.length is None else data.length
    states = filter.start(data.prior, data.timeline.first_input).transforms

    def keep(record: Record, following: FilterState) -> Any:
        return read_steps(record, save), _backward_kernel(record, following)

    status, total, final, (saved, kernels) = forward(filter, data, keep)

    def step(carry: Any, item: Any) -> tuple[Any, Any]:
        (later, status), (index, y, timeline, kernel) = carry, item
        # The padding holds NaN, which must not reach a gradient.
        filtered, predicted, gain, left = choose(index < length, kernel, first)
        mean = filtered.mean + gain @ model.wrap_state(later.mean - predicted)
        smoothed = Belief(mean, left.plus(through(gain, later.spread)))
        smoothed = choose(index < length - 1, smoothed, filtered)
        now = Step(
            model,
            smoothed,
            smoothed,
            index,
            timeline.u,
            *clock(model, index, *timeline[1:]),
            y,
            ~jnp.isnan(y),
            ~jnp.isnan(y),
        )
        now = filter.estimate(now, list(states))
        status = choose(index < length, status.after(now.checks, index), status)
        shown = {"mean": now.estimate.mean, "cov": now.estimate.cov, **now.extras}
        shown = {name: value for name, value in shown.items() if name in save}
        return (smoothed, status), blank(shown, status.ok & (index < length))

    first = jax.tree.map(lambda part: part[0], kernels)
    items = (jnp.arange(steps), data.ys, data.timeline, kernels)
    (_, status), shown = lax.scan(step, (first[0], status), items, reverse=True)
    return assemble(filter, save, status, total, final, saved | shown)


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
    from the forward pass. A run that fails anywhere has no smoothed estimate at all.

    A `Gate` rejects on the way forward. A constraint with `feedback="none"` is applied to the
    smoothed estimates. Fading and feedback are refused: after them the filter's covariances
    belong to no model that could be run backwards.
    """
    data, runs = prepare(filter, prior, ys, inputs, times, lengths)
    if filter.reads_density:
        raise TypeError("smooth does not take KalmanBucy; use EKF on the same model, with R / dt")
    for transform in filter.transforms:
        if not transform.keeps_belief:
            raise TypeError(
                f"smooth cannot take this {type(transform).__name__}, which changes what the "
                'filter carries. Give constraints feedback="none", and raise Q instead of fading.'
            )
    return map_runs(
        _smooth_one, filter, data, as_save(save), runs=runs, plan=plan, advice=SAVE_LESS
    )
