"""Check and arrange the data arguments of `run`, `smooth` and `fit`."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxekf.core.arguments import frames
from jaxekf.core.arguments.arrays import (
    as_array,
    as_floats,
    as_times,
    cast,
    default_float,
    is_traced,
    warn_if_narrowed,
    working_dtype,
)
from jaxekf.core.gaussian import Gaussian, check_prior
from jaxekf.core.models.stationary import Stationary
from jaxekf.core.modules import changed
from jaxekf.drivers.data import alignment, axes
from jaxekf.drivers.data.absence import Pattern, common_patterns
from jaxekf.drivers.data.labels import Labels
from jaxekf.drivers.data.rows import in_rows, rows_like, state_like
from jaxekf.drivers.data.spacing import warn_if_uneven
from jaxekf.drivers.timeline import Timeline, make_timeline
from jaxekf.engine import PerRun
from jaxekf.engine.host.threads import core_count, on_all_cores
from jaxekf.filters.base import Filter
from jaxekf.filters.estimator import (
    Estimator,
    as_inputs,
    check_estimator,
    checked_prior,
    model_of,
    only_model,
)

E = TypeVar("E", bound=Estimator)
_FEWEST_FOR_THREADS = 2**20


class Dataset(NamedTuple):
    """One run's data. Before the engine takes it apart, what is per run is marked `PerRun`."""

    prior: Gaussian
    ys: Any
    timeline: Timeline
    length: Any = None
    # Without gaps a linear model's covariance is the same in every run, and is computed once.
    gaps: bool = True
    key: Any = None  # two words that name the run, for an estimator that draws noise
    labels: Labels = Labels()
    patterns: tuple[Pattern, ...] = ()  # of gaps that are common in logs by sensor


class Resumed(Gaussian):
    """In a prior's place: an estimator's own state, from which a run goes on."""

    state: Any

    def __init__(self, like: Gaussian, state: Any) -> None:
        self.mean, self.cov, self.is_diffuse = like.mean, like.cov, like.is_diffuse
        self.state = state


def pad(sequences: Sequence[Any]) -> np.ndarray:
    """Stack sequences of different lengths into one batch, with NaN after each one's end.

    Pass their lengths to `run` as `lengths`, so that the padding is never computed on. Columns
    are matched by name, and rows that have times for labels are put in order.

    >>> pad([[[1.0], [2.0]], [[3.0]]]).shape
    (2, 2, 1)
    """
    tables = [axes.arranged("a sequence", sequence, {}) for sequence in sequences]
    tables = [alignment.in_time_order("a sequence", table) for table in tables]
    # Times keep float64 here, whatever JAX's setting.
    arrays = [np.asarray(_as_sequence(table)) for table in alignment.with_like_columns(tables)]
    if not arrays or any(a.ndim == 0 or a.shape[1:] != arrays[0].shape[1:] for a in arrays):
        shapes = [array.shape for array in arrays]
        raise ValueError(f"sequences may differ in their first axis only; got shapes {shapes}")
    shape = (len(arrays), max(map(len, arrays)), *arrays[0].shape[1:])
    padded = np.full(shape, np.nan, np.result_type(np.float32, *arrays))
    for row, array in zip(padded, arrays, strict=True):
        row[: len(array)] = array
    return padded


def _as_sequence(sequence: Any) -> Any:
    is_table = frames.columns_of(sequence) is not None
    return as_array("a sequence", sequence) if is_table else as_times("a sequence", sequence)


def _as_measurements(ys: Any) -> Array | np.ndarray:
    try:
        ys = as_floats("ys", ys)
    except ValueError as error:
        raise ValueError(f"{error}. For runs of different lengths, use jaxekf.pad") from None
    ys = ys[:, None] if ys.ndim == 1 else ys
    if ys.ndim not in (2, 3) or ys.size == 0:
        hint = ". Flatten column vectors with ys[..., 0]" if ys.ndim == 4 else ""
        raise ValueError(
            "ys must have shape (steps, m) or (runs, steps, m), none of them 0; got "
            f"{ys.shape}{hint}"
        )
    return ys


def _may_have_gaps(ys: Array | np.ndarray) -> bool:
    if is_traced(ys) or ys.ndim == 2:
        return True
    if isinstance(ys, jax.Array) and any(device.platform != "cpu" for device in ys.devices()):
        return True
    ys = np.asarray(ys)
    if ys.size < _FEWEST_FOR_THREADS:
        return bool(np.isnan(ys.min()))
    slices = np.array_split(ys, min(core_count(), len(ys)))
    return bool(np.isnan([*on_all_cores(np.min, slices)]).any())


def _as_lengths(lengths: Any, steps: int) -> Any:
    lengths = as_array("lengths", lengths)
    in_range = is_traced(lengths) or np.all((lengths >= 1) & (lengths <= steps))
    if lengths.ndim > 1 or lengths.dtype.kind not in "iu" or not in_range:
        raise ValueError(
            f"lengths must be whole numbers from 1 to {steps}, one a run; got {lengths}"
        )
    return PerRun(lengths) if lengths.ndim else lengths


