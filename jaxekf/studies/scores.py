"""What leaves a study's kernel: a few numbers for each run, the sums by step, and histograms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxekf.core.aliases import Scalar
from jaxekf.engine import Counted, Summed
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.plant import Path, plant_of
from jaxekf.studies.bins import bin_of
from jaxekf.studies.trial import LOCK_OUT, NEVER, Outcome, run_trial, with_norm


class Scores(NamedTuple):
    """One filter's figures of whole runs. What a study does not need is None."""

    squares: Float[Array, "*runs n"]  # the squared errors, summed over the steps
    last_error: Float[Array, "*runs n"] | None
    metrics: Float[Array, "*runs metrics"] | None  # summed
    violation: Float[Array, "*runs"] | None
    locked_out: Bool[Array, "*runs sensors"] | None
    diverged: Bool[Array, "*runs"]
    first_diverged: Int[Array, "*runs"]
    fault: Int[Array, "*runs"]
    escaped: Bool[Array, "*runs"]
    first_alarm: Int[Array, "*runs"]  # the step from which the careful form is needed, or NEVER


class Scored(NamedTuple):
    """Each list has an entry for each filter."""

    scores: list[Scores]
    sums: Any
    histograms: Any
    drawn: dict[str, Any]


def _scores(outcome: Outcome, sums: dict[str, Any], keep_runs: bool) -> Scores:
    return Scores(
        squares=outcome.squares,
        last_error=outcome.last_error if keep_runs else None,
        metrics=outcome.metrics if "metric" in sums else None,
        violation=outcome.violation if "violation" in sums else None,
        locked_out=outcome.rejections >= LOCK_OUT if "rejected" in sums else None,
        diverged=outcome.diverged,
        first_diverged=outcome.first_diverged.astype(np.int32),
        fault=outcome.status.code.astype(np.int8),
        escaped=outcome.escaped,
        first_alarm=jnp.where(outcome.alarm, outcome.status.step, NEVER).astype(np.int32),
    )


def path_of(build: Callable[[Any], Experiment], source: Any, seed: Any, run: Any) -> Path:
    return plant_of(build(source), seed, run).along(lambda at: Path(at.x, at.y, at.escaped))


def score_run(
    build: Callable[[Any], Experiment],
    source: Any,
    seed: Any,
    run: Any,
    steps: Scalar,
    quantiles: bool,
    keep_runs: bool,
    path: Path | None,
    since: Int[Array, " filters"] | None = None,
) -> Scored:
    """A run of the experiment `build(source)` by its quick filters. With `since` it is a run by
    the careful ones, each of which adds to sums and histograms only from that step on.

    `steps` comes as a number, so that one kernel serves every length.
    """
    experiment = build(source)
    trial = run_trial(experiment, seed, run, quantiles, since is None, since, path)
    scores, histograms = [], []
    for place, (outcome, sums) in enumerate(zip(trial.outcomes, trial.sums, strict=True)):
        magnitudes = {
            "rms": with_norm(experiment, jnp.sqrt(outcome.squares / steps)),
            "last": with_norm(experiment, outcome.last_error),
            **({"nees": outcome.nees / steps} if "nees" in sums else {}),
            **({"metric": outcome.metrics / steps} if "metric" in sums else {}),
        }
        counts = outcome.status.ok & ~outcome.escaped & (since is None or since[place] < NEVER)
        bins = {name: bin_of(values, counts) for name, values in magnitudes.items()}
        histograms.append(bins | ({"error": trial.error_bins[place]} if quantiles else {}))
        scores.append(_scores(outcome, sums, keep_runs))
    return Scored(scores, Summed(trial.sums), Counted(histograms), trial.drawn)
