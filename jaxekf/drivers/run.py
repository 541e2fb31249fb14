"""Filter a sequence, or a batch of them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxekf.core.aliases import Scalar, StateMatrix, StateVector
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.modules import choose
from jaxekf.core.status import Status
from jaxekf.core.tracing.gradients import constant_unless
from jaxekf.drivers.data.absence import skipping_absent
from jaxekf.drivers.dataset import Dataset, Resumed, in_working_type, prepare, settled_prior
from jaxekf.drivers.result import Result
from jaxekf.drivers.retry import suspect, with_retry
from jaxekf.drivers.timeline import Timeline
from jaxekf.engine import Plan, Shortcut, map_runs
from jaxekf.filters.estimator import Estimator, model_of
from jaxekf.filters.record import QUANTITIES, Report

DEFAULT_SAVE = ("mean", "cov", "log_likelihood")
SAVE_LESS = (
    'Save less: save=("mean",) keeps only the means, and save=("final",) only the last estimate.'
)


class _Summary(NamedTuple):
    """Of a run up to some step."""

    status: Status
    log_likelihood: Scalar
    mean: StateVector
    cov: StateMatrix | None


def blank(values: Any, is_valid: ArrayLike) -> Any:
    """NaN, or 0 for what is not a float, unless `is_valid`."""

    def gap(value: ArrayLike) -> Array:
        is_float = jnp.issubdtype(jnp.result_type(value), jnp.floating)
        return jnp.full_like(value, jnp.nan if is_float else 0)

    return choose(is_valid, values, jax.tree.map(gap, values))


def _past_the_end(data: Dataset, index: Array, y: Array, now: Timeline) -> tuple[Array, Timeline]:
    """Harmless data in place of a run's padding, so that no NaN reaches a gradient."""
    first_row = data.timeline.first_row
    if now.dt is not None:
        last_dt = jnp.nan_to_num(data.timeline.dt[jnp.maximum(data.length - 2, 0)])
        now = now._replace(dt=jnp.where(index == data.length - 1, last_dt, now.dt))
        first_row = first_row._replace(dt=jnp.zeros_like(last_dt))
    return choose(index < data.length, (y, now), (jnp.full_like(y, jnp.nan), first_row))


def forward(
    filter: Estimator, data: Dataset, keep: Callable[[Any, Any], Any]
) -> tuple[Status, Scalar | None, Gaussian, Any]:
    """One run's status, log-likelihood and last estimate, and what `keep` takes from each step."""

    def step(carry: Any, row: Any) -> tuple[Any, Any]:
        state, so_far, index = carry
        y, now = row if data.length is None else _past_the_end(data, index, *row)

        def advance(state: Any, y: Array) -> tuple[Any, Any]:
            next_state, report = filter.advance(state, y, now.u, now.t, now.dt, data.gaps)
            offered.extend(report.offered)
            term = report.log_likelihood if "log_likelihood" in offered else 0
            total = so_far.log_likelihood + term
            cov = report.cov if "cov" in offered else jnp.full_like(so_far.cov, jnp.nan)
            summary = _Summary(report.status, total, report.mean, cov)
            return next_state, (summary, keep(report, next_state))

        next_state, (summary, saved) = skipping_absent(advance, data.patterns, state, y)
        if data.length is not None:  # a run that has ended stands still
            next_state = choose(index + 1 < data.length, next_state, state)
            summary = choose(index < data.length, summary, so_far)
            saved = blank(saved, index < data.length)
        return (next_state, summary, index + 1), saved

    offered: list[str] = []
    prior = settled_prior(filter, data)  # anew, since `fit` moves the filter's numbers
    if isinstance(prior, Resumed):
        state = prior.state
    else:
        state = filter.start(prior, data.timeline.first_input, data.key)
    start = _Summary(Status.healthy(), jnp.zeros((), data.ys.dtype), prior.mean, prior.cov)
    (_, last, _), saved = lax.scan(step, (state, start, 0), (data.ys, data.timeline))
    likelihood = blank(last.log_likelihood, last.status.ok) if "log_likelihood" in offered else None
    return last.status, likelihood, Gaussian(*blank((last.mean, last.cov), last.status.ok)), saved


def as_save(save: Any) -> tuple[str, ...]:
    names = (save,) if isinstance(save, str) else tuple(save)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f'save must list names, such as ("mean", "cov"); got {save!r}')
    return names


