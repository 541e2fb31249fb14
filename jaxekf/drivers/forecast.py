"""The states and the measurements ahead."""

from dataclasses import replace
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxekf.core.arguments import frames
from jaxekf.core.arguments.arrays import as_count, as_times, is_traced, working_dtype
from jaxekf.core.gaussian import Gaussian, check_prior
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.model import BaseModel
from jaxekf.core.tracing.functions import depends_on
from jaxekf.core.tracing.gradients import constant_unless
from jaxekf.drivers.data import alignment
from jaxekf.drivers.data.clock import Clock
from jaxekf.drivers.data.labels import Labels
from jaxekf.drivers.data.logs import component_names
from jaxekf.drivers.data.rows import rows_like, sensor_sizes, state_like
from jaxekf.drivers.data.spacing import from_shapes
from jaxekf.drivers.dataset import (
    Dataset,
    Resumed,
    in_working_type,
    prepare,
)
from jaxekf.drivers.result import Result
from jaxekf.drivers.run import assemble, forward, is_healthy, read_steps
from jaxekf.drivers.timeline import Timeline
from jaxekf.engine import Plan, map_runs
from jaxekf.filters.base import Filter
from jaxekf.filters.estimator import Estimator, as_inputs, check_estimator, model_of
from jaxekf.filters.record import Report

_RENAMED = {"predicted_measurement": "measurement_mean", "innovation_cov": "measurement_cov"}


def _first_prediction(filter: Estimator, data: Dataset) -> Any:
    state = filter.start(data.prior, data.timeline.first_input, data.key)
    step: Any = (state, data.ys[0], *data.timeline.first_row, True)
    if not isinstance(filter, Filter):
        return filter.advance(*step)[0]
    # The belief has been through its own step, so transforms must not fade it a second time.
    return filter.time_update(filter.measurement_update(*step), state.belief)[0]


def _forecast_one(filter: Estimator, data: Dataset) -> Result:
    filter, data = in_working_type(filter, data)

    def keep(report: Report, _: Any) -> dict[str, Any]:
        names = [name for name in ("mean", "cov", *_RENAMED) if name in report.offered]
        return {_RENAMED.get(name, name): v for name, v in read_steps(report, names).items()}

    def ahead() -> Result:
        ys, timeline = jax.tree.map(lambda rows: rows[1:], (data.ys, data.timeline))
        prior = Resumed(data.prior, _first_prediction(filter, data))
        rest = data._replace(prior=prior, ys=jnp.full_like(ys, jnp.nan), timeline=timeline)
        status, total, final, steps = forward(filter, rest, keep)
        return assemble(filter, [*steps, "final"], status, total, final, steps)

    return constant_unless(is_healthy, ahead)


def _measurement_facts(model: BaseModel, x: Array, u: Any, t: Any) -> tuple[int, bool]:
    """The size of a measurement, and whether h or R reads the input."""
    model = model.sized(x, u, t)

    def measured(u: Any) -> Any:
        y = model.output(x, u, t)
        return y, model.measurement_noise(x, u, t, y).matrix

    flat, unravel = ravel_pytree(u)
    return len(measured(u)[0]), u is not None and depends_on(lambda u: measured(unravel(u)), flat)


def _with_last_row(u: Any, steps: int, batched: bool, reads_input: bool) -> Any:
    axis = int(batched and u.ndim >= 3)
    rows = u.shape[axis] if u.ndim else 0
    if rows == steps + 1:
        return u
    if rows == steps and not reads_input:
        return u.take(np.minimum(np.arange(steps + 1), steps - 1), axis)
    fewer = ", since h or R reads the input" if reads_input else f", or {steps} without the last"
    raise ValueError(
        f"inputs has shape {u.shape}; expected a row for the belief's own time and one for each "
        f"step ahead, which is {steps + 1}{fewer}"
    )


