"""What a study remembers of its runs: named arrays that merge, and do not grow with the runs.

A name is "rule/owner/quantity", and the rule says how two tallies combine. The owner is a
filter's place, a pair of places, or "plant". Everything is float64 or int64, whatever the runs'
precision, so sums stay accurate over any number of rounds.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from jaxekf.core.status import Fault
from jaxekf.simulation.experiment import Experiment
from jaxekf.studies.statistics import histogram
from jaxekf.studies.trial import Trial, scored_sum

Tally = dict[str, np.ndarray]

WORST_KEPT = 16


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


_RULES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "sum": np.add,
    "max": np.maximum,
    "moments": _merge_moments,
    "histogram": histogram.merge,
    "worst": lambda first, second: _worst(np.concatenate([first, second])),
    "rows": _by_run,
}


def merge(first: Tally, second: Tally) -> Tally:
    if not first or not second:
        return first or second
    with np.errstate(all="ignore"):
        return {name: _RULES[name.split("/")[0]](first[name], second[name]) for name in first}


@np.errstate(all="ignore")
def tally_of(experiment: Experiment, trial: Trial, runs: range, keep_runs: bool) -> Tally:
    """Condense a round of runs."""

    def wide(value: Any) -> np.ndarray:
        return np.asarray(value, np.float64)

    def with_norm(squares: np.ndarray) -> np.ndarray:
        """Magnitudes with the states last, as (norm and states, ...)."""
        return np.sqrt(
            np.concatenate([scored_sum(experiment, squares)[None], np.moveaxis(squares, -1, 0)])
        )

    numbers, escaped = np.arange(runs.start, runs.stop, dtype=float), np.asarray(trial.escaped)
    tally = {
        "sum/plant/runs": np.array(len(runs)),
        "sum/plant/escaped": escaped.sum(),
        "worst/plant/escaped": _worst(np.stack([numbers, numbers * 0], 1)[escaped]),
    }
    scores, complete = [], []
    for i, outcome in enumerate(trial.outcomes):
        codes = np.asarray(outcome.status.code)
        complete.append((codes == Fault.OK) & ~escaped)
        scores.append(with_norm(wide(outcome.squares) / experiment.steps))
        counted, last = scores[i][:, complete[i]], wide(outcome.last_error)
        finals = with_norm(last**2)[:, complete[i]]
        ranked = np.where(complete[i] & ~np.isnan(scores[i][0]), scores[i][0], np.inf)
        tally |= {f"sum/{i}/{name}": wide(total) for name, total in trial.sums[i].items()}
        tally |= {
            f"sum/{i}/diverged": (np.asarray(trial.diverged[i]) & ~escaped).sum(),
            f"sum/{i}/faults": np.bincount(codes[~escaped], minlength=32),
            f"max/{i}/violation": wide(outcome.violation)[complete[i]].max(initial=0),
            f"moments/{i}/rms": moments(counted),
            f"histogram/{i}/rms": histogram.build(counted.T),
            f"histogram/{i}/last": histogram.build(finals.T),
            f"worst/{i}/rms": _worst(np.stack([numbers, ranked], 1)[~escaped]),
        }
        if trial.errors[i] is not None:
            by_run = np.moveaxis(with_norm(wide(trial.errors[i]) ** 2), 0, 1)
            tally[f"histogram/{i}/error"] = histogram.build(by_run.reshape(len(runs), -1))
        if keep_runs:
            values = np.where(complete[i], np.concatenate([scores[i], last.T]), np.nan)
            tally[f"rows/{i}/runs"] = np.column_stack([numbers, escaped, codes, values.T])
    for i, j in combinations(range(len(scores)), 2):
        tally[f"moments/{i}-{j}/rms"] = moments(
            (scores[i] - scores[j])[:, complete[i] & complete[j]]
        )
    return {name: np.asarray(value) for name, value in tally.items()}