def mark_prior(prior: Gaussian) -> Gaussian:
    if prior.mean.ndim == 1 and prior.cov.ndim == 2:
        return prior
    mean = PerRun(prior.mean) if prior.mean.ndim == 2 else prior.mean
    cov = PerRun(prior.cov) if prior.cov.ndim == 3 else prior.cov
    return eqx.tree_at(lambda p: (p.mean, p.cov), prior, (mean, cov))


def is_per_run(leaf: object) -> bool:
    return isinstance(leaf, PerRun)


def _count_runs(**arguments: Any) -> int | None:
    counts = {
        f"{name} has {len(leaf.value)}": len(leaf.value)
        for name, tree in arguments.items()
        for leaf in jax.tree.leaves(tree, is_leaf=is_per_run)
        if isinstance(leaf, PerRun)
    }
    if len(set(counts.values())) > 1:
        raise ValueError(f"the numbers of runs differ: {', '.join(counts)}")
    return next(iter(counts.values()), None)


def with_covariance(filter: Estimator, prior: Gaussian, timeline: Timeline) -> Gaussian:
    """A `Stationary` prior with its covariance at the first run's first step, or an error."""
    if not isinstance(prior, Stationary):
        return prior

    def first(rows: Any) -> Array:
        return rows.value[0, 0] if is_per_run(rows) else rows[0]

    u, t, _ = jax.tree.map(first, timeline, is_leaf=is_per_run)
    return changed(prior, cov=prior.of(only_model(filter), u, t).cov)


def prepare(
    filter: Estimator, prior: Gaussian, ys: Any, inputs: Any, times: Any, lengths: Any
) -> tuple[Dataset, int | None]:
    """The data, and the number of runs or None for a single sequence."""
    check_estimator(filter)
    check_prior(prior, may_need_model=True)
    model, is_by_sensor = model_of(filter), isinstance(ys, dict)
    ys, inputs, times, lengths, labels = in_rows(model, prior, ys, inputs, times, lengths)
    index = axes.labels_of(ys)
    ys, inputs = _as_measurements(ys), as_inputs("inputs", inputs)
    warn_if_narrowed(filter, prior, ys, inputs)
    steps, marked = ys.shape[-2], mark_prior(checked_prior(filter, prior))
    filter.check_sizes(prior.mean.shape[-1], steps)
    batched = ys.ndim == 3 or _count_runs(prior=marked) is not None
    timeline = make_timeline(inputs, times, steps, batched)
    length = None if lengths is None else _as_lengths(lengths, steps)
    if isinstance(length, PerRun) and not batched:
        raise ValueError(
            f"lengths is for a batch, but ys has shape {ys.shape}, not (runs, steps, m)"
        )
    data = Dataset(
        marked,
        PerRun(ys) if ys.ndim == 3 else ys,
        timeline,
        length,
        length is not None or _may_have_gaps(ys),
        labels=labels,
    )
    runs = _count_runs(
        ys=data.ys, prior=marked, inputs=timeline.u, times=timeline.t, lengths=length
    )
    if model is not None and (times is not None or axes.is_clock(index)):
        t = None if times is None else np.zeros((), default_float())
        step = (state_like(prior), rows_like(inputs, batched), t)
        clock = index if times is None else times
        warn_if_uneven(model, clock, getattr(length, "value", length), *step)
    is_one_log = is_by_sensor and runs is None and not is_traced(ys)
    if is_one_log and isinstance(filter, Filter) and jax.default_backend() == "cpu":
        patterns = common_patterns(filter.model, ys, state_like(prior), rows_like(inputs, False))
        data = data._replace(patterns=patterns)
    with_covariance(filter, prior, timeline)  # which names a model that is not stable
    if runs is not None and filter.draws_noise:
        keys = np.stack([np.zeros(runs), np.arange(runs)], axis=1).astype(np.uint32)
        data = data._replace(key=PerRun(keys))
    return data, runs


def settled_prior(filter: Estimator, data: Dataset) -> Gaussian:
    """One run's prior. A `Stationary` one gets the covariance of this filter's numbers."""
    if not isinstance(data.prior, Stationary):
        return data.prior
    u, t, _ = data.timeline.first_row
    return data.prior.settled(only_model(filter), u, t)


def in_working_type(filter: E, data: Dataset) -> tuple[E, Dataset]:
    """One run's filter and data, ready for `start` and `advance`."""
    filter, data = cast((filter, data), working_dtype(data.prior, data.ys))
    u, t, _ = rows_like(data.timeline, batched=False)
    return filter.sized(data.prior.mean, u, t), data._replace(prior=settled_prior(filter, data))
