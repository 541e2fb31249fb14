"""Condense a round's scores to a tally. It is array code that runs wherever the scores lie."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxekf.core.status import Fault
from jaxekf.engine.batches.placement import bincount, where_they_lie
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.states import States
from jaxekf.studies.scores import Scores
from jaxekf.studies.statistics.tally import FIRST_KEPT, WORST_KEPT, Tally
from jaxekf.studies.trial import NEVER

ByRun = Float[Array, " runs"]
Series = Float[Array, "series runs"]

_FAULTS, _BLOCK = 32, 64


class _Settings(NamedTuple):
    steps: int
    scored: tuple[int, ...]
    states: States
    has_control: bool
    keep_runs: bool


class _Figures(NamedTuple):
    """One filter's means over the steps."""

    complete: Bool[Array, " runs"]
    rank: ByRun  # the RMS norm, infinity for a failure, and -infinity if the run is not judged
    rms: Series  # of the norm, then of each state
    metrics: Series | None


def _moments(xp: ModuleType, samples: Series, counted: Bool[Array, " runs"]) -> Array:
    """Rows of the count, the mean and the summed squared deviations."""
    count = counted.sum()
    mean = xp.where(counted, samples, 0).sum(1) / xp.maximum(count, 1)
    deviations = xp.where(counted, samples - mean[:, None], 0)
    return xp.stack([xp.full_like(mean, count), mean, (deviations * deviations).sum(1)])


