"""What a study remembers of its runs: named arrays that merge, and do not grow with the runs.

A name is "rule/owner/quantity", and the rule says how two tallies combine. The owner is a
filter's place, a pair of places, or "plant". Everything is float64 or int64, whatever the runs'
precision, so sums stay accurate over any number of rounds.
"""

from collections.abc import Callable

import numpy as np

from jaxekf.studies.statistics import histogram

Tally = dict[str, np.ndarray]

WORST_KEPT = 16
# Without keep_runs, the draws of this many runs are kept to show what drives the error.
FIRST_KEPT = 10_000


def _merge_moments(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if not first[0].any() or not second[0].any():
        return first if first[0].any() else second
    count, gap = first[0] + second[0], second[1] - first[1]
    mean = (first[0] * first[1] + second[0] * second[1]) / count
    return np.stack([count, mean, first[2] + second[2] + gap**2 * first[0] * second[0] / count])


def _worst(rows: np.ndarray) -> np.ndarray:
    """The rows of (run, score) with the highest scores; of equal ones, the first runs."""
    return rows[np.lexsort((rows[:, 0], -rows[:, 1]))[:WORST_KEPT]]


def _by_run(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    rows = np.concatenate([first, second])
    return rows[np.argsort(rows[:, 0], kind="stable")]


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
