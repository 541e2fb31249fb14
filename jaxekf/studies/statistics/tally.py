"""What a study remembers of its runs: named arrays that merge, and do not grow with the runs.

A name is "rule/owner/quantity", and the rule says how two tallies combine. The owner is a
filter's place, a pair of places, or "plant". Everything is float64 or int64, whatever the runs'
precision, so sums stay accurate over any number of rounds.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from jaxekf.core.status import Fault
from jaxekf.simulation.experiment import Experiment
from jaxekf.studies.statistics import histogram
from jaxekf.studies.trial import LOCK_OUT, Trial, scored_sum

Tally = dict[str, np.ndarray]

WORST_KEPT = 16
# Without keep_runs, the draws of this many runs are kept to show what drives the error.
FIRST_KEPT = 10_000


def moments(samples: np.ndarray) -> np.ndarray:
    """Rows of the count, the mean and the summed squared deviations, for (series, samples)."""
    count = samples.shape[1]
    mean = samples.sum(1) / max(count, 1)
    return np.stack([np.full_like(mean, count), mean, ((samples - mean[:, None]) ** 2).sum(1)])


def _merge_moments(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if not first[0].any() or not second[0].any():
        return first if first[0].any() else second
    count, gap = first[0] + second[0], second[1] - first[1]
    mean = (first[0] * first[1] + second[0] * second[1]) / count
    return np.stack([count, mean, first[2] + second[2] + gap**2 * first[0] * second[0] / count])


def _worst(rows: np.ndarray) -> np.ndarray:
    """The rows of (run, score) with the highest scores; of equal ones, the first runs."""
    if len(rows) > WORST_KEPT:
        rows = rows[rows[:, 1] >= np.partition(rows[:, 1], -WORST_KEPT)[-WORST_KEPT]]
    return rows[np.lexsort((rows[:, 0], -rows[:, 1]))[:WORST_KEPT]]


def _by_run(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    both = np.concatenate([first, second])
    return both[np.argsort(both[:, 0], kind="stable")]


def _first(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    later = len(first) == FIRST_KEPT and second[0, 0] > first[-1, 0]
    return first if later else _by_run(first, second)[:FIRST_KEPT]


_RULES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "sum": np.add,
    "max": np.maximum,
    "moments": _merge_moments,
    "histogram": histogram.merge,
    "worst": lambda first, second: _worst(np.concatenate([first, second])),
    "rows": _by_run,
    "first": _first,
}


def merge(first: Tally, second: Tally) -> Tally:
    """What an earlier format did not keep is dropped, since it would hold only some runs."""
    if not first or not second:
        return first or second
    with np.errstate(all="ignore"):
        return {
            name: _RULES[name.split("/")[0]](first[name], second[name])
            for name in first
            if name in second
        }


def _wide(value: Any) -> np.ndarray:
    return np.asarray(value, np.float64)


def _with_norm(experiment: Experiment, squares: np.ndarray) -> np.ndarray:
    """Magnitudes with the states last, as (norm and states, ...)."""
    norm = scored_sum(experiment, squares)[None]
    return np.sqrt(np.concatenate([norm, np.moveaxis(squares, -1, 0)]))


class _Scores(NamedTuple):
    """One filter's figures, with a column for each run."""

    complete: np.ndarray
    rms: np.ndarray  # of the norm, then of each state
    metrics: np.ndarray


def _scores(experiment: Experiment, outcome: Any) -> _Scores:
    return _Scores(
        (np.asarray(outcome.status.code) == Fault.OK) & ~np.asarray(outcome.escaped),
        _with_norm(experiment, _wide(outcome.squares) / experiment.steps),
        _wide(outcome.metrics).T / experiment.steps,
    )