def _worst(xp: ModuleType, numbers: Array, scores: Series) -> Float[Array, "series kept 2"]:
    """Rows of (run, score) for the highest scores; of equal ones, the first runs.

    They lie in the blocks with the highest maxima, so nothing long is sorted.
    """

    def leading(values: Series) -> Array:
        return xp.argsort(-values, stable=True)[:, :WORST_KEPT]

    count, series = len(scores), np.arange(len(scores))[:, None]
    padded = xp.pad(scores, [(0, 0), (0, -len(numbers) % _BLOCK)], constant_values=-np.inf)
    blocks = padded.reshape(count, -1, _BLOCK)
    chosen = xp.sort(leading(blocks.max(2)))
    candidates = blocks[series, chosen].reshape(count, -1)
    best = leading(candidates)
    places = chosen[series, best // _BLOCK] * _BLOCK + best % _BLOCK
    return xp.stack([numbers[0] + places, candidates[series, best]], 2)


def _figures(xp: ModuleType, settings: _Settings, scores: Scores) -> _Figures:
    def means(sums: Array) -> Series:
        return xp.array(sums.T, np.float64, order="C" if xp is np else "K") / settings.steps

    squares = means(scores.squares)
    norm = sum(squares[index] for index in settings.scored if index < len(squares))
    rms = xp.sqrt(xp.vstack([norm, squares]))
    complete = (scores.fault == Fault.OK.value) & ~scores.escaped
    # A plant that escapes under a filter's own steering counts against that filter.
    judged = ~scores.escaped | settings.has_control
    rank = xp.where(judged, xp.where(complete & ~xp.isnan(rms[0]), rms[0], np.inf), -np.inf)
    return _Figures(complete, rank, rms, None if scores.metrics is None else means(scores.metrics))


def _of_filter(
    xp: ModuleType,
    settings: _Settings,
    numbers: Array,
    scores: Scores,
    figures: _Figures,
    drawn: Sequence[Array],
) -> dict[tuple[str, str], Array]:
    """By rule and quantity."""
    steps, escaped, (complete, rank, rms, metrics) = settings.steps, scores.escaped, figures
    judged = rank > -np.inf
    firsts = xp.where(judged, xp.minimum(scores.first_diverged, steps), steps + 1)
    violations = 0.0 if scores.violation is None else scores.violation.astype(np.float64)
    tally = {
        ("sum", "diverged"): (scores.diverged & judged).sum(),
        ("sum", "first_diverged"): bincount(xp, firsts, steps + 2)[:-1],
        ("sum", "faults"): bincount(xp, xp.where(escaped, _FAULTS, scores.fault), _FAULTS + 1)[:-1],
        ("max", "violation"): xp.where(complete, violations, 0).max(initial=0),
        ("moments", "rms"): _moments(xp, rms, complete),
    }
    if settings.has_control:
        tally["sum", "escaped"] = escaped.sum()
    if scores.locked_out is not None:
        by_sensor = scores.locked_out & complete[:, None]
        tally["sum", "locked_out"] = by_sensor.any(1).sum()
        tally["sum", "sensor_locked_out"] = by_sensor.sum(0)
    if metrics is not None:
        tally["moments", "metric"] = _moments(xp, metrics, complete)
    if scores.last_error is not None:
        values = xp.vstack([rms, scores.last_error.T, *([] if metrics is None else [metrics])])
        values = xp.where(complete, values, np.nan)
        tally["rows", "runs"] = xp.column_stack([numbers, escaped, scores.fault, values.T])
    if drawn:
        rule, most = ("rows", len(numbers)) if settings.keep_runs else ("first", FIRST_KEPT)
        columns = [numbers, xp.where(judged, rank, np.nan), scores.diverged, *drawn]
        columns = [column.reshape(len(numbers), -1)[:most] for column in columns]
        tally[rule, "drawn"] = xp.hstack([column.astype(np.float64) for column in columns])
    return tally


def _paired_errors(xp: ModuleType, settings: _Settings, pair: Mapping[int, Series]) -> Series:
    """One filter's RMS errors minus another's: the norm over the states that they share, then
    each of the study's states.
    """
    names, columns, _, origins = settings.states
    scored = [{columns[i][k] for k in settings.scored if k < len(columns[i])} for i in pair]
    shared = sorted(scored[0] & scored[1])
    alike = {origins[column] for column in scored[0]} == {origins[column] for column in scored[1]}

    def side(places: tuple[int, ...], rms: Series) -> Series:
        if alike and places == tuple(range(len(names))):
            return rms
        rows, unknown = dict(zip(places, rms[1:], strict=True)), rms[0] * np.nan
        norm = (
            rms[0] if alike else xp.sqrt(sum(rows[c] ** 2 for c in shared)) if shared else unknown
        )
        return xp.stack([norm, *(rows.get(column, unknown) for column in range(len(names)))])

    first, second = (side(columns[i], rms) for i, rms in pair.items())
    return first - second


@where_they_lie
def _condensed(
    xp: ModuleType, settings: _Settings, numbers: Array, scores: list[Scores], drawn: list[Array]
) -> tuple[dict[str, Array], list[Array]]:
    numbers, escaped = numbers.astype(np.float64), xp.stack([s.escaped for s in scores]).any(0)
    figures = [_figures(xp, settings, item) for item in scores]
    ranks = {f"worst/{i}/rms": item.rank for i, item in enumerate(figures)}
    ranks["worst/plant/escaped"] = xp.where(escaped, 0.0, -np.inf)
    tally = dict(zip(ranks, _worst(xp, numbers, xp.stack([*ranks.values()])), strict=True))
    tally["sum/plant/escaped"] = escaped.sum()
    for i, item in enumerate(zip(scores, figures, strict=True)):
        entries = _of_filter(xp, settings, numbers, *item, drawn)
        tally |= {f"{rule}/{i}/{quantity}": value for (rule, quantity), value in entries.items()}
    for (i, first), (j, second) in combinations(enumerate(figures), 2):
        both_complete = first.complete & second.complete
        errors = _paired_errors(xp, settings, {i: first.rms, j: second.rms})
        tally[f"moments/{i}-{j}/rms"] = _moments(xp, errors, both_complete)
        if first.metrics is not None and second.metrics is not None:
            tally[f"moments/{i}-{j}/metric"] = _moments(
                xp, first.metrics - second.metrics, both_complete
            )
    return tally, [(item.first_alarm < NEVER).sum() for item in scores]


def condense(
    experiment: Experiment, numbers: Array, scores: list[Scores], drawn: Mapping[str, Array]
) -> tuple[Tally, list[int]]:
    """The tally of consecutive runs, and for each filter how many need its careful form."""
    keep_runs, has_control = scores[0].last_error is not None, experiment.control is not None
    states = experiment.facts.states
    settings = _Settings(experiment.steps, experiment.scored, states, has_control, keep_runs)
    draws = [drawn[name] for name, _ in experiment.facts.parameters]
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        tally, alarms = jax.device_get(_condensed(settings, numbers, scores, draws))
    tally = {name: np.asarray(value) for name, value in sorted(tally.items())}
    worst = {name: rows[rows[:, 1] > -np.inf] for name, rows in tally.items() if "worst/" in name}
    return tally | worst | {"sum/plant/runs": np.array(len(numbers))}, list(map(int, alarms))