def read_steps(report: Report, save: Sequence[str]) -> dict[str, Any]:
    offered = report.offered
    if unknown := set(save) - {*offered, *DEFAULT_SAVE, "final", "status"}:
        raise ValueError(
            f"cannot save {sorted(unknown)}; this filter offers final, {', '.join(offered)}"
        )
    return {
        name: report.read(name) for name in save if name in offered and name != "log_likelihood"
    }


def assemble(
    filter: Estimator,
    save: Sequence[str],
    status: Status,
    total: Scalar | None,
    final: Gaussian,
    steps: dict[str, Any],
) -> Result:
    of_sequence: dict[str, Any] = {"log_likelihood": total, "final": final}
    fields = {name: value for name, value in (of_sequence | steps).items() if name in save}
    extras = {name: fields.pop(name) for name in steps if name not in QUANTITIES}
    model, n = model_of(filter), len(final.mean)
    names = tuple(f"x{i}" for i in range(n)) if model is None else model.names(n)
    errors = names if model is None else model.error_names(n)
    return Result(status, **fields, extras=extras, state_names=names, error_names=errors)


def is_healthy(result: Result) -> Array:
    return result.status.ok


def run_one(filter: Estimator, data: Dataset, save: tuple[str, ...]) -> Result:
    filter, data = in_working_type(filter, data)

    def keep(report: Report, _: Any) -> dict[str, Any]:
        return read_steps(report, save)

    return constant_unless(is_healthy, lambda: assemble(filter, save, *forward(filter, data, keep)))


def _run(
    filter: Estimator,
    prior: Gaussian,
    ys: Any,
    inputs: Any,
    times: Any,
    save: tuple[str, ...],
    lengths: Any,
    plan: Plan,
) -> Result:
    def make(filter: Estimator, data: Dataset, runs: int | None) -> Result:
        return map_runs(run_one, filter, data, save, runs=runs, plan=plan, advice=SAVE_LESS)

    data, runs = prepare(filter, prior, ys, inputs, times, lengths)
    return Result.labelled(with_retry(make, filter, data, runs), data)


_run_again = Shortcut(_run, stands=lambda result: not suspect(result.status))


def run(
    filter: Estimator,
    prior: Gaussian,
    ys: Any,
    inputs: Any = None,
    times: Any = None,
    save: Sequence[str] = DEFAULT_SAVE,
    *,
    lengths: Any = None,
    plan: Plan = "auto",
) -> Result:
    """Filter one sequence or a batch. It works under `jit`, `vmap` and `grad`.

    A run that fails counts as a constant in derivatives, so it cannot spoil those of the others.

    Args:
        prior: the state at the first measurement, shared or per run.
        ys: `(steps, m)` or `(runs, steps, m)`, or `(steps,)` for one sensor. NaN, a mask or
            pandas' NA marks a missing component. pandas, Polars and xarray objects are taken too,
            and are matched by their labels. For a model with sensors, it may be a dictionary of
            their logs: arrays of equal steps, or frames and series that each have their own times.
        inputs: `(steps,)` or `(steps, p)` if shared, `(runs, steps, p)` if per run, or a
            dictionary of such arrays. `inputs[k]` goes to h at step k and to f from k to k + 1.
            Beside logs with their own times, an input may have its own too, and is held between.
        times: `(steps,)` or `(runs, steps)`, passed as `t`. Without them `t` is the step's number.
            Durations become seconds, and dates the seconds since the first.
        save: the fields of `Result` to keep. The status is always kept.
        lengths: the number of real steps in each run of a padded batch. Later steps are NaN.
        plan: "vmap" runs plain `jax.vmap` instead of the engine. "xla" leaves the engine's
            work to XLA on a CPU too. "scalar", "array" and "gpu" force one of its plans.

    >>> from jaxekf import EKF, Gaussian, Model
    >>> walk = Model(lambda x, u, t: x, lambda x, u, t: x, Q=1, R=1)
    >>> float(run(EKF(walk), Gaussian(0, 1), [2.0]).mean[0, 0])
    1.0
    """
    # The checks of times, lengths and a batch's gaps look at the numbers, so are never skipped.
    is_plain = (
        times is None
        and lengths is None
        and isinstance(ys, (np.ndarray, jax.Array))
        and ys.ndim < 3
    )
    work = _run_again if is_plain else _run
    return work(filter, prior, ys, inputs, times, as_save(save), lengths, plan)