def _of_filter(
    experiment: Experiment, trial: Trial, i: int, scores: _Scores, numbers: np.ndarray, keep: bool
) -> Tally:
    outcome, sums, (complete, rms, metrics) = trial.outcomes[i], trial.sums[i], scores
    codes, escaped = np.asarray(outcome.status.code), np.asarray(outcome.escaped)
    # A plant that escapes under a filter's own steering counts against that filter.
    judged = ~escaped | (experiment.control is not None)
    diverged, last = np.asarray(outcome.diverged), _wide(outcome.last_error)
    ranked, counted = np.where(complete & ~np.isnan(rms[0]), rms[0], np.inf), rms[:, complete]
    tally = {f"sum/{i}/{name}": _wide(total) for name, total in sums.items()} | {
        f"sum/{i}/diverged": (diverged & judged).sum(),
        f"sum/{i}/first_diverged": np.bincount(
            np.minimum(outcome.first_diverged, experiment.steps)[judged],
            minlength=experiment.steps + 1,
        ),
        f"sum/{i}/faults": np.bincount(codes[~escaped], minlength=32),
        f"max/{i}/violation": _wide(outcome.violation)[complete].max(initial=0),
        f"moments/{i}/rms": moments(counted),
        f"histogram/{i}/rms": histogram.build(counted.T),
        f"histogram/{i}/last": histogram.build(_with_norm(experiment, last**2)[:, complete].T),
        f"worst/{i}/rms": _worst(np.stack([numbers, ranked], 1)[judged]),
    }
    if experiment.control is not None:
        tally[f"sum/{i}/escaped"] = escaped.sum()
    if "nees" in sums:
        mean_nees = _wide(outcome.nees)[complete, None] / experiment.steps
        tally[f"histogram/{i}/nees"] = histogram.build(mean_nees)
    if "rejected" in sums:
        tally[f"sum/{i}/locked_out"] = (np.asarray(outcome.rejections)[complete] >= LOCK_OUT).sum()
    if experiment.metrics:
        tally[f"moments/{i}/metric"] = moments(metrics[:, complete])
        tally[f"histogram/{i}/metric"] = histogram.build(metrics[:, complete].T)
    if trial.errors[i] is not None:
        by_run = np.moveaxis(_with_norm(experiment, _wide(trial.errors[i]) ** 2), 0, 1)
        tally[f"histogram/{i}/error"] = histogram.build(by_run.reshape(len(numbers), -1))
    if keep:
        values = np.where(complete, np.concatenate([rms, last.T, metrics]), np.nan)
        tally[f"rows/{i}/runs"] = np.column_stack([numbers, escaped, codes, values.T])
    if trial.drawn:
        rule, part = ("rows", slice(None)) if keep else ("first", slice(FIRST_KEPT))
        draws = [
            _wide(trial.drawn[name]).reshape(len(numbers), -1)
            for name, _ in experiment.facts.parameters
        ]
        columns = [numbers, np.where(judged, ranked, np.nan), diverged, *draws]
        tally[f"{rule}/{i}/drawn"] = np.column_stack([column[part] for column in columns])
    return tally


def _paired_errors(experiment: Experiment, scores: dict[int, _Scores]) -> np.ndarray:
    """One filter's RMS errors minus another's: the norm over the states that they share, then
    each of the study's states.
    """
    columns, sides = experiment.facts.states.columns, []
    scored = [{columns[i][k] for k in experiment.scored if k < len(columns[i])} for i in scores]
    shared = sorted(scored[0] & scored[1])
    origins = [{experiment.facts.states.origins[column] for column in own} for own in scored]
    alike = origins[0] == origins[1]
    for i, (_, rms, _) in scores.items():
        rows = np.full((len(experiment.state_names), rms.shape[1]), np.nan)
        rows[list(columns[i])] = rms[1:]
        norm = rms[0] if alike else np.sqrt((rows[shared] ** 2).sum(0))
        sides.append(np.vstack([norm if shared or alike else norm * np.nan, rows]))
    return sides[0] - sides[1]


@np.errstate(all="ignore")
def tally_of(experiment: Experiment, trial: Trial, runs: range, keep_runs: bool) -> Tally:
    """Condense a round of runs."""
    numbers, escaped = np.arange(runs.start, runs.stop, dtype=float), np.asarray(trial.escaped)
    tally = {
        "sum/plant/runs": np.array(len(runs)),
        "sum/plant/escaped": escaped.sum(),
        "worst/plant/escaped": _worst(np.stack([numbers, numbers * 0], 1)[escaped]),
    }
    scores = [_scores(experiment, outcome) for outcome in trial.outcomes]
    for i, own in enumerate(scores):
        tally |= _of_filter(experiment, trial, i, own, numbers, keep_runs)
    for (i, first), (j, second) in combinations(enumerate(scores), 2):
        both = first.complete & second.complete
        errors = _paired_errors(experiment, {i: first, j: second})
        tally[f"moments/{i}-{j}/rms"] = moments(errors[:, both])
        if experiment.metrics:
            tally[f"moments/{i}-{j}/metric"] = moments((first.metrics - second.metrics)[:, both])
    return {name: np.asarray(value) for name, value in tally.items()}