def _times_from(t: Any, times: Any) -> np.ndarray | Array:
    """The belief's time and those ahead, as numbers."""
    if is_traced((t, times)):
        return jnp.append(t, as_times("times", times))
    times = frames.lone_column(times)
    if np.ndim(times) != 1 or not len(times):
        raise ValueError(f"times must be one row of times ahead; got shape {np.shape(times)}")
    clock = Clock(t, None)
    is_dated = frames.are_times(times) and frames.as_datetime64("times", times).dtype.kind == "M"
    first = clock.read(times.iloc[0] if hasattr(times, "iloc") else next(iter(times)))
    ahead = np.asarray(as_times("times", times), float) + first * is_dated
    if ahead[0] < clock.start:
        raise ValueError(f"times start before the belief's own time, which is t = {t}")
    return np.append(clock.start, ahead)


def forecast(
    filter: Estimator,
    belief: Gaussian,
    steps: int | None = None,
    *,
    times: Any = None,
    inputs: Any = None,
    t: Any = 0,
    plan: Plan = "auto",
) -> Result:
    """Predict without measurements. It works under `jit`, `vmap` and `grad`.

    The result has a row for each step ahead: `mean` and `cov` of the state, and `measurement_mean`
    and `measurement_cov` of the measurement, with its noise. An `IMM` starts from its first
    probabilities, and a particle filter from draws of the belief.

    Args:
        belief: the estimate to start from, such as a run's `final` or `Live.at()`. It may be
            one for each run of a batch.
        steps: how many steps ahead. The first row is one step after the belief.
        times: in place of `steps`, the times of the rows.
        inputs: as in `run`, with the first row at the belief's own time. The last of these
            `steps + 1` rows goes only to h, and may be left out if h and R do not read it.
        t: the belief's own time, or the number of its step. With dates, the model gets the
            seconds since this one.

    >>> from jaxekf import EKF, Model
    >>> walk = Model(lambda x, u, t: x, lambda x, u, t: x, Q=1, R=4)
    >>> forecast(EKF(walk), Gaussian(0, 1), steps=3).measurement_cov.ravel().tolist()
    [6.0, 7.0, 8.0]
    """
    check_estimator(filter)
    check_prior(belief, "belief", may_need_model=True)
    if (model := model_of(filter)) is None:
        raise TypeError(f"forecast needs a model, and {type(filter).__name__} has none")
    if (steps is None) == (times is None):
        raise ValueError("give either steps= or times=")
    counts_steps = times is None and not isinstance(model, ContinuousModel)
    if times is None:
        spacing = 1 if counts_steps else getattr(model, "dt", None)
        if spacing is None:
            raise ValueError("a ContinuousModel without dt= needs times= in place of steps=")
        clock = as_times("t", t) + spacing * np.arange(as_count("steps", steps) + 1)
    else:
        clock = _times_from(t, times)

    inputs = alignment.map_inputs(lambda u: alignment.in_time_order("inputs", u), inputs)
    batched, inputs = belief.mean.ndim > 1 or belief.cov.ndim > 2, as_inputs("inputs", inputs)
    step = (state_like(belief), rows_like(inputs, batched), rows_like(clock, False))
    size, reads_input = from_shapes(_measurement_facts, model, *step)
    inputs = jax.tree.map(lambda u: _with_last_row(u, len(clock) - 1, batched, reads_input), inputs)
    ys = np.full((len(clock), size), np.nan, working_dtype(belief))
    data, runs = prepare(filter, belief, ys, inputs, None if counts_steps else clock, None)
    if counts_steps:
        data = data._replace(timeline=Timeline(data.timeline.u, clock, None))
    labels = Labels.of(None, clock[1:] if times is None else times)
    labels = replace(labels, index_name="step") if counts_steps else labels
    if model.sensors:
        sizes = from_shapes(sensor_sizes, model, *step[:2])
        names = map(component_names, model.sensors, map(range, sizes))
        labels = replace(labels, measurements=tuple(chain(*names)))
    result = map_runs(_forecast_one, filter, data, runs=runs, plan=plan)
    return result.labelled(data._replace(labels=labels))
